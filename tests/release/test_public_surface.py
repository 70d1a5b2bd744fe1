"""Public names are a promise. A change here is a change of that promise."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ivboot

ARRAY_OPTIONS = (
    "ridge c1 c2 draws multipliers seed weights frequency cluster vcov small_sample threads progress"
)
OPTIONS = ARRAY_OPTIONS.replace("vcov", "vcov drop_singletons")
FUNCTIONS = {
    "fit": f"formula data * method {OPTIONS} context",
    "fit_arrays": f"y x instruments controls intercept * method {ARRAY_OPTIONS}",
    "compare_arrays": f"y x instruments controls intercept * methods {ARRAY_OPTIONS}",
    "fit_many": f"formula data outcomes * method {OPTIONS} context",
    "compare": f"formula data * methods {OPTIONS} context",
    "export": "results path * format alpha value digits estimators panels labels keep statistics stars "
    "transpose notes",
    "plot_sets": "fits alpha * coef ax",
    "read_table": "path * format encoding delimiter decimal header sheet r_object missing not_missing",
    "session_info": "",
}
CLASSES = {
    "Fit": "method seed draws endogenous diagnostics test pvalue confidence_set check_size summary tidy plot "
    "tf_interval plot_ridge estimates first_stage overidentification plot_estimates regression endogeneity "
    "sensitivity influence",
    "Sensitivity": "plot",
    "Regression": "tidy covariance residuals",
    "Endogeneity": "statistic pvalue degrees_of_freedom vcov notes",
    "Comparison": "fits skipped seed summary tidy plot plot_estimates",
    "FirstStage": "endogenous f robust_f effective_f effective_f_critical jackknife_f conditional_f "
    "pvalue notes robust_conditional_f cragg_donald_f kleibergen_paap_f kleibergen_paap_lm "
    "kleibergen_paap_pvalue effective_f_critical_tsls",
    "Overidentification": "pvalue hansen_j hansen_pvalue notes",
    "ConfidenceSet": "intervals alpha coef is_empty is_bounded length",
    "TestResult": "statistic critical_value pvalue reject value alpha coef",
    "Diagnostics": "n_obs n_instruments instrument_rank n_controls n_clusters ridge ridge_rule ridge_max "
    "ridge_feasible effective_rank leverage leverage_bound row_share row_share_bound n_missing_rows "
    "n_singletons dropped_instruments collinear_instruments dropped_controls n_second_clusters "
    "n_dropped_singletons path",
    "SizeCheck": "rates standard_errors alpha replications seed",
    "Summary": "",
}
TIDY = (
    "method outcome term conf_low conf_high n_intervals length intervals alpha value statistic "
    "critical_value pvalue tsls n_obs n_instruments instrument_rank n_controls n_clusters ridge "
    "ridge_feasible effective_rank small_sample draws seed n_second_clusters ridge_rule "
    "overidentification_pvalue warning own_pvalue"
)


def public(names):
    return {name for name in names if not name.startswith("_")}


def test_the_package_has_exactly_these_names_and_documents_them():
    names = {
        *FUNCTIONS,
        *CLASSES,
        "IVBootError",
        "IVBootWarning",
        "InputError",
        "NotApplicableError",
        "simulate",
        "judges",
        "shift_share",
        "vcov",
    }
    assert public(dir(ivboot)) == set(ivboot.__all__) == names
    page = (Path(__file__).parents[2] / "docs/api.md").read_text("utf-8")
    assert [name for name in names if f"::: ivboot.{name}\n" not in page] == []
    assert [name for name in names if not re.search(rf"\]\(#ivboot\.{name}[.)]", page)] == []
    assert not hasattr(ivboot, "read_tables")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_signatures(name):
    parameters = inspect.signature(getattr(ivboot, name)).parameters.values()
    positional, _, keywords = FUNCTIONS[name].partition("*")
    assert [one.name for one in parameters if one.kind != one.KEYWORD_ONLY] == positional.split()
    assert [one.name for one in parameters if one.kind == one.KEYWORD_ONLY] == keywords.split()


@pytest.mark.parametrize("name", CLASSES)
def test_members(name):
    kind = getattr(ivboot, name)
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    assert public([*dir(kind), *fields]) == set(CLASSES[name].split())


def test_the_columns_of_tidy():
    design = ivboot.simulate.draw_design(2, seed=1)
    fit = ivboot.fit_arrays(*design.sample(1, 1), design.instruments, draws=99)
    assert fit.tidy().columns.tolist() == TIDY.split()
    assert public(vars(fit)) == set()


def test_importing_and_printing_a_fit_load_no_heavy_package():
    code = """
import sys, ivboot
design = ivboot.simulate.draw_design(2, seed=1)
str(ivboot.fit_arrays(*design.sample(1, 1), design.instruments))
print(sorted({"pandas", "formulaic", "matplotlib", "sklearn", "tqdm"} & set(sys.modules)))
"""
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )

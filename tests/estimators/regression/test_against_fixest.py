"""Every coefficient, error and p-value is that of fixest: live from pyfixest, and committed from R."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from regression_data import panel

import ivboot

FIXEST = json.loads(Path(__file__).with_name("fixest_figures.json").read_text())
BOTH = "[x1 + x2 ~ z1 + z2 + z3]"
MODELS = {
    "two regressors": (f"w1 + w2 + {BOTH}", {}),
    "two regressors, nested and crossed effects": (
        f"w1 + {BOTH} | firm + year",
        {"cluster": "state", "weights": "pop"},
    ),
    "two-way clusters": (
        "w1 + C(kind) + [x1 ~ z1 + z2] | firm + year",
        {"cluster": ["state", "shop"], "method": "robust_ar"},
    ),
    "two regressors, iid": (f"w1 + C(kind) + {BOTH} | year", {"weights": "pop"}),
    "two regressors, two-way": (f"w1 + {BOTH} | year", {"cluster": ["state", "shop"]}),
    "two regressors, Newey-West": (f"w1 + {BOTH}", {"vcov": ivboot.vcov.NeweyWest(3, np.arange(500))}),
    "two regressors, Driscoll-Kraay": (f"w1 + {BOTH}", {"vcov": ivboot.vcov.DriscollKraay(2, "shop")}),
    "effects that are all nested": ("w1 + [x1 ~ z1] | firm + state:level", {"cluster": "state"}),
    "redundant effects": ("w1 + [x1 ~ z1] | firm + state + kind:year", {}),
    "group trends": ("w1 + [x1 ~ z1] | state[t] + year", {"cluster": "state"}),
    "factors and their product": ("C(kind) * C(level) + w1 + [x1 ~ z1]", {}),
    "slopes by level": ("w1 + w1:C(kind) + w2:C(level) + [x1 ~ z1] | year", {"cluster": "shop"}),
    "a factor of many levels, nested in the clusters": ("w1 + C(firm) + [x1 ~ z1]", {"cluster": "state"}),
    "a factor beside an effect that it is nested in": ("C(firm) + w1 + [x1 ~ z1] | state", {}),
    "redundant controls": ("w1 + w2 + w3 + C(kind) + south + [x1 ~ z1]", {}),
    "a factor as instruments": ("w1 + [x1 ~ C(kind)] | year", {"cluster": "firm"}),
    "no intercept": ("0 + w1 + C(kind) + [x1 ~ z1]", {}),
}
KINDS = ("ols", "tsls", "first_stage", "reduced_form")


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("name", MODELS)
def test_committed_figures_of_fixest(data, name, storage, monkeypatch):
    if storage == "sparse":
        monkeypatch.setattr("ivboot._estimators.regression.listing._DENSE_ENTRIES", 0)
        monkeypatch.setattr("ivboot._input.formula.assemble._SMALL_ENTRIES", 0)
    data = data.assign(w3=data.w1 + 2 * data.w2, south=data.kind.isin(["a", "d"]))
    formula, options = MODELS[name]
    fit = ivboot.fit(f"y ~ {formula}", data, **options, **({} if "method" in options else {"draws": 19}))
    for kind in KINDS:
        regressor, vcov = "x1" if kind == "first_stage" else None, "iid" if "iid" in name else None
        model, expected = fit.regression(kind, regressor=regressor, vcov=vcov), FIXEST[name][kind]
        terms = [re.sub(r"factor\((\w+)\)(\w+)", r"C(\1)[\2]", term) for term in expected["terms"]]
        terms = [term.replace("(Intercept)", "Intercept") for term in terms]
        found = model.tidy().set_index("term")
        assert sorted(found.index) == sorted(terms)
        # fixest also prints the errors of levels that lie within a cluster, which mean nothing.
        is_given = found.std_error[terms].notna().to_numpy()
        assert is_given.all() != ("nested in the clusters" in name and "many levels" in name)
        assert_allclose(found.estimate[terms], expected["estimate"], rtol=2e-6, atol=1e-9)
        errors = np.sqrt(model.covariance.loc[terms, terms].to_numpy().diagonal())
        assert_allclose(errors, expected["std_error"], rtol=2e-6, atol=1e-9)
        for column in ("std_error", "pvalue"):
            pair = found[column][terms][is_given], np.array(expected[column])[is_given]
            assert_allclose(*pair, rtol=2e-6, atol=1e-9, err_msg=column)
        assert model.rmse == pytest.approx(expected["rmse"])
        if kind == "ols" and name != "no intercept":
            assert model.r_squared == pytest.approx(expected["r_squared"])
            within = expected["within_r_squared"]
            assert model.within_r_squared == (within and pytest.approx(within))
    test, expected = fit.endogeneity(vcov="iid"), FIXEST[name]["wu_hausman"]
    if expected["stat"] is not None:  # fixest gives none where it has dropped a control
        assert [test.statistic, test.pvalue] == pytest.approx([expected["stat"], expected["p"]], rel=1e-6)


def random_model(random):
    controls = [one for one in ("w1", "w2", "C(kind)", "w1:w2", "C(level)") if random.random() < 0.5] or ["t"]
    effects = random.choice(["", "", "firm", "year", "firm + year", "state + shop", "shop + firm + year"])
    instruments = " + ".join(["z1", "z2", "z3"][: random.integers(1, 4)])
    cluster = [None, "iid", "firm", "state", "shop", ["state", "shop"]][random.integers(6)]
    weighting = [{}, {"weights": "pop"}, {"frequency": "count"}][random.integers(3)]
    return " + ".join(controls), effects, instruments, cluster, weighting


@pytest.mark.parametrize("seed", range(30))
def test_random_models_against_pyfixest(seed):
    controls, effects, instruments, cluster, weighting = random_model(np.random.default_rng(seed))
    data, bar = panel(seed + 1), f" | {effects}" if effects else ""
    vcov, cluster = ("iid", None) if cluster == "iid" else (None, cluster)
    formula = f"y ~ {controls} + [x1 ~ {instruments}]{bar}"
    fit = ivboot.fit(formula, data, cluster=cluster, method="robust_ar", **weighting)
    rows = data.loc[data.index.repeat(data["count"])] if "frequency" in weighting else data
    options = {
        "data": rows.reset_index(drop=True),
        "weights": weighting.get("weights"),
        "vcov": vcov or ({"CRV1": "+".join(np.atleast_1d(cluster))} if cluster else "hetero"),
        "fixef_rm": "none",
    }
    formulas = {
        "ols": f"y ~ x1 + {controls}{bar}",
        "tsls": f"y ~ {controls}{bar} | x1 ~ {instruments}",
        "first_stage": f"x1 ~ {instruments} + {controls}{bar}",
        "reduced_form": f"y ~ {instruments} + {controls}{bar}",
    }
    for kind, text in formulas.items():
        with warnings.catch_warnings(action="ignore"):
            theirs = pytest.importorskip("pyfixest").feols(text, **options)
        model = fit.regression(kind, vcov=vcov)
        found, expected = model.__maketables_coef_table__, theirs.tidy()
        assert sorted(found.index) == sorted(expected.index)
        found = found.loc[expected.index, ["b", "se", "t", "p", "ci95l", "ci95u"]]
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6, err_msg=kind)
        assert_allclose(model.residuals, theirs.resid(), atol=1e-4)
        assert model.residuals.index.equals(rows.index)


@pytest.mark.parametrize(("vcov", "theirs"), [(None, "robust"), ("iid", "unadjusted")])
@pytest.mark.parametrize(("kind", "constant"), [("liml", 0), ("fuller", 1)])
def test_liml_and_fuller_against_linearmodels(data, kind, constant, vcov, theirs):
    liml = pytest.importorskip("linearmodels.iv").IVLIML.from_formula
    formula = f"y ~ 1 + w1 + w2 + {BOTH}"
    expected = liml(formula, data, weights=data["pop"], fuller=constant).fit(cov_type=theirs, debiased=True)
    model = ivboot.fit(formula, data, weights="pop", draws=19).regression(kind, vcov=vcov)
    terms = expected.params.index
    assert_allclose(model.tidy().set_index("term").estimate[terms], expected.params)
    assert model.r_squared == pytest.approx(expected.rsquared)
    if vcov == "iid":
        assert_allclose(model.covariance.loc[terms, terms], expected.cov)
    else:  # linearmodels weights the scores by LIML's own instruments, and Stata by those of 2SLS
        assert_allclose(model.tidy().set_index("term").std_error[terms], expected.std_errors, rtol=0.02)

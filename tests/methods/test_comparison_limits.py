"""Where a comparison test does not apply, is undefined or needs a caution, it says so."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from designs import Case
from methods.comparison_cases import CLOSED_FORM, COMPARISONS, contains, dense, grouped
from oracles import comparisons

import ivboot
from ivboot._errors import InputError, MissingExtraError, NotApplicableError
from ivboot._methods.registry import METHODS


@pytest.mark.parametrize("name", ["jackknife_ar", "crossfit_ar", "robust_ar", "jackknife_lm", "leave_out_f"])
def test_instruments_that_fit_every_row_are_refused(name):
    with pytest.raises(NotApplicableError, match=rf"{name} needs the rank of the instruments \(27\)"):
        dense(30, 27).method(name)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("crossfit_ar", "MAX_DISTINCT_ROWS"),
        ("robust_ar", "MAX_RANK"),
        ("robust_clr", "MAX_RANK"),
        ("regularized_ar", "MAX_ROWS"),
        ("leave_out_f", "MAX_ROWS"),
        ("leave_out_f", "MAX_RANK"),
        ("jackknife_k", "MAX_ROWS"),
        ("jackknife_k", "MAX_INSTRUMENTS"),
    ],
)
def test_a_stated_limit_is_enforced(name, limit, monkeypatch):
    monkeypatch.setattr(f"{METHODS[name].__module__}.{limit}", 21)
    with pytest.raises(NotApplicableError, match=f"{name} .*21"):
        dense(60, 22).method(name)


@pytest.mark.parametrize("name", COMPARISONS)
def test_an_exact_fit_is_refused(name):
    case = dense()
    with pytest.raises(InputError, match="y is an exact linear function of x"):
        replace(case, y=3 * case.x + case.w[:, 0]).run(name)


def test_a_row_that_cannot_be_left_out_is_refused():
    with pytest.raises(NotApplicableError, match="fit 1 of the rows exactly"):
        grouped([1, 5, 6, 7]).method("leave_out_f")


@pytest.mark.parametrize("name", ["crossfit_ar", "robust_ar", "leave_out_f"])
def test_a_row_that_the_controls_fit_changes_nothing(name):
    case = dense(40, 3)
    alone = replace(case, w=np.column_stack([case.w, np.arange(40) == 0]))
    without = Case(case.y[1:], case.x[1:], case.z[1:], case.w[1:])
    values = np.array([[0.0], [1.0]])
    np.testing.assert_allclose(alone.run(name).pvalues(values), without.run(name).pvalues(values), rtol=1e-7)


def test_a_negative_variance_is_undefined_noted_and_kept_in_the_set():
    values = np.linspace(-20, 20, 81)
    cases = (dense(12, 2, seed) for seed in range(200))
    case = next(c for c in cases if comparisons.crossfit_variance(c.literal(), 0.0) < 0)
    negative = np.array([comparisons.crossfit_variance(case.literal(), value) < 0 for value in values])
    inference = case.run("crossfit_ar")
    np.testing.assert_array_equal(np.isnan(inference.pvalues(values[:, None])), negative)
    assert np.isnan(inference.decide(np.zeros(1), 0.05)).all()
    assert contains(inference.intervals(0.05), values[negative]).all()
    assert inference.notes[0].code == "undefined_variance"
    assert dense().run("jackknife_ar").notes == ()


@pytest.mark.parametrize("name", ["robust_ar", "sup_score"])
def test_an_instrument_on_rows_with_no_variation_adds_nothing_to_the_statistic(name):
    case, quiet = dense(60, 3), np.arange(60) < 10
    instruments = case.z * np.column_stack([~quiet, ~quiet, quiet])
    case = Case(np.where(quiet, 0.1, case.y), np.where(quiet, 0.7, case.x), instruments, quiet[:, None] * 1.0)
    inference, reduced = case.run(name), replace(case, z=instruments[:, :2]).run(name)
    assert inference.decide(np.ones(1), 0.05)[0] == pytest.approx(reduced.decide(np.ones(1), 0.05)[0])
    if name == "robust_ar":
        assert (inference.notes[0].code, inference.notes[0].fields) == (
            "singular_variance",
            {"rank": 2, "n_scores": 3},
        )
        np.testing.assert_allclose(inference.intervals(0.05), reduced.intervals(0.05))


@pytest.mark.parametrize("name", ["robust_ar", "sup_score"])
def test_a_value_whose_residual_vanishes_on_an_instruments_rows_is_decided_as_in_the_set(name):
    case, quiet = dense(120, 2, strength=0.0), np.arange(120) < 60
    instruments = case.z * np.column_stack([~quiet, quiet])
    x = case.x + 5 * instruments[:, 1]
    inference = Case(np.where(quiet, 0.0, case.y), x, instruments, quiet[:, None] * 1.0).run(name)
    values = np.array([-1e-3, 0.0, 1e-3])
    assert (inference.pvalues(values[:, None]) > 0.05).tolist() == [False, True, False]
    assert contains(inference.intervals(0.05), values).tolist() == [False, True, False]


def test_a_model_is_refused_if_no_instrument_meets_any_variation():
    case, quiet = dense(60, 2), np.arange(60) < 10
    y, x = np.where(quiet, 0.1, case.y), np.where(quiet, 0.7, case.x)
    with pytest.raises(InputError, match="the same at every value"):
        Case(y, x, case.z * quiet[:, None], quiet[:, None] * 1.0).run("robust_ar")


@pytest.mark.parametrize("name", ["jackknife_ar", "ridge_jackknife_ar", "jackknife_lm", "jackknife_k"])
def test_instruments_that_link_no_rows_are_refused(name):
    case = dense()
    with pytest.raises(NotApplicableError, match="link different rows"):
        ivboot.fit_arrays(case.y, case.x, np.eye(60)[:, :3], intercept=False, method=name)


def test_cautions_follow_the_design():
    few, many = dense(400, 2), dense(400, 60)
    crowded = replace(many, w=np.random.default_rng(1).standard_normal((400, 60)))
    assert few.method("jackknife_ar").cautions[0].code == "few_instruments"
    assert dense(400, 80).method("robust_ar").cautions[0].code == "many_instruments"
    assert many.method("jackknife_ar").cautions == few.method("robust_ar").cautions == ()
    note = crowded.method("jackknife_ar").cautions[0]
    assert (note.code, note.fields["n_controls"]) == ("partialling_ignored", 61)
    assert grouped([2, 3, 9]).method("leave_out_f").cautions[0].code == "leave_out_biased"
    assert grouped([4, 5, 9]).method("leave_out_f").cautions == ()


def test_regularized_ar_checks_its_draws():
    with pytest.raises(InputError, match="multipliers has 7 columns"):
        dense().method("regularized_ar", multipliers=np.ones((30, 7)))
    with pytest.raises(InputError, match="at least 19 draws"):
        dense().run("regularized_ar", draws=9).intervals(0.05)


def test_jackknife_k_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.linear_model", None)
    with pytest.raises(MissingExtraError, match="lasso"):
        dense().method("jackknife_k")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_no_n_by_n_matrix_is_formed():
    """The peak of the whole process, so that the Rust core counts. One n-by-n matrix would take 800 MB."""
    script = f"""
import numpy as np, ivboot
columns = np.random.default_rng(0).standard_normal((10_000, 8))
for method in {["bootstrap_ar", "empirical_ar", *CLOSED_FORM]}:
    draws = 99 if method in ("bootstrap_ar", "empirical_ar") else None
    str(ivboot.fit_arrays(*columns.T[:2], columns[:, 2:6], columns[:, 6:], method=method, draws=draws))
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert int(done.stdout) < 300_000  # kilobytes


def test_an_integral_that_does_not_converge_is_an_ordinary_error(monkeypatch):
    monkeypatch.setattr("ivboot._methods.leave_out_f._MAX_HALVINGS", 0)
    with pytest.raises(ivboot.IVBootError, match="did not converge"):
        dense().run("leave_out_f").pvalues(np.zeros((1, 1)))


def test_the_manual_states_the_limits_that_the_code_enforces():
    page = (Path(__file__).parents[2] / "docs/tests.md").read_text("utf-8")
    rows = [line for line in page.splitlines() if line.startswith("|")]
    limits = [
        (name, value)
        for name, method in METHODS.items()
        for constant, value in vars(sys.modules[method.__module__]).items()
        if constant.startswith("MAX_")
    ]
    assert len(limits) >= 7
    for name, value in limits:
        assert any(row.startswith(f"| `{name}`") and f" {value:,}" in row for row in rows), (name, value)


@pytest.mark.parametrize(
    "name", sorted(METHODS.keys() - {"leave_out_f", "debiased_score", "bootstrap_clr", "calibrated_ar"})
)
def test_every_test_that_groups_of_two_distort_says_so(name):
    case = dense(80, 2)
    paired = replace(case, factors=(np.arange(80) // 2,))
    options = {"draws": 99} if "draws" in METHODS[name].supported_options else {}
    plain, crowded = (one.fit(None, name, **options)._doubts for one in (case, paired))
    codes = {"many_controls", "partialling_ignored", "chi_squared_too_small"}
    assert [note for note in crowded if note.code in codes and "small_sample=True" in note.advice]
    assert not [note for note in plain if note.code in codes]

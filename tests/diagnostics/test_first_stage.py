from dataclasses import replace

import numpy as np
import pytest
from designs import CASES, PATHS, SINGLE, VARIANTS, continuous, dummies, with_outcomes
from oracles import estimates
from oracles.paper import projection

from ivboot import _core
from ivboot._diagnostics import first_stage


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", [name for name in SINGLE if name != "more instruments than rows"])
def test_every_figure_on_every_path(name, variant):
    case = VARIANTS[variant](CASES[name](3))
    expected = estimates.first_stage(case.oracle())
    for path in PATHS:
        found = case.fit(path, ridge=5.0, draws=19).first_stage()
        notes = [note.fields["names"].split(", ") for note in found.notes if note.code == "missing_figures"]
        for figure, value in expected.items():
            assert getattr(found, figure) == (value and pytest.approx(value, rel=1e-6)), figure
            assert (value is None) == any(figure in names for names in notes)


def test_one_instrument_has_the_tabulated_critical_value():
    found = CASES["one instrument"](1).fit(draws=19).first_stage()
    assert found.effective_f_critical == pytest.approx(23.11, abs=0.005)
    assert found.effective_f == pytest.approx(found.robust_f)


@pytest.mark.parametrize("method", ["bootstrap_ar", "debiased_score", "empirical_ar", "sup_score"])
def test_the_pvalue_is_the_bootstrap_test_of_x_whatever_the_method(method):
    case = continuous(1, strength=0.4)
    paper, eta = replace(case, y=case.x[:, 0]).oracle(), _core.multipliers(3, "rademacher", 60, 0, 9999)
    expected = paper.pvalue(0.0, case.fit(draws=1).diagnostics.ridge, eta)
    assert case.fit(None, method, seed=3).first_stage().pvalue == expected


@pytest.mark.parametrize("seed", range(8))
def test_the_set_is_bounded_when_irrelevance_is_rejected(seed):
    fit = continuous(seed, strength=0.45).fit(seed=1, draws=199)
    assert fit.confidence_set().is_bounded == (fit.first_stage().pvalue <= 0.05)


def test_more_instruments_than_rows_leave_only_the_pvalue():
    found = CASES["more instruments than rows"](1).fit(draws=99).first_stage()
    assert (found.f, found.robust_f, found.effective_f, found.jackknife_f) == (None,) * 4
    assert 0 < found.pvalue <= 1
    assert "fit every row" in " ".join(str(found).split())


def test_many_distinct_rows_take_the_first_order_weights(monkeypatch):
    case = continuous(1, n=900, k=12)
    exact = estimates.first_stage(case.oracle())["jackknife_f"]
    monkeypatch.setattr(first_stage, "MAX_DISTINCT_ROWS", 50)
    found = case.fit(draws=19).first_stage()
    assert found.jackknife_f == pytest.approx(exact, rel=1e-4)
    assert "to within 0.00" in found.notes[0]
    assert "here are 60" in continuous(1).fit(draws=19).first_stage().notes[0]


def test_several_regressors_get_their_own_and_conditional_statistics():
    case = continuous(1, n_endogenous=2)
    found, paper = case.fit(seed=1, draws=99).first_stage(), case.oracle()
    alone = [replace(case, x=column[:, None]).fit(seed=1, draws=99).first_stage() for column in case.x.T]
    for figure in ("f", "robust_f", "pvalue"):
        assert getattr(found, figure) == pytest.approx([getattr(one, figure) for one in alone])
    p, (first, second) = projection(paper.z), paper.x.T
    rest = first - second * (second @ p @ first) / (second @ p @ second)
    assert found.conditional_f[0] == pytest.approx(rest @ p @ rest / 4 / (rest @ (rest - p @ rest) / 51))
    assert (found.effective_f, found.jackknife_f) == (None, None)
    assert "defined for one regressor" in found.notes[0]
    assert "Robust conditional F" in str(found)


@pytest.mark.parametrize("seed", range(5))
def test_overidentification_is_the_level_at_which_the_set_turns_empty(seed):
    case = continuous(seed, n=200)
    fit = replace(case, y=case.y + 0.2 * case.z[:, 0]).fit(seed=1, draws=999)
    pvalue = fit.overidentification().pvalue
    assert fit.pvalue(np.tan(np.linspace(-1.57, 1.57, 20_001))).max() == pytest.approx(pvalue, abs=0.0021)
    assert fit.confidence_set(pvalue).is_empty
    assert not fit.confidence_set(pvalue - 0.0005).is_empty


def test_overidentification_says_what_is_undefined():
    exact = CASES["one instrument"](1).fit(draws=99).overidentification()
    assert (exact.pvalue, exact.hansen_j, exact.hansen_pvalue) == (None,) * 3
    assert "nothing to test" in " ".join(str(exact).split())
    wide = CASES["more instruments than rows"](1).fit(draws=99).overidentification()
    assert (wide.pvalue > 0, wide.hansen_j) == (True, None)
    fit = continuous(1, n_endogenous=2).fit(seed=1, draws=199)
    cloud = 0.5 + np.random.default_rng(0).standard_normal((20_000, 2))
    assert fit.overidentification().pvalue == pytest.approx(fit.pvalue(cloud).max(), abs=0.02)


@pytest.mark.parametrize("path", ["dense", "factorised"])
def test_clustering_by_judge_leaves_no_robust_f(path):
    """Residuals sum to zero for each judge, so the scores' variance would be near zero and the F huge."""
    rng = np.random.default_rng(1)
    judge = rng.integers(0, 30, 1500)
    case = with_outcomes(rng, dummies(judge), rng.standard_normal((1500, 1)), strength=0.2)
    found = replace(case, cluster=judge).fit(path, draws=19).first_stage()
    assert (found.robust_f, found.effective_f) == (None, None)
    assert "within single clusters" in " ".join(found.notes)
    crossing = replace(case, cluster=np.arange(1500) // 30).fit(path, draws=19).first_stage()
    assert crossing.effective_f == pytest.approx(crossing.f, rel=0.3)

"""Clusters without their blocks, against the oracle and against stored blocks."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from designs import UNITS, continuous, hold, literal_statistic, tune
from numpy.testing import assert_allclose, assert_array_equal
from random_studies import Study, assert_same, plain_result

import ivboot
from ivboot import _core
from ivboot._design.units.implicit import series
from ivboot._design.units.implicit.units import ImplicitUnits

FIGURES = ["estimate", "std_error", "std_error_constant_effects"]
each_kind = pytest.mark.parametrize("kind", ["implicit", "passing"])


def panel(n_units, n_periods, seed=0, missing=0.1):
    """With weights that differ by unit and by row, and instruments that are correlated."""
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(n := n_units * n_periods), n_periods)
    frame = pd.DataFrame(rng.standard_normal((n, 6)), columns=["z1", "z2", "z3", "w", "error", "other"])
    frame = frame.assign(
        unit=unit, period=period, half=2 * period // n_periods, state=unit // 2, z2=frame.z2 + frame.z1
    )
    frame["weather"], frame["wind"] = rng.integers(0, 4, (2, n))
    frame["size"] = rng.uniform(0.5, 2, n) * rng.uniform(0.5, 2, n_units)[unit]
    frame["x"] = 0.3 * frame.z1 + 0.2 * frame.wind + frame.error + frame.other
    return frame.assign(y=0.5 * frame.x + frame.error * (1 + frame.half))[rng.random(n) >= missing]


def study_of(formula, data, **options):
    return Study(
        formula, data, {"method": "bootstrap_ar", "cluster": "unit", "seed": 3, "draws": 70} | options
    )


def used_its_series(fit):
    return fit._method.matrix.blocks.removed.func.__name__ == "_by_column"


@each_kind
@pytest.mark.parametrize("is_plain", [True, False])
def test_criteria_statistic_and_draws_match_the_oracle(is_plain, kind, monkeypatch):
    frame = panel(70, 5, missing=0 if is_plain else 0.03)
    shape = {"factors": (frame.unit.to_numpy(), frame.period.to_numpy()), "cluster": frame.unit.to_numpy()}
    weights = None if is_plain else frame["size"].to_numpy() ** 0.3
    case = continuous(1, n=len(frame), k=2, d=0, weights=weights, **shape)
    hold(monkeypatch, kind)
    fit = case.fit(
        "effects", seed=5, draws=50, small_sample=not is_plain, ridge="auto" if is_plain else "published"
    )
    paper, found, value = case.oracle(), fit.diagnostics, np.ones(1)
    assert type(fit._model.design.units) is UNITS[kind]
    assert used_its_series(fit)
    ridge, (statistic, draws) = found.ridge, fit._inference.at(value)
    criteria = [paper.effective_rank(ridge), paper.leverage(ridge, not is_plain), paper.row_share(ridge)]
    assert_allclose([found.effective_rank, found.leverage, found.row_share], criteria, rtol=1e-8)
    expected = paper.draws(value, ridge, _core.multipliers(5, "rademacher", 70, 0, 50), not is_plain)
    assert_allclose(draws, expected, rtol=0, atol=1e-7 * expected.std())
    assert statistic == pytest.approx(literal_statistic(paper, value, ridge), abs=1e-5 * expected.std())


STUDIES = {
    "one instrument": ("y ~ w + [x ~ z1] | unit + period", (200, 12), {}),
    "a balanced panel": ("y ~ w + [x ~ z1] | unit + period", (50, 60, 0, 0), {}),
    "32 bits": ("y ~ w + [x ~ z1 + z2] | unit + period", (300, 20), {"weights": "size"}),
    "more periods than units": ("y ~ w + [x ~ z1 + z2] | unit + period", (40, 60), {"weights": "size"}),
    "trends": ("y ~ w + other + [x ~ z1 + z2 + z3] | unit[period] + period", (60, 20), {"weights": "size"}),
    "four effects": (
        "y ~ [x ~ z1 + z2] | unit + period + weather + unit:half",
        (60, 16),
        {"weights": "size"},
    ),
    "no nested effect": ("y ~ w + [x ~ z1 + z2] | period", (60, 10), {"multipliers": "normal"}),
    "no crossing effect": ("y ~ w + [x ~ z1 + z2] | unit", (60, 10), {"ridge": 0.0}),
    "units within clusters": ("y ~ w + [x ~ z1] | unit + period", (120, 10), {"cluster": "state"}),
    "two regressors": ("y ~ [x + w ~ z1 + z2 + z3] | unit + period", (60, 10), {}),
    "a search for lambda": ("y ~ [x ~ z1 + z2] | unit + period", (40, 8), {"c1": 0.00098}),
    "the score test": ("y ~ w + [x ~ z1 + z2] | unit + period", (90, 10), {"method": "debiased_score"}),
    "the CLR test": ("y ~ w + [x ~ z1 + z2] | unit + period", (90, 10), {"method": "bootstrap_clr"}),
}


@each_kind
@pytest.mark.parametrize("name", STUDIES)
def test_tests_and_estimates_match_stored_blocks(name, kind, monkeypatch):
    formula, shape, options = STUDIES[name]
    study = study_of(
        formula, panel(*shape), **options if "method" in options else options | {"small_sample": True}
    )
    expected = plain_result(study)
    hold(monkeypatch, kind)
    fit = study.fit("effects")
    assert type(fit._model.design.units) is UNITS[kind]
    assert_same(fit, expected)


def test_factorised_and_collinear_dummies_match_stored_blocks(monkeypatch):
    formula = "y ~ w + [x ~ C(wind):C(unit // 20)] | unit + period + weather"
    study = study_of(formula, panel(60, 20), weights="size", small_sample=True)
    expected = plain_result(study)
    hold(monkeypatch, "passing")
    fit = study.fit("factorised")
    assert fit.diagnostics.path == "factorised, passing blocks"
    assert_same(fit, expected)


@each_kind
def test_clusters_of_one_row_and_of_repeated_rows_match_stored_blocks(kind, monkeypatch):
    data = pd.concat([panel(60, 6, seed) for seed in range(8)], ignore_index=True)
    data.loc[:2, "unit"] = [100, 101, 102]
    study = study_of("y ~ w + [x ~ z1] | unit + period", data, small_sample=True)
    expected = plain_result(study)
    hold(monkeypatch, kind)
    tune(monkeypatch, CONDENSED_CLUSTER_ROWS=10)
    fit = study.fit("effects")
    assert fit._model.design.units.row_map.steps
    assert_same(fit, expected)


@pytest.mark.parametrize("shape", [(1100, 28), (100, 100)])
def test_a_long_panel_takes_this_path_and_has_the_set_of_stored_blocks(shape, monkeypatch):
    """The first has 32-bit draws. The second has twigs in its factor, and a form between the clusters."""
    study = study_of("y ~ w + [x ~ z1] | unit + period", panel(*shape, missing=0.02), draws=499)
    fit = study.fit(None)
    assert fit.diagnostics.path == "effects, implicit blocks"
    assert used_its_series(fit)
    hold(monkeypatch, "blocks")
    ((low, high),) = study.fit("dense").confidence_set().intervals
    assert_allclose(fit.confidence_set().intervals, [(low, high)], rtol=0, atol=2e-6 * (high - low))


def test_the_memory_limit_changes_no_path_and_no_bit(monkeypatch):
    study = study_of("y ~ w + [x ~ z1] | unit + period", panel(60, 90))
    expected = study.fit(None)
    monkeypatch.setenv("IVBOOT_MEMORY_LIMIT_GB", "0.03")
    assert study.fit(None).confidence_set() == expected.confidence_set()


@each_kind
def test_threads_change_no_bit_and_the_fit_can_be_pickled(kind, monkeypatch):
    hold(monkeypatch, kind)
    study = study_of("y ~ w + [x ~ z1 + z2] | unit + period", panel(100, 30), small_sample=True)
    one, three = (study.fit("effects", threads=threads) for threads in (1, 3))
    assert_array_equal(np.hstack(one._inference.at(np.ones(1))), np.hstack(three._inference.at(np.ones(1))))
    assert_array_equal(pickle.loads(pickle.dumps(one)).estimates()[FIGURES], three.estimates()[FIGURES])


@pytest.mark.parametrize(
    "formula", ["y ~ [x ~ z1] | unit + state:period", "y ~ I(w * (unit == 3)) + [x ~ z1] | period"]
)
def test_a_cluster_that_is_a_large_part_of_a_control_keeps_its_block(formula, monkeypatch):
    hold(monkeypatch, "implicit")
    assert not isinstance(study_of(formula, panel(40, 8)).fit("effects")._model.design.units, ImplicitUnits)


@each_kind
def test_another_way_takes_over_a_debiasing_that_misses_its_tolerance(kind, monkeypatch):
    study = study_of("y ~ w + [x ~ z1] | unit + period", panel(40, 6))
    expected = plain_result(study)
    hold(monkeypatch, kind)
    monkeypatch.setattr(series, "_TOLERANCE", 1e-18)
    fit = study.fit("effects")
    assert not used_its_series(fit)
    assert_same(fit, expected)


def test_a_series_goes_on_if_the_largest_leverage_was_missed(monkeypatch):
    hold(monkeypatch, "implicit")
    units = study_of("y ~ [x ~ z1] | unit + period", panel(40, 6)).fit("effects")._model.design.units
    vector = units.columns.swept(np.cos(np.arange(len(units.columns.owners))))
    units.series.largest /= 30
    assert len(units.series.powers(vector, 1e-7)) > 1 + units.series.order(1e-7)
    monkeypatch.setattr(series, "_MOST_TERMS", 2)
    with pytest.raises(ivboot.IVBootError, match="the series for the controls"):
        units.series.powers(vector, 1e-7)


@each_kind
def test_an_instrument_within_one_cluster_leaves_no_ujive(kind, monkeypatch):
    hold(monkeypatch, kind)
    with warnings.catch_warnings(action="ignore"):
        fit = ivboot.fit(
            "y ~ [x ~ z1 + I(z2 * (unit == 0))] + w | unit", panel(40, 8), cluster="unit", draws=19
        )
    assert isinstance(fit._model.design.units, ImplicitUnits)
    assert "lies within one cluster" in fit.estimates(["ujive"]).note[0]

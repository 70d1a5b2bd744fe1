"""Clusters that cross a large fixed effect, forced onto small designs that the oracle can hold."""

import pickle

import numpy as np
import pandas as pd
import pytest
from designs import (
    SPECTRAL_PATHS,
    clustered,
    continuous,
    force_crossed,
    hold,
    judges,
    literal_statistic,
    tiny_groups,
    tune,
    weighted,
)
from numpy.testing import assert_allclose, assert_array_equal

import ivboot
from ivboot import _core
from ivboot._design.units.crossed.few import FewCrossedUnits
from ivboot._design.units.crossed.many import ManyCrossedUnits
from ivboot._design.units.crossed.units import CrossedUnits

FIGURES = ["estimate", "std_error", "std_error_constant_effects"]
KINDS = {"few": FewCrossedUnits, "many": ManyCrossedUnits, "many, 64 bits": ManyCrossedUnits}
each_kind = pytest.mark.parametrize("kind", KINDS)


def workers(seed, effects=("worker",), cluster="zone", n=200, degree=0, **rest):
    """Workers with one to a dozen rows, some of whom change firm within their half of the economy."""
    rng = np.random.default_rng(seed)
    worker = rng.integers(0, n // 4, n)
    moves = (rng.random(n) < 0.15) * rng.integers(1, 6, n)
    labels = {"worker": worker, "firm": 6 * (worker % 2) + (worker // 2 + moves) % 6}
    labels |= {"year": rng.integers(0, 5, n), "zone": rng.integers(0, 4, n), "half": worker % 3 + (moves > 3)}
    labels["day"] = np.arange(n) % 80
    factors = tuple(labels[name] for name in effects)
    slopes = tuple((labels["year"] + 1.0) ** power for power in range(1, degree + 1))
    return continuous(seed, n=n, **({"k": 2} | rest), factors=factors, cluster=labels[cluster], slopes=slopes)


def long_groups(seed, **rest):
    group = np.arange(400) % 7
    return continuous(seed, n=400, k=3, factors=(group,), cluster=np.arange(400) % 3, **rest)


CASES = {
    "one effect": workers,
    "no other controls": lambda seed: workers(seed, d=0),
    "one instrument": lambda seed: workers(seed, k=1),
    "two regressors": lambda seed: workers(seed, k=3, n_endogenous=2),
    "clusters that are an effect": lambda seed: workers(seed, ("worker", "year"), "year"),
    "movers, disconnected": lambda seed: workers(seed, ("worker", "firm", "year")),
    "mostly nested": lambda seed: workers(seed, ("worker", "firm"), "half"),
    "groups of one and two": lambda seed: clustered(tiny_groups(seed)),
    "long groups": long_groups,
    "small clusters": lambda seed: clustered(workers(seed, ("worker", "firm"))),
    "clusters of two or three": lambda seed: workers(seed, ("worker", "firm"), "day"),
    "trends": lambda seed: workers(seed, degree=1),
    "trends, by year": lambda seed: workers(seed, ("worker", "year"), "year", degree=1),
    "trends, mostly nested": lambda seed: workers(seed, ("worker", "firm"), "half", degree=1),
    "trends in long groups": lambda seed: long_groups(seed, slopes=(np.arange(400.0),)),
    "quadratic trends": lambda seed: workers(seed, n=280, degree=2),
    "judges": lambda seed: clustered(judges(seed)),
}


@each_kind
@pytest.mark.parametrize("has_weights", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_criteria_statistic_and_draws_match_the_oracle(name, has_weights, kind, monkeypatch):
    case = weighted(CASES[name](1)) if has_weights else CASES[name](1)
    options = {"seed": 5, "draws": 50, "small_sample": has_weights}
    options["ridge"] = "published" if has_weights else "auto"
    paper, ridge = case.oracle(), case.fit(**options).diagnostics.ridge
    value = np.linspace(0.3, 1, case.x.shape[1])
    expected = paper.draws(value, ridge, _core.multipliers(5, "rademacher", case.n_units, 0, 50), has_weights)
    criteria = [paper.effective_rank(ridge), paper.leverage(ridge, has_weights), paper.row_share(ridge)]
    exact = literal_statistic(paper, value, ridge)
    force_crossed(monkeypatch, kind)
    for path in SPECTRAL_PATHS[1:] + ["factorised"] * (kind != "few"):
        fit = case.fit(path, **options)
        assert isinstance(fit._model.design.units, KINDS[kind])
        found, (statistic, draws) = fit.diagnostics, fit._inference.at(value)
        assert found.ridge == pytest.approx(ridge, rel=1e-8)
        assert_allclose([found.effective_rank, found.leverage, found.row_share], criteria, rtol=1e-8)
        assert_allclose(draws, expected, rtol=0, atol=1e-8 * expected.std())
        assert statistic == pytest.approx(exact, abs=(1e-7 if "64" in kind else 5e-5) * expected.std())


@each_kind
@pytest.mark.parametrize("name", sorted(set(CASES) - {"two regressors"}))
def test_estimates_and_the_score_test_match_those_from_stored_blocks(name, kind, monkeypatch):
    case = weighted(CASES[name](2))
    fits = [case.fit("effects", "debiased_score", seed=1, draws=50)]
    tables = [fits[0].estimates()]
    force_crossed(monkeypatch, kind)
    fits.append(case.fit("effects", "debiased_score", seed=1, draws=50))
    tables.append(fits[1].estimates())
    assert list(tables[1].note) == list(tables[0].note)
    assert_allclose(tables[1][FIGURES][:4], tables[0][FIGURES][:4], rtol=1e-8)
    assert_allclose(tables[1][FIGURES][4:], tables[0][FIGURES][4:], rtol=2e-4)
    assert fits[1].pvalue(0.0) == pytest.approx(fits[0].pvalue(0.0), rel=1e-3)


def test_an_instrument_within_one_cluster_leaves_no_ujive(monkeypatch):
    force_crossed(monkeypatch)
    case = workers(3, k=3)
    case.z[:, 0] *= case.cluster == 0
    assert "lies within one cluster" in case.fit("effects", draws=19).estimates(["ujive"]).note[0]


@pytest.mark.parametrize(("kind", "degree"), [*((kind, 0) for kind in KINDS), ("many", 1)])
def test_threads_change_no_bit_and_the_fit_can_be_pickled(degree, kind, monkeypatch):
    force_crossed(monkeypatch, kind)
    case = workers(4, ("worker", "firm"), n=1200, degree=degree)
    one, three = (case.fit("effects", seed=1, draws=1100, threads=threads) for threads in (1, 3))
    assert_array_equal(np.hstack(one._inference.at(np.ones(1))), np.hstack(three._inference.at(np.ones(1))))
    assert_array_equal(pickle.loads(pickle.dumps(one)).estimates()[FIGURES], three.estimates()[FIGURES])


@each_kind
def test_given_multipliers(kind, monkeypatch):
    force_crossed(monkeypatch, kind)
    case, multipliers = workers(5), np.random.default_rng(1).standard_normal((530, 4))
    draws = case.fit(multipliers=multipliers, ridge=3.0)._inference.at(np.ones(1))[1]
    assert_allclose(draws, case.oracle().draws(np.ones(1), 3.0, multipliers, False), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:year has only 6 clusters")
def test_large_ones_take_this_path_or_are_refused_with_a_test_that_works(monkeypatch):
    rng = np.random.default_rng(6)
    frame = pd.DataFrame(rng.standard_normal((6000, 3)), columns=["y", "x", "z"])
    frame["firm"], frame["year"] = np.divmod(np.arange(6000), 6)
    formula = "y ~ [x ~ z] | firm + year"
    assert isinstance(ivboot.fit(formula, frame, cluster="year")._model.design.units, FewCrossedUnits)
    monkeypatch.setenv("IVBOOT_MEMORY_LIMIT_GB", "0.01")
    with pytest.raises(ivboot.IVBootError, match=r"Clustering by year.*1,000 rows.*robust_ar"):
        ivboot.fit(formula, frame, cluster="year")
    assert "2SLS" in str(ivboot.fit(formula, frame, cluster="year", method="robust_ar"))


@pytest.mark.parametrize("kind", ["few", "many"])
def test_stored_blocks_take_over_where_32_bits_do_not_converge(kind, monkeypatch):
    case = workers(7, ("worker", "firm"), "half")
    expected = case.fit("effects", draws=19)._inference.at(np.ones(1))[0]
    force_crossed(monkeypatch, kind, 1e-7)
    monkeypatch.setattr("ivboot._design.units.crossed.units._TOLERANCE", 0.0)
    assert case.fit("effects", draws=19)._inference.at(np.ones(1))[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("effects", ["worker", "worker + year"])
def test_many_small_ones_take_their_path_and_its_32_bit_draws_are_those_of_the_blocks(effects, monkeypatch):
    rng = np.random.default_rng(8)
    frame = pd.DataFrame(rng.standard_normal((24_000, 5)), columns=["y", "x", "w", "z1", "z2"])
    frame["worker"], frame["year"] = np.divmod(np.arange(24_000), 6)
    frame["day"] = rng.integers(0, 1200, 24_000)
    formula = f"y ~ w + [x ~ z1 + z2] | {effects}"
    fit = ivboot.fit(formula, frame, cluster="day", seed=1, draws=99)
    hold(monkeypatch, "blocks")
    tune(monkeypatch, SINGLE_PRECISION_UNITS=np.inf)
    expected = ivboot.fit(formula, frame, cluster="day", seed=1, draws=99)._inference.at(np.ones(1))
    assert isinstance(fit._model.design.units, ManyCrossedUnits)
    assert_allclose(
        np.hstack(fit._inference.at(np.ones(1))), np.hstack(expected), atol=1e-5 * expected[1].std()
    )


def test_large_clusters_of_few_distinct_rows_keep_their_blocks():
    rng = np.random.default_rng(9)
    frame = pd.DataFrame(rng.standard_normal((60_000, 2)), columns=["y", "x"])
    frame["quarter"], frame["year"], frame["state"] = rng.integers(0, [4, 10, 30], (60_000, 3)).T
    formula = "y ~ [x ~ C(quarter):C(year) + C(quarter):C(state)] | year + state"
    fit = ivboot.fit(formula, frame, cluster="year:state", draws=19)
    assert not isinstance(fit._model.design.units, CrossedUnits)


@pytest.mark.parametrize("kind", ["few", "many"])
@pytest.mark.parametrize(
    "effects",
    [
        "worker[age] + year",
        "worker[[treated]] + year",
        "worker[treated, age]",
        "year + worker[[age, treated]]",
    ],
)
def test_trends_of_each_form_match_the_stored_blocks(effects, kind, monkeypatch):
    """Some workers are never treated, so their slope has no column."""
    rng = np.random.default_rng(10)
    frame = pd.DataFrame(rng.standard_normal((2400, 5)), columns=["y", "x", "w", "z1", "z2"])
    frame["worker"], frame["year"] = np.divmod(np.arange(2400), 8)
    frame["age"], frame["treated"] = frame.year + frame.worker % 40, 1 * (frame.year > frame.worker % 10)
    frame["zone"] = np.minimum(rng.geometric(0.06, 2400), 60)
    options = {"cluster": "zone", "seed": 1, "draws": 99, "small_sample": True}
    hold(monkeypatch, "blocks")
    fits = [ivboot.fit(f"y ~ w + [x ~ z1 + z2] | {effects}", frame, **options)]
    force_crossed(monkeypatch, kind)
    fits.append(ivboot.fit(f"y ~ w + [x ~ z1 + z2] | {effects}", frame, **options))
    assert [isinstance(fit._model.design.units, KINDS[kind]) for fit in fits] == [False, True]
    expected, found = (np.hstack(fit._inference.at(np.ones(1))) for fit in fits)
    assert_allclose(found, expected, rtol=0, atol=2e-5 * expected.std())
    assert fits[1].diagnostics.leverage == pytest.approx(fits[0].diagnostics.leverage, rel=1e-8)


@pytest.mark.parametrize(("degree", "is_crossed"), [(2, True), (3, False)])
def test_more_than_two_slopes_keep_their_blocks(degree, is_crossed, monkeypatch):
    hold(monkeypatch, "few")
    units = workers(11, n=280, degree=degree).fit("effects", draws=19)._model.design.units
    assert isinstance(units, CrossedUnits) == is_crossed

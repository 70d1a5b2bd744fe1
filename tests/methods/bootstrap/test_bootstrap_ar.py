from dataclasses import replace

import numpy as np
import pytest
from designs import CASES, PATHS, clustered, continuous, judges, nested_judges, weighted
from numpy.testing import assert_allclose

from ivboot import _core


def assert_matches_oracle(case, path, multipliers, **options):
    """Compare the criteria, the statistic and every draw."""
    if isinstance(multipliers, str):
        fit = case.fit(path, multipliers=multipliers, seed=5, draws=70, **options)
        multipliers = _core.multipliers(5, multipliers, case.n_units, 0, 70)
    else:
        fit = case.fit(path, multipliers=multipliers, **options)
    paper, found = case.oracle(), fit.diagnostics
    ridge, value = found.ridge, np.linspace(0.3, 1, case.x.shape[1])
    assert found.ridge_max == pytest.approx(paper.ridge_max, rel=1e-10)
    assert found.effective_rank == pytest.approx(paper.effective_rank(ridge), rel=1e-10)
    assert found.leverage == pytest.approx(paper.leverage(ridge, found.ridge_rule == "published"), rel=1e-9)
    assert found.row_share == pytest.approx(paper.row_share(ridge), rel=1e-9)
    statistic, draws = fit._inference.at(value)
    expected = paper.draws(value, ridge, multipliers, options.get("small_sample", False))
    assert_allclose(draws, expected, rtol=0, atol=1e-10 * expected.std())
    assert statistic == pytest.approx(paper.statistic(value, ridge), abs=1e-10 * expected.std())


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("name", CASES)
class TestAgainstTheOracle:
    def test_given_multipliers(self, name, path):
        case = CASES[name](1)
        assert_matches_oracle(case, path, np.random.default_rng(2).standard_normal((40, case.n_units)))

    def test_seeded_signs_with_weights(self, name, path):
        assert_matches_oracle(weighted(CASES[name](2)), path, "rademacher", ridge=7.0)

    def test_small_sample_with_the_published_rule(self, name, path):
        assert_matches_oracle(CASES[name](3), path, "rademacher", ridge="published", small_sample=True)

    def test_clusters_with_weights(self, name, path):
        assert_matches_oracle(weighted(clustered(CASES[name](4))), path, "rademacher", ridge=20.0)

    def test_clusters_with_small_sample_and_normal_multipliers(self, name, path):
        assert_matches_oracle(clustered(CASES[name](5)), path, "normal", ridge="published", small_sample=True)

    def test_resampled_residuals(self, name, path):
        case = weighted(CASES[name](6))
        fit, paper = case.fit(path, "empirical_ar", seed=3, draws=50, ridge=5.0), case.oracle()
        value = np.full(case.x.shape[1], 0.2)
        rows = _core.multipliers(3, "residual", len(case.y), 0, 50).astype(int)
        statistic, draws = fit._inference.at(value)
        assert_allclose(
            draws, paper.forms(paper.residual(value)[rows], 5.0), rtol=0, atol=1e-10 * draws.std()
        )
        assert statistic == pytest.approx(paper.statistic(value, 5.0), abs=1e-10 * draws.std())


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("small_sample", [False, True])
def test_fixed_effects_nested_in_clusters(path, small_sample):
    case = continuous(7, n=72)
    groups = np.r_[np.arange(66) // 3, 30 + np.arange(6)]
    cluster = np.r_[np.zeros(24), np.arange(42) // 6 + 1, 1, 1, 20, 21, 22, 23]
    groups[[30, 50]] = 40  # one level crosses two clusters
    case = weighted(replace(case, factors=(groups,), cluster=cluster))
    assert_matches_oracle(case, path, "rademacher", small_sample=small_sample)


@pytest.mark.parametrize("path", PATHS)
def test_large_clusters_of_a_sparse_design(path):
    case = judges(8, n=120)
    rng = np.random.default_rng(0)
    case = replace(
        case, w=rng.standard_normal((120, 1)), cluster=np.r_[np.zeros(36), rng.integers(1, 25, 84)]
    )
    assert_matches_oracle(case, path, "rademacher")


@pytest.mark.parametrize("path", PATHS)
def test_no_penalty(path):
    assert_matches_oracle(nested_judges(1), path, "rademacher", ridge=0)


def test_row_sums_keep_their_digits_when_the_projection_is_nearly_the_identity():
    case = continuous(1, n=30, k=60, d=0, intercept=False)
    found, paper = case.fit(ridge=1e-4, draws=19).diagnostics, case.oracle()
    u, s, _ = np.linalg.svd(paper.z, full_matrices=False)
    xi = (u * (1e-4 / (s**2 + 1e-4))) @ u.T * ~paper.own  # P - I, free of cancellation
    assert found.effective_rank == pytest.approx(np.sum(xi**2), rel=1e-7)
    assert found.row_share == pytest.approx(np.sum(xi**2, axis=1).max() / np.sum(xi**2), rel=1e-7)


def test_a_statistic_that_is_always_zero_is_pointed_out():
    case = continuous(1, n=30, k=40)
    assert "no power" in " ".join(str(case.fit(ridge=0, seed=1)).split())
    assert not case.fit(ridge=10, seed=1)._inference.notes


def test_clusters_of_one_row_give_the_unclustered_bits():
    case = judges(3)
    plain, single = case.fit(seed=1), replace(case, cluster=np.arange(90)[::-1]).fit(seed=1)
    assert single.confidence_set() == plain.confidence_set()
    assert single.test(0.2) == plain.test(0.2)


def standardised_mean(case, draw_errors):
    """The mean of the statistic over simulated errors, in standard errors."""
    method = case.fit(draws=1, threads=1)._method
    samples = (method.design.sample(np.column_stack([draw_errors(), case.x])) for _ in range(1200))
    statistics = [method.run(sample, 0).at(np.zeros(1))[0] for sample in samples]
    return np.mean(statistics) / np.std(statistics) * np.sqrt(len(statistics))


def test_the_statistic_has_mean_zero_with_many_controls():
    case, rng = continuous(1, n=80, k=30, d=30), np.random.default_rng(1)
    spread = np.exp(0.5 * case.z[:, 0])
    assert abs(standardised_mean(case, lambda: spread * rng.standard_normal(80))) < 3.5
    # Without the correction the mean would be many standard errors from zero.
    paper = case.oracle()
    assert np.diag(paper.t(0)) @ spread**2 > np.sqrt(2 * spread**2 @ paper.xi(0) ** 2 @ spread**2)


def test_the_statistic_has_mean_zero_under_correlation_within_clusters():
    cluster, rng = np.arange(120) // 4, np.random.default_rng(2)
    case = continuous(2, n=120, k=20, d=15)
    case = replace(case, z=case.z + 2 * rng.standard_normal((30, 20))[cluster])

    def errors():
        return 2 * rng.standard_normal(30)[cluster] + rng.standard_normal(120)

    assert abs(standardised_mean(replace(case, cluster=cluster), errors)) < 3.5
    assert standardised_mean(case, errors) > 10


def test_the_control_factor_of_a_balanced_panel_has_its_closed_form():
    """Year effects give each of G firms a block I / G, on the 4 axes that the firm's own effect leaves."""
    firm, year = np.divmod(np.arange(60), 5)
    case = replace(continuous(1, d=0), factors=(firm, year), cluster=firm)
    assert case.model().design.units.control_factor == pytest.approx(1 + 12 * 4 / 12**2)


@pytest.mark.parametrize("cluster", [None, np.arange(60) // 3])
def test_small_sample_restores_the_variance_of_errors_that_follow_its_working_variance(cluster):
    """The rescaled residuals of n errors, one at a time, sum to that covariance within each unit."""
    case = replace(continuous(1, d=20), cluster=cluster)
    method, paper = case.method("bootstrap_ar", small_sample=True, ridge=3.0), case.oracle()
    traces = np.bincount(paper.unit, np.diag(paper.p(3.0)))
    variances = (2 / 3 + traces / traces.mean() / 3)[paper.unit]
    units = method.design.units
    rescaled = method._rescaling(units.coordinates(paper.m * np.sqrt(variances)))
    assert_allclose(rescaled @ rescaled.T * paper.own, np.diag(variances), atol=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_kernel_weights_in_small_groups_leave_the_statistic_without_bias(seed):
    """One row can carry nearly all of a group's weight. The mean is zero if G has no diagonal."""
    case = continuous(seed, n=300, k=2, d=1, factors=(np.arange(300) // 3,))
    weights = np.exp(-0.5 * (np.random.default_rng(seed).standard_normal(300) / 0.3) ** 2)
    method = replace(case, weights=weights).method("bootstrap_ar")
    assert np.abs(np.diag(method.matrix.gram(method.design.partial(np.eye(300))))).sum() < 1e-4

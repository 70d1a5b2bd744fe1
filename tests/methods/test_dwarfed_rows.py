"""Rows in which no instrument varies are in no statistic, however large they are beside the others."""

import numpy as np
import pandas as pd
import pytest

import ivboot
from ivboot._methods.registry import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")

# The residual bootstraps resample all rows, and the lasso of `jackknife_k` is fitted to all of them.
BLIND = sorted(set(METHODS) - {"empirical_ar", "regularized_ar", "jackknife_k"})


def noisy_study(noise, other_noise, **options):
    rng = np.random.default_rng(3)
    z, (u, v) = rng.standard_normal((200, 3)), rng.standard_normal((2, 200))
    z[100:] = 0
    sizes = np.repeat([noise, other_noise], 100)
    x = z.sum(axis=1) + u * sizes
    if METHODS[options["method"]].is_random:
        options |= {"seed": 1, "draws": 499}
    return ivboot.fit_arrays(2 * x + (u + v) * sizes, x, z, intercept=False, **options)


@pytest.mark.parametrize("method", BLIND)
@pytest.mark.parametrize("noise", [1e-4, 1e-6])
def test_noise_in_rows_without_instruments_changes_no_pvalue(method, noise):
    values = 2 + noise * np.linspace(-0.5, 0.5, 21)
    noisy = noisy_study(noise, 1.0, method=method)
    expected = noisy_study(noise, noise, method=method).pvalue(values)
    np.testing.assert_allclose(noisy.pvalue(values), expected, atol=1e-7)
    assert [value in noisy.confidence_set() for value in values] == list(expected > 0.05)


def test_the_regularized_test_keeps_its_digits_although_it_sees_the_length_of_all_residuals():
    """Signs leave that length as it is, so it cancels between the statistic and the draws."""
    values = 2 + 1e-6 * np.linspace(-0.5, 0.5, 21)
    noisy, quiet = (
        noisy_study(1e-6, other, method="regularized_ar", multipliers="rademacher") for other in (1.0, 1e-6)
    )
    np.testing.assert_array_equal(noisy.pvalue(values), quiet.pvalue(values))


def courts(n_rows, outlier):
    """Ten courts with four judges each, and one with a single judge, where a value may be miscoded."""
    rng = np.random.default_rng(5)
    court = np.arange(n_rows) % 11
    judge = 4 * court + rng.integers(4, size=n_rows) * (court < 10)
    u, v, w = rng.standard_normal((3, n_rows))
    x, other = rng.standard_normal(44)[judge] + u, rng.standard_normal(44)[judge] + w
    data = {"y": x + u + v, "x": x, "other": other, "z": (judge % 2) + 1.0, "court": court, "judge": judge}
    data = pd.DataFrame(data | {"day": court + 11 * rng.integers(n_rows // 30, size=n_rows)})
    if outlier:
        data.loc[10, outlier] = 9_999_999
    return data


@pytest.mark.parametrize("outlier", ["y", "x"])
@pytest.mark.parametrize("n_rows", [330, 4400])
@pytest.mark.parametrize("cluster", [None, "day"])
@pytest.mark.parametrize("method", ["bootstrap_ar", "bootstrap_clr"])
def test_an_outlier_in_a_court_with_one_judge_moves_no_set(method, cluster, n_rows, outlier):
    options = {"method": method, "cluster": cluster, "seed": 1, "draws": 499}
    found, expected = (
        ivboot.fit("y ~ [x ~ C(judge)] | court", courts(n_rows, column), **options).confidence_set().intervals
        for column in (outlier, None)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.ptp(expected))


def test_such_an_outlier_moves_no_set_of_two_regressors():
    found, expected = (
        ivboot.fit("y ~ [x + other ~ C(judge)] | court", courts(330, column), seed=1, draws=499)
        for column in ("y", None)
    )
    for name in ("x", "other"):
        ends = expected.confidence_set(coef=name).intervals
        np.testing.assert_allclose(found.confidence_set(coef=name).intervals, ends, atol=1e-5 * np.ptp(ends))


@pytest.mark.parametrize("method", ["bootstrap_ar", "robust_ar"])
def test_such_an_outlier_moves_no_set_that_allows_a_direct_effect(method):
    options = {"seed": 1, "draws": 499} if METHODS[method].is_random else {}
    found, expected = (
        ivboot.fit("y ~ [x ~ z] | court", courts(4400, column), method=method, **options)
        .sensitivity(-0.01, 0.01)
        .confidence_set.intervals
        for column in ("y", None)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.ptp(expected))


@pytest.mark.parametrize("outlier", ["y", "x"])
@pytest.mark.parametrize("cluster", [None, "day"])
def test_such_an_outlier_moves_no_instrumental_estimate(cluster, outlier):
    found, expected = (
        ivboot.fit("y ~ [x ~ C(judge)] | court", courts(330, column), cluster=cluster, seed=1, draws=499)
        .estimates(["tsls", "ujive", "debiased_jive"])[["estimate", "std_error"]]
        .to_numpy()
        for column in (outlier, None)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6, equal_nan=False)

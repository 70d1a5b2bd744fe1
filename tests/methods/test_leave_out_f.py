from itertools import product

import numpy as np
import pytest
from methods.comparison_cases import dense, grouped
from notes import codes_of
from oracles import comparisons
from scipy import stats

from ivboot._methods.leave_out_f import upper_quantile, upper_tail

ALONG_FIRST = np.array([[1.0], [0.0]])


def exact_moments(case):
    """Over all sign patterns of the errors: N - E's mean and variance, and the mean variance estimate."""
    data, method = case.literal(), case.method("leave_out_f")
    b = data.hat()
    m = np.eye(len(b)) - comparisons.projection(data.controls) - b
    level, spread = data.controls.sum(axis=1), np.linspace(0.5, 3, len(b))
    excesses, estimates = [], []
    for signs in product([-1, 1], repeat=len(b)):
        y = level + spread * signs
        excesses.append(y @ b @ y - np.diag(b) @ (y * (m @ y) / np.diag(m)))
        estimates.append(method.variance(np.outer(y, [1, 0]), np.outer(m @ y, [1, 0])).estimate(ALONG_FIRST))
    return np.mean(excesses), np.var(excesses), np.mean(estimates)


def test_the_variance_estimate_is_exactly_unbiased():
    mean, variance, estimate = exact_moments(dense(10, 2))
    assert mean == pytest.approx(0, abs=1e-10)
    assert estimate == pytest.approx(variance, rel=1e-9)


def test_the_variance_estimate_errs_upward_where_rows_cannot_be_left_out():
    _, variance, estimate = exact_moments(grouped([2, 3, 4]))
    assert estimate > 1.01 * variance


def test_an_ordinary_fit_has_no_note_of_its_own():
    fit = dense(70, 5).fit(None, "leave_out_f")
    assert [code for code in codes_of(fit) if code.startswith("leave_out")] == []


def test_threads_change_no_bit():
    case, values = dense(70, 5), np.array([[0.0], [1.0]])
    one, three = (case.run("leave_out_f", threads=threads).pvalues(values) for threads in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("rank", [1, 2, 40, 500])
@pytest.mark.parametrize("df", [1, 3, 114, 2000])
def test_equal_weights_give_the_f_distribution_also_in_the_tails(rank, df):
    weights = np.full(rank, 1 / rank)
    for value in [1e-12, 1e-3, 0.5, 1.0, 1.3, 4.0, 60.0, 1e6, 1e30]:
        # Old SciPy loses digits in the upper tail near zero.
        expected = 1 - stats.f.cdf(value, rank, df) if value < 1e-6 else stats.f.sf(value, rank, df)
        assert upper_tail(value, weights, df) == pytest.approx(expected, rel=1e-8, abs=1e-250)
    assert upper_quantile(0.05, weights, df) == pytest.approx(stats.f.isf(0.05, rank, df))


def test_unequal_weights_agree_with_simulation():
    random = np.random.default_rng(0)
    weights = np.array([0.7, 0.2, 0.1, 0.0])
    draws = random.chisquare(1, (400_000, 4)) @ weights / (random.chisquare(9, 400_000) / 9)
    for value in (-1.0, 0.3, 1.0, 4.0):
        assert upper_tail(value, weights, 9) == pytest.approx(np.mean(draws >= value), abs=0.003)

"""A comparison test's confidence set is the values that it does not reject, on the whole real line."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from methods.comparison_cases import CLOSED_FORM, COMPARISONS, contains, dense

from ivboot._inversion.line.base import refine

EXACT = [*CLOSED_FORM, "regularized_ar"]
ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 403)[1:-1]
FAR = [-1e300, -1e9, 1e9, 1e300]


def run(case, name):
    return case.run(name, **({"draws": 199} if name == "regularized_ar" else {}))


def assert_inverts(inference, alpha, values):
    intervals = inference.intervals(alpha)
    ends = np.array(intervals).reshape(-1, 2)
    assert np.all(np.diff(ends.ravel()) >= 0)
    beyond = np.nextafter(ends, [-np.inf, np.inf])
    edges = np.concatenate([ends[np.isfinite(ends)], beyond[np.isfinite(ends)]])
    values = np.concatenate([values, FAR, edges])
    np.testing.assert_array_equal(contains(intervals, values), ~(inference.pvalues(values[:, None]) <= alpha))
    for value in edges:
        decision = inference.decide(np.array([value]), alpha)
        assert (decision.statistic > decision.critical_value) == (decision.pvalue <= alpha)
    return intervals


@pytest.mark.parametrize("name", EXACT)
def test_sets_of_every_shape_invert_the_test(name):
    shapes = set()
    for seed in range(9):
        inference = run(dense(40, 2 + seed % 4, seed, strength=[0.0, 0.2, 1.0][seed % 3]), name)
        for alpha in (0.05, 0.5, 0.9):
            intervals = assert_inverts(inference, alpha, 1 + np.tan(ANGLES))
            shapes.add((min(len(intervals), 2), bool(np.isfinite(intervals).all())))
    assert len(shapes) >= 3


@pytest.mark.parametrize(("k", "strength"), [(1, 1.0), (3, 0.0), (8, 0.5), (22, 0.5)])
def test_the_leave_out_search_inverts_the_test(k, strength):
    assert_inverts(run(dense(30, k, strength=strength), "leave_out_f"), 0.1, 1 + np.tan(ANGLES))


def test_the_jackknife_k_search_inverts_the_test():
    inference = run(dense(60, 2, strength=1.0), "jackknife_k")
    intervals = inference.intervals(0.05)
    low, high = next(piece for piece in intervals if piece[0] < 1 < piece[1])
    values = np.concatenate([np.tan(ANGLES[::20]), [low - 1e-4, low, high, high + 1e-4]])
    inside = contains(intervals, values)
    assert inside[-4:].tolist() == [False, True, True, False]
    np.testing.assert_array_equal(inside, inference.pvalues(values[:, None]) > 0.05)


def test_a_search_finds_a_band_that_the_score_crosses_between_two_angles():
    angles = refine(lambda at: 1e6 * (at - 0.123), np.linspace(-1.5, 1.5, 7), (-2.0, 2.0))
    assert np.any(np.abs(1e6 * (angles - 0.123)) < 2)


@pytest.mark.parametrize("name", [*EXACT, "leave_out_f"])
@pytest.mark.filterwarnings("ignore:Almost nothing is left of y")
def test_a_narrow_set_far_from_zero_is_found(name):
    case = dense(80, 3, seed=4, strength=1e4)
    case = replace(case, y=case.y + 1e3 * case.x)
    intervals = assert_inverts(run(case, name), 0.01, 1001 + 1e-4 * np.tan(ANGLES[::4]))
    assert contains(intervals, np.array([1001.0]))[0]


@pytest.mark.parametrize("name", COMPARISONS)
@pytest.mark.parametrize(("y_unit", "x_unit"), [(1e-70, 1e40), (1e60, -1e-30)])
def test_units_and_controls_do_not_matter(name, y_unit, x_unit):
    case = dense(40, 3, strength=1.0)
    other = replace(case, y=(case.y + 7) * y_unit, x=case.x * x_unit, z=case.z * [1e-6, 1, 1e6])
    first, second = run(case, name), run(other, name)
    values, ratio = np.array([[0.0], [1.2], [30.0]]), y_unit / x_unit
    np.testing.assert_allclose(second.pvalues(values * ratio), first.pvalues(values), rtol=1e-6)
    if name in EXACT:
        rescaled = np.sort(np.ravel(second.intervals(0.05)) / ratio)
        np.testing.assert_allclose(rescaled, np.ravel(first.intervals(0.05)), rtol=1e-7)


@pytest.mark.parametrize("name", COMPARISONS)
def test_an_inference_pickles_and_keeps_its_own_data(name):
    case, values = dense(40, 3), np.array([[0.0], [1.0]])
    inference = run(case, name)
    before = inference.pvalues(values)
    for array in (case.y, case.x, case.z, case.w):
        array[:] = 0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(inference)).pvalues(values), before)

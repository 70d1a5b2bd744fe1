import itertools

import numpy as np
import pytest

from ivboot._inversion.draws.region import StepCount


def test_counts_and_level_sets_match_evaluation_also_for_degenerate_quadratics():
    a, b, c = np.array(list(itertools.product([-1.0, -0.0, 0.0, 1.0], [-1.0, 0.0, 1.0], [-1.0, 0.0, 1.0]))).T
    points = np.r_[np.arange(-12, 13) / 4, -1e9, 1e9]
    for rows in [slice(None), *(slice(i, i + 1) for i in range(len(a)))]:
        steps = StepCount(a[rows], b[rows], c[rows])
        expected = (a[rows] * points[:, None] ** 2 + 2 * b[rows] * points[:, None] + c[rows] >= 0).sum(axis=1)
        assert steps.counts(points).tolist() == expected.tolist()
        for count in range(1, expected.max() + 2):
            inside = [any(low <= point <= high for low, high in steps.at_least(count)) for point in points]
            assert inside == (expected >= count).tolist()


@pytest.mark.parametrize("seed", range(5))
def test_the_peak_is_the_highest_count(seed):
    steps = StepCount(*np.random.default_rng(seed).standard_normal((3, 30)), centre=2, scale=3)
    count, point = steps.peak()
    assert steps.counts(np.array([point]))[0] == count
    assert not steps.at_least(count + 1)

"""A joint test with a smooth statistic, and the test of one combination by its least statistic.

The statistic does not depend on the residual's scale, and can have several local minima. So Newton's method
runs on the unit sphere from many starts at once, and after a few steps only the best of them go on.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np

from ivboot import _core
from ivboot._design.design import Reach
from ivboot._inversion.base import Inference, Null
from ivboot._inversion.joint import JointInference, Pencil
from ivboot._inversion.line.base import SearchedInference
from ivboot._runtime.matrices import chunks
from ivboot._typing import Floats

_GUESSES, _STARTS = 4, 16
_FAR = 1e-4
"""A tested value is huge if the outcome's part in a residual of length one is less than this."""
Objective: TypeAlias = Callable[[Floats], tuple[Floats, Floats, Floats]]
"""From points in rows, the values with their gradients and Hessians. It is infinite where it is undefined."""
_FIXED_STARTS, _FIRST_STEPS, _FINALISTS, _MOST_STEPS = 12, 3, 4, 60
_LONGEST_STEP, _SHORTEST_STEP, _SETTLED = 0.3, 1e-10, 1e-13


class SmoothInference(JointInference):
    """A joint test of scores, which have a column for each coordinate of the residual.

    `variance[j, k]` is the symmetric part of the covariance of columns j and k.
    """

    null: Null

    def __init__(
        self, scores: Floats, variance: Floats, whitening_factor: Floats, reach: Reach | None
    ) -> None:
        super().__init__(whitening_factor, reach)
        self.scores, self.variance = scores, variance

    @abstractmethod
    def objective(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The statistic as an `Objective`, at points of length one."""

    def statistics(self, points: Floats) -> Floats:
        return self.objective(points)[0]

    def _statistics_at(self, values: Floats) -> Floats:
        points = self.points(values)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        return np.concatenate([self.statistics(points[rows]) for rows in self._pieces(len(points))])

    def _pieces(self, count: int, per_point: int = 1) -> list[slice]:
        return list(chunks(count, per_point * (len(self.scores) + len(self.variance)) ** 2))

    def pvalues(self, values: Floats) -> Floats:
        return self.null.pvalues(self._statistics_at(values))

    def compare(self, value: Floats, alpha: float) -> tuple[float, float]:
        return float(self._statistics_at(value[None])[0]), self.null.critical_value(alpha)

    def least(self, subspaces: Floats, objective: Objective | None = None) -> tuple[Floats, Floats]:
        """The least statistic in each subspace, and its point.

        The guesses are the stationary points that the statistic would have with errors of one variance.
        """
        squares, spreads = self.scores.T @ self.scores, np.trace(self.variance, axis1=2, axis2=3)
        sizes, axes = np.linalg.eigh(spreads)
        spreads = squares + (axes * np.maximum(np.abs(sizes), 1e-12 * np.abs(sizes).max())) @ axes.T
        found = []
        for some in (subspaces[rows] for rows in self._pieces(len(subspaces), _STARTS)):
            roots = np.linalg.inv(np.linalg.cholesky(some.swapaxes(1, 2) @ spreads @ some))
            scaled = roots @ some.swapaxes(1, 2)
            guesses = np.linalg.eigh(scaled @ squares @ scaled.swapaxes(1, 2))[1].swapaxes(1, 2) @ roots
            found.append(least(objective or self.objective, some, guesses[:, :_GUESSES]))
        values, points = zip(*found, strict=True)
        return np.concatenate(values), np.concatenate(points)

    @cached_property
    def best_point(self) -> Floats:
        return self.least(np.eye(len(self.whitening_factor))[None])[1][0]

    def _profile(self, pencil: Pencil) -> Inference:
        return LeastStatistic(self, pencil, self.null)


class LeastStatistic(SearchedInference):
    """Tests one combination by the least statistic over the other coefficients, infinite ones included."""

    n_grid, resolution = 48, 1e-11

    def __init__(self, joint: SmoothInference, pencil: Pencil, null: Null) -> None:
        super().__init__(pencil.plane)
        self._joint, self._pencil, self.null = joint, pencil, null
        self.draws, self.counted_draws = joint.draws, joint.counted_draws

    def statistics(self, directions: Floats) -> Floats:
        """The least statistic is NaN where the joint one is nowhere defined.

        If each group of rows has its own regressor and instruments, the least value lies in a valley that
        narrows as the tested value grows, until rounding hides it. So a huge value also tries `_FAR`.
        """
        is_far = np.abs(directions[0]) < _FAR
        nearer = np.copysign([[_FAR], [math.sqrt(1 - _FAR**2)]], directions[:, is_far])
        values = self._joint.least(self._pencil.subspaces(np.hstack([directions, nearer])))[0]
        found, others = np.split(values, [len(is_far)])
        found[is_far] = np.fmin(found[is_far], others)
        return np.where(found < np.inf, found, np.nan)

    def _assess(self, directions: Floats) -> Iterator[tuple[float, float]]:
        statistics = self.statistics(directions)
        return zip(self.null.pvalues(statistics), np.arcsinh(statistics), strict=True)

    def _thresholds(self, alpha: float) -> tuple[float, ...]:
        return (math.asinh(self.null.critical_value(alpha)),)

    def _landmarks(self, alpha: float) -> Floats:
        """The angle at which the statistic is least over all the coefficients."""
        return np.array([self._pencil.angle_of(self._joint.best_point)])


def symmetric(covariances: Floats) -> Floats:
    """The part of the covariances of several scores that enters a variance."""
    return (covariances + covariances.swapaxes(0, 1)) / 2


def least(objective: Objective, subspaces: Floats, guesses: Floats) -> tuple[Floats, Floats]:
    """For each subspace, the least value and its point.

    Each subspace has an orthonormal basis in its columns, and its `guesses` are rows of weights on those.
    """
    count, _, width = subspaces.shape
    fixed = np.broadcast_to(_fixed_starts(width), (count, _FIXED_STARTS, width))
    weights = guesses[:, :1] if width == 1 else np.concatenate([guesses, fixed], axis=1)
    for n_steps, n_kept in ((_FIRST_STEPS, _FINALISTS), (_MOST_STEPS, 1)):
        bases = np.repeat(subspaces, weights.shape[1], axis=0)
        values, found = _descend(objective, bases, weights.reshape(-1, width), n_steps)
        order = np.argsort(values.reshape(count, -1), axis=1, kind="stable")[:, :n_kept]
        values = np.take_along_axis(values.reshape(count, -1), order, axis=1)
        weights = np.take_along_axis(found.reshape(weights.shape), order[..., None], axis=1)
    return values[:, 0], (subspaces @ weights[:, 0, :, None])[..., 0]


@cache
def _fixed_starts(width: int) -> Floats:
    """Evenly spread on a circle, and otherwise in general position."""
    angles = np.pi * (0.5 + np.arange(_FIXED_STARTS)) / _FIXED_STARTS
    if width == 2:
        return np.column_stack([np.cos(angles), np.sin(angles)])
    return _core.multipliers(0, "normal", width, 0, _FIXED_STARTS)


def _descend(objective: Objective, bases: Floats, weights: Floats, n_steps: int) -> tuple[Floats, Floats]:
    """A step that fails is tried again at a quarter of its length. Each start stops on its own."""

    def evaluate(bases: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The values, the steps along the sphere with every curvature taken as positive, and their gains."""
        values, slopes, curvatures = objective((bases @ weights[..., None])[..., 0])
        radial = weights[:, :, None] * weights[:, None, :]
        tangents = bases - bases @ radial
        curvatures = tangents.swapaxes(1, 2) @ curvatures @ tangents
        scales = np.abs(curvatures).max(axis=(1, 2), keepdims=True) + 1e-100
        sizes, axes = np.linalg.eigh(curvatures / scales + radial)
        moves = (slopes[:, None, :] / scales) @ tangents @ axes / np.maximum(np.abs(sizes), 1e-12)[:, None, :]
        steps = -(axes @ moves.swapaxes(1, 2))[..., 0]
        return values, steps, -np.einsum("ij,ij->i", (slopes[:, None, :] @ tangents)[:, 0], steps)

    weights = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    values, steps, gains = evaluate(bases, weights)
    reach = np.full(len(values), _LONGEST_STEP)
    for _ in range(n_steps):
        active = np.flatnonzero((gains > _SETTLED * (1 + np.abs(values))) & (reach > _SHORTEST_STEP))
        if not len(active):
            break
        lengths = np.linalg.norm(steps[active], axis=1)
        taken = np.minimum(lengths, reach[active])
        tried = weights[active] + steps[active] * (taken / lengths)[:, None]
        tried /= np.linalg.norm(tried, axis=1, keepdims=True)
        found = evaluate(bases[active], tried)
        is_better = found[0] < values[active]
        for old, new in zip((values, steps, gains, weights), (*found, tried), strict=True):
            old[active[is_better]] = new[is_better]
        reach[active] = np.where(is_better, np.minimum(2 * reach[active], _LONGEST_STEP), taken / 4)
    return values, weights

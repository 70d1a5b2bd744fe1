"""A joint test with a smooth statistic, and the test of one combination by its least statistic."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property
from typing import Protocol

import numpy as np

from ivboot._design.design import Reach
from ivboot._inversion.base import Decision, Inference
from ivboot._inversion.joint import JointInference, Pencil
from ivboot._inversion.line.base import LineInference
from ivboot._inversion.line.search import refine
from ivboot._inversion.smooth.least import Objective, least
from ivboot._runtime.matrices import chunks
from ivboot._typing import Floats

_GRID, _GUESSES, _STARTS = 48, 4, 16
_FAR = 1e-4
"""The outcome's part in a residual of length one."""


class Null(Protocol):
    """The distribution that a statistic is compared with."""

    def pvalues(self, statistics: Floats) -> Floats: ...

    def critical_value(self, alpha: float) -> float: ...


class SmoothInference(JointInference):
    """`scores` has a column for each coordinate of the residual.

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
        points /= np.abs(points).max(axis=1, keepdims=True)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        return np.concatenate([self.statistics(points[rows]) for rows in self._pieces(len(points))])

    def _pieces(self, count: int, per_point: int = 1) -> list[slice]:
        return list(chunks(count, per_point * (len(self.scores) + len(self.variance)) ** 2))

    def pvalues(self, values: Floats) -> Floats:
        return self.null.pvalues(self._statistics_at(values))

    def decide(self, value: Floats, alpha: float) -> Decision:
        statistic = self._statistics_at(value[None])
        if math.isnan(pvalue := float(self.null.pvalues(statistic)[0])):
            return Decision(math.nan, math.nan, math.nan)
        return Decision.at_level(float(statistic[0]), self.null.critical_value(alpha), pvalue, alpha)

    def least(self, subspaces: Floats, objective: Objective | None = None) -> tuple[Floats, Floats]:
        """The guesses are the stationary points that the statistic would have with errors of one variance."""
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
        """Where the statistic is least over all the coefficients."""
        return self.least(np.eye(len(self.whitening_factor))[None])[1][0]

    def _profile(self, pencil: Pencil) -> Inference:
        return LeastStatistic(self, pencil, self.null)


class LeastStatistic(LineInference):
    """Tests one combination by the least statistic over the other coefficients, infinite ones included."""

    is_costly, resolution = True, 1e-11

    def __init__(self, joint: SmoothInference, pencil: Pencil, null: Null) -> None:
        super().__init__(pencil.plane)
        self._joint, self._pencil, self._null = joint, pencil, null
        self.draws, self.counted_draws = joint.draws, joint.counted_draws
        self._known: dict[tuple[float, ...], float] = {}

    def _statistics(self, directions: Floats) -> Floats:
        """It is NaN where the statistic is nowhere defined.

        If each group of rows has its own regressor and instruments, the least value lies in a valley that
        narrows as the tested value grows, until rounding hides it. So a huge value also tries `_FAR`.
        """
        found, is_far = self._least(directions), np.abs(directions[0]) < _FAR
        if is_far.any():
            nearer = np.copysign([[_FAR], [math.sqrt(1 - _FAR**2)]], directions[:, is_far])
            found[is_far] = np.fmin(found[is_far], self._least(nearer))
        return found

    def _least(self, directions: Floats) -> Floats:
        """The sets at several levels share their grid."""
        keys = list(map(tuple, directions.T.tolist()))
        if new := [key for key in dict.fromkeys(keys) if key not in self._known]:
            values = self._joint.least(self._pencil.subspaces(np.array(new).T))[0]
            self._known |= zip(new, np.where(values < np.inf, values, np.nan).tolist(), strict=True)
        return np.array([self._known[key] for key in keys])

    def _pvalues(self, directions: Floats) -> Floats:
        return self._null.pvalues(self._statistics(directions))

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        return float(self._statistics(direction)[0]), self._null.critical_value(alpha)

    def _probes(self, alpha: float) -> Floats:
        """An even grid and the best point, with more angles where the statistic nears the critical one."""
        grid = np.union1d(
            np.linspace(-np.pi / 2, np.pi / 2, _GRID + 1), [self._pencil.angle_of(self._joint.best_point)]
        )

        def scores(angles: Floats) -> Floats:
            return np.arcsinh(self._statistics(self.plane.directions(self.plane.values(angles))))

        return refine(scores, grid, (math.asinh(self._null.critical_value(alpha)),))

"""The Anderson-Rubin statistic J'V^-1 J of several coefficients, and its subvector test."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from ivboot._design.design import Reach
from ivboot._inversion.base import Inference
from ivboot._inversion.joint import Pencil, Unreached
from ivboot._inversion.line import polynomials
from ivboot._inversion.smooth.base import LeastStatistic, SmoothInference
from ivboot._inversion.smooth.least import Objective
from ivboot._typing import Floats

_SINGULAR = 1e-11
"""Beside the variance of the scores of all coordinates together, a smaller one is rounding."""


class ChiSquared(NamedTuple):
    degrees: int

    def pvalues(self, statistics: Floats) -> Floats:
        return chdtrc(self.degrees, np.maximum(statistics, 0))

    def critical_value(self, alpha: float) -> float:
        return float(chdtri(self.degrees, alpha))


class JointScoreForm(SmoothInference):
    """`bound` is a variance that is never negative. It is `variance` itself where that has the property."""

    def __init__(
        self, scores: Floats, variance: Floats, bound: Floats, whitening_factor: Floats, reach: Reach | None
    ) -> None:
        sizes, axes = np.linalg.eigh(np.trace(bound))
        is_varying = sizes > _SINGULAR * sizes[-1]
        axes = axes[:, is_varying] / np.sqrt(sizes[is_varying])
        super().__init__(axes.T @ scores, axes.T @ variance @ axes, whitening_factor, reach)
        self._bound = None if bound is variance else axes.T @ bound @ axes
        self.null = ChiSquared(len(self.scores))

    def statistics(self, points: Floats) -> Floats:
        """Scores that vanish with their variance drop out. It is NaN where a variance is negative."""
        sizes, axes = np.linalg.eigh(_at(self.variance, points))
        squares = np.square((points @ self.scores.T)[:, None, :] @ axes)[:, 0]
        found = (squares / np.maximum(sizes, _SINGULAR)).sum(axis=1)
        return np.where(sizes[:, 0] < -_SINGULAR, np.nan, found)

    def objective(self, points: Floats, variance: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """Where the variance is singular only its limits count, which the points around it give."""
        variance = self.variance if variance is None else variance
        sizes, axes = np.linalg.eigh(_at(variance, points))
        is_defined = sizes[:, 0] > _SINGULAR
        roots = axes * np.where(is_defined[:, None], np.maximum(sizes, _SINGULAR) ** -0.5, 0.0)[:, None, :]
        whitened = (points @ self.scores.T)[:, None, :] @ roots
        solved = (whitened @ roots.swapaxes(1, 2))[:, 0]
        pulled = np.tensordot(solved, variance, axes=(1, 3))
        changes = (points[:, None, None, :] @ pulled)[:, :, 0]
        slopes = 2 * ((self.scores.T - changes) @ solved[..., None])[..., 0]
        purged = (self.scores.T - 2 * changes) @ roots
        curvatures = 2 * (purged @ purged.swapaxes(1, 2) - (pulled @ solved[:, None, :, None])[..., 0])
        return np.where(is_defined, np.square(whitened).sum(axis=(1, 2)), np.inf), slopes, curvatures

    def least(self, subspaces: Floats, objective: Objective | None = None) -> tuple[Floats, Floats]:
        """Where the variance is not positive definite, the statistic with `bound` stands in."""
        values, points = super().least(subspaces)
        if self._bound is None:
            return values, points
        others, places = super().least(subspaces, partial(self.objective, variance=self._bound))
        stands_in = (others < values) & np.isinf(self.objective(places)[0])
        return np.where(stands_in, others, values), np.where(stands_in[:, None], places, points)

    def _profile(self, pencil: Pencil) -> Inference:
        degrees = len(self.scores) - pencil.free.shape[1]
        return LeastStatistic(self, pencil, ChiSquared(degrees)) if degrees > 0 else Unreached(1.0, None)


class JointClassical(JointScoreForm):
    """For errors of one variance, whose `variance` is the residuals' Gram matrix times the identity."""

    def __init__(self, scores: Floats, gram: Floats, whitening_factor: Floats, reach: Reach | None) -> None:
        SmoothInference.__init__(self, scores, gram[:, :, None, None], whitening_factor, reach)
        self.null, self.squares, self.gram = ChiSquared(len(scores)), scores.T @ scores, gram

    def statistics(self, points: Floats) -> Floats:
        spreads = np.maximum(((points @ self.gram) * points).sum(axis=1), 1e-300)
        return np.square(points @ self.scores.T).sum(axis=1) / spreads

    def least(self, subspaces: Floats, objective: Objective | None = None) -> tuple[Floats, Floats]:
        """The least eigenvalue of a pair of matrices. Their sum is positive definite, as neither need be."""
        scale = np.trace(self.squares) / np.trace(self.gram)
        total = subspaces.swapaxes(1, 2) @ (self.squares + scale * self.gram) @ subspaces
        scaled = subspaces @ np.linalg.inv(np.linalg.cholesky(total)).swapaxes(1, 2)
        points = (scaled @ np.linalg.eigh(scaled.swapaxes(1, 2) @ self.squares @ scaled)[1])[..., 0]
        return self.statistics(points), points

    def _profile(self, pencil: Pencil) -> Inference:
        degrees = len(self.scores) - pencil.free.shape[1]
        return _LeastRatio(self, pencil, ChiSquared(degrees)) if degrees > 0 else Unreached(1.0, None)


class _LeastRatio(LeastStatistic):
    """Its set is exact: the statistic equals c where J'J less c times the Gram matrix is singular."""

    _joint: JointClassical
    is_costly = False

    def _statistics(self, directions: Floats) -> Floats:
        return self._least(directions)

    def _probes(self, alpha: float) -> Floats:
        axes, joint = self._pencil.axes, self._joint
        form = axes.T @ (joint.squares - self._null.critical_value(alpha) * joint.gram) @ axes
        rest = (
            form[-2:, -2:] - form[-2:, :-2] @ np.linalg.pinv(form[:-2, :-2], hermitian=True) @ form[:-2, -2:]
        )
        roots = polynomials.root_angles(np.array([rest[1, 1], -2 * rest[0, 1], rest[0, 0]]))
        # Angles just beside the roots leave the bisection only a few steps.
        return np.concatenate(
            [polynomials.between(roots), *(polynomials.wrap(roots + gap) for gap in (-4e-12, 4e-12))]
        )


def _at(variance: Floats, points: Floats) -> Floats:
    """The variance of the scores at each point."""
    return np.tensordot(points[:, :, None] * points[:, None, :], variance)

"""A test of several coefficients at once, and the way from it to a test of one combination of them."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np
from scipy.linalg import solve_triangular

from ivboot._design.design import Reach, Sample
from ivboot._inversion.base import Inference
from ivboot._inversion.line.angles import Plane
from ivboot._runtime.matrices import outcome_last_qr
from ivboot._typing import Bools, Floats, Interval


def whiten(sample: Sample) -> tuple[Floats, Floats]:
    """Columns V, orthonormal under the sample's emphasis, and a matrix R with `sample.partialled = V R`.

    Forms in V keep their digits whatever the units, and however well x fits y.
    """
    columns, triangle = outcome_last_qr(sample.emphasised())
    if sample.emphasis is not None:
        columns = solve_triangular(triangle, np.roll(sample.partialled, -1, axis=1).T, trans="T").T
    return np.ascontiguousarray(columns), np.roll(triangle, 1, axis=1)


class Pencil:
    """The residuals at which one combination of the coefficients has some value, whatever the others are.

    They span a subspace, whose basis is `free` and one more unit vector. That vector turns through half a
    circle as the value runs over the real line, which `plane` describes.
    """

    def __init__(self, whitening_factor: Floats, weights: Floats) -> None:
        outcome, regressors = whitening_factor[:, 0], whitening_factor[:, 1:]
        pivot = int(np.argmax(np.abs(weights) / np.linalg.norm(regressors, axis=0)))
        tested = regressors[:, pivot] / weights[pivot]
        others = np.delete(regressors - np.outer(tested, weights), pivot, axis=1)
        axes, triangle = np.linalg.qr(np.column_stack([others, tested, outcome]))
        signs = np.sign(np.diag(triangle))
        self.axes, triangle = axes * signs, triangle * signs[:, None]
        self.free, length = self.axes[:, :-2], triangle[-2, -2]
        self.plane = Plane(triangle[-2, -1] / length, triangle[-1, -1] / length, length)

    def subspaces(self, directions: Floats) -> Floats:
        """An orthonormal basis for each column of `directions`, with the turning vector first."""
        turning = np.outer(directions[0], self.axes[:, -1]) - np.outer(directions[1], self.axes[:, -2])
        return np.dstack([turning, np.broadcast_to(self.free, (len(turning), *self.free.shape))])

    def angle_of(self, point: Floats) -> float:
        """The angle of the subspace that holds a residual."""
        along, up = self.axes[:, -2:].T @ point
        return math.atan2(-along * math.copysign(1, up), abs(up))


class JointInference(Inference):
    """At b the residual has the coordinates `whitening_factor @ (1, -b)`.

    With a `reach`, the regressors that the instruments do not reach fold into those that they do.
    """

    def __init__(self, whitening_factor: Floats, reach: Reach | None) -> None:
        self.whitening_factor, self._reach = whitening_factor, reach

    @abstractmethod
    def _profile(self, pencil: Pencil) -> Inference:
        """The test of the combination that `pencil` holds fixed."""

    def largest_pvalue(self) -> float:
        """The largest p-value over all values of the coefficients, or one if it is not known."""
        return 1.0

    def folded(self, values: Floats) -> Floats:
        return values if self._reach is None else values @ self._reach.folding.T

    def points(self, values: Floats) -> Floats:
        """The residual's coordinates at each row of `values`, scaled so that the largest is one in size."""
        factor = self.whitening_factor
        points = factor[:, 0] - (self.folded(values)[:, None, :] * factor[:, 1:]).sum(axis=2)
        return points / np.abs(points).max(axis=1, keepdims=True)

    def reaches(self, weights: Floats) -> bool:
        """Whether the instruments can tell anything about this combination."""
        return self._reach is None or np.allclose(
            weights[self._reach.kept] @ self._reach.folding, weights, rtol=1e-6, atol=0
        )

    def of(self, weights: Floats) -> Inference:
        if not self.reaches(weights):
            return Unreached(self.largest_pvalue(), self.counted_draws)
        return self._profile(Pencil(self.whitening_factor, weights[self._reach.kept if self._reach else ...]))

    def intervals(self, alpha: float) -> list[Interval]:
        """The set of the first coefficient."""
        count = len(self.whitening_factor) - 1 if self._reach is None else self._reach.folding.shape[1]
        return self.of(np.eye(count)[0]).intervals(alpha)

    def accepted_grid(self, across: Floats, up: Floats, alpha: float) -> Bools:
        """With two regressors, which points of a grid are not rejected: one row per value of the second."""
        points = np.stack(np.meshgrid(across, up), axis=-1)
        return ~(self.pvalues(points.reshape(-1, 2)).reshape(points.shape[:2]) <= alpha)


class Unreached(Inference):
    """The test of a combination that changes nothing that the instruments see. It has one p-value."""

    def __init__(self, pvalue: float, draws: int | None) -> None:
        self._pvalue, self.draws, self.counted_draws = pvalue, draws, draws

    def pvalues(self, values: Floats) -> Floats:
        return np.full(len(values), self._pvalue)

    def compare(self, value: Floats, alpha: float) -> tuple[float, float]:
        return math.nan, math.nan

    def intervals(self, alpha: float) -> list[Interval]:
        return [(-math.inf, math.inf)] if self._pvalue > alpha else []

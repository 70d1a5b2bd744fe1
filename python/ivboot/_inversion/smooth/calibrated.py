"""A test that divides a form in the residual by the length of a matrix, and compares with simulated draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ivboot._design.design import Reach
from ivboot._inversion.base import least_count, plus_one_pvalues
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.line.base import LineInference
from ivboot._inversion.smooth.base import SmoothInference, symmetric
from ivboot._typing import Floats

_TIE = 1e-9
"""A draw that is this close to the statistic reaches it. Both are of the order of one."""
_ROUNDING = 1e-13


class Simulated(NamedTuple):
    """A null distribution that is given by its draws, in ascending order."""

    draws: Floats

    def pvalues(self, statistics: Floats) -> Floats:
        return plus_one_pvalues(
            len(self.draws) - np.searchsorted(self.draws, statistics - _TIE), len(self.draws)
        )

    def critical_value(self, alpha: float) -> float:
        """It is infinite if the draws are too few to reject anything at this level."""
        if 1 / (len(self.draws) + 1) > alpha:
            return np.inf
        return float(self.draws[-least_count(alpha, len(self.draws))]) + _TIE


class CalibratedInference(LineInference):
    """T = (g'g - tr Sigma) / |Sigma|, where the scores g are linear in the direction and Sigma quadratic.

    `scores` has the coefficients of c and s in its columns, and `variance` is the matrices of c^2, c s and
    s^2.
    """

    draws: int

    def __init__(self, plane: Plane, scores: Floats, variance: Floats, null: Simulated) -> None:
        super().__init__(plane)
        self.draws = self.counted_draws = len(null.draws)
        self.null = null
        self._numerator = polynomials.from_gram(scores.T @ scores) - np.trace(variance, axis1=1, axis2=2)
        # The squares of these forms sum to |Sigma|^2. That quartic itself would lose half of the digits.
        self._roots = np.asarray(np.linalg.qr(variance.reshape(3, -1).T, mode="r"))
        self._least_length = max(_ROUNDING * float(np.linalg.norm(self._roots)), np.finfo(float).tiny)

    def statistics(self, directions: Floats) -> Floats:
        """Where the residual vanishes on all the instruments' rows, the statistic goes smoothly to zero."""
        lengths = np.sqrt(np.square(polynomials.evaluate(self._roots, directions)).sum(axis=0))
        return polynomials.evaluate(self._numerator, directions) / np.hypot(lengths, self._least_length)

    def _breaks(self, alpha: float) -> Floats:
        """Squaring both sides adds false roots, which do no harm: the p-value decides between the roots."""
        if np.isinf(critical := self.null.critical_value(alpha)):
            return np.zeros(0)
        squared_length = polynomials.multiply(self._roots, self._roots).sum(axis=0)
        boundary = polynomials.multiply(self._numerator, self._numerator) - critical**2 * squared_length
        # Where Sigma nearly vanishes, two roots can lie closer together than the quartic's digits show.
        turning = polynomials.derivative(squared_length)
        return np.concatenate([polynomials.root_angles(one) for one in (boundary, self._numerator, turning)])


class JointCalibrated(SmoothInference):
    """`CalibratedInference` for several coefficients. Its least value is the projection."""

    def __init__(
        self, scores: Floats, variance: Floats, whitening_factor: Floats, reach: Reach | None, null: Simulated
    ) -> None:
        size, variance = len(variance), symmetric(variance)
        traces = np.trace(variance, axis1=2, axis2=3)
        self._numerator = scores.T @ scores - traces
        roots = np.asarray(np.linalg.qr(variance.reshape(size**2, -1).T, mode="r"))
        self._roots = roots.reshape(-1, size, size)
        """|Sigma|^2 is the sum of the squares of these quadratic forms."""
        self._least_square = max((_ROUNDING * float(np.linalg.norm(roots))) ** 2, np.finfo(float).tiny)
        # Only the traces of the variance are needed from here on.
        super().__init__(scores, traces[:, :, None, None], whitening_factor, reach)
        self.null, self.draws, self.counted_draws = null, len(null.draws), len(null.draws)

    def objective(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        pulled, rising = np.tensordot(points, self._roots, axes=(1, 2)), points @ self._numerator
        forms = (pulled @ points[..., None]).swapaxes(1, 2)
        squares = np.square(forms).sum(axis=2, keepdims=True) + self._least_square
        numerators, growth = (rising * points).sum(axis=1)[:, None, None], forms @ pulled / squares
        slopes = 2 * (rising[:, None, :] - numerators * growth)
        bending = np.tensordot(forms[:, 0], self._roots, axes=1) + 2 * pulled.swapaxes(1, 2) @ pulled
        mixed = growth.swapaxes(1, 2) * (6 * numerators * growth - 4 * rising[:, None, :])
        curvatures = 2 * (self._numerator - numerators * bending / squares) + mixed + mixed.swapaxes(1, 2)
        lengths = np.sqrt(squares)
        return (numerators / lengths)[:, 0, 0], (slopes / lengths)[:, 0], curvatures / lengths

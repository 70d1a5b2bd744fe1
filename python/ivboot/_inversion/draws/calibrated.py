"""A test that divides a form in the residual by the length of a matrix, and compares with simulated draws."""

from __future__ import annotations

import numpy as np

from ivboot._inversion.draws.pvalues import least_count, plus_one_pvalues
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.line.base import LineInference
from ivboot._typing import Floats

_TIE = 1e-9
"""A draw that is this close to the statistic reaches it. Both are of the order of one."""
_ROUNDING = 1e-13


class CalibratedInference(LineInference):
    """T = (g'g - tr Sigma) / |Sigma|, where the scores g are linear in the direction and Sigma quadratic.

    `scores` has the coefficients of c and s in its columns, and `variance` is the matrices of c^2, c s and
    s^2. `null` is the simulated statistics in ascending order.
    """

    draws: int

    def __init__(self, plane: Plane, scores: Floats, variance: Floats, null: Floats) -> None:
        super().__init__(plane)
        self.draws = self.counted_draws = len(null)
        self._null = null
        self._numerator = polynomials.from_gram(scores.T @ scores) - np.trace(variance, axis1=1, axis2=2)
        # The squares of these forms sum to |Sigma|^2. That quartic itself would lose half of the digits.
        self._roots = np.asarray(np.linalg.qr(variance.reshape(3, -1).T, mode="r"))
        self._least_length = max(_ROUNDING * float(np.linalg.norm(self._roots)), np.finfo(float).tiny)

    def statistics(self, directions: Floats) -> Floats:
        """Where the residual vanishes on all the instruments' rows, the statistic goes smoothly to zero."""
        lengths = np.sqrt(np.square(polynomials.evaluate(self._roots, directions)).sum(axis=0))
        return polynomials.evaluate(self._numerator, directions) / np.hypot(lengths, self._least_length)

    def critical_value(self, alpha: float) -> float:
        """It is infinite if the draws are too few to reject anything at this level."""
        if 1 / (self.draws + 1) > alpha:
            return np.inf
        return float(self._null[-least_count(alpha, self.draws)]) + _TIE

    def _pvalues(self, directions: Floats) -> Floats:
        reaching = self.draws - np.searchsorted(self._null, self.statistics(directions) - _TIE)
        return plus_one_pvalues(reaching, self.draws)

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        return float(self.statistics(direction)[0]), self.critical_value(alpha)

    def _breaks(self, alpha: float) -> Floats:
        """Squaring both sides adds false roots, which do no harm: the p-value decides between the roots."""
        if np.isinf(critical := self.critical_value(alpha)):
            return np.zeros(0)
        squared_length = polynomials.multiply(self._roots, self._roots).sum(axis=0)
        boundary = polynomials.multiply(self._numerator, self._numerator) - critical**2 * squared_length
        # Where Sigma nearly vanishes, two roots can lie closer together than the quartic's digits show.
        turning = polynomials.derivative(squared_length)
        return np.concatenate([polynomials.root_angles(one) for one in (boundary, self._numerator, turning)])

"""Tests that divide one form in the residual by the root of another, and compare with a normal."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from ivboot._inversion.base import ChiSquared
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.line.base import LineInference
from ivboot._typing import Floats


class Normal:
    def pvalues(self, statistics: Floats) -> Floats:
        return ndtr(-statistics)

    def critical_value(self, alpha: float) -> float:
        return -float(ndtri(alpha))


class RatioInference(LineInference):
    """Compares numerator / sqrt(variance) with the upper tail of a standard normal.

    With `two_sided`, it compares the square with chi-squared(1). The variance is the largest of the forms
    in `variances`, and the test is undefined where that is not positive.
    """

    def __init__(self, plane: Plane, numerator: Floats, *variances: Floats, two_sided: bool = False) -> None:
        super().__init__(plane)
        self.numerator, self.variances = numerator, np.array(variances)
        self.null, self._power = (ChiSquared(1), 2) if two_sided else (Normal(), 1)
        self._note_undefined("The variance estimate is not positive", polynomials.root_angles(self.variances))

    def statistics(self, directions: Floats) -> Floats:
        variances = polynomials.evaluate(self.variances, directions).max(axis=0)
        spreads = np.sqrt(np.where(variances > 0, variances, np.nan))
        return (polynomials.evaluate(self.numerator, directions) / spreads) ** self._power

    def _breaks(self, alpha: float) -> Floats:
        bounds = self.null.critical_value(alpha) ** (2 / self._power) * self.variances
        forms = polynomials.multiply(self.numerator, self.numerator) - bounds, self.numerator, self.variances
        return np.concatenate([polynomials.root_angles(form).ravel() for form in forms])

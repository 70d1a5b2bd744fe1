"""What every estimator gives, and the one routine that turns it into coefficients with a covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivboot._dependence.base import Dependence
from ivboot._dependence.scores import Scores
from ivboot._design.rank import ROUNDING
from ivboot._typing import Floats, Ints


@dataclass(frozen=True)
class Solution:
    """Coefficients that err by `axes @ inverse_bread` times the sum of the rows' scores.

    The scores and the bread are in orthonormal coordinates, which keep their digits in any units.
    """

    coefficients: Floats
    scores: Scores
    inverse_bread: Floats
    axes: Floats
    """From those coordinates to the coefficients."""


@dataclass(frozen=True)
class Coefficients:
    """Named coefficients with their covariance."""

    terms: Sequence[str]
    estimates: Floats
    covariance: Floats
    is_definite: bool = True
    """False if the covariance has a negative eigenvalue, as a difference of covariances can."""
    inestimable: frozenset[str] = frozenset()
    """The terms whose variance the residuals cannot estimate."""

    @classmethod
    def of(
        cls,
        terms: Sequence[str],
        solution: Solution,
        dependence: Dependence,
        outcome: Floats,
        factor: float = 1.0,
    ) -> Coefficients:
        """`outcome` is as given, before partialling, since its size sets that of the rounding errors.

        Where the outcome is fitted exactly, as in a group in which it is constant, the standard error and a
        coefficient of zero would be mere rounding, and their ratio could look significant. Both become zero.
        """
        axes, inverse_bread = solution.axes, solution.inverse_bread
        covariance = factor * dependence.sandwich(solution.scores, inverse_bread, axes)
        reach = np.sqrt(np.abs(np.einsum("ij,ij->i", axes @ inverse_bread, axes)))
        rounding = ROUNDING * np.linalg.norm(outcome) * reach
        errors = np.sqrt(np.abs(covariance.diagonal()))
        is_real = errors * np.sqrt(len(outcome)) > rounding
        covariance = (covariance + covariance.T) / 2 * np.outer(is_real, is_real)
        estimates = np.where(is_real | (np.abs(solution.coefficients) > rounding), solution.coefficients, 0.0)
        is_definite = dependence.is_definite or not _is_negative(covariance, np.where(is_real, errors, 1.0))
        return cls(terms, estimates, covariance, is_definite)

    def reordered(self, order: Ints) -> Coefficients:
        terms, covariance = [self.terms[index] for index in order], self.covariance[np.ix_(order, order)]
        return Coefficients(terms, self.estimates[order], covariance, self.is_definite, self.inestimable)

    @property
    def std_errors(self) -> Floats:
        """NaN where the variance is negative, or cannot be estimated."""
        variances, is_lost = self.covariance.diagonal(), [term in self.inestimable for term in self.terms]
        return np.sqrt(np.where((variances < 0) | np.array(is_lost, dtype=bool), np.nan, variances))


def _is_negative(covariance: Floats, scales: Floats) -> bool:
    return bool(np.linalg.eigvalsh(covariance / np.outer(scales, scales)).min(initial=0) < -1e-10)


@dataclass(frozen=True)
class Estimate:
    """The endogenous regressors' coefficients, with covariances that have no degrees-of-freedom factor."""

    general: Coefficients
    """Its covariance allows effects that differ between rows."""
    constant_effects: Coefficients
    n_obs: int
    corrected: Coefficients | None = None
    """For UJIVE: the general covariance, corrected for the leverage of the controls."""
    fault: str = ""
    """Why the estimate means nothing on this design, if it does not."""

    @property
    def coefficients(self) -> Floats:
        return self.general.estimates

    def without(self, terms: frozenset[str]) -> Estimate:
        """With no standard errors for these terms."""
        names = ("general", "constant_effects", "corrected")
        parts: dict[str, Any] = {name: getattr(self, name) for name in names}
        return replace(self, **{name: one and replace(one, inestimable=terms) for name, one in parts.items()})

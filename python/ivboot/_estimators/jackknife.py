"""Estimators y'Gx / x'Gx whose matrix G has no diagonal blocks, for one endogenous regressor."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ivboot._dependence.scores import Scores
from ivboot._design.design import Design, Model
from ivboot._design.units.base import CANNOT_LEAVE_OUT, BlockMap
from ivboot._errors import NotApplicableError
from ivboot._estimators.base import Coefficients, Estimate, Solution
from ivboot._ridge.matrix import DebiasedMatrix
from ivboot._typing import Floats

_VANISHING = 1e-10
_SOLVER_NOISE = 1e-4
"""The debiasing is solved to about a tenth of this, so a shorter G x is zero."""


class Ujive:
    """Kolesar's (2013) estimator, with G = P - C N and C = blocks(P) blocks(N)^+.

    As in his package ManyIV, it takes the outcome and regressor as given, not partialled.
    """

    def __init__(self, design: Design) -> None:
        self._whole = design
        self._design, self._n_obs = _without_exact_rows(design)
        self._projection, self._inverse, exact_share = self._design.units.leave_out()
        if exact_share > 1e3 * CANNOT_LEAVE_OUT:
            raise NotApplicableError(
                "An instrument lies within one cluster, so no other cluster can predict it."
            )

    def estimate(self, model: Model) -> Estimate:
        design, raw, partialled = self._design, model.sample.raw, model.sample.partialled
        partialled = partialled if design is self._whole else design.partial(partialled)
        fitted = design.project(partialled)
        v = partialled[:, 1:] - fitted[:, 1:]
        g = fitted[:, 1:] - self._within_units(self._projection, self._inverse, v)
        estimate, divisor = _ratio(raw, g, np.linalg.norm(fitted[:, 1]) * np.linalg.norm(partialled[:, 1]))
        mix = np.array([[1.0], [-estimate]])
        left_out = self._within_units(self._inverse, self._projection, raw @ mix)
        transposed = fitted @ mix - design.partial(left_out) + design.project(left_out)  # G'e
        residuals = partialled @ mix
        standardised = design.units.standardise(np.hstack([residuals, v]))
        general, constant, corrected = (
            _coefficients(model, estimate, divisor, scores)
            for scores in (
                residuals * g + v * transposed,
                residuals * g,
                standardised[:, :1] * g + standardised[:, 1:] * transposed,
            )
        )
        fault = _wrong_sign(divisor) or _moved_by_level(design, general, partialled, g)
        return Estimate(general, constant, self._n_obs, corrected, fault)

    def _within_units(self, left: BlockMap, right: BlockMap, values: Floats) -> Floats:
        units = self._design.units
        return units.to_rows(left(right(units.coordinates(values))))


def _without_exact_rows(design: Design) -> tuple[Design, int]:
    """Giving a row its own dummy among the controls is the same as dropping it."""
    spare = 1 - design.control_leverage()
    exact = spare - design.projection_diagonal() < CANNOT_LEAVE_OUT
    n_exact = int(exact.sum())
    if 2 * n_exact > design.n_obs:
        raise NotApplicableError(
            f"The instruments and controls fit {n_exact:,} of the {design.n_obs:,} rows exactly, and such "
            "rows cannot be left out."
        )
    if len(rows := np.flatnonzero(exact & (spare >= CANNOT_LEAVE_OUT))):
        design = design.absorbing(rows)
    if not design.rank:
        raise NotApplicableError("No instrument varies among the rows that can be left out.")
    return design, design.n_obs - n_exact


def debiased_jive(model: Model, matrix: DebiasedMatrix) -> Estimate:
    """This package's estimator, whose G is the matrix of the bootstrap test's statistic."""
    design, partialled = model.design, model.sample.partialled
    products = matrix.times(partialled)
    regressor = model.sample.emphasised()[:, 1]  # rows without instruments do not enter the divisor
    size = float(regressor @ regressor) / np.sqrt(design.n_obs)  # as Xi has norm one
    if np.sum(products[:, 1] ** 2) <= _SOLVER_NOISE**2 * size / np.sqrt(design.n_obs):
        products = np.zeros_like(products)
    estimate, divisor = _ratio(partialled, products[:, 1:], size)
    mix = np.array([[1.0], [-estimate]])
    standardised = design.units.standardise(partialled)
    general = standardised @ mix * products[:, 1:] + standardised[:, 1:] * (products @ mix)
    coefficients = partial(_coefficients, model, estimate, divisor)
    constant = partialled @ mix * products[:, 1:]
    return Estimate(coefficients(general), coefficients(constant), design.n_obs, fault=_wrong_sign(divisor))


def _wrong_sign(divisor: float) -> str:
    """The divisor estimates the first stage's explained variance, which cannot be negative."""
    if divisor > 0:
        return ""
    return (
        "Its denominator is negative: the first stage of the other rows does not predict a row's regressor."
    )


def _moved_by_level(design: Design, found: Coefficients, partialled: Floats, g: Floats) -> str:
    """UJIVE takes y and x as given. With them partialled it must be within a standard error."""
    numerator, divisor = (partialled.T @ g[:, 0]).tolist()
    distance = abs(numerator - found.estimates[0] * divisor)
    scores = partialled @ [[1.0], [-numerator / divisor if divisor else 0.0]] * g
    if distance <= np.linalg.norm(design.unit_sums(scores)) + _VANISHING * abs(numerator):
        return ""
    return "Here it depends much on the levels of the outcome and the regressor, which should not matter."


def _coefficients(model: Model, estimate: float, divisor: float, scores: Floats) -> Coefficients:
    axes = np.array([[1 / np.linalg.norm(model.sample.partialled[:, 1])]])
    solution = Solution(np.array([estimate]), Scores.of(scores / (divisor * axes)), np.eye(1), axes)
    return Coefficients.of(
        model.description.endogenous, solution, model.design.dependence, model.sample.raw[:, 0]
    )


def _ratio(variables: Floats, g: Floats, size: float | np.floating[Any]) -> tuple[float, float]:
    """y'g / x'g, and its divisor. `size` is that of a divisor that is not just rounding."""
    numerator, divisor = variables.T @ g[:, 0]
    if abs(divisor) <= _VANISHING * size:
        raise NotApplicableError("No row's regressor is predicted by the other rows: its divisor is zero.")
    return float(numerator / divisor), float(divisor)

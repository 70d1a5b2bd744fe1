"""Exact inference when the statistic and every draw are quadratic forms in (y, x)."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from ivboot._design.design import Sample
from ivboot._inversion.base import Decision, Inference
from ivboot._inversion.draws.marginal_sets import largest_count, project
from ivboot._inversion.draws.pvalues import TIE, least_count, plus_one_pvalues
from ivboot._inversion.draws.region import Region, monomials, upper_triangle
from ivboot._inversion.draws.step_count import StepCount
from ivboot._runtime.matrices import outcome_last_qr
from ivboot._runtime.wording import Note
from ivboot._typing import Bools, Floats, Interval

_VANISHING = 1e-10


def whiten(sample: Sample) -> tuple[Floats, Floats]:
    """Columns V, orthonormal under the sample's emphasis, and a matrix R with `sample.partialled = V R`.

    Forms in V keep their digits whatever the units, and however well x fits y.
    """
    columns, triangle = outcome_last_qr(sample.emphasised())
    if sample.emphasis is not None:
        columns = solve_triangular(triangle, np.roll(sample.partialled, -1, axis=1).T, trans="T").T
    return np.ascontiguousarray(columns), np.roll(triangle, 1, axis=1)


class QuadraticBootstrap(Inference):
    """The p-value (1 + #{draw >= statistic}) / (draws + 1) at every b, from one bootstrap pass.

    At b the residual has coordinates `whitening_factor @ (1, -b)`. `statistic` is the symmetric matrix of the
    statistic in those coordinates, and column j of `grams` is the upper triangle of draw j's.
    """

    draws: int

    def __init__(self, statistic: Floats, grams: Floats, whitening_factor: Floats) -> None:
        upper = upper_triangle(len(whitening_factor))
        self.draws = self.counted_draws = grams.shape[1]
        self._statistic, self._grams = statistic[upper], grams
        size = math.sqrt(np.mean(grams**2))
        if np.abs(statistic).max() < _VANISHING * size:
            cause = "The statistic is zero at every value, so the p-value is one and the test has no power."
            self.notes = (Note("zero_statistic", cause),)
            self._statistic, self._grams = np.zeros_like(self._statistic), np.zeros_like(grams)
            statistic, grams = np.zeros_like(statistic), self._grams
        tolerance = TIE * size
        draw_minus_statistic = grams - (statistic - tolerance * np.eye(len(whitening_factor)))[upper][:, None]
        self.region = Region(draw_minus_statistic, whitening_factor)
        self._projections: dict[tuple[int, int, bool], list[Interval]] = {}

    @cached_property
    def _steps(self) -> StepCount:
        return self.region.along(np.zeros(1), 0)

    def pvalues(self, values: Floats) -> Floats:
        counts = self._steps.counts(values[:, 0]) if values.shape[1] == 1 else self.region.counts(values)
        return plus_one_pvalues(counts, self.draws)

    def pvalues_of_each(self) -> Floats:
        """The p-value of each of the variables, taken as the residual."""
        points = self._variables().T
        reaching = monomials(points, points) @ self.region.draw_minus_statistic >= 0
        return plus_one_pvalues(reaching.sum(axis=1), self.draws)

    def _variables(self) -> Floats:
        """The coordinates of the outcome and the regressors."""
        return self.region.whitening_factor

    def accepted_grid(self, across: Floats, up: Floats, alpha: float) -> Bools:
        counts = np.array([self.region.along(np.array([0.0, b]), 0).counts(across) for b in up])
        return counts >= least_count(alpha, self.draws)

    def largest_pvalue(self) -> float:
        """Over all values. It is exact for one regressor; for several it is the best that a search finds."""
        count = self._steps.peak()[0] if self.region.n_coefficients == 1 else largest_count(self.region)
        return float(plus_one_pvalues(np.array(count), self.draws))

    def at(self, value: Floats) -> tuple[float, Floats]:
        """The statistic and the draws at one value of the coefficients."""
        point = self.region.whitening_factor @ np.r_[1.0, -value]
        terms = monomials(point, point)
        return float(terms @ self._statistic), terms @ self._grams

    def decide(self, value: Floats, alpha: float) -> Decision:
        count = least_count(alpha, self.draws)
        statistic, draws = self.at(value)
        critical = float(np.partition(draws, -count)[-count])
        return Decision.at_level(statistic, critical, float(self.pvalues(value[None, :])[0]), alpha)

    def intervals(self, alpha: float, coefficient: int = 0) -> list[Interval]:
        return self._intervals(alpha, coefficient, rough=False)

    def rough_intervals(self, alpha: float, coefficient: int) -> list[Interval]:
        return self._intervals(alpha, coefficient, rough=self.region.n_coefficients > 2)

    def _intervals(self, alpha: float, coefficient: int, rough: bool) -> list[Interval]:
        count = least_count(alpha, self.draws)
        if self.region.n_coefficients == 1:
            return self._steps.at_least(count)
        if (key := (count, coefficient, rough)) not in self._projections:
            self._projections[key] = project(self.region, coefficient, count, rough=rough)
        return list(self._projections[key])

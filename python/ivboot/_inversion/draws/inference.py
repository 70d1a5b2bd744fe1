"""Exact inference when the statistic and every draw are quadratic forms in (y, x)."""

from __future__ import annotations

import copy
import math
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ivboot._design.design import Reach
from ivboot._inversion.base import TIE, Inference, critical_draw, least_count, plus_one_pvalues
from ivboot._inversion.draws.marginal_sets import Projected, Search
from ivboot._inversion.draws.region import Region, StepCount, monomials, upper_triangle
from ivboot._inversion.joint import JointInference, Pencil
from ivboot._runtime.matrices import chunks
from ivboot._runtime.wording import Note
from ivboot._typing import Bools, Floats, Interval

_VANISHING = 1e-10


class QuadraticBootstrap(JointInference):
    """The p-value (1 + #{draw >= statistic}) / (draws + 1) at every b, from one bootstrap pass.

    `statistic` is the symmetric matrix of the statistic in the residual's coordinates, and column j of
    `grams` is the upper triangle of draw j's.
    """

    draws: int

    def __init__(
        self, statistic: Floats, grams: Floats, whitening_factor: Floats, reach: Reach | None = None
    ) -> None:
        super().__init__(whitening_factor, reach)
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

    @cached_property
    def _steps(self) -> StepCount:
        return self.region.along(np.zeros(1), 0)

    @cached_property
    def _search(self) -> Search:
        return Search(self.region)

    def pvalues(self, values: Floats) -> Floats:
        if self.region.n_coefficients == 1:
            return plus_one_pvalues(self._steps.counts(self.folded(values)[:, 0]), self.draws)
        points = self.points(values)
        counts = [self.region.counts_at(points[rows]) for rows in chunks(len(points), self.draws)]
        return plus_one_pvalues(np.concatenate(counts), self.draws)

    def pvalues_of_each(self) -> Floats:
        """The p-value of each of the variables, taken as the residual."""
        factor = self.whitening_factor
        points = (factor if self._reach is None else factor @ block_diag([1.0], self._reach.folding)).T
        return plus_one_pvalues(self.region.counts_at(points), self.draws)

    def accepted_grid(self, across: Floats, up: Floats, alpha: float) -> Bools:
        if self._reach is not None:
            return super().accepted_grid(across, up, alpha)
        counts = np.array([self.region.along(np.array([0.0, b]), 0).counts(across) for b in up])
        return counts >= least_count(alpha, self.draws)

    def largest_pvalue(self) -> float:
        """The largest p-value is exact for one regressor, and for several the best that a search finds."""
        peaks = [self._steps.peak()] if self.region.n_coefficients == 1 else self._search.peaks
        return float(plus_one_pvalues(np.array(max(count for count, _ in peaks)), self.draws))

    def at(self, value: Floats) -> tuple[float, Floats]:
        """The statistic and the draws at one value of the coefficients."""
        return self._at_point(self.whitening_factor @ np.r_[1.0, -self.folded(value)])

    def _at_point(self, point: Floats) -> tuple[float, Floats]:
        terms = monomials(point, point)
        return float(terms @ self._statistic), terms @ self._grams

    def compare(self, value: Floats, alpha: float) -> tuple[float, float]:
        statistic, draws = self.at(value)
        return statistic, critical_draw(draws, alpha)

    def _compare_at(self, point: Floats, alpha: float) -> tuple[float, float]:
        """The statistic has the squared units of the outcome, unless the point lies at infinity."""
        share = abs(float(np.linalg.solve(self.whitening_factor, point)[0]))
        statistic, draws = self._at_point(point / share if share else point)
        return statistic, critical_draw(draws, alpha)

    def intervals(self, alpha: float) -> list[Interval]:
        if self._reach is None and self.region.n_coefficients == 1:
            return self._steps.at_least(least_count(alpha, self.draws))
        return super().intervals(alpha)

    def of(self, weights: Floats) -> Inference:
        if self.region.n_coefficients > 1 or not self.reaches(weights):
            return super().of(weights)
        # All the regressors fold into one, whose coefficient this combination is.
        line = copy.copy(self)
        line._reach = None
        return Inference.of(line, weights[self._reach.kept if self._reach else ...])

    def _profile(self, pencil: Pencil) -> Inference:
        return Projected(self._search, pencil, self._compare_at)

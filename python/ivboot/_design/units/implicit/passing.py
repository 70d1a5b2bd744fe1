"""Implicit blocks with many instruments, which are among the columns X. Each pass forms each block anew."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ivboot._design import rank
from ivboot._design.units.implicit.grams import trace_of
from ivboot._design.units.implicit.middle import Middle
from ivboot._design.units.implicit.units import ImplicitUnits
from ivboot._typing import Floats


class PassingUnits(ImplicitUnits):
    name = "passing blocks"

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        """The eigenvalues of Z'Z, and the coefficients of U on X."""
        layout, width = self.layout, self.columns.shape[1]
        if layout.instruments is None or layout.joint is None:
            return layout.eigenvalues, np.eye(width, count := len(layout.eigenvalues), count - width)
        gram, count = self.columns.gram(), len(mean_squares := layout.instruments.mean_squares)
        partialled = np.eye(width, count, count - width) - self.columns.inverse(gram[-count:]).T
        partialled /= np.sqrt(mean_squares)
        values, vectors = rank.eigh(partialled.T @ gram @ partialled)
        count -= layout.joint.n_columns - layout.joint.rank
        return values[:count], partialled @ vectors[:, :count] / np.sqrt(values[:count])

    @cached_property
    def eigenvalues(self) -> Floats:  # type: ignore[override]
        return self._spectrum[0]

    def _scores(self, vector: Floats) -> Floats:
        return self.columns.sums(vector) @ self._spectrum[1]

    def _from_scores(self, scores: Floats) -> Floats:
        return self.columns.spread(scores @ self._spectrum[1].T)

    def _middle(self, weights: Floats) -> Floats:
        return (self._spectrum[1] * weights) @ self._spectrum[1].T

    def _traces(self, weights: Floats) -> tuple[Floats, Middle]:
        local, inverse, projection = self.columns.local, self.columns.inverse.rows(), self._middle(weights)

        def sandwiches(gram: Floats, own: Floats) -> list[Floats]:
            return [once := gram @ (block := own @ gram), once @ block]

        def traces(gram: Floats, whole: Floats, linear: Floats, *middles: Floats) -> Floats:
            d, h, fitted = (part @ gram for part in middles)
            bias = (half := d @ h) + h @ d - fitted
            rest = np.vdot(linear, gram) + trace_of(d, half - 2 * bias) - trace_of(bias, bias)
            return np.array([np.trace(d), trace_of(d, d), np.vdot(whole, gram), rest])

        once, twice = local.totals(sandwiches, 2, projection)
        linear = inverse @ (2 * once @ projection + (twice - once @ inverse @ once) @ inverse)
        middle = inverse @ once @ inverse
        each = local.each(traces, self._middle(weights**2), linear, projection, inverse, middle)
        return np.array([found for _, found in each]).T, Middle(middle)

    def _first_guess(self, weights: Floats, order: int) -> Middle:
        return self.series.passed(Middle(self._middle(weights)), order)

"""Confidence sets by search, for tests whose decision is not the sign of a polynomial."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import ClassVar

import numpy as np

from ivboot._inversion.line.base import LineInference, intervals_where
from ivboot._typing import Bools, Floats, Interval

_HALVINGS = 5


class SearchedInference(LineInference):
    """A test that is costly at each value. `_probes` need only give angles worth a close look."""

    is_costly = True
    n_grid: ClassVar[int]
    """The number of evenly spread angles that the search starts from."""

    @abstractmethod
    def _assess(self, direction: Floats) -> tuple[float, float]:
        """The p-value at a 2-by-1 direction, and a score on the standard normal scale."""

    @abstractmethod
    def _thresholds(self, alpha: float) -> tuple[float, ...]:
        """The scores at which the decision changes."""

    def _pvalues(self, directions: Floats) -> Floats:
        return np.array([self._assess(np.array(direction[:, None]))[0] for direction in directions.T])

    def intervals(self, alpha: float) -> list[Interval]:
        @cache
        def assess(value: float) -> tuple[float, float]:
            return self._assess(self.plane.directions(np.array([value])))

        def scores(angles: Floats) -> Floats:
            return np.array([assess(value)[1] for value in self.plane.values(angles)])

        def accepts(values: Floats) -> Bools:
            return np.array([not assess(value)[0] <= alpha for value in values])

        grid = np.linspace(-np.pi / 2, np.pi / 2, self.n_grid + 1)
        angles = np.union1d(grid, self._probes(alpha))
        angles = refine(scores, angles, self._thresholds(alpha))
        return intervals_where(accepts, self.plane, angles, self.resolution)


def refine(scores: Callable[[Floats], Floats], angles: Floats, thresholds: tuple[float, ...]) -> Floats:
    """Add angles where the score comes near a threshold, or jumps over two of them in one step."""
    limits = np.array(thresholds)[:, None]
    for depth in range(64):
        margins = scores(angles) - limits
        split = (margins[:, :-1] * margins[:, 1:] < 0).sum(axis=0) > 1
        if depth < _HALVINGS:
            # The score may move inside a step as fast as it does over that step or a neighbouring one.
            widths = np.diff(angles)
            slopes = np.pad(np.abs(np.diff(margins[0])) / widths, 1, mode="edge")
            reach = widths * np.fmax.reduce([slopes[:-2], slopes[1:-1], slopes[2:]])
            split |= (np.abs(margins[:, :-1]) + np.abs(margins[:, 1:])).min(axis=0) < 2 * reach
        finer = np.union1d(angles, (angles[:-1] + angles[1:])[split] / 2)
        if len(finer) == len(angles):
            break
        angles = finer
    return angles

"""From a test of one coefficient to its confidence set over the whole real line."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import ClassVar

import numpy as np

from ivboot._inversion.base import Inference, Null
from ivboot._inversion.line.angles import LARGEST, Plane
from ivboot._inversion.line.polynomials import between
from ivboot._runtime.wording import Note
from ivboot._typing import Bools, Floats, Interval, Ints

_SAME_ANGLE = 1e-14
_HALVINGS = 5


class LineInference(Inference):
    """A test of one coefficient that depends on the hypothesis only through the direction of e.

    A subclass gives `statistics` and their `null`. If its critical value changes with the hypothesis, it
    gives `_pvalues` and `_compare` instead.
    """

    null: Null
    resolution: ClassVar[float | None] = None
    """The angle within which an end is located, if not to the last bit."""

    def __init__(self, plane: Plane) -> None:
        self.plane = plane

    def statistics(self, directions: Floats) -> Floats:
        """The statistic at each column of `directions`; NaN where it is undefined."""
        raise NotImplementedError

    def _pvalues(self, directions: Floats) -> Floats:
        return self.null.pvalues(self.statistics(directions))

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        """The statistic and its critical value at a 2-by-1 direction where the test is defined."""
        return float(self.statistics(direction)[0]), self.null.critical_value(alpha)

    def _breaks(self, alpha: float) -> Floats:
        """Angles among which are all those where the decision changes, if they can be computed."""
        return np.zeros(0)

    def _probes(self, alpha: float) -> Floats:
        """Angles such that the decision changes at most once between neighbours."""
        return probes_between(self._breaks(alpha))

    def pvalues(self, values: Floats) -> Floats:
        return self._pvalues(self.plane.directions(values[:, 0]))

    def compare(self, value: Floats, alpha: float) -> tuple[float, float]:
        return self._compare(self.plane.directions(value), alpha)

    def intervals(self, alpha: float) -> list[Interval]:
        def accepts(values: Floats) -> Bools:
            return ~(self.pvalues(values[:, None]) <= alpha)

        return intervals_where(accepts, self.plane, self._probes(alpha), self.resolution)

    def _note_undefined(self, cause: str, edges: Floats) -> None:
        """Add a note if the p-value is NaN anywhere. That can begin or end only at the angles `edges`."""
        pieces = intervals_where(
            lambda values: np.isnan(self.pvalues(values[:, None])), self.plane, probes_between(edges)
        )
        where = " and ".join(f"from {low:.4g} to {high:.4g}" for low, high in pieces)
        where = "at every value" if pieces == [(-math.inf, math.inf)] else where
        cause = f"{cause} {where}. The test is undefined there, and the confidence set keeps those values."
        self.notes += (Note("undefined_variance", cause),) if pieces else ()


class SearchedInference(LineInference):
    """A test whose decision is not the sign of a polynomial, and which is costly at each value.

    Its set is sought on an even grid and at its `_landmarks`, and more closely where a *score* comes near a
    threshold. The score is a version of the statistic that moves about as a standard normal one would.
    """

    is_costly = True
    n_grid: ClassVar[int]

    def __init__(self, plane: Plane) -> None:
        super().__init__(plane)
        self._known: dict[tuple[float, ...], tuple[float, float]] = {}

    @abstractmethod
    def _assess(self, directions: Floats) -> Iterable[tuple[float, float]]:
        """The p-value and the score at each column of `directions`."""

    @abstractmethod
    def _thresholds(self, alpha: float) -> tuple[float, ...]:
        """The scores at which the decision changes."""

    def _landmarks(self, alpha: float) -> Floats:
        return super()._probes(alpha)

    def _assessed(self, directions: Floats) -> Floats:
        """A row of p-values and one of scores. They are kept, since the sets of all levels share a grid."""
        keys = list(map(tuple, directions.T.tolist()))
        if new := [key for key in dict.fromkeys(keys) if key not in self._known]:
            self._known |= dict(zip(new, self._assess(np.array(new).T), strict=True))
        return np.array([self._known[key] for key in keys]).T

    def _pvalues(self, directions: Floats) -> Floats:
        return self._assessed(directions)[0]

    def _probes(self, alpha: float) -> Floats:
        def scores(angles: Floats) -> Floats:
            return self._assessed(self.plane.directions(self.plane.values(angles)))[1]

        grid = np.linspace(-np.pi / 2, np.pi / 2, self.n_grid + 1)
        return refine(scores, np.union1d(grid, self._landmarks(alpha)), self._thresholds(alpha))


def probes_between(breaks: Floats) -> Floats:
    """One angle inside each piece into which `breaks` cut the line."""
    breaks = np.sort(breaks, axis=None)
    return between(breaks)[np.diff(breaks, prepend=-np.pi / 2, append=np.pi / 2) > _SAME_ANGLE]


def intervals_where(
    holds: Callable[[Floats], Bools], plane: Plane, probes: Floats, resolution: float | None = None
) -> list[Interval]:
    """The values at which `holds` is true, if it changes at most once between neighbouring probes.

    Each finite end is a value where it holds, and it fails at the next floating-point number, or, given
    a `resolution`, within that angle.
    """
    values = np.unique(np.concatenate([[-LARGEST, LARGEST], plane.values(probes)]))
    inside = holds(values)
    changes = np.flatnonzero(inside[:-1] != inside[1:])
    good = _to_ranks(values[changes + ~inside[changes]])
    bad = _to_ranks(values[changes + inside[changes]])
    while True:
        middle = (good >> 1) + (bad >> 1) + (good & bad & 1)
        apart = (middle != good) & (middle != bad)
        if resolution is not None:
            apart &= np.abs(plane.angles(_to_values(good)) - plane.angles(_to_values(bad))) > resolution
        if not apart.any():
            break
        held = np.zeros_like(apart)
        held[apart] = holds(_to_values(middle[apart]))
        good, bad = np.where(held, middle, good), np.where(apart & ~held, middle, bad)
    ends = [-math.inf] * int(inside[0]) + _to_values(good).tolist() + [math.inf] * int(inside[-1])
    return list(zip(ends[::2], ends[1::2], strict=True))


def _to_ranks(values: Floats) -> Ints:
    """Number the floating-point numbers in order, so that bisection ends within 64 steps at any scale."""
    return np.abs(values).view(np.int64) * np.where(values < 0, -1, 1)


def _to_values(ranks: Ints) -> Floats:
    return np.abs(ranks).view(np.float64) * np.where(ranks < 0, -1.0, 1.0)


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

"""From a test of one coefficient to its confidence set over the whole real line."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ivboot._inversion.base import Decision, Inference
from ivboot._inversion.line.angles import LARGEST, Plane
from ivboot._inversion.line.polynomials import between
from ivboot._runtime.wording import Note
from ivboot._typing import Bools, Floats, Interval, Ints

_SAME_ANGLE = 1e-14


class LineInference(Inference):
    """A test of one coefficient that depends on the hypothesis only through the direction of e."""

    resolution: ClassVar[float | None] = None
    """The angle within which an end is located, if not to the last bit."""

    def __init__(self, plane: Plane) -> None:
        self.plane = plane

    @abstractmethod
    def _pvalues(self, directions: Floats) -> Floats:
        """The p-value at each column of `directions`."""

    @abstractmethod
    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        """The statistic and its critical value at a 2-by-1 direction where the test is defined."""

    def _breaks(self, alpha: float) -> Floats:
        """Angles among which are all those where the decision changes. A test has these or `_probes`."""
        raise NotImplementedError

    def _probes(self, alpha: float) -> Floats:
        """Angles such that the decision changes at most once between neighbours."""
        return probes_between(self._breaks(alpha))

    def pvalues(self, values: Floats) -> Floats:
        return self._pvalues(self.plane.directions(values[:, 0]))

    def decide(self, value: Floats, alpha: float) -> Decision:
        direction = self.plane.directions(value)
        pvalue = float(self._pvalues(direction)[0])
        if math.isnan(pvalue):
            return Decision(math.nan, math.nan, math.nan)
        return Decision.at_level(*self._compare(direction, alpha), pvalue, alpha)

    def intervals(self, alpha: float) -> list[Interval]:
        def accepts(values: Floats) -> Bools:
            return ~(self.pvalues(values[:, None]) <= alpha)

        return intervals_where(accepts, self.plane, self._probes(alpha), self.resolution)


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


def undefined_notes(cause: str, pieces: list[Interval]) -> tuple[Note, ...]:
    """Say that the test is undefined on `pieces`, if there are any."""
    if not pieces:
        return ()
    where = "at every value"
    if pieces != [(-math.inf, math.inf)]:
        where = " and ".join(f"from {low:.4g} to {high:.4g}" for low, high in pieces)
    cause = f"{cause} {where}. The test is undefined there, and the confidence set keeps those values."
    return (Note("undefined_variance", cause),)


def _to_ranks(values: Floats) -> Ints:
    """Number the floating-point numbers in order, so that bisection ends within 64 steps at any scale."""
    return np.abs(values).view(np.int64) * np.where(values < 0, -1, 1)


def _to_values(ranks: Ints) -> Floats:
    return np.abs(ranks).view(np.float64) * np.where(ranks < 0, -1.0, 1.0)

"""Projecting on the first of two coefficients the part of a region in which the second is within bounds.

The sets at the two bounds are exact. So is the verdict on any one value of the first coefficient, which a
sweep along the second gives. Such verdicts are taken throughout each gap that the exact sets leave, most
closely beside its ends, and each change of verdict is bisected.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ivboot._inversion.draws.region import Region
from ivboot._typing import Floats, Interval

_NEAR_END = 10.0 ** np.array([-9, -6, -4, -3, -2.5, -2, -1.5])
_SHARES = np.concatenate([_NEAR_END, np.arange(1, 16) / 16, 1 - _NEAR_END[::-1]])
"""Where a bounded gap is tried, as shares of its length."""
_BEYOND = np.concatenate([_NEAR_END, 10.0 ** np.array([-1, -0.5, 0, 0.5, 1, 2, 4, 8])])
"""Where an unbounded gap is tried, in multiples of the distance between the outermost finite ends."""
_HALVINGS = 40


def project_strip(
    region: Region, count: int, bounds: Interval, known: Iterable[Interval], landmarks: Sequence[float] = ()
) -> list[Interval]:
    """The values at which the count reaches `count` for some second coefficient within `bounds`.

    `known` are intervals of such values, with the sets at both bounds among them. `landmarks` are further
    values to try.
    """

    def accepts(value: float) -> bool:
        pieces = region.along(np.array([value, 0.0]), 1).at_least(count)
        return any(low <= bounds[1] and bounds[0] <= high for low, high in pieces)

    pieces = union(known)
    ends = [end for piece in pieces for end in piece]
    finite = [end for end in ends if math.isfinite(end)] or [0.0]
    spread = finite[-1] - finite[0] or abs(finite[0]) or 1.0
    edges = [-math.inf, *ends, math.inf]
    for low, high in zip(edges[::2], edges[1::2], strict=True):
        if low < high:
            points = np.unique(np.r_[_trial_points(low, high, spread), landmarks])
            verdicts = {point: accepts(point) for point in points[(low < points) & (points < high)].tolist()}
            pieces += [(max(start, low), min(end, high)) for start, end in accepted_runs(verdicts, accepts)]
    return union(pieces)


def union(intervals: Iterable[Interval]) -> list[Interval]:
    """The union, as sorted, disjoint intervals."""
    merged: list[Interval] = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(high, merged[-1][1])
        else:
            merged.append((low, high))
    return merged


def _trial_points(low: float, high: float, spread: float) -> Floats:
    if math.isfinite(high - low):
        return low + (high - low) * _SHARES
    if math.isfinite(low):
        return low + spread * _BEYOND
    return high - spread * _BEYOND if math.isfinite(high) else spread * np.r_[-_BEYOND, _BEYOND]


def accepted_runs(
    verdicts: dict[float, bool],
    accepts: Callable[[float], bool],
    precision: Callable[[float], float] = lambda end: 0.0,
) -> list[Interval]:
    """Bisect each change between neighbouring verdicts. The outermost verdicts hold up to infinity."""
    points, ends = [-math.inf, *sorted(verdicts), math.inf], []
    for left, right in itertools.pairwise(points):
        if verdicts.get(left, False) != verdicts.get(right, False):
            inside, outside = (left, right) if verdicts.get(left) else (right, left)
            for _ in range(_HALVINGS):
                if not precision(inside) <= abs(inside - outside) < math.inf:
                    break
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
            ends.append(outside if math.isinf(outside) else inside)
    return list(zip(ends[::2], ends[1::2], strict=True))

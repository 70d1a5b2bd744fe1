"""Projecting the bootstrap's joint confidence region on one coefficient, or on one combination of them.

The p-value of a value c is the largest joint one among the points with that coefficient at c. With one other
coefficient, an exact sweep along it gives that. With more it comes from a `Search`, so a value can be missed
but never wrongly accepted. That search is dear, so it is skipped where the count at a quick guess is far from
what is needed. The values of c that are tried cover the whole real line, and each change of verdict is
bisected.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from ivboot._inversion.base import Decision, Inference
from ivboot._inversion.draws.pvalues import least_count, plus_one_pvalues
from ivboot._inversion.draws.search import NEAR_MISS, Search
from ivboot._inversion.joint import Pencil
from ivboot._inversion.line.angles import directions_at
from ivboot._typing import Floats, Interval

_GRID_POINTS = 128
_HALVINGS = 40
_SWEPT_PRECISION, _SEARCHED_PRECISION, _ROUGH_PRECISION = 1e-7, 3e-6, 1e-4
"""Of each end, as a share of the angle between the outermost accepted values."""


class Projected(Inference):
    """`decide_at` gives the joint test at a point of the region, with a p-value that is already known."""

    is_costly = True
    draws: int

    def __init__(
        self, search: Search, pencil: Pencil, decide_at: Callable[[Floats, float, float], Decision]
    ) -> None:
        self._search, self._pencil, self._decide_at = search, pencil, decide_at
        self.draws = self.counted_draws = search.region.draw_minus_statistic.shape[1]
        self._is_swept = pencil.free.shape[1] == 1
        self._quick: dict[float, int] = {}
        """By angle: the largest count if it is swept, and otherwise that of the guesses."""

    def _peak(self, subspace: Floats) -> tuple[int, Floats]:
        """The largest count in a subspace, and its point."""
        if self._is_swept:
            count, step = self._search.region.on_line(*subspace.T).peak()
            return count, subspace @ [1.0, step]
        (count,), (guess,) = self._search.guess(subspace[None])
        climbed = (self._search.climb(start, subspace) for start in self._search.starts(subspace, 1e-3))
        return max([(count, guess), *(climbed if count else ())], key=lambda found: found[0])

    def _peaks(self, values: Floats) -> list[tuple[int, Floats]]:
        return list(map(self._peak, self._pencil.subspaces(self._pencil.plane.directions(values))))

    def pvalues(self, values: Floats) -> Floats:
        return plus_one_pvalues(np.array([count for count, _ in self._peaks(values[:, 0])]), self.draws)

    def decide(self, value: Floats, alpha: float) -> Decision:
        [(count, point)] = self._peaks(value)
        return self._decide_at(point, float(plus_one_pvalues(np.array(count), self.draws)), alpha)

    def intervals(self, alpha: float) -> list[Interval]:
        return self._project(alpha, _SWEPT_PRECISION if self._is_swept else _SEARCHED_PRECISION)

    def rough_intervals(self, alpha: float) -> list[Interval]:
        return self.intervals(alpha) if self._is_swept else self._project(alpha, _ROUGH_PRECISION)

    def _verdicts(self, angles: list[float], count: int, climbs: bool) -> dict[float, bool]:
        """Whether the count reaches `count` at each angle."""
        if new := [angle for angle in angles if angle not in self._quick]:
            subspaces = self._pencil.subspaces(directions_at(np.array(new)))
            found = (
                [self._peak(one)[0] for one in subspaces]
                if self._is_swept
                else self._search.guess(subspaces)[0]
            )
            self._quick |= zip(new, found, strict=True)

        def accepts(angle: float) -> bool:
            best = self._quick[angle]
            noise = 3 * math.sqrt(best + 1)
            if self._is_swept or not climbs or best - noise >= count or best + noise < NEAR_MISS * count:
                return best >= count
            [subspace] = self._pencil.subspaces(directions_at(np.array([angle])))
            starts = self._search.starts(subspace, 1e-3)
            return any(self._search.climb(start, subspace, count)[0] >= count for start in starts)

        return {angle: accepts(angle) for angle in angles}

    def _project(self, alpha: float, precision: float) -> list[Interval]:
        count, half, climbs = least_count(alpha, self.draws), math.pi / 2, precision < _ROUGH_PRECISION
        # The region's peaks are tried too, so that a small region is not stepped over.
        promising = (self._pencil.angle_of(point) for _, point in self._search.peaks)
        verdicts = self._verdicts(
            [*np.linspace(-half, half, _GRID_POINTS + 1).tolist(), *promising], count, climbs
        )
        if not any(verdicts.values()):
            return []
        # A second grid between the outermost rejections resolves a region that is small beside the first.
        ordered = sorted(verdicts)
        accepted = [index for index, angle in enumerate(ordered) if verdicts[angle]]
        first, last = ordered[max(accepted[0] - 1, 0)], ordered[min(accepted[-1] + 1, len(ordered) - 1)]
        verdicts |= self._verdicts(np.linspace(first, last, _GRID_POINTS)[1:-1].tolist(), count, climbs)

        ends = [-math.inf] if verdicts[-half] else []
        for left, right in itertools.pairwise(sorted(verdicts)):
            if verdicts[left] != verdicts[right]:
                inside, outside = (left, right) if verdicts[left] else (right, left)
                for _ in range(_HALVINGS):
                    if abs(inside - outside) < precision * (last - first) * min(1.0, half - abs(inside)):
                        break
                    middle = (inside + outside) / 2
                    is_inside = self._verdicts([middle], count, climbs)[middle]
                    inside, outside = (middle, outside) if is_inside else (inside, middle)
                ends.append(float(self._pencil.plane.values(np.array(inside))))
        ends += [math.inf] if verdicts[half] else []
        return list(zip(ends[::2], ends[1::2], strict=True))

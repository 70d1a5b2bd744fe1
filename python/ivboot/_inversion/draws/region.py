"""The draws that reach the statistic, as a function of all the coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ivboot._typing import Floats, Interval, Ints


@cache
def upper_triangle(size: int) -> tuple[Ints, Ints]:
    """The order in which a symmetric matrix's entries are stored."""
    return np.triu_indices(size)


def monomials(left: Floats, right: Floats) -> Floats:
    """Weights that turn the upper triangle of a symmetric S into `left' S right`, along the last axis."""
    rows, columns = upper_triangle(left.shape[-1])
    both = left[..., rows] * right[..., columns] + left[..., columns] * right[..., rows]
    return both * np.where(rows == columns, 0.5, 1.0)


@dataclass(frozen=True)
class Region:
    """Draw j reaches the statistic at b when its form is not negative at `whitening_factor @ (1, -b)`.

    That form is column j of `draw_minus_statistic`.
    """

    draw_minus_statistic: Floats
    whitening_factor: Floats

    @property
    def n_coefficients(self) -> int:
        return len(self.whitening_factor) - 1

    def counts_at(self, points: Floats) -> Ints:
        """The count at each row of `points`, which are in the coordinates of the forms."""
        return np.count_nonzero(monomials(points, points) @ self.draw_minus_statistic >= 0, axis=-1)

    def along(self, value: Floats, coefficient: int) -> StepCount:
        """The exact count as one coefficient runs over the real line, with the others at `value`."""
        held = np.r_[1.0, -value]
        held[1 + coefficient] = 0.0
        return self.on_line(self.whitening_factor @ held, -self.whitening_factor[:, 1 + coefficient])

    def on_line(self, origin: Floats, direction: Floats) -> StepCount:
        """The exact count at `origin + t direction`, in the coordinates of the forms."""
        length = float(np.linalg.norm(direction))
        unit = direction / length
        nearest = origin - (origin @ unit) * unit
        distance = float(np.linalg.norm(nearest))
        nearest = nearest / distance
        a, b, c = (
            monomials(np.array([unit, unit, nearest]), np.array([unit, nearest, nearest]))
            @ self.draw_minus_statistic
        )
        return StepCount(a, b, c, centre=-float(origin @ unit) / length, scale=distance / length)


class StepCount:
    """The number of quadratics with a u^2 + 2 b u + c >= 0, as a step function of t = centre + scale u.

    Counts and level sets are read from the same sorted roots, so they agree exactly.
    """

    def __init__(self, a: Floats, b: Floats, c: Floats, centre: float = 0.0, scale: float = 1.0) -> None:
        discriminant = b * b - a * c
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            larger = -(b + np.copysign(np.sqrt(discriminant), b))
            # At a = 0 the far root is infinite, on the side that a tiny positive a would give it.
            one, other = centre + scale * (larger / (a + 0.0)), centre + scale * (c / larger)
        real = discriminant >= 0
        low, high = np.fmin(one, other), np.fmax(one, other)
        constant = (a == 0) & (b == 0)
        inside = (a < 0) & real
        outside = (a >= 0) & real & (low < high) & ~constant
        everywhere = np.where(constant, c >= 0, (a >= 0) & ~outside)
        n_open = int(outside.sum() + everywhere.sum())
        starts = np.concatenate([np.full(n_open, -np.inf), low[inside], high[outside]])
        ends = np.concatenate([np.full(n_open, np.inf), high[inside], low[outside]])
        self._starts, self._ends = np.sort(starts), np.sort(ends)

    def counts(self, points: Floats) -> Ints:
        return np.searchsorted(self._starts, points, "right") - np.searchsorted(self._ends, points, "left")

    def at_least(self, count: int) -> list[Interval]:
        """The closed intervals on which `count` (at least one) or more are not negative."""
        # It holds at t when, for some j, j + count intervals have started and at most j have ended.
        lows = self._starts[count - 1 :]
        highs = self._ends[: len(lows)]
        real = (lows <= highs) & (lows < np.inf) & (highs > -np.inf)
        lows, highs = lows[real], highs[real]
        if not len(lows):
            return []
        gap = lows[1:] > highs[:-1]
        return list(zip(lows[np.r_[True, gap]].tolist(), highs[np.r_[gap, True]].tolist(), strict=True))

    def peak(self) -> tuple[int, float]:
        """The highest count, and a finite point where it is reached."""
        if not len(self._starts):
            return 0, 0.0
        best = int(self.counts(self._starts).max())
        low, high = next(iter(self.at_least(max(best, 1))), (0.0, 0.0))
        if np.isfinite(low) and np.isfinite(high):
            return best, (low + high) / 2
        end = low if np.isfinite(low) else high
        return best, 0.0 if np.isinf(end) else end + (1 + abs(end)) * (1 if end == low else -1)

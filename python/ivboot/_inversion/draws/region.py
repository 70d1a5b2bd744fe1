"""The draws that reach the statistic, as a function of all the coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ivboot._inversion.draws.step_count import StepCount
from ivboot._runtime.matrices import chunks
from ivboot._typing import Floats, Ints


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

    def counts(self, values: Floats) -> Ints:
        """The count at each row of `values`. A row's result does not depend on the other rows."""
        points = self.whitening_factor[:, 0] - (values[:, None, :] * self.whitening_factor[:, 1:]).sum(axis=2)
        points /= np.abs(points).max(axis=1, keepdims=True)
        terms, counts = monomials(points, points), np.zeros(len(values), dtype=np.int64)
        for rows in chunks(len(values), 32 * self.draw_minus_statistic.shape[1]):
            forms = sum(
                terms[rows, entry, None] * draw_minus_statistic
                for entry, draw_minus_statistic in enumerate(self.draw_minus_statistic)
            )
            counts[rows] = (np.asarray(forms) >= 0).sum(axis=1)
        return counts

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

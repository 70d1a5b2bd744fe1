"""Coordinates for hypothesised values that do not depend on the units of y and x."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import norm

from ivboot._design.design import Sample
from ivboot._typing import Floats

LARGEST = float(np.finfo(np.float64).max)


@dataclass(frozen=True)
class Plane:
    """The plane of all residuals e = y - x b, in an orthonormal basis.

    The tests do not change when e is rescaled, so only its *direction* (cos a, sin a) in that basis
    matters. The angle a stands for b = centre + scale tan(a), so the real line is half a circle. The centre
    is the least-squares coefficient of x, and the scale is the length of the residual there over that of x.
    """

    centre: float
    scale: float
    x_length: float

    @classmethod
    def of(cls, sample: Sample) -> Plane:
        """Least squares and all lengths are weighted by the sample's emphasis, if it has one."""
        y, x = sample.emphasised().T
        x_length = float(norm(x))  # SciPy's norm does not overflow
        centre = float(y @ (x / x_length)) / x_length
        return cls(centre, float(norm(y - centre * x)) / x_length, x_length)

    def values(self, angles: Floats) -> Floats:
        return self.centre + self.scale * np.tan(angles)

    def angles(self, values: Floats) -> Floats:
        return np.arctan2(values - self.centre, self.scale)

    def basis(self, variables: Floats) -> Floats:
        """Turn the columns (y, x) into the two whose combination by a direction is the scaled residual."""
        y, x = variables.T
        return np.column_stack([(y - self.centre * x) / self.scale, -x]) / self.x_length

    def directions(self, values: Floats) -> Floats:
        """A 2-by-k array with the direction of each value."""
        offsets = np.clip(values - self.centre, -LARGEST, LARGEST)
        lengths = np.hypot(self.scale, offsets)
        return np.array([self.scale / lengths, offsets / lengths])


def directions_at(angles: Floats) -> Floats:
    return np.array([np.cos(angles), np.sin(angles)])

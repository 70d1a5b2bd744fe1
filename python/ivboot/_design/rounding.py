"""How much of a residual the rounding of the stored columns can explain.

Every bound here has two rows: from the error that the columns are known to have, and from the error that they
may have. See `NamedMatrix.rounding`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ivboot._typing import Bools, Floats, Ints

_MOST_INHERITED = 0.01
"""However noisy the controls, their rounding explains no more than this share of a centred column."""


@dataclass(frozen=True)
class ControlRounding:
    """The error that the controls pass on to whatever is partialled on them."""

    errors: Floats = field(default_factory=lambda: np.empty((2, 0)))
    """The length of the error of each control that is not exact."""
    coefficients: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """Inexact controls by basis vectors: how the last vectors of Q, the controls' basis, are made of them."""


@dataclass(frozen=True)
class Noise:
    """The error in some partialled columns: their own, and that of the controls fitted to them."""

    own: Floats
    """Two rows by columns: the length of the error that each column was stored with."""
    centred: Floats
    """Each column's length after the absorbed factor or intercept."""
    scores: Floats
    """The columns' products with the basis vectors that `controls` describes."""
    controls: ControlRounding

    @classmethod
    def of(
        cls, rounding: Floats | None, raw: Floats, centred: Floats, scores: Floats, controls: ControlRounding
    ) -> Noise:
        """From relative errors, squared lengths, and the products with the basis of the controls."""
        own = np.zeros((2, len(raw))) if rounding is None else rounding * np.sqrt(raw)
        used = scores[len(scores) - controls.coefficients.shape[1] :]
        return cls(own, np.sqrt(np.maximum(centred, 0)), used, controls)

    @classmethod
    def joined(cls, parts: Sequence[Noise]) -> Noise:
        return cls(
            np.hstack([part.own for part in parts]),
            np.concatenate([part.centred for part in parts]),
            np.hstack([part.scores for part in parts]),
            parts[0].controls,
        )

    def select(self, which: Bools | Ints, lengths: Floats | float = 1.0) -> Noise:
        """The noise in some of the columns, each divided by its entry of `lengths`."""
        own, centred, scores = (part[..., which] / lengths for part in (self.own, self.centred, self.scores))
        return Noise(own, centred, scores, self.controls)

    def of_columns(self) -> Floats:
        """A bound on the length of each column's error."""
        return self.own + self._inherited(self.scores, self.centred)

    def of_directions(self, directions: Floats) -> Floats:
        """A bound on the length of the error of each combination of the columns."""
        centred = np.sqrt(self.centred**2 @ directions**2)
        return self.own @ np.abs(directions) + self._inherited(self.scores @ directions, centred)

    def most(self) -> float:
        """A bound for every combination of length one."""
        inherited = self._inherited(self.scores, np.full(len(self.centred), np.inf))[1]
        capped = min(float(np.linalg.norm(inherited)), _MOST_INHERITED * self.centred.max(initial=0))
        return float(np.linalg.norm(self.own[1]) + capped)

    def passed_on(self, combinations: Floats, lengths: Floats) -> ControlRounding:
        """What the columns pass on as controls, whose basis is their `combinations` over `lengths`."""
        inexact = self.own[1] > 0
        if not inexact.any():
            return ControlRounding()
        return ControlRounding(self.own[:, inexact], combinations[inexact] / lengths)

    def _inherited(self, scores: Floats, centred: Floats) -> Floats:
        bound = self.controls.errors @ np.abs(self.controls.coefficients @ scores)
        return np.minimum(bound, _MOST_INHERITED * centred)

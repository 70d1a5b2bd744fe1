"""How much of a residual the rounding of the stored columns can explain. See `NamedMatrix.rounding`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ivboot._input.precision import DOUBLE
from ivboot._typing import Bools, Floats, Matrix

_MARGIN = 4
"""A residual within this many times the bound on its error is rounding."""
_MOST_INHERITED = 0.01
"""However noisy the controls, their rounding explains no more than this share of a centred column."""
_ALMOST_NOTHING = 5e-5
"""So little of a column's variation may be the rounding of a file that was written with few digits."""
_ARITHMETIC = 10
"""How many times its last rounding the error of a column may be, if it was computed in that precision."""


class Verdict(NamedTuple):
    """Which columns, or combinations of columns, the precision of the data cannot tell from zero."""

    rounded: Bools
    """No more is left than their rounding explains. These count as zero."""
    doubtful: Bools
    """More is left, but almost nothing. These are kept, with a warning."""


@dataclass(frozen=True)
class ControlRounding:
    """The error that the controls pass on to whatever is partialled on them."""

    errors: Floats = field(default_factory=lambda: np.empty(0))
    """The length of the error of each control that is not exact."""
    coefficients: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """Inexact controls by basis vectors: how the last vectors of Q, the controls' basis, are made of them."""


@dataclass(frozen=True)
class Noise:
    """The error in some partialled columns: their own, and that of the controls fitted to them."""

    own: Floats
    """The length of the error that each column was stored with."""
    spread: Floats
    """Each column's length about its mean."""
    centred: Floats
    """Each column's length after the absorbed factor or intercept."""
    scores: Floats
    """The columns' products with the basis vectors that `controls` describes."""
    controls: ControlRounding

    @classmethod
    def of(
        cls,
        rounding: Floats | None,
        raw: Floats,
        spread: Floats,
        centred: Floats,
        scores: Floats,
        controls: ControlRounding,
    ) -> Noise:
        """From relative errors, three squared lengths, and the products with the basis of the controls."""
        own = np.zeros(len(raw)) if rounding is None else rounding * np.sqrt(raw)
        used = scores[len(scores) - controls.coefficients.shape[1] :]
        return cls(own, np.sqrt(np.maximum(spread, 0)), np.sqrt(np.maximum(centred, 0)), used, controls)

    @property
    def _by_column(self) -> tuple[Floats, ...]:
        return self.own, self.spread, self.centred, self.scores

    @classmethod
    def joined(cls, parts: Sequence[Noise]) -> Noise:
        own, spread, centred, scores = map(np.hstack, zip(*(part._by_column for part in parts), strict=True))
        return cls(own, spread, centred, scores, parts[0].controls)

    def select(self, which: Bools, lengths: Floats) -> Noise:
        """The noise in some of the columns, each divided by its entry of `lengths`."""
        own, spread, centred, scores = (part[..., which] / lengths for part in self._by_column)
        return Noise(own, spread, centred, scores, self.controls)

    def combined(self, directions: Floats) -> Noise:
        """The noise in some combinations of the columns."""
        spread, centred = np.sqrt(np.array([self.spread, self.centred]) ** 2 @ directions**2)
        return Noise(self.own @ np.abs(directions), spread, centred, self.scores @ directions, self.controls)

    def judge(self, lengths: Floats, zero: Bools) -> Verdict:
        """`lengths` are what is left of the columns. Any that is `zero` in all precisions has no verdict."""
        bound = self.own + np.minimum(self._inherited(), _MOST_INHERITED * self.centred)
        rounded = (lengths <= _MARGIN * bound) & ~zero
        is_inexact = bound > 0.1 * DOUBLE * self.spread  # what whole numbers leave of each other is real
        little = np.maximum(_ALMOST_NOTHING * self.spread * is_inexact, _ARITHMETIC * _MARGIN * self.own)
        return Verdict(rounded, (lengths <= little) & ~rounded & ~zero)

    def most(self) -> float:
        """The greatest length at which a unit combination of the columns can get a verdict."""
        inherited = min(
            float(np.linalg.norm(self._inherited())), _MOST_INHERITED * self.centred.max(initial=0)
        )
        bound = _MARGIN * (_ARITHMETIC * float(np.linalg.norm(self.own)) + inherited)
        return bound and max(bound, _ALMOST_NOTHING * self.spread.max())

    def passed_on(self, combinations: Floats, lengths: Floats) -> ControlRounding:
        """What the columns pass on as controls, whose basis is their `combinations` over `lengths`."""
        inexact = self.own > 0
        if not inexact.any():
            return ControlRounding()
        return ControlRounding(self.own[inexact], combinations[inexact] / lengths)

    def _inherited(self) -> Floats:
        return self.controls.errors @ np.abs(self.controls.coefficients @ self.scores)


def squares_about_mean(
    weighted: Matrix, raw: Floats, root_weights: Floats | None, rounding: Floats | None
) -> Floats:
    """The squared lengths of some columns less their means. `raw` holds those of the columns themselves.

    The zeros of an inexact column are left out, since they may be the rows of other groups in an interaction.
    """
    root = np.ones(weighted.shape[0]) if root_weights is None else root_weights
    totals = np.full(len(raw), root @ root)
    if rounding is not None and rounding.any() and not (isinstance(weighted, np.ndarray) and weighted.all()):
        filled: Any = weighted != 0
        own = np.einsum("ij,i->j", filled, root**2) if isinstance(filled, np.ndarray) else filled.T @ root**2
        totals = np.where((rounding > 0) & (own > 0), own, totals)
    return raw - (weighted.T @ root) ** 2 / totals

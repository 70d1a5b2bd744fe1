"""The two criteria that bound the ridge penalty."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ivboot._design.design import Design
from ivboot._design.invariants import check_squares
from ivboot._design.units.base import ScaledRidge


class CriteriaValues(NamedTuple):
    """The criteria at one penalty theta. Both are infinite where Xi is zero."""

    ridge: float
    effective_rank: float
    """K_lambda at this penalty: the sum of the squared entries of Xi."""
    leverage: float
    """The criterion C1, which is large if one unit has much leverage."""
    row_share: float
    """The criterion C2, one unit's largest share of K_lambda; NaN if it was not asked for."""


class Criteria:
    """Evaluates the criteria, and remembers them.

    With `published`, the leverage criterion takes the largest sum of a row's squared off-diagonal
    entries of P in place of the largest squared diagonal entry.
    """

    def __init__(self, design: Design, published: bool) -> None:
        self._design, self._published = design, published
        self.in_search = False
        """Set before a search, which asks for dozens of penalties."""
        self._known: dict[float, CriteriaValues] = {}

    def at(self, ridge: float, *, row_share: bool = True) -> CriteriaValues:
        return self.over([ridge], row_share=row_share)[0]

    def over(self, ridges: Sequence[float], *, row_share: bool = True) -> list[CriteriaValues]:
        """Several penalties share one pass over the instruments. The row share costs the most."""
        known = self._known
        wanted = [r for r in ridges if r not in known or (row_share and math.isnan(known[r].row_share))]
        if wanted:
            self._evaluate(wanted, row_share)
        return [known[ridge] for ridge in ridges]

    def _evaluate(self, ridges: list[float], row_share: bool) -> None:
        # The criteria do not depend on the scale of P, and a huge penalty would underflow its square.
        units, largest, rank = self._design.units, self._design.largest_eigenvalue, self._design.rank
        penalties = [ScaledRidge(ridge, 1 + ridge / largest) for ridge in ridges]
        sums = units.xi_sums(
            penalties, rows=row_share, projection_rows=self._published, in_search=self.in_search
        )
        for (ridge, scale), (total, own, row, projection_row) in zip(penalties, sums, strict=True):
            check_squares(total, rank, "K_lambda")
            if row_share:
                check_squares(row, rank, "a row sum of Xi")
            if total > 0:
                leverage = units.control_factor * (projection_row if self._published else own) / total
                self._known[ridge] = CriteriaValues(ridge, total / scale**2, leverage, row / total)
            else:
                self._known[ridge] = CriteriaValues(ridge, 0.0, math.inf, math.inf)

"""Groups of rows, which serve as clusters and as fixed effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivboot._typing import Ints

_FIRST_ROWS = 10_000
"""Groupings that cross nearly always do so in these, which saves a pass over all rows."""


@dataclass(frozen=True)
class Factor:
    """A grouping of the rows. Codes run from 0 to `n_levels - 1`, by default in order of first appearance."""

    name: str
    codes: Ints
    n_levels: int
    labels: tuple[Any, ...] = ()
    """For each column of the data that it is made of, the value at each level."""

    @property
    def joins_rows(self) -> bool:
        """False if every row has a level of its own."""
        return self.n_levels < len(self.codes)

    def example_rows(self) -> Ints:
        """One row of each level."""
        rows = np.empty(self.n_levels, dtype=np.int64)
        rows[self.codes] = np.arange(len(self.codes))
        return rows

    def refines(self, coarse: Factor) -> bool:
        """Whether each level lies within one of `coarse`."""
        return _is_function(self.codes[:_FIRST_ROWS], coarse.codes[:_FIRST_ROWS]) and (
            np.array_equal(self.codes, coarse.codes) or _is_function(self.codes, coarse.codes)
        )


def _is_function(codes: Ints, others: Ints) -> bool:
    """Whether rows with the same code have the same one of `others`."""
    table = np.empty(codes.max() + 1, dtype=np.int64)
    table[codes] = others
    return bool(np.array_equal(table[codes], others))

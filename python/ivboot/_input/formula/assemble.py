"""Assembling a matrix from blocks of neighbouring columns, each with at most one entry in a row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ivboot._errors import InputError
from ivboot._input.problem import ColumnRange, NamedMatrix
from ivboot._runtime.memory import require_memory
from ivboot._typing import Floats, Ints

_SMALL_ENTRIES = 1 << 18
"""A matrix with no more entries than this is dense, whatever it holds."""


@dataclass(frozen=True)
class ColumnBlock:
    """The product of some numeric columns, spread over the dummies of a grouping if there is one."""

    label: str
    names: Sequence[str]
    multipliers: tuple[Floats, ...] = ()
    codes: Ints | None = None
    """The column of each row's entry; -1 where the row has none."""
    rounding: float = 0.0
    """The relative error of the product."""
    place: tuple[int, int] = (0, 0)
    """The number of variables in its term, and the term's position in the formula. R sorts terms by these."""
    ranks: Ints | None = None
    """A row for each factor of its term: the place of each column's level among the sorted levels."""

    def select(self, columns: Ints) -> ColumnBlock:
        """Some of the dummies' columns, in the given order."""
        assert self.codes is not None
        assert self.ranks is not None
        places = np.full(len(self.names) + 1, -1)
        places[columns] = np.arange(len(columns))
        names = [self.names[column] for column in columns.tolist()]
        return replace(self, names=names, codes=places[self.codes], ranks=self.ranks[:, columns])

    def entries(self) -> Floats | float:
        """The product in 64 bits. The multipliers themselves may have a narrow type."""
        if len(self.multipliers) < 2:
            return self.multipliers[0].astype(np.float64, copy=False) if self.multipliers else 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            product = np.multiply(self.multipliers[0], self.multipliers[1], dtype=np.float64)
            for multiplier in self.multipliers[2:]:
                product *= multiplier
        if not np.isfinite(product).all():
            raise InputError(f"The product {self.label} overflows.", "Rescale its columns.")
        return product


def assemble(blocks: Sequence[ColumnBlock], n_rows: int, what: str) -> NamedMatrix:
    """The blocks side by side: sparse where dummies would make a large matrix that is mostly zeros."""
    names = [name for block in blocks for name in block.names]
    is_dense = len(names) <= 2 * len(blocks) or n_rows * len(names) <= _SMALL_ENTRIES
    require_memory(
        8 * n_rows * len(names) if is_dense else 24 * n_rows * len(blocks),
        f"The {len(names):,} columns of {what} on {n_rows:,} rows",
        "Use fewer terms.",
    )
    build = _dense if is_dense else _sparse
    rounding = np.array([block.rounding for block in blocks for _ in block.names], dtype=np.float64)
    terms = [ColumnRange(block.label, len(block.names), block.place, block.ranks) for block in blocks]
    return NamedMatrix(build(blocks, n_rows, len(names)), names, rounding, terms)


def _dense(blocks: Sequence[ColumnBlock], n_rows: int, width: int) -> Floats:
    if blocks and all(block.codes is None and len(block.multipliers) == 1 for block in blocks):
        return np.array([block.multipliers[0] for block in blocks]).T  # narrow columns stay narrow
    matrix = np.zeros((n_rows, width), order="F")
    start = 0
    for block in blocks:
        if block.codes is None:
            matrix[:, start] = block.entries()
        else:
            rows = np.flatnonzero(block.codes >= 0)
            matrix[rows, start + block.codes[rows]] = np.broadcast_to(block.entries(), n_rows)[rows]
        start += len(block.names)
    return matrix


def _sparse(blocks: Sequence[ColumnBlock], n_rows: int, width: int) -> csr_array:
    n_slots = n_rows * len(blocks)
    index_type = np.int32 if max(n_slots, width) < 2**31 else np.int64
    entries = np.empty((n_rows, len(blocks)))
    columns = np.empty((n_rows, len(blocks)), dtype=index_type)
    start = 0
    for slot, block in enumerate(blocks):
        entries[:, slot] = block.entries()
        if block.codes is None:
            columns[:, slot] = start
        else:
            columns[:, slot] = start + np.maximum(block.codes, 0)
            entries[block.codes < 0, slot] = 0.0
        start += len(block.names)
    row_starts = np.arange(0, n_slots + 1, len(blocks), dtype=index_type)
    stored: tuple[Any, Any, Any] = (entries.ravel(), columns.ravel(), row_starts)
    matrix = csr_array(stored, shape=(n_rows, width))
    matrix.eliminate_zeros()
    return matrix

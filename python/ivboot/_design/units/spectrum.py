"""Symmetric block-diagonal matrices that are stored flat, block after block, and functions of them."""

from __future__ import annotations

import numpy as np

from ivboot._design.rank import NO_RESIDUAL
from ivboot._runtime.matrices import on_stack, ranges
from ivboot._typing import Floats, Ints


def reciprocal(values: Floats, least: float = NO_RESIDUAL) -> Floats:
    """One over each value, or zero where it is at most `least`: the eigenvalues of a pseudo-inverse."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > least)


def diagonal_places(sizes: Ints) -> Ints:
    """Where the diagonal entries lie, for blocks of these sizes."""
    within = ranges(np.zeros_like(sizes), sizes)
    return np.repeat(np.cumsum(sizes**2) - sizes**2, sizes) + within * np.repeat(sizes + 1, sizes)


def diagonal_blocks(entries: Floats, sizes: Ints) -> Floats:
    """The matrix whose block g is `entries[g]` times the identity."""
    if sizes.max() == sizes.min() == 1:
        return entries
    blocks = np.zeros(sizes @ sizes)
    blocks[diagonal_places(sizes)] = np.repeat(entries, sizes)
    return blocks


def _places(starts: Ints, size: int) -> Ints:
    return starts[:, None, None] + np.arange(size**2).reshape(size, size)


class Spectrum:
    """The eigenvalues of all blocks, and the unit of each. Without `sizes` the blocks are single numbers."""

    def __init__(self, blocks: Floats, sizes: Ints | None, threads: int) -> None:
        self.values, self.units = blocks, np.empty(0, dtype=np.int64)
        self._n_entries = len(blocks)
        self._stacks: list[tuple[Ints, Floats]] = []
        """For the blocks of each size: where they start, and their eigenvectors."""
        if sizes is None:
            return
        starts, values, units = np.cumsum(sizes**2) - sizes**2, [], []
        for size in np.unique(sizes).tolist():
            members = np.flatnonzero(sizes == size)
            found, vectors = on_stack(np.linalg.eigh, blocks[_places(starts[members], size)], threads)
            self._stacks.append((starts[members], vectors))
            values.append(found.ravel())
            units.append(np.repeat(members, size))
        self.values, self.units = np.concatenate(values), np.concatenate(units)

    def compose(self, values: Floats) -> Floats:
        """The blocks with other eigenvalues."""
        if not self._stacks:
            return values
        blocks, start = np.empty(self._n_entries), 0
        for starts, vectors in self._stacks:
            count, size, _ = vectors.shape
            own, start = values[start : start + count * size].reshape(count, 1, size), start + count * size
            blocks[_places(starts, size)] = (vectors * own) @ vectors.transpose(0, 2, 1)
        return blocks

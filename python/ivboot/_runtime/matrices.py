"""Working on large matrices in pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array

from ivboot._runtime.threads import interruptible, map_in_threads
from ivboot._typing import Floats, Ints, Matrix

CHUNK_ENTRIES = 1 << 21
"""Entries of a dense piece that is worked on at one time."""
_FEW_MATRICES, _SMALL_MATRIX, _WORTH_THREADS = 8, 256, 5e5


def chunks(length: int, width: int) -> Iterator[slice]:
    """Cut `range(length)` into slices, each small enough to hold densely with `width` entries per item."""
    step = max(1, CHUNK_ENTRIES // max(1, width))
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def densify(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def outcome_last_qr(variables: Floats) -> tuple[Floats, Floats]:
    """The thin QR decomposition of columns (y, x), taken in the order (x, y).

    On millions of rows SciPy is five times as fast as NumPy, which copies the matrix again and again.
    """
    columns = np.asfortranarray(variables[:, np.roll(np.arange(variables.shape[1]), -1)])
    return cast("tuple[Floats, Floats]", qr(columns, mode="economic", overwrite_a=True, check_finite=False))


def group_sums(codes: Ints, values: Floats) -> Floats:
    """The column sums of each group of rows."""
    return np.column_stack([np.bincount(codes, column) for column in values.T]).astype(np.float64, copy=False)


def split(values: Floats, groups: Ints) -> csr_array:
    """Each group's rows of `values` in columns of their own."""
    width = values.shape[1]
    places = groups[:, None] * width + np.arange(width)
    return csr_array((values.ravel(), places.ravel(), np.arange(0, values.size + 1, width)))


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The numbers of several ranges, one after another."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def runs_of(sizes: Ints) -> list[slice]:
    """Consecutive slices of these lengths."""
    return [
        slice(end - size, end) for size, end in zip(sizes.tolist(), np.cumsum(sizes).tolist(), strict=True)
    ]


def on_stack(
    function: Callable[[Floats], tuple[Floats, Floats]], stack: Floats, threads: int
) -> tuple[Floats, Floats]:
    """A LAPACK routine on each matrix of a stack. Small matrices are shared between threads."""
    count, height, width = stack.shape
    if count < _FEW_MATRICES or width > _SMALL_MATRIX or stack.size * width < _WORTH_THREADS:
        return interruptible(lambda: function(stack), 10 * stack.size * width)
    pieces = [stack[piece] for piece in chunks(count, 32 * height * width)]
    first, second = zip(*map_in_threads(function, pieces, threads), strict=True)
    return np.concatenate(first), np.concatenate(second)

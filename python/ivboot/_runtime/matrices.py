"""Working on large matrices in pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import TypeVar, cast

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array

from ivboot._runtime.threads import SMALL_OPERATIONS, interruptible, map_in_threads
from ivboot._typing import Floats, Ints, Matrix

T = TypeVar("T")

CHUNK_ENTRIES = 1 << 21
"""Entries of a dense piece that is worked on at one time."""
_FEW_MATRICES, _SMALL_MATRIX = 8, 256
_BAND_ROWS, _MOST_BANDS, _WORTH_THREADS = 512, 32, 5e7


def chunks(length: int, width: int) -> Iterator[slice]:
    """Cut `range(length)` into slices, each small enough to hold densely with `width` entries per item."""
    step = max(1, CHUNK_ENTRIES // max(1, width))
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def on_bands(work: Callable[[slice], T], shape: tuple[int, ...], threads: int) -> list[T]:
    """`work` on each band of a matrix's rows, in order. The bands do not depend on `threads`.

    They share the threads where products with the matrix are too small for BLAS to be given its own.
    """
    height, width = shape
    if height < 2 * _BAND_ROWS or not _WORTH_THREADS < height * width**2 < SMALL_OPERATIONS:
        return [work(rows) for rows in chunks(height, width)]
    count = min(_MOST_BANDS, 2 * (height // (2 * _BAND_ROWS)))
    ends = np.linspace(0, height, count + 1).astype(np.int64)
    return list(map_in_threads(work, runs_of(np.diff(ends)), threads))


def gram_of(values: Floats, threads: int) -> Floats:
    if (operations := values.size * values.shape[1]) >= SMALL_OPERATIONS:
        return interruptible(lambda: values.T @ values, operations)
    return reduce(np.add, on_bands(lambda rows: values[rows].T @ values[rows], values.shape, threads))


def band_of(matrix: csr_array, rows: slice) -> csr_array:
    """Consecutive rows, for one product. They share the matrix's arrays, so never sort them."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    parts = matrix.data[starts[0] : starts[-1]], matrix.indices[starts[0] : starts[-1]], starts - starts[0]
    return csr_array(parts, shape=(len(starts) - 1, matrix.shape[1]))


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
    if count < _FEW_MATRICES or width > _SMALL_MATRIX or stack.size * width < _WORTH_THREADS / 100:
        return interruptible(lambda: function(stack), 10 * stack.size * width)
    pieces = [stack[piece] for piece in chunks(count, 32 * height * width)]
    first, second = zip(*map_in_threads(function, pieces, threads), strict=True)
    return np.concatenate(first), np.concatenate(second)

"""How finely columns were stored, read from their values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ivboot._typing import Bools, Floats, Ints, Matrix

HALF, SINGLE, DOUBLE = 2.0**-11, 2.0**-24, 2.0**-53
"""The largest relative error of storing a number in 16, 32 and 64 bits."""
LARGEST_EXACT_INTEGER = 2.0**53
_SAMPLED_ROWS, _SAMPLED_ENTRIES, _SCANNED_ENTRIES = 256, 1 << 18, 1 << 15


def is_small_integer(dtype: Any) -> bool:
    """Whether a type holds whole numbers in one or two bytes, as genotypes come. Such columns are kept so."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biu" and dtype.itemsize <= 2


def short_float_type(dtype: Any) -> type[np.floating[Any]] | None:
    """The type of a NumPy, nullable, Arrow or sparse column of floats with fewer than 64 bits."""
    name = str(dtype).lower()
    if name.startswith(("float32", "float[", "sparse[float32")):
        return np.float32
    return np.float16 if name.startswith(("float16", "halffloat")) else None


def rounding_of(columns: Matrix, dtypes: Sequence[Any] = ()) -> Floats:
    """The relative error with which each column was stored.

    Values tell more than a type does: a float32 dummy is exact, and a float32 that was widened is not.
    Only float16 must be declared, in `dtypes`.
    """
    values, owners = _telling_entries(columns)
    rounding = np.zeros(columns.shape[1])
    rounding[owners] = SINGLE
    with np.errstate(over="ignore"):
        rounding[owners[values.astype(np.float32) != values]] = 0.0
    inexact = owners[(values != np.rint(values)) | (np.abs(values) >= LARGEST_EXACT_INTEGER)]
    rounding[inexact] = np.maximum(rounding[inexact], DOUBLE)
    halves = {dtype for dtype in set(dtypes) if short_float_type(dtype) is np.float16}
    for column, dtype in enumerate(dtypes if halves else ()):
        if dtype in halves and rounding[column]:
            rounding[column] = HALF
    return rounding


def _is_telling(values: Floats) -> Bools:
    """Which values are neither whole numbers that float32 holds nor short fractions such as 2010.25."""
    sizes = np.abs(values)
    if sizes.max(initial=0) < 2.0**16:
        sizes *= 16
        return sizes != np.rint(sizes)
    scaled = np.where(sizes < 2.0**16, 16.0, 1.0) * sizes
    return ((scaled != np.rint(scaled)) | (sizes > 1 / SINGLE)) & np.isfinite(sizes)


def _telling_entries(columns: Matrix) -> tuple[Floats, Ints]:
    """Some values that may be rounded, from every column that has any, and the column of each."""
    n_rows, n_columns = columns.shape
    size = int(np.clip(_SAMPLED_ENTRIES // max(1, n_columns), 16, _SAMPLED_ROWS))
    rows = np.random.default_rng(0).integers(0, n_rows, size) if n_rows > size else slice(None)
    values, owners = _entries(columns[rows])
    found = [(values, owners)]
    unseen = np.bincount(owners, minlength=n_columns) == 0
    step = max(1, _SCANNED_ENTRIES * n_rows // max(1, columns.size))
    for start in range(0, n_rows if n_rows > size else 0, step):
        if not unseen.any():
            break
        values, owners = _entries(columns[start : start + step], unseen)
        found.append((values, owners))
        unseen[owners] = False
    return np.concatenate([values for values, _ in found]), np.concatenate([owners for _, owners in found])


def _entries(block: Matrix, wanted: Bools | None = None) -> tuple[Floats, Ints]:
    if not isinstance(block, np.ndarray):
        telling = _is_telling(block.data) & (True if wanted is None else wanted[block.indices])
        return block.data[telling], block.indices[telling].astype(np.int64)
    which = np.arange(block.shape[1]) if wanted is None else np.flatnonzero(wanted)
    block = block if len(which) == block.shape[1] else block[:, which]
    if not block.size or ((np.rint(block) == block).all() and max(block.max(), -block.min()) <= 1 / SINGLE):
        return np.empty(0), np.empty(0, dtype=np.int64)  # dummies and counts take only this quick pass
    telling = _is_telling(block)
    return block.T[telling.T], which.repeat(telling.sum(axis=0))

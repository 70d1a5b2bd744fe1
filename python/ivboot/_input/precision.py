"""How finely columns were stored, read from their values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ivboot._typing import Bools, Floats, Ints, Matrix

HALF, SINGLE, DOUBLE = 2.0**-11, 2.0**-24, 2.0**-53
"""The largest relative error of storing a number in 16, 32 and 64 bits."""
LARGEST_EXACT_INTEGER = 2.0**53
_ARITHMETIC = 10
"""How many times its last rounding the error of a column may be, if it was computed in that precision."""
_SEVEN_DIGITS = 5e-7
_MOST_DIGITS = 9
"""Enough to print any float32."""
_FEW_DIGITS = 5
_COARSE = 2.5e-5
"""Values of few digits may well be exact, so they are doubted only up to this share of their spread."""
_SAMPLED_ROWS, _SAMPLED_ENTRIES, _SCANNED_ENTRIES = 256, 1 << 18, 1 << 15


def is_narrow(dtype: Any) -> bool:
    """Whether a type holds whole numbers in one or two bytes, as genotypes come. Such columns are kept so."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biu" and dtype.itemsize <= 2


def rounding_of(columns: Matrix, dtypes: Sequence[Any] = ()) -> Floats:
    """The known and the possible relative error of each column, as the two rows of a matrix.

    Values tell more than a type does: a float32 dummy is exact, and a float32 that was widened is not.
    Only float16 must be declared, in `dtypes`.
    """
    rounding = np.zeros((2, columns.shape[1]))
    values, owners = _telling_entries(columns)
    if len(values):
        order, counts = np.argsort(owners, kind="stable"), np.bincount(owners)
        inexact = np.flatnonzero(counts)
        starts = (np.cumsum(counts) - counts)[inexact]
        with np.errstate(all="ignore"):
            rounding[:, inexact] = _classify(values[order], starts)
    halves = {dtype for dtype in set(dtypes) if str(dtype).lower().startswith(("float16", "halffloat"))}
    for column, dtype in enumerate(dtypes if halves else ()):
        if dtype in halves and rounding[0, column]:
            rounding[:, column] = HALF, 2 * HALF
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


def _classify(values: Floats, starts: Ints) -> Floats:
    """The rounding of the columns whose values begin at `starts`."""
    runs = _Runs(values, starts)
    size = runs.typical(values)
    spread = runs.typical(values - runs.each(np.add.reduceat(values, starts) / runs.counts)) / size
    whole = runs.every((values == np.rint(values)) & (np.abs(values) < LARGEST_EXACT_INTEGER))
    known = np.where(whole, 0.0, DOUBLE)
    # A column of full length may have been computed from rounded ones.
    possible = np.where(whole, 0.0, _SEVEN_DIGITS * spread)

    # The first value shows of most columns that they are no short decimals.
    if (some := _decimal_digits(values[starts])[0] <= _MOST_DIGITS).any():
        printed = _printed_error(runs.select(some), size[some], spread[some], whole[some])
        possible[some] = np.maximum(printed, possible[some])
    if (some := runs.every(values.astype(np.float32) == values)).any():
        # A difference of float32 numbers lies on their grid, which can be far coarser than its own.
        grid = np.minimum(_grid(runs.select(some)) / size[some], _COARSE * spread[some])
        known[some], possible[some] = SINGLE, np.maximum(_ARITHMETIC * SINGLE, grid)
    return np.array([known, np.fmax(known, possible)])


class _Runs:
    """The values of several columns, one after another."""

    def __init__(self, values: Floats, starts: Ints) -> None:
        self.values, self.starts, self.counts = values, starts, np.diff(starts, append=len(values))
        self._largest = np.maximum.reduceat(np.abs(values), starts)

    def select(self, which: Bools) -> _Runs:
        counts = self.counts[which]
        return _Runs(self.values[self.each(which)], np.cumsum(counts) - counts)

    def each(self, by_column: Any) -> Any:
        return by_column.repeat(self.counts)

    def every(self, flags: Bools) -> Bools:
        return np.logical_and.reduceat(flags, self.starts)

    def typical(self, lengths: Floats) -> Floats:
        squares = np.add.reduceat((lengths / self.each(self._largest)) ** 2, self.starts)
        return np.sqrt(squares / self.counts) * self._largest


def _printed_error(runs: _Runs, size: Floats, spread: Floats, whole: Bools) -> Floats:
    """The relative error of columns that were written with few digits, and zero for the others."""
    digits, leading = _decimal_digits(runs.values)
    most = np.maximum.reduceat(digits, runs.starts)
    last_place = np.minimum.reduceat(leading - digits + 1, runs.starts)
    places = np.maximum(leading - runs.each(most) + 1, runs.each(last_place))
    printed = np.maximum(runs.typical(0.5 * 10.0**places) / size, 2 * SINGLE)
    printed = np.where(most > _FEW_DIGITS, printed, np.minimum(printed, _COARSE * spread))
    return np.where((most <= _MOST_DIGITS) & ~(whole & (last_place <= 0)), printed, 0.0)


def _grid(runs: _Runs) -> Floats:
    """The largest power of two that divides all of a column's values."""
    fractions, exponents = np.frexp(runs.values)
    bits = (np.abs(fractions) / DOUBLE).astype(np.int64)
    return np.minimum.reduceat(np.ldexp((bits & -bits) * DOUBLE, exponents), runs.starts)


def _decimal_digits(values: Floats) -> tuple[Floats, Floats]:
    """Each value's significant digits, counted up to one more than the most, and the place of the first."""
    leading = np.floor(np.log10(np.abs(values)))
    scaled = np.abs(values) / 10.0**leading
    digits = np.full(len(values), _MOST_DIGITS + 1.0)
    short = np.arange(len(values))
    for count in range(_MOST_DIGITS, 0, -1):
        shifted = scaled[short] * 10.0 ** (count - 1)
        short = short[np.abs(shifted - np.rint(shifted)) <= 1e-14 * shifted]
        digits[short] = count
        if not len(short):
            break
    return digits, leading

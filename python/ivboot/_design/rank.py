"""Deciding what is zero: spanned columns and null directions. All decompositions use these rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from ivboot._design.rounding import ControlRounding, Noise, Verdict
from ivboot._errors import InputError
from ivboot._runtime.product import ProductMatrix
from ivboot._runtime.threads import interruptible
from ivboot._typing import Bools, Floats, Ints, Matrix

GRAM_RESOLUTION = 1e-4
"""Eigenvalues of a Gram matrix below this share of the largest have too few digits to be used."""
RANK_TOLERANCE = 1e-9
"""Singular values below this share of the largest are zero."""
ROUNDING = 1e-13
"""A residual below this share of its column's length is rounding."""
NO_RESIDUAL = 1e-9
"""Where a residual maker is below this, a row, or a direction within a cluster, is fitted exactly."""
SECOND_PASS = 1e-3
"""A column that keeps less than this share of its squared length is partialled again."""
UP_TO_ROUNDING = ", up to the precision that the data was stored with"
_SPANNED = 1e-9
_SQUARE_RANGE = (1e-140, 1e140)


@dataclass(frozen=True)
class Screening:
    """Partialled columns, each judged on its own."""

    kept: Bools
    verdict: Verdict
    length_ratios: Floats
    """Each kept column's length before partialling, over that after."""
    noise: Noise
    """The error in the kept columns, once they are scaled to length one."""

    @classmethod
    def joined(cls, parts: Sequence[Screening]) -> Screening:
        kept, rounded, doubtful = np.hstack([[part.kept, *part.verdict] for part in parts])
        length_ratios = np.concatenate([part.length_ratios for part in parts])
        return cls(
            kept, Verdict(rounded, doubtful), length_ratios, Noise.joined([part.noise for part in parts])
        )


@dataclass(frozen=True)
class Decomposed:
    """Columns that were partialled, scaled to length one and decomposed."""

    basis: ProductMatrix
    eigenvalues: Floats
    kept: Bools
    """Which of the columns were not spanned by what was partialled out."""
    collinear: Ints
    """Kept columns without which the span would be the same."""
    verdict: Verdict
    """For each column, whether it is rounding: by itself, or as the one that is named for a combination."""
    columns: ProductMatrix | None = None
    """The kept columns, partialled and scaled, if asked for."""
    rounding: ControlRounding = field(default_factory=ControlRounding)
    """The error in `basis`, if the columns are controls."""


def squared_lengths(columns: Matrix) -> Floats:
    with np.errstate(over="ignore", under="ignore"):
        if isinstance(columns, np.ndarray):
            return np.einsum("ij,ij->j", columns, columns)
        return np.bincount(columns.indices, columns.data**2, columns.shape[1]).astype(np.float64)


def checked_squares(columns: Matrix, names: Sequence[str]) -> Floats:
    """The squared lengths of the columns, which must be far from overflow and underflow."""
    squares = squared_lengths(columns)
    odd = np.flatnonzero((squares < _SQUARE_RANGE[0]) | (squares > _SQUARE_RANGE[1]))
    if len(odd) and (nonzero := np.flatnonzero(_sizes(columns[:, odd]))).size:
        column = odd[nonzero[0]]
        size = "large" if squares[column] > 1 else "small"
        raise InputError(
            f"{names[column]} is too {size} to compute with.", "Rescale it to within 1e-60 and 1e60."
        )
    return squares


def _sizes(columns: Matrix) -> Floats:
    if isinstance(columns, np.ndarray):
        return np.abs(columns).max(axis=0)
    return np.bincount(columns.indices, columns.data != 0, columns.shape[1]).astype(np.float64)


def is_spanned(residual: Floats, centred: Floats, raw: Floats) -> Bools:
    """Which columns the controls span.

    The arguments are their squared lengths after all controls, after the absorbed columns, and as given.
    """
    return (residual <= ROUNDING**2 * raw) | (residual <= _SPANNED**2 * centred)


def is_negligible(share: Any) -> Any:
    """Whether a squared length, as a share of that of a partialled column, is only rounding."""
    return share <= _SPANNED**2


def is_null(singular_values: Floats, directions: Floats, length_ratios: Floats, largest: float) -> Bools:
    """Which singular values are zero. `length_ratios` are those of a `Screening`."""
    rounding = 0.1 * ROUNDING * np.sqrt(length_ratios**2 @ directions**2)
    return singular_values <= np.maximum(RANK_TOLERANCE * largest, rounding)


def screen(residual: Floats, raw: Floats, noise: Noise, spanned: Bools) -> Screening:
    """Which columns to keep, from squared lengths and the result of `is_spanned`."""
    lengths = np.sqrt(np.maximum(residual, 0))
    verdict = noise.judge(lengths, spanned)
    kept = ~spanned & ~verdict.rounded
    return Screening(kept, verdict, np.sqrt(raw[kept]) / lengths[kept], noise.select(kept, lengths[kept]))


def judge_directions(
    columns: Screening, singular_values: Floats, directions: Floats, null: Bools
) -> tuple[Bools, Ints, Verdict]:
    """Which combinations of the columns are real, the collinear columns, and the verdict on each column.

    A combination is not real if it is only rounding, or if `is_null` found it to be zero, as `null` says.
    """
    flags, small = np.zeros((2, len(null)), dtype=bool), (singular_values <= columns.noise.most()) & ~null
    flags[:, small] = columns.noise.combined(directions[:, small]).judge(singular_values[small], null[small])
    by_direction = Verdict(*flags)
    places = np.flatnonzero(columns.kept)
    collinear = places[dependent_columns(directions[:, null | by_direction.rounded])]
    rounded, doubtful = columns.verdict.rounded.copy(), columns.verdict.doubtful.copy()
    if by_direction.rounded.any():
        loadings = directions[np.searchsorted(places, collinear)][:, by_direction.rounded]
        shares = np.linalg.norm(loadings, axis=1)
        rounded[collinear[np.argsort(-shares)[: by_direction.rounded.sum()]]] = True
    doubtful[places[dependent_columns(directions[:, by_direction.doubtful])]] = True
    return ~null & ~by_direction.rounded, collinear, Verdict(rounded, doubtful)


def dependent_columns(null_space: Floats) -> Ints:
    """One column for each null direction, such that the other columns are independent. Later ones first."""
    n_columns, nullity = null_space.shape
    if nullity == 0:
        return np.empty(0, dtype=np.int64)
    tilted = null_space.T * np.linspace(1.0, 1.001, n_columns)
    if np.count_nonzero(null_space, axis=1).max() == 1:  # no two directions share a column
        return np.sort(np.abs(tilted).argmax(axis=1)).astype(np.int64)
    pivots = interruptible(lambda: linalg.qr(tilted, mode="r", pivoting=True)[1], 20 * n_columns * nullity**2)
    return np.sort(pivots[:nullity]).astype(np.int64)


def eigh(gram: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues in descending order, and their vectors."""
    values, vectors = interruptible(lambda: np.linalg.eigh(gram), 10 * len(gram) ** 3)
    return values[::-1], vectors[:, ::-1]


def svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """The thin decomposition U, s, V."""

    def decompose() -> tuple[Floats, Floats, Floats]:
        try:
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:  # divide and conquer fails to converge on rare matrices
            left, values, right = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        return left, values, right.T

    return interruptible(decompose, 20 * matrix.size * min(matrix.shape))


def stack_triangle(triangle: Floats, rows: Floats) -> Floats:
    """The R factor of `triangle` on top of `rows`: one step of a QR decomposition in pieces."""
    stacked = np.vstack([triangle, rows])
    return interruptible(
        lambda: np.asarray(np.linalg.qr(stacked, mode="r")), 10 * stacked.size * stacked.shape[1]
    )

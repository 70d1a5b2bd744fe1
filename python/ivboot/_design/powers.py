"""Refusing powers and products that only seem redundant, because their variable is far from zero.

Where a column varies by a share r of its size, its square differs from a straight line by about r^2. If that
is no more than what was taken for rounding, nothing shows that the dropped column was really spanned.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csc_array, csr_array

from ivboot._errors import InputError
from ivboot._input.problem import NamedMatrix
from ivboot._runtime.matrices import densify
from ivboot._runtime.wording import listed
from ivboot._typing import Bools, Floats, Ints, Matrix

_SAMPLED_ROWS = 2000
_MOST_PARTNERS = 200
_NEARLY_SPANNED = 1e-5
_CURVATURE = 0.03
"""The least that a power or product leaves, as a share of r^2."""
_EPSILON = 2.0**-52


def refuse_lost_powers(blocks: Sequence[NamedMatrix], redundant: Sequence[Ints]) -> None:
    """Check the `redundant` columns of the last block against the other columns of all the blocks."""
    suspects = redundant[-1]
    if not len(suspects) or not (varied := is_varied(blocks[-1].select(suspects))).any():
        return
    suspects = suspects[varied & ~_are_counts(blocks[-1].select(suspects))]
    starts = np.cumsum([0, *(len(block.names) for block in blocks)])
    names = [name for block in blocks for name in block.names]
    usable = np.ones(len(names), dtype=bool)
    for start, dropped in zip(starts, redundant, strict=False):
        usable[start + dropped] = False
    for rows, members in _by_rows(blocks[-1].select(suspects)):
        parts = [block.stored[rows].astype(np.float64) for block in blocks]
        sample = csr_array(sparse.hstack([csr_array(part) for part in parts]))
        partners = np.flatnonzero(usable & (np.bincount(sample.indices, minlength=len(names)) > 0))
        partners = partners[is_varied(sample[:, partners])]
        if not 0 < len(partners) < min(_MOST_PARTNERS, len(rows) - 1):
            continue
        targets = starts[-2] + suspects[members]
        if found := _first_unclear(densify(sample[:, partners]), densify(sample[:, targets])):
            involved = [names[column] for column in np.sort([*partners[found[1]], targets[found[0]]])]
            raise InputError(
                f"{listed(involved)} are so nearly collinear that rounding hides whether one is redundant, "
                "as happens with powers and products of a variable far from zero.",
                "Centre the variable first, as in I((year - 2015)**2), or write poly(year, 4). If one of "
                "them is redundant, leave it out.",
            )


def is_varied(columns: Matrix) -> Bools:
    """Which columns have more than one value besides zero."""
    stored = csc_array(columns)
    stored.eliminate_zeros()
    counts = np.diff(stored.indptr)
    owners = np.repeat(np.arange(len(counts)), counts)
    return np.bincount(owners, stored.data != stored.data[stored.indptr[owners]], len(counts)) > 0


def _are_counts(columns: Matrix) -> Bools:
    """Which columns are like counts of alleles: from 0 to 2, and mostly whole. Those are no powers."""
    stored = csc_array(columns)
    owners, values = np.repeat(np.arange(stored.shape[1]), np.diff(stored.indptr)), stored.data
    outside, broken = (
        np.bincount(owners, one, stored.shape[1]) for one in (abs(values - 1) > 1, values % 1 != 0)
    )
    return (outside == 0) & (2 * broken < stored.shape[0])


def _by_rows(columns: Matrix) -> list[tuple[Ints, list[int]]]:
    """Some of the rows where columns are not zero, and the columns that share those rows."""
    stored = csc_array(columns)
    groups: dict[bytes, tuple[Ints, list[int]]] = {}
    for column in range(stored.shape[1]):
        rows = stored.indices[stored.indptr[column] : stored.indptr[column + 1]].astype(np.int64)
        if len(rows) > _SAMPLED_ROWS:
            rows = rows[np.random.default_rng(0).integers(0, len(rows), _SAMPLED_ROWS)]
        groups.setdefault(rows.tobytes(), (rows, []))[1].append(column)
    return list(groups.values())


def _first_unclear(partners: Floats, targets: Floats) -> tuple[int, Bools] | None:
    """A target that may be a power or product of some partners, and which those are."""
    basis, others = _centred(partners), _centred(targets)
    left, singular, right = np.linalg.svd(basis, full_matrices=False)
    clear = singular > _EPSILON
    inverse = right[clear].T / singular[clear]
    scores = left[:, clear].T @ others
    coefficients = inverse @ scores
    sizes = np.sqrt(1 + (coefficients**2).sum(axis=0))
    residuals = np.maximum(np.linalg.norm(others - left[:, clear] @ scores, axis=0), _EPSILON * sizes)
    for target in np.flatnonzero(residuals < _NEARLY_SPANNED * sizes).tolist():
        # A partner is needed if the fit would be clearly worse without it.
        needed = np.abs(coefficients[:, target]) > 3 * residuals[target] * np.linalg.norm(inverse, axis=1)
        count = int(needed.sum())
        if not count or len(np.unique(partners[:, needed], axis=0)) <= count + 1:
            continue  # on so few distinct values, they span every function
        variation = np.linalg.svd(np.column_stack([basis[:, needed], others[:, target]]), compute_uv=False)[
            -2
        ]
        if _CURVATURE * variation**2 < residuals[target] / sizes[target]:
            return target, needed
    return None


def _centred(columns: Floats) -> Floats:
    """Each column less its mean, over its length before that."""
    shifted = columns - columns[0]
    return (shifted - shifted.mean(axis=0)) / np.linalg.norm(columns, axis=0)

"""How large the clusters' blocks would be, and roughly the operations of a fit that stores them."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array

from ivboot._design import tuning
from ivboot._design.columns import SparseColumns
from ivboot._design.units.compression import incidence, is_crossing, rank_share
from ivboot._design.units.condensing import Condensed
from ivboot._design.units.layout import Layout
from ivboot._typing import Ints

_MOST_ORDERED_PAIRS = 3e8
"""If the clusters link more pairs of levels than this, a factor is ruled out without being ordered."""


class Blocks:
    def __init__(self, condensed: Condensed) -> None:
        self.condensed, layout, owners = condensed, condensed.layout, condensed.owners
        self._matrix = layout.absorbed.columns.matrix if layout.instruments is None else layout.sparse_columns
        entries, counts = incidence(self._matrix, owners), np.bincount(owners)
        self.crosses = is_crossing(reach := entries > 0)
        """Which of the absorbed columns, and then of any factorised instruments, cross clusters."""
        self.n_crossing_entries = (entries @ self.crosses).sum()
        n_dense = np.minimum(counts, layout.basis.n_columns + layout.controls.n_columns)
        n_crossing = reach @ (1.0 * self.crosses)
        self.sizes = np.minimum(counts, n_crossing + rank_share(owners, layout.dense_columns) * n_dense)
        self.cubes = float((self.sizes**3).sum())
        n_clusters, n_absorbed = (
            np.bincount(reach.indices, minlength=reach.shape[1]),
            layout.absorbed.columns.n_columns,
        )
        self.is_searched = any(
            20 * self.crosses[some].sum() ** 2.0
            > len(counts) ** 2 * float(n_clusters[some] @ self.crosses[some])
            for some in (slice(n_absorbed), slice(None))
        )
        """Whether the effects' levels, or all columns, have so few clusters that lambda needs a search."""
        leading = 1.0 * self.crosses * (np.arange(reach.shape[1]) < layout.absorbed.n_leading)
        # The debiasing takes many steps if the leading effect has many crossing levels, and every draw visits
        # each two of them that meet in a cluster.
        products = (20 if 100 * leading.sum() > len(owners) else 3) * (8 if self.is_searched else 1)
        n_pairs, n_own = min(np.square(reach @ leading).sum(), leading.sum() ** 2), layout.controls.n_columns
        by_column = self.sizes.sum() * n_own * (n_own + layout.basis.n_columns)
        self._without_factor = float(products * self.cubes + 6000 * n_pairs + by_column)

    def operations(self, enough: float) -> float:
        """The count, as closely as a comparison with `enough` needs."""
        layout, owners, found = self.condensed.layout, self.condensed.owners, self._without_factor
        is_small = 20 * found < tuning.BRIEF_OPERATIONS  # such clusters add little to a sparse factor
        if is_small or found > enough or (layout.joint or layout.absorbed.columns).is_orthonormal:
            return found
        passes = tuning.FACTOR_PASSES * (1 if layout.joint else 10)
        limit = min(enough / passes, math.inf if layout.joint else dense_pass(layout))
        return found + passes * min(clique_operations(self._matrix, owners, layout.threads, limit), limit)


def dense_pass(layout: Layout) -> float:
    """Roughly the operations of one pass over the fixed effects, if only the largest stays sparse."""
    n_rows, n_columns = layout.absorbed.columns.matrix.shape
    n_others = n_columns - layout.absorbed.n_leading
    return n_rows * n_others * (5 + n_others / 8)


def clique_operations(matrix: csr_array, owners: Ints, threads: int, enough: float) -> float:
    """Those of one pass over a factor of these columns, once each cluster links those that cross it.

    Where the largest cluster alone takes more than `enough`, the columns are not ordered to find out.
    """
    reach = incidence(matrix, owners)
    reach = reach[:, is_crossing(reach)]
    widths = np.diff(reach.indptr).astype(np.float64)
    if widths @ widths > _MOST_ORDERED_PAIRS or widths.max() ** 3 / 24 > enough:
        return math.inf
    return SparseColumns(reach, threads, is_orthonormal=False).cost().pass_operations

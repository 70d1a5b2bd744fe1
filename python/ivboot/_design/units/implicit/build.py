"""Whether clusters can do without their blocks, and their set-up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ivboot._dependence.factor import Factor
from ivboot._design import tuning
from ivboot._design.columns import SparseColumns
from ivboot._design.fixed_effects import side_by_side
from ivboot._design.units.base import Units
from ivboot._design.units.implicit.columns import ClusterColumns
from ivboot._design.units.implicit.kinds import LowRankUnits, PassingUnits
from ivboot._design.units.implicit.units import ImplicitUnits
from ivboot._design.units.work import Blocks


def implicit_work(blocks: Blocks) -> dict[type[ImplicitUnits], tuple[float, float]]:
    """Roughly the operations and the bytes of each kind of implicit blocks that suits this design."""
    layout, n_rows, n_clusters = blocks.condensed.layout, len(blocks.condensed.owners), len(blocks.sizes)
    n_dense, size = layout.basis.n_columns + layout.controls.n_columns, blocks.cubes / n_clusters
    width, n_nested = float(blocks.crosses.sum() + n_dense), (~blocks.crosses).sum()
    if (
        blocks.cubes < tuning.FEWEST_IMPLICIT_CUBES
        or n_clusters < tuning.FEWEST_IMPLICIT_CLUSTERS
        or not isinstance(layout.basis.features, np.ndarray)
        or max(n_clusters, n_nested / 8) * width > tuning.MOST_SUMS_PER_ROW * n_rows
    ):
        return {}
    found: dict[type[ImplicitUnits], tuple[float, float]] = {}
    n_bytes = 8 * (n_rows + n_clusters * width) * (4 + 5 * n_dense) + 24 * n_nested * width
    # Each dense column goes through dozens of products, and each cluster's block through about 25.
    passes = blocks.cubes + 5e6 * n_clusters
    by_row, has_controls = n_rows * n_dense * (400 + 4 * n_dense), width > layout.basis.n_columns
    if not layout.joint and has_controls and (tuning.SIZE_PER_VECTOR * n_dense) ** 3 <= size:
        vectors = n_dense * (n_clusters + 200) * width**2 * (2 if blocks.is_searched else 0.05)
        others = min(n_nested, width) ** 3 if blocks.n_crossing_entries <= n_rows else width**3 + passes / 2
        found[LowRankUnits] = by_row + vectors + others / 5, n_bytes
    if size >= tuning.LEAST_PASSING_SIZE**3:
        passes *= 5 if blocks.is_searched else 1
        found[PassingUnits] = by_row + passes + width**3 / 2, n_bytes + 120 * width**2
    return found


def build_implicit(
    kind: type[ImplicitUnits], blocks: Blocks, n_absorbed: int, cluster: Factor, fallback: Callable[[], Units]
) -> Units | None:
    """None if some cluster is too large a part of the controls. `n_absorbed` is the rank of F."""
    layout, owners, row_map = blocks.condensed.layout, blocks.condensed.owners, blocks.condensed.row_map
    matrix = layout.absorbed.columns.matrix
    crosses = blocks.crosses[: matrix.shape[1]]
    own, parts = matrix[:, ~crosses], [matrix[:, crosses], csr_array(layout.controls.rows())]
    is_orthonormal = crosses[layout.absorbed.n_leading :].all() or np.diff(own.indptr).max() <= 1
    nested = SparseColumns(own, layout.threads, bool(is_orthonormal))
    if kind is PassingUnits:
        parts.append(layout.instruments.matrix if layout.instruments else csr_array(layout.basis.rows()))
    counts = parts[0].shape[1], parts[1].shape[1], parts[0].shape[1] + nested.rank - n_absorbed
    columns = ClusterColumns(side_by_side(parts), nested, owners, *counts)
    if columns.shares[:, : counts[0]].max(initial=0) > tuning.MOST_LEVERAGE:  # before any costly step
        return None
    if layout.joint:
        layout = replace(layout, crossing=(csr_array(row_map.apply(layout.joint.matrix)), cluster.codes))
    units = kind(layout, columns, row_map, np.bincount(cluster.codes) == 1, fallback)
    return units if units.series.largest <= tuning.MOST_LEVERAGE else None

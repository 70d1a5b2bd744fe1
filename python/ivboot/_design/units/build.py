"""From a design's matrices to its blocks by row or by cluster."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ivboot._dependence.factor import Factor
from ivboot._design import tuning
from ivboot._design.columns import SparseColumns
from ivboot._design.invariants import check_unchanged
from ivboot._design.slow import announce_clusters, announce_links, crossing_advice
from ivboot._design.spans.dense import DenseSpan
from ivboot._design.units.base import RowMap, Units
from ivboot._design.units.blocks import UnitBlocks
from ivboot._design.units.compression import Compression
from ivboot._design.units.condensing import Condensed, condense
from ivboot._design.units.crossed.build import build_crossed, crossed_work
from ivboot._design.units.implicit.kinds import build_implicit, implicit_work
from ivboot._design.units.implicit.units import ImplicitUnits
from ivboot._design.units.layout import Instruments, Layout
from ivboot._design.units.work import Blocks, clique_operations, dense_pass
from ivboot._input.problem import NamedMatrix
from ivboot._runtime.memory import release_freed, require_memory
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Ints

_BLOCK_MATRICES = 16
"""How many matrices of the size of a block-diagonal one are alive at once."""


def build_units(layout: Layout, cluster: Factor | None) -> Units:
    """The blocks by row, or by cluster in whichever way should be quickest."""
    if cluster is None or not cluster.joins_rows:
        _announce_passes(layout)
        return UnitBlocks(layout, RowMap())
    units = _by_cluster(Blocks(condense(layout, cluster)), layout.absorbed.columns.rank, cluster)
    _check_coordinates(layout, units)
    return units


def _by_cluster(blocks: Blocks, n_absorbed: int, cluster: Factor, ruled_out: tuple[type, ...] = ()) -> Units:
    """The way with the fewest operations, among those of moderate memory if there are any."""
    condensed, work = blocks.condensed, dict[Any, tuple[float, float]](implicit_work(blocks))
    if blocks.operations(tuning.BRIEF_OPERATIONS) > tuning.BRIEF_OPERATIONS:
        work |= crossed_work(blocks)
    ways = [kind for kind in work if kind not in ruled_out]
    kind = min(ways, key=lambda kind: (work[kind][1] > tuning.MOST_BYTES, work[kind][0]), default=None)
    enough, n_bytes = work.get(kind, (np.inf, 0.0))
    if (operations := blocks.operations(enough)) <= enough or kind is None:
        if operations <= tuning.SLOW_OPERATIONS:  # the clusters are no cause, but the effects may be
            _announce_passes(condensed.layout)
        return _stored_blocks(condensed, cluster, operations)
    otherwise = partial(_by_cluster, blocks, n_absorbed, cluster, (*ruled_out, kind))
    require_memory(n_bytes, f"Clustering by {cluster.name}", crossing_advice(cluster))
    if issubclass(kind, ImplicitUnits):
        if not (units := build_implicit(kind, blocks, n_absorbed, cluster, otherwise)):
            return _by_cluster(blocks, n_absorbed, cluster, (*ruled_out, *ImplicitUnits.__subclasses__()))
        announce_clusters(enough, cluster)
        return units
    announce_clusters(enough, cluster)
    return build_crossed(kind, condensed, n_absorbed, cluster, partial(_stored_blocks, condensed, cluster))


def _announce_passes(layout: Layout) -> None:
    if not (columns := layout.joint or layout.absorbed.columns).is_orthonormal:
        announce_links(tuning.FACTOR_PASSES * columns.cost().pass_operations)


def _check_coordinates(layout: Layout, units: Units) -> None:
    """Rewriting the design in the units' coordinates must keep a residual's products with its columns."""
    probe = layout.probe()
    by_row = probe if layout.merged is None else probe[layout.merged[0]] * layout.merged[1][:, None]
    found = units.layout.product_lengths(units.coordinates(by_row))
    check_unchanged(layout.product_lengths(probe), found, "shrinking the clusters")


def _stored_blocks(condensed: Condensed, cluster: Factor, operations: float = 0.0) -> UnitBlocks:
    layout = _cheapest_controls(condensed.layout, condensed.owners, cluster)
    absorbed, instruments, threads = layout.absorbed.columns, layout.instruments, layout.threads
    plan = Compression.plan(condensed.owners, layout.dense_columns, layout.sparse_columns, absorbed.n_columns)
    n_bytes = 8.0 * _BLOCK_MATRICES * float(plan.sizes @ plan.sizes) + plan.n_bytes
    require_memory(
        n_bytes + sum(part.nbytes for part in plan.dense),
        f"Clustering by {cluster.name}",
        crossing_advice(cluster),
    )
    announce_clusters(operations, cluster)
    sizes, row_map, dense, matrix = plan.apply(threads, absorbed.is_orthonormal)
    release_freed(plan.n_bytes)

    kept = np.delete(np.arange(absorbed.n_columns), plan.nested)
    columns = SparseColumns(matrix[:, kept], threads, absorbed.is_orthonormal, sizes)
    rest, joint = matrix[:, absorbed.n_columns :], None
    if isinstance(layout.basis.features, np.ndarray):
        basis, controls = map(ProductMatrix, dense)
    else:
        basis, controls = (replace(part, features=rest) for part in (layout.basis, layout.controls))
        # Dense columns are summed by cluster before the draws, and sparse features are not.
        if basis.n_rows * (basis.n_columns + controls.n_columns) <= tuning.MOST_DENSE_DUMMY_ENTRIES:
            basis, controls = ProductMatrix(basis.rows()), ProductMatrix(controls.rows())
    if instruments is not None:
        joint = Instruments(rest, instruments.mean_squares).with_controls(
            columns.matrix, controls.rows(), threads
        )
        joint = replace(joint, cluster_sizes=sizes)
    for factorised in (part for part in (columns, joint) if part and not part.is_orthonormal):
        advice = "The clusters link too many levels with each other. Use clusters that cross fewer."
        require_memory(factorised.cost().n_bytes, f"Clustering by {cluster.name}", advice)
    compressed = replace(layout, basis=basis, controls=controls, joint=joint, instruments=None)
    row_map = RowMap(*condensed.row_map.steps, *row_map.steps)
    return UnitBlocks(compressed.with_absorbed(columns), row_map, np.bincount(cluster.codes) == 1)


def _cheapest_controls(layout: Layout, owners: Ints, cluster: Factor) -> Layout:
    """Clusters that cross a large effect fill the factor. Then only that effect stays sparse."""
    columns, n_leading = layout.absorbed.columns, layout.absorbed.n_leading
    if columns.is_orthonormal:
        return layout
    n_rows, n_others = columns.matrix.shape[0], columns.n_columns - n_leading
    if clique_operations(columns.matrix, owners, layout.threads, dense := dense_pass(layout)) <= dense:
        matrix = columns.matrix[:, columns.independent]
        return layout.with_absorbed(SparseColumns(matrix, layout.threads, is_orthonormal=False))
    require_memory(
        40.0 * n_rows * n_others,
        f"Clustering by {cluster.name}",
        "The clusters cross several large fixed effects. Use effects that are nested in them.",
    )
    leading = SparseColumns(columns.matrix[:, :n_leading], layout.threads, is_orthonormal=True)
    others = NamedMatrix(columns.matrix[:, n_leading:], ["a fixed effect"] * n_others)
    basis = DenseSpan(leading, None).decompose(others).basis
    return replace(layout.with_absorbed(leading), controls=layout.controls.beside(basis))

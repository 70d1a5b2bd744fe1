"""From a design's matrices to its blocks by row or by cluster."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ivboot._dependence.factor import Factor
from ivboot._design import tuning
from ivboot._design.columns import SparseColumns
from ivboot._design.fixed_effects import side_by_side
from ivboot._design.invariants import check_unchanged
from ivboot._design.spans.dense import DenseSpan
from ivboot._design.units.base import RowMap, Units
from ivboot._design.units.blocks import UnitBlocks
from ivboot._design.units.compression import Compression, incidence, is_crossing
from ivboot._design.units.crossed.build import build_crossed, crossed_cost
from ivboot._design.units.gathering import gather
from ivboot._design.units.layout import Instruments, Layout
from ivboot._input.problem import NamedMatrix
from ivboot._runtime.memory import require_memory
from ivboot._runtime.product import ProductMatrix
from ivboot._runtime.wording import option
from ivboot._typing import Floats, Ints, Matrix

_BLOCK_MATRICES = 20
"""How many matrices of the size of a block-diagonal one are alive at once."""


def cheapest_units(layout: Layout, cluster: Factor | None) -> Units:
    """For a design with a basis of its instruments."""
    if cluster is not None and _blocks_take_longer(layout, cluster, tuning.BRIEF_SECONDS):
        paired, owners, to_pairs = _by_pair(layout, cluster)
        cost = crossed_cost(paired, owners)
        if _blocks_take_longer(layout, cluster, cost.seconds):
            require_memory(cost.n_bytes, f"Clustering by {cluster.name}", _crossing_advice(cluster))
            fallback = None if cost.stores_blocks else partial(build_units, layout, cluster)
            units = build_crossed(paired, layout.absorbed.columns.rank, owners, to_pairs, cluster, fallback)
            _check_coordinates(layout, units)
            return units
    return build_units(layout, cluster)


def _blocks_take_longer(layout: Layout, cluster: Factor, bound: float) -> bool:
    """Whether the blocks' products and draws would take over `bound` seconds, given what crosses clusters."""
    counts, columns = np.bincount(cluster.codes).astype(np.float64), layout.absorbed.columns
    most = (
        tuning.BLOCK_SECONDS_PER_CUBE * (counts**3).sum() + tuning.BLOCK_SECONDS_PER_PAIR * (counts**2).sum()
    )
    if math.isinf(bound) or (most <= bound and (columns.is_orthonormal or most <= tuning.NEGLIGIBLE_SECONDS)):
        return False
    matrix = columns.matrix
    if layout.merged is not None:  # the rows of a cell and cluster become one
        cells = layout.merged[0]
        counts = np.bincount(np.unique(cluster.codes * len(cells) + cells) // len(cells)).astype(np.float64)
        matrix = matrix[cells]
    reach = incidence(matrix, cluster.codes)
    crosses = is_crossing(reach)
    widths = np.diff(reach[:, crosses].indptr) + layout.basis.n_columns + layout.controls.n_columns
    seconds = tuning.BLOCK_SECONDS_PER_CUBE * float((np.minimum(counts, widths) ** 3).sum())
    crosses[layout.absorbed.n_leading :] = False
    pairs = min(float(np.square(np.diff(reach[:, crosses].indptr), dtype=float).sum()), crosses.sum() ** 2.0)
    seconds += tuning.BLOCK_SECONDS_PER_PAIR * pairs
    if not columns.is_orthonormal and tuning.NEGLIGIBLE_SECONDS <= seconds <= bound:
        enough = min(bound / tuning.BLOCK_PASSES, _dense_pass(layout))
        seconds += tuning.BLOCK_PASSES * min(clique_seconds(matrix, cluster, layout.threads, enough), enough)
    return seconds > bound


def _dense_pass(layout: Layout) -> float:
    """Roughly the seconds of one pass over the fixed effects, if only the largest stays sparse."""
    n_rows, n_columns = layout.absorbed.columns.matrix.shape
    n_others = n_columns - layout.absorbed.n_leading
    per_entry = tuning.DENSE_PASS_SECONDS_PER_ENTRY + tuning.DENSE_PASS_SECONDS_PER_PRODUCT * n_others
    return n_rows * n_others * per_entry


def _crossing_advice(cluster: Factor) -> str:
    return (
        f"Its largest cluster has {np.bincount(cluster.codes).max():,} rows, and crosses many levels of the "
        f"fixed effects or instruments. With few instruments use {option('method', 'robust_ar')}, which "
        "takes any clusters. Otherwise use smaller clusters, or fixed effects that are nested in them."
    )


def build_units(layout: Layout, cluster: Factor | None) -> UnitBlocks:
    if cluster is None or cluster.n_levels == len(cluster.codes):
        return UnitBlocks(layout, RowMap())
    units = _shrunk_blocks(layout, cluster)
    _check_coordinates(layout, units)
    return units


def _check_coordinates(layout: Layout, units: Units) -> None:
    """Rewriting the design in the units' coordinates must keep a residual's products with its columns."""
    probe = layout.probe()
    by_row = probe if layout.merged is None else probe[layout.merged[0]] * layout.merged[1][:, None]
    found = units.product_lengths(units.coordinates(by_row))
    check_unchanged(layout.product_lengths(probe), found, "shrinking the clusters")


def _shrunk_blocks(layout: Layout, cluster: Factor) -> UnitBlocks:
    layout, owners, to_pairs = _by_pair(_cheapest_controls(layout, cluster), cluster)
    absorbed, features, instruments = layout.absorbed.columns, layout.basis.features, layout.instruments
    if isinstance(features, np.ndarray):
        dense = np.hstack([features, layout.controls.rows()])
        others = [] if instruments is None else [instruments.matrix]
    else:
        dense, others = np.empty((len(owners), 0)), [features]
    matrix = side_by_side([absorbed.matrix, *others])
    plan = Compression.plan(owners, dense.shape[1], matrix, absorbed.n_columns)
    sizes = plan.sizes
    if gathered := gather(plan, dense, matrix):
        dense, matrix = gathered.dense, gathered.matrix
        plan = Compression.plan(gathered.parts, dense.shape[1], matrix, absorbed.n_columns)
        sizes = np.bincount(gathered.part_owners, plan.sizes).astype(np.int64)
    require_memory(
        8 * (_BLOCK_MATRICES * float(sizes @ sizes) + 6 * plan.packed_entries + 2 * dense.size),
        f"Clustering by {cluster.name}",
        _crossing_advice(cluster),
    )
    transform, dense, matrix = plan.apply(dense, replace(absorbed, matrix=matrix))
    transform = gathered.after(transform) if gathered else transform

    kept = np.delete(np.arange(absorbed.n_columns), plan.nested)
    columns = SparseColumns(matrix[:, kept], layout.threads, absorbed.is_orthonormal, cluster_sizes=sizes)
    rest, joint, rank = matrix[:, absorbed.n_columns :], None, layout.basis.n_columns
    if isinstance(features, np.ndarray):
        basis, controls = (ProductMatrix(np.ascontiguousarray(part)) for part in np.hsplit(dense, [rank]))
    else:
        basis, controls = (replace(part, features=rest) for part in (layout.basis, layout.controls))
    if instruments is not None:
        joint = Instruments(rest, instruments.mean_squares).with_controls(
            columns.matrix, controls.rows(), layout.threads
        )
        joint = replace(joint, cluster_sizes=sizes)
    for factorised in (part for part in (columns, joint) if part and not part.is_orthonormal):
        advice = "The clusters link too many levels with each other. Use clusters that cross fewer."
        require_memory(factorised.cost()[0], f"Clustering by {cluster.name}", advice)
    compressed = replace(layout, basis=basis, controls=controls, joint=joint, instruments=None)
    frame = RowMap(csr_array(transform @ to_pairs))
    return UnitBlocks(compressed.with_absorbed(columns), frame, np.bincount(cluster.codes) == 1)


def clique_seconds(matrix: csr_array, cluster: Factor, threads: int, enough: float) -> float:
    """One pass over a factor of columns, once each cluster links all of those that cross it.

    Where the largest cluster alone takes more than `enough`, the columns are not ordered to find out.
    """
    reach = incidence(matrix, cluster.codes)
    reach = reach[:, is_crossing(reach)]
    widths = np.diff(reach.indptr).astype(np.float64)
    if (
        widths @ widths > tuning.MOST_ORDERED_PAIRS
        or tuning.FRONT_SECONDS_PER_CUBE * widths.max() ** 3 > enough
    ):
        return math.inf
    return SparseColumns(reach, threads, is_orthonormal=False).cost()[1]


def _cheapest_controls(layout: Layout, cluster: Factor) -> Layout:
    """Clusters that cross a large effect fill the factor. Then only that effect stays sparse."""
    columns, n_leading = layout.absorbed.columns, layout.absorbed.n_leading
    if columns.is_orthonormal:
        return layout
    n_rows, n_others = columns.matrix.shape[0], columns.n_columns - n_leading
    dense_seconds = _dense_pass(layout)
    if clique_seconds(columns.matrix, cluster, layout.threads, dense_seconds) <= dense_seconds:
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


def _by_pair(layout: Layout, cluster: Factor) -> tuple[Layout, Ints, csr_array]:
    """Sum the rows that share both cluster and cell. Returns the pairs' matrices, clusters and map."""
    n_obs, n_cells = len(cluster.codes), layout.basis.n_rows
    row_cells, row_scale = layout.merged or (np.arange(n_obs), np.ones(n_obs))
    keys, pair_of_row = np.unique(cluster.codes * n_cells + row_cells, return_inverse=True)
    owners, cells = np.divmod(keys, n_cells)
    scale = np.sqrt(np.bincount(pair_of_row, row_scale**2))
    to_pairs = csr_array((row_scale / scale[pair_of_row], (pair_of_row, np.arange(n_obs))))

    basis, controls, instruments = layout.basis, layout.controls, layout.instruments
    features = _take(basis.features, cells, scale)
    others = features if controls.features is basis.features else _take(controls.features, cells, scale)
    basis, controls = replace(basis, features=features), replace(controls, features=others)
    if not isinstance(features, np.ndarray):
        local_features = incidence(features, owners).nnz / cluster.n_levels
        if tuning.FEATURES_PER_DENSE_COLUMN * (basis.n_columns + controls.n_columns) < local_features:
            basis, controls = ProductMatrix(basis.rows()), ProductMatrix(controls.rows())
    if instruments is not None:
        instruments = replace(instruments, matrix=instruments.matrix[cells])
    columns = layout.absorbed.columns
    columns = replace(columns, matrix=csr_array(_take(columns.matrix, cells, scale)))
    layout = replace(layout, absorbed=replace(layout.absorbed, columns=columns))
    return (
        replace(layout, basis=basis, controls=controls, instruments=instruments, merged=None),
        owners,
        to_pairs,
    )


def _take(matrix: Matrix, rows: Ints, scale: Floats) -> Matrix:
    taken = matrix[rows]
    if isinstance(taken, np.ndarray):
        taken *= scale[:, None]
    else:
        taken.data *= np.repeat(scale, np.diff(taken.indptr))
    return taken

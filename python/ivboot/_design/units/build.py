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
from ivboot._design.invariants import check_unchanged
from ivboot._design.spans.dense import DenseSpan
from ivboot._design.units.base import RowMap, Units
from ivboot._design.units.blocks import UnitBlocks
from ivboot._design.units.compression import Compression, incidence, is_crossing, rank_share
from ivboot._design.units.condensing import Condensed, condense
from ivboot._design.units.crossed.build import build_crossed, crossed_costs
from ivboot._design.units.layout import Instruments, Layout
from ivboot._input.problem import NamedMatrix
from ivboot._runtime.memory import memory_limit, release_freed, require_memory
from ivboot._runtime.product import ProductMatrix
from ivboot._runtime.progress import duration, expect
from ivboot._runtime.wording import Note, option, warn
from ivboot._typing import Ints

_BLOCK_MATRICES = 16
"""How many matrices of the size of a block-diagonal one are alive at once."""


def build_units(layout: Layout, cluster: Factor | None) -> Units:
    """The blocks by row, or by cluster in whichever way should be quickest."""
    if cluster is None or not cluster.joins_rows:
        return UnitBlocks(layout, RowMap())
    condensed, units = condense(layout, cluster), None
    if (seconds := block_seconds(condensed, tuning.BRIEF_SECONDS)) > tuning.BRIEF_SECONDS:
        fitting = sorted(
            crossed_costs(condensed), key=lambda cost: (cost.n_bytes > memory_limit(), cost.seconds)
        )
        if fitting and (seconds := block_seconds(condensed, (cost := fitting[0]).seconds)) > cost.seconds:
            require_memory(cost.n_bytes, f"Clustering by {cluster.name}", _crossing_advice(cluster))
            _announce(cost.seconds, cluster)
            fallback = partial(_stored_blocks, condensed, cluster)
            units = build_crossed(cost.kind, condensed, layout.absorbed.columns.rank, cluster, fallback)
    units = units or _stored_blocks(condensed, cluster, seconds)
    _check_coordinates(layout, units)
    return units


def block_seconds(condensed: Condensed, enough: float = math.inf) -> float:
    """Roughly the time of a fit with stored blocks, as closely as a comparison with `enough` needs."""
    layout, owners = condensed.layout, condensed.owners
    counts, columns = np.bincount(owners).astype(np.float64), layout.absorbed.columns
    is_factorised = layout.instruments is not None or not columns.is_orthonormal
    most = (
        tuning.BLOCK_SECONDS_PER_CUBE * (counts**3).sum() + tuning.BLOCK_SECONDS_PER_PAIR * (counts**2).sum()
    )
    if most <= min(enough, tuning.NEGLIGIBLE_SECONDS if is_factorised else tuning.BRIEF_SECONDS):
        return float(most)
    matrix = columns.matrix if layout.instruments is None else layout.sparse_columns
    reach = incidence(matrix, owners)
    crosses = is_crossing(reach)
    n_dense = np.minimum(counts, layout.basis.n_columns + layout.controls.n_columns)
    widths = np.diff(reach[:, crosses].indptr) + rank_share(owners, layout.dense_columns) * n_dense
    seconds = tuning.BLOCK_SECONDS_PER_CUBE * float((np.minimum(counts, widths) ** 3).sum())
    seconds *= tuning.BLOCK_SEARCH_REPEATS if condensed.expects_search else 1
    crosses[layout.absorbed.n_leading :] = False
    seconds *= (
        1 if tuning.ROWS_PER_CROSSING_LEVEL * crosses.sum() > len(owners) else tuning.NESTED_BLOCK_SHARE
    )
    products = layout.controls.n_columns * (layout.controls.n_columns + layout.basis.n_columns)
    seconds += tuning.BLOCK_SECONDS_PER_PRODUCT * float(np.minimum(counts, widths).sum()) * products
    pairs = min(float(np.square(np.diff(reach[:, crosses].indptr), dtype=float).sum()), crosses.sum() ** 2.0)
    seconds += tuning.BLOCK_SECONDS_PER_PAIR * float(pairs)
    if is_factorised and tuning.NEGLIGIBLE_SECONDS <= seconds <= enough:
        # The clusters link the levels that cross them, which fills the sparse factor.
        passes = tuning.BLOCK_PASSES if layout.instruments is None else tuning.FACTOR_PASSES
        limit = min(enough / passes, _dense_pass(layout) if layout.instruments is None else math.inf)
        seconds += passes * min(clique_seconds(matrix, owners, layout.threads, limit), limit)
    return seconds


def _announce(seconds: float, cluster: Factor) -> None:
    """Say at once that a fit will be slow, and let its clock show progress."""
    if seconds > tuning.SLOW_SECONDS:
        expect(seconds)
        cause = "Clustering by {column} will make this fit take roughly {time} on two cores."
        advice = _crossing_advice(cluster)
        warn(Note("slow_clusters", cause, advice, column=cluster.name, time=duration(seconds)))


def _dense_pass(layout: Layout) -> float:
    """Roughly the seconds of one pass over the fixed effects, if only the largest stays sparse."""
    n_rows, n_columns = layout.absorbed.columns.matrix.shape
    n_others = n_columns - layout.absorbed.n_leading
    per_entry = tuning.DENSE_PASS_SECONDS_PER_ENTRY + tuning.DENSE_PASS_SECONDS_PER_PRODUCT * n_others
    return n_rows * n_others * per_entry


def _crossing_advice(cluster: Factor) -> str:
    return (
        f"Its largest cluster has {np.bincount(cluster.codes).max():,} rows, and crosses many levels of the "
        f"fixed effects or instruments. {option('method', 'robust_ar')} is quick with any clusters, but "
        "needs far fewer instruments than clusters. Otherwise use smaller clusters, or fixed effects that "
        "are nested in them."
    )


def _check_coordinates(layout: Layout, units: Units) -> None:
    """Rewriting the design in the units' coordinates must keep a residual's products with its columns."""
    probe = layout.probe()
    by_row = probe if layout.merged is None else probe[layout.merged[0]] * layout.merged[1][:, None]
    found = units.layout.product_lengths(units.coordinates(by_row))
    check_unchanged(layout.product_lengths(probe), found, "shrinking the clusters")


def _stored_blocks(condensed: Condensed, cluster: Factor, seconds: float = 0.0) -> UnitBlocks:
    layout = _cheapest_controls(condensed.layout, condensed.owners, cluster)
    absorbed, instruments, threads = layout.absorbed.columns, layout.instruments, layout.threads
    plan = Compression.plan(condensed.owners, layout.dense_columns, layout.sparse_columns, absorbed.n_columns)
    n_bytes = 8.0 * _BLOCK_MATRICES * float(plan.sizes @ plan.sizes) + plan.n_bytes
    require_memory(
        n_bytes + sum(part.nbytes for part in plan.dense),
        f"Clustering by {cluster.name}",
        _crossing_advice(cluster),
    )
    _announce(seconds, cluster)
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


def clique_seconds(matrix: csr_array, owners: Ints, threads: int, enough: float) -> float:
    """The time of one pass over a factor of these columns, once each cluster links those that cross it.

    Where the largest cluster alone takes more than `enough`, the columns are not ordered to find out.
    """
    reach = incidence(matrix, owners)
    reach = reach[:, is_crossing(reach)]
    widths = np.diff(reach.indptr).astype(np.float64)
    if (
        widths @ widths > tuning.MOST_ORDERED_PAIRS
        or tuning.FRONT_SECONDS_PER_CUBE * widths.max() ** 3 > enough
    ):
        return math.inf
    return SparseColumns(reach, threads, is_orthonormal=False).cost().pass_seconds


def _cheapest_controls(layout: Layout, owners: Ints, cluster: Factor) -> Layout:
    """Clusters that cross a large effect fill the factor. Then only that effect stays sparse."""
    columns, n_leading = layout.absorbed.columns, layout.absorbed.n_leading
    if columns.is_orthonormal:
        return layout
    n_rows, n_others = columns.matrix.shape[0], columns.n_columns - n_leading
    dense_seconds = _dense_pass(layout)
    if clique_seconds(columns.matrix, owners, layout.threads, dense_seconds) <= dense_seconds:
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

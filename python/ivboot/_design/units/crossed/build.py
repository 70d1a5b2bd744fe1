"""Whether clusters are better held as crossing ones, and their set-up."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from ivboot import _core
from ivboot._dependence.factor import Factor
from ivboot._design import tuning
from ivboot._design.columns import SparseColumns
from ivboot._design.fixed_effects import Absorbed, by_level, side_by_side
from ivboot._design.units.base import RowMap, Units
from ivboot._design.units.compression import incidence, is_crossing
from ivboot._design.units.condensing import Condensed
from ivboot._design.units.crossed.controls import CrossedControls, partialled_effects
from ivboot._design.units.crossed.coordinates import reflections, shortening
from ivboot._design.units.crossed.few import FewCrossedUnits
from ivboot._design.units.crossed.many import ManyCrossedUnits
from ivboot._design.units.crossed.triangles import triangle_bytes
from ivboot._design.units.crossed.units import CrossedUnits
from ivboot._design.units.layout import Layout
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Ints


class Cost(NamedTuple):
    seconds: float
    n_bytes: float
    kind: type[CrossedUnits]


def can_cross(absorbed: Absorbed, owners: Ints, is_factorised: bool) -> bool:
    """Whether clusters, given as each row's number, can be held as crossing ones.

    A reflection mixes the rows that share a level and a cluster. If those are many, it makes factorised
    instruments dense.
    """
    if not 0 < (per_level := absorbed.per_level) <= _core.MOST_PER_LEVEL:
        return False
    leading = absorbed.columns.matrix[:, : absorbed.n_leading]
    return (
        not is_factorised
        or len(owners) * per_level <= tuning.MOST_MIXED_ROWS * incidence(leading, owners).nnz
    )


def crossed_costs(condensed: Condensed) -> list[Cost]:
    """Roughly those of each kind of crossing clusters that can hold this design."""
    layout, owners = condensed.layout, condensed.owners
    matrix, n_leading = layout.absorbed.columns.matrix, layout.absorbed.n_leading
    if not can_cross(layout.absorbed, owners, layout.joint is not None):
        return []
    levels, per_level = by_level(matrix[:, :n_leading])[0], layout.absorbed.per_level
    n_rows, counts, rank = len(owners), np.bincount(owners), layout.basis.n_columns
    n_dense, n_effects = layout.controls.n_columns, matrix.shape[1] - n_leading
    n_others, width = n_dense + n_effects, float(len(counts) * rank)
    members = csr_array((np.ones(n_rows), levels, np.arange(n_rows + 1)))
    reach, links = incidence(members, owners), incidence(matrix[:, n_leading:], levels)
    reach.data = np.minimum(reach.data, per_level)
    spare = counts - reach.sum(axis=1)
    touched = rank + n_dense + np.diff(incidence(matrix[:, n_leading:], owners).indptr)
    is_shortened = spare > tuning.WORTH_SHORTENING * touched
    crosses = is_crossing(reach)
    sizes = reach @ crosses + np.where(is_shortened, touched, spare)
    per_row = n_dense + float(np.diff(links.indptr)[levels].mean())
    total, squares = float(sizes.sum()), float(np.square(sizes, dtype=float).sum())
    products = float(sizes @ (sizes * per_row + is_shortened * touched**2.0))
    steps = tuning.TRIANGLE_STEPS + tuning.NESTED_TRIANGLE_STEPS * (1 - float(crosses.mean()))
    shared_seconds = tuning.CROSSED_SECONDS + steps * (
        tuning.TRIANGLE_SECONDS_PER_ENTRY * per_level**2 * squares
        + tuning.TRIANGLE_SECONDS_PER_PRODUCT * products
        + tuning.TRIANGLE_SECONDS_PER_CONTROL * total * n_others
    )
    shared_bytes = triangle_bytes(sizes, n_others) + 8 * (5 * n_others**2 + 12 * n_rows * (per_row + rank))

    seconds = (
        tuning.FEW_SECONDS_PER_CLUSTER * len(counts)
        + tuning.FEW_SECONDS_PER_PRODUCT * (total * width**2 + len(counts) * n_others**3)
        + tuning.FEW_SECONDS_PER_ENTRY * len(counts) * width**2
    )
    floats = 4 * width**2 + (3 * matrix.shape[1] + 4 * float(sizes.max())) * width
    few = Cost(shared_seconds + seconds, shared_bytes + 8 * floats, FewCrossedUnits)

    per_pass = (n_others + rank) * (2 * squares + 3 * total * per_row) + n_others**3
    per_draw = total * (4 + per_row) + min(squares / 2, total * (rank or math.inf)) + len(counts) * rank
    in_search = rank * (rank + 1) / 2 if 0 < rank <= tuning.MOST_FORM_RANK else tuning.SEARCH_REPEATS
    repeated = (
        (0.0 if layout.joint is None else layout.joint.cost().row_seconds)
        + tuning.MANY_SECONDS_PER_PRODUCT * per_pass
        + tuning.MANY_SECONDS_PER_ENTRY * squares
    )
    seconds = (
        repeated * (1 + condensed.expects_search * in_search)
        + tuning.MANY_SECONDS_PER_CLUSTER * len(counts)
        + tuning.MANY_SECONDS_PER_LINK * per_draw
    )
    floats = 4 * squares + 3 * per_draw + 6 * matrix.shape[1] * (n_others + rank) + 500 * len(counts)
    many = Cost(shared_seconds + seconds, shared_bytes + 8 * floats, ManyCrossedUnits)
    return [few, many] if layout.joint is None else [many]


def build_crossed(
    kind: type[CrossedUnits],
    condensed: Condensed,
    n_absorbed: int,
    cluster: Factor,
    fallback: Callable[[], Units],
) -> Units:
    """`n_absorbed` is the rank of the absorbed columns, and `fallback` is that of `CrossedUnits`."""
    layout, owners, earlier = condensed.layout, condensed.owners, condensed.row_map
    matrix, n_leading = layout.absorbed.columns.matrix, layout.absorbed.n_leading
    levels, entries = by_level(matrix[:, :n_leading])
    order = np.lexsort((levels, owners))
    matrix, levels, owners = matrix[order], levels[order], owners[order]
    *effects, root = partialled_effects(matrix[:, :n_leading], matrix[:, n_leading:], n_absorbed - n_leading)
    is_first = np.diff(owners * n_leading + levels, prepend=-1) != 0
    runs = np.cumsum(is_first) - 1
    within = np.arange(len(runs)) - np.flatnonzero(is_first)[runs]
    gather, entries = reflections(runs, within, entries[order])

    basis = gather.apply(layout.basis.rows(order))
    dense = csr_array(gather.apply(layout.controls.rows(order)))
    others, sparsest = (side_by_side([dense, gather.apply(part)]) for part in effects)
    root = block_diag(np.eye(layout.controls.n_columns), root)
    inverse_root = np.ascontiguousarray(np.linalg.inv(root).T, np.float64)

    # M vanishes on a level that lies within one cluster. Each cluster keeps at least one row.
    is_nested = (np.bincount(levels[is_first]) == 1)[levels] & (np.square(entries).sum(axis=1) > 0.5)
    is_idle, is_spare = is_nested & (np.diff(owners, prepend=-1) == 0), within >= entries.shape[1]
    instruments = [gather.apply(layout.instruments.matrix[order])] if layout.instruments else []
    spanned = side_by_side([others, *instruments])
    shorter, places = shortening(owners, is_spare, is_idle, basis, spanned, inverse_root, layout.threads)
    sizes = np.bincount(owners[places])
    controls = CrossedControls(
        sizes,
        levels[places],
        entries[places],
        shorter.apply(others),
        shorter.apply(sparsest),
        csr_array(root),
        inverse_root,
    )
    sorter = csr_array((np.ones(len(order)), order, np.arange(len(order) + 1)))
    row_map = RowMap(*earlier.steps, sorter, *gather.steps, *shorter.steps)
    leading = SparseColumns(
        controls.leading_columns, layout.threads, is_orthonormal=True, cluster_sizes=sizes
    )
    rest = ProductMatrix(controls.others, inverse_root)
    if controls.others.nnz > tuning.MOST_SPARSE_CONTROL_SHARE * rest.n_rows * rest.n_columns:
        rest = ProductMatrix(rest.rows())
    crossing = (csr_array(row_map.apply(layout.joint.matrix)), cluster.codes) if layout.joint else None
    parts = (
        ProductMatrix(shorter.apply(basis)),
        layout.eigenvalues,
        Absorbed(leading, leading.n_columns),
        rest,
    )
    crossed = Layout(*parts, joint=layout.joint, crossing=crossing)
    return kind(crossed, controls, row_map, np.bincount(cluster.codes) == 1, fallback)

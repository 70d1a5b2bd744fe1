"""The set-up of crossing clusters, in coordinates where the leading effect projects by diagonal blocks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from ivboot import _core
from ivboot._dependence.factor import Factor
from ivboot._design import tuning
from ivboot._design.columns import SparseColumns
from ivboot._design.fixed_effects import Absorbed, by_level, side_by_side
from ivboot._design.units.base import RowMap, Units
from ivboot._design.units.compression import Compression, incidence, is_crossing
from ivboot._design.units.condensing import Condensed
from ivboot._design.units.crossed.controls import CrossedControls, partialled_effects
from ivboot._design.units.crossed.few import FewCrossedUnits
from ivboot._design.units.crossed.many import ManyCrossedUnits
from ivboot._design.units.crossed.stacks import Stack, on_stacks
from ivboot._design.units.crossed.units import CrossedUnits, triangle_bytes
from ivboot._design.units.layout import Layout
from ivboot._design.units.work import Blocks
from ivboot._runtime.matrices import group_sums, ranges
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Bools, Floats, Ints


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


def crossed_work(blocks: Blocks) -> dict[type[CrossedUnits], tuple[float, float]]:
    """Roughly the operations and the bytes of each kind of crossing clusters that can hold this design."""
    layout, owners = blocks.condensed.layout, blocks.condensed.owners
    matrix, n_leading = layout.absorbed.columns.matrix, layout.absorbed.n_leading
    if not can_cross(layout.absorbed, owners, layout.joint is not None):
        return {}
    counts, rank, reach = np.bincount(owners), layout.basis.n_columns, incidence(matrix, owners)
    crosses = is_crossing(reach) | (np.arange(reach.shape[1]) >= n_leading)
    n_others, width = layout.controls.n_columns + matrix.shape[1] - n_leading, float(len(counts) * rank)
    sizes = np.minimum(counts, (reach > 0) @ (1 * crosses) + (rank or counts) + layout.controls.n_columns)
    total, squares = float(sizes.sum()), float(np.square(sizes, dtype=float).sum())
    # Both kinds solve for the debiasing, in many more steps if the leading effect is nested.
    steps = 35 - 30 * float(crosses[:n_leading].mean())
    shared = tuning.BRIEF_OPERATIONS / 4 + steps * (2 * squares + 30 * total * n_others)
    n_bytes = triangle_bytes(sizes, n_others) + 40 * n_others**2 + 96 * len(owners) * (rank + 4)
    few = (total + 40 * len(counts)) * width**2 / 30 + len(counts) * (2e6 + n_others**3 / 30)
    few_bytes = 8 * width * (4 * width + 3 * matrix.shape[1] + 4 * float(sizes.max()))
    many = squares * (100 + n_others + rank) + n_others**3 / 2
    many += layout.joint.cost().row_operations if layout.joint else 0
    many *= 5 if blocks.is_searched else 1
    many_bytes = 32 * squares + 48 * matrix.shape[1] * (n_others + rank)
    found: dict[type[CrossedUnits], tuple[float, float]] = {
        FewCrossedUnits: (shared + few, n_bytes + few_bytes),
        ManyCrossedUnits: (shared + many + 4000 * total + 1e5 * len(counts), n_bytes + many_bytes),
    }
    return found if layout.joint is None else {ManyCrossedUnits: found[ManyCrossedUnits]}


def build_crossed(
    kind: type[CrossedUnits],
    condensed: Condensed,
    n_absorbed: int,
    cluster: Factor,
    fallback: Callable[[], Units],
) -> Units:
    """`n_absorbed` is the rank of the absorbed columns, and `fallback` is that of `Units`."""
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
    return kind(crossed, row_map, np.bincount(cluster.codes) == 1, fallback, controls=controls)


def reflections(runs: Ints, places: Ints, entries: Floats) -> tuple[RowMap, Floats]:
    """Reflections that move each level's entries in a cluster into its first rows, as orthogonal rows.

    `runs` numbers the rows that share a cluster and a level, and `places` counts the rows within each such
    run. `entries` has one column for the level's constant and one for each slope. It is also returned,
    reflected.
    """
    width, row_map = entries.shape[1], RowMap()
    identity = sparse.eye_array(len(runs), format="csr")
    directions = entries
    if width > 1:
        grams = group_sums(runs, (entries[:, :, None] * entries[:, None]).reshape(len(runs), -1))
        axes = np.linalg.eigh(grams.reshape(-1, width, width))[1][:, :, ::-1]
        directions = np.einsum("ij,ijk->ik", entries, axes[runs])
    for place in range(width):
        normals = np.where(places < place, 0.0, row_map.apply(directions[:, place]))
        normals += (places == place) * np.copysign(np.sqrt(np.bincount(runs, normals**2))[runs], normals)
        squares = np.bincount(runs, normals**2)[runs]
        normals *= np.sqrt(2 / np.where(squares > 0, squares, np.inf))
        mirrors = csr_array((normals, runs, np.arange(len(runs) + 1)))
        # For each column v, v v' - I. As one matrix it would have the square of a run's length in entries.
        halves = sparse.vstack([identity, mirrors.T.tocsr()]), sparse.hstack([-identity, mirrors])
        row_map = RowMap(*row_map.steps, *map(csr_array, halves))
    return row_map, np.where(places[:, None] < width, row_map.apply(entries), 0.0)


def shortening(
    owners: Ints,
    is_spare: Bools,
    is_idle: Bools,
    basis: Floats,
    columns: csr_array,
    inverse_root: Floats,
    threads: int,
) -> tuple[RowMap, Ints]:
    """Drop the idle rows, and replace a cluster's spare rows by axes of their span where those are far fewer.

    A row is *spare* if the leading effect has no entry in it, and *idle* if that effect fits it exactly.
    `columns` is R and then any sparse instruments. Returns the map, and for each new row an old one whose
    place it takes.
    """
    n_clusters, identity = int(owners[-1]) + 1, csr_array(sparse.eye_array(len(owners), format="csr"))
    widths = basis.shape[1] + np.diff(incidence(columns[is_spare], owners[is_spare], n_clusters).indptr)
    is_shortened = np.bincount(owners[is_spare], minlength=n_clusters) > tuning.WORTH_SHORTENING * widths
    is_replaced = is_spare & is_shortened[owners]
    places, spare = np.flatnonzero(~is_idle & ~is_replaced), np.flatnonzero(is_replaced)
    if not len(spare):
        return RowMap(identity[places]), places
    _, firsts, members = np.unique(owners[spare], return_index=True, return_inverse=True)
    sizes, axes, _, compressed = Compression.plan(members, [basis[spare]], columns[spare], 0).apply(threads)
    turn = _diagonalising(sizes, compressed[:, : len(inverse_root)], inverse_root, threads)
    first = sparse.vstack([identity[places], axes.apply(identity[spare])], format="csr")
    second = csr_array(sparse.block_diag([sparse.eye_array(len(places)), turn], format="csr"))
    places = np.r_[places, spare[ranges(firsts, sizes)]]
    order = np.argsort(places)
    return RowMap(csr_array(first), second[order]), places[order]


def _diagonalising(sizes: Ints, others: csr_array, inverse_root: Floats, threads: int) -> csr_array:
    """The rotation within each cluster that makes its block of the projection on `others` diagonal."""

    def axes(stack: Stack) -> Floats:
        basis = (stack.padded(others) @ inverse_root).reshape(*stack.is_row.shape, len(inverse_root))
        padding = 2 * np.eye(stack.height) * ~stack.is_row[:, None]  # sorts last
        vectors = np.linalg.eigh(basis @ basis.transpose(0, 2, 1) + padding)[1].transpose(0, 2, 1)
        return vectors[stack.is_row[:, None] & stack.is_row[:, :, None]]

    entries, starts = np.empty(sizes @ sizes), np.cumsum(sizes**2) - sizes**2
    for stack, found in on_stacks(axes, sizes, lambda height: height * (height + len(inverse_root)), threads):
        entries[ranges(starts[stack.members], sizes[stack.members] ** 2)] = found
    widths = np.repeat(sizes, sizes)
    columns = ranges(np.repeat(np.cumsum(sizes) - sizes, sizes), widths)
    return csr_array((entries, columns, np.r_[0, np.cumsum(widths)]))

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
from ivboot._design.fixed_effects import side_by_side
from ivboot._design.units.base import RowMap, Units
from ivboot._design.units.compression import incidence, is_crossing
from ivboot._design.units.crossed.controls import CrossedControls, partialled_effects
from ivboot._design.units.crossed.frame import by_level, gathering, shortening
from ivboot._design.units.crossed.many import ManyCrossedUnits
from ivboot._design.units.crossed.triangles import triangle_bytes
from ivboot._design.units.crossed.units import CrossedUnits
from ivboot._design.units.layout import Layout
from ivboot._typing import Ints


class Cost(NamedTuple):
    seconds: float
    n_bytes: float
    stores_blocks: bool


def crossed_cost(layout: Layout, owners: Ints) -> Cost:
    """Roughly that of the cheaper kind of units, for a layout whose rows are sorted by their `owners`."""
    matrix, n_leading = layout.absorbed.columns.matrix, layout.absorbed.n_leading
    if not n_leading:
        return Cost(math.inf, math.inf, False)
    levels, entries = by_level(matrix[:, :n_leading])
    if (per_level := entries.shape[1]) > _core.MOST_PER_LEVEL:
        return Cost(math.inf, math.inf, False)
    n_rows, counts, rank = len(owners), np.bincount(owners), layout.basis.n_columns
    n_dense, n_effects = layout.controls.n_columns, matrix.shape[1] - n_leading
    n_others, width = n_dense + n_effects, float(len(counts) * rank)
    members = csr_array((np.ones(n_rows), levels, np.arange(n_rows + 1)))
    reach, links = incidence(members, owners), incidence(matrix[:, n_leading:], levels)
    reach.data = np.minimum(reach.data, per_level)
    spare = counts - reach.sum(axis=1)
    touched = rank + n_dense + np.diff(incidence(matrix[:, n_leading:], owners).indptr)
    is_shortened = spare > tuning.WORTH_SHORTENING * touched
    sizes = reach @ is_crossing(reach) + np.where(is_shortened, touched, spare)
    per_row = n_dense + float(np.diff(links.indptr)[levels].mean())
    total, squares, cubes = (float(np.sum(sizes.astype(np.float64) ** power)) for power in (1, 2, 3))
    products = float(sizes @ (sizes * per_row + is_shortened * touched**2.0))
    shared_seconds = tuning.CROSSED_SECONDS + tuning.TRIANGLE_STEPS * (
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
    few = Cost(shared_seconds + seconds, shared_bytes + 8 * floats, False)

    per_pass = cubes + n_others * (2 * squares + 3 * total * per_row + n_others**2)
    one_pass = tuning.MANY_SECONDS_PER_PRODUCT * per_pass + tuning.MANY_SECONDS_PER_ENTRY * squares
    chain = float(np.minimum(sizes * (1 + per_row), sizes + n_others).sum()) * (1 + rank)
    seconds = (
        tuning.MANY_SECONDS_PER_CLUSTER * len(counts)
        + tuning.MANY_SECONDS_PER_CUBE * cubes
        + tuning.MANY_PASSES * one_pass
        + tuning.MANY_SECONDS_PER_LINK * chain
    )
    floats = 15 * squares + 8 * chain + 6 * matrix.shape[1] * n_others + 500 * len(counts)
    many = Cost(shared_seconds + seconds, shared_bytes + 8 * floats, True)
    return min(few, many)


def build_crossed(
    layout: Layout,
    n_absorbed: int,
    owners: Ints,
    to_pairs: csr_array,
    cluster: Factor,
    fallback: Callable[[], Units] | None,
) -> Units:
    """`n_absorbed` is the absorbed columns' rank, and `to_pairs` maps the data's rows to the layout's.

    The `fallback` is that of `CrossedUnits`. Without one, the blocks are stored.
    """
    matrix, n_leading = layout.absorbed.columns.matrix, layout.absorbed.n_leading
    levels, entries = by_level(matrix[:, :n_leading])
    order = np.lexsort((levels, owners))
    matrix, levels = matrix[order], levels[order]
    *effects, root = partialled_effects(matrix[:, :n_leading], matrix[:, n_leading:], n_absorbed - n_leading)
    is_first = np.diff(owners * n_leading + levels, prepend=-1) != 0
    runs = np.cumsum(is_first) - 1
    within = np.arange(len(runs)) - np.flatnonzero(is_first)[runs]
    gather, entries = gathering(runs, within, entries[order])

    basis = gather.apply(layout.basis.rows(order))
    dense = csr_array(gather.apply(layout.controls.rows(order)))
    others, sparsest = (side_by_side([dense, gather.apply(part)]) for part in effects)
    root = block_diag(np.eye(layout.controls.n_columns), root)
    inverse_root = np.ascontiguousarray(np.linalg.inv(root).T, np.float64)

    # M vanishes on a level that lies within one cluster. Each cluster keeps at least one row.
    is_nested = (np.bincount(levels[is_first]) == 1)[levels] & (np.square(entries).sum(axis=1) > 0.5)
    is_idle, is_spare = is_nested & (np.diff(owners, prepend=-1) == 0), within >= entries.shape[1]
    shorter, places = shortening(owners, is_spare, is_idle, basis, others, inverse_root, layout.threads)
    sizes = np.bincount(owners[places])
    controls = CrossedControls(
        sizes,
        levels[places],
        entries[places],
        shorter @ others,
        shorter @ sparsest,
        csr_array(root),
        inverse_root,
    )
    frame = RowMap(to_pairs[order], *gather.steps, shorter)
    parts = (frame, controls, shorter @ basis, layout.eigenvalues, np.bincount(cluster.codes) == 1)
    if fallback is None:
        return ManyCrossedUnits(*parts, layout.threads)
    return CrossedUnits(*parts, layout.threads, fallback)

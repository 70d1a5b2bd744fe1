"""Whether clusters are better held as crossing ones, and their set-up."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from ivboot._design.fixed_effects import side_by_side
from ivboot._design.units.base import Units
from ivboot._design.units.compression import incidence, is_crossing
from ivboot._design.units.crossed.controls import Controls, partialled_effects
from ivboot._design.units.crossed.frame import WORTH_SHORTENING, Frame, gathering_mirrors, reflect, shortening
from ivboot._design.units.crossed.many import ManyCrossedUnits
from ivboot._design.units.crossed.triangles import triangle_bytes
from ivboot._design.units.crossed.units import CrossedUnits
from ivboot._design.units.layout import Layout
from ivboot._input.problem import Factor
from ivboot._typing import Ints

_TYPICAL_STEPS, _OTHER_PASSES = 5, 6


class Cost(NamedTuple):
    seconds: float
    n_bytes: float
    stores_blocks: bool


def crossed_cost(layout: Layout, owners: Ints) -> Cost:
    """Roughly that of the cheaper kind of units, for a layout whose rows are sorted by their `owners`."""
    matrix, n_leading = layout.absorbed.columns.matrix, layout.absorbed.n_leading
    leading = matrix[:, :n_leading]
    if (np.diff(leading.indptr) != 1).any():  # as with group trends
        return Cost(math.inf, math.inf, False)
    n_rows, counts, rank = len(owners), np.bincount(owners), layout.basis.n_columns
    n_dense, n_effects = layout.controls.n_columns, matrix.shape[1] - n_leading
    n_others, width = n_dense + n_effects, float(len(counts) * rank)
    reach, links = incidence(leading, owners), csr_array(leading.T @ matrix[:, n_leading:])
    spare, touched = (
        counts - np.diff(reach.indptr),
        rank + n_dense + np.diff(incidence(matrix[:, n_leading:], owners).indptr),
    )
    is_shortened = spare > WORTH_SHORTENING * touched
    sizes = np.diff(reach[:, is_crossing(reach)].indptr) + np.where(is_shortened, touched, spare)
    per_row = n_dense + float(np.diff(links.indptr)[leading.indices].mean())
    total, squares, cubes = (float(np.sum(sizes.astype(np.float64) ** power)) for power in (1, 2, 3))
    products = float(sizes @ (sizes * per_row + is_shortened * touched**2.0))
    triangles = _TYPICAL_STEPS * (2e-9 * squares + 1e-10 * products + 1e-8 * total * n_others)
    shared_floats = 5 * n_others**2 + 12 * n_rows * (per_row + rank)

    forms = 2e-11 * (total * width**2 + len(counts) * n_others**3) + 2e-9 * len(counts) * width**2
    floats = shared_floats + 4 * width**2 + (3 * matrix.shape[1] + 4 * float(sizes.max())) * width
    few = Cost(
        0.5 + 2e-3 * len(counts) + forms + triangles, triangle_bytes(sizes, n_others) + 8 * floats, False
    )

    one_pass = 2e-10 * (cubes + n_others * (2 * squares + 3 * total * per_row + n_others**2)) + 2e-8 * squares
    chain = float(np.minimum(sizes * (1 + per_row), sizes + n_others).sum()) * (1 + rank)
    floats = shared_floats + 15 * squares + 8 * chain + 6 * matrix.shape[1] * n_others + 500 * len(counts)
    many = Cost(
        0.5 + 2e-9 * cubes + _OTHER_PASSES * one_pass + triangles + 1e-6 * chain,
        triangle_bytes(sizes, n_others) + 8 * floats,
        True,
    )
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
    absorbed, n_leading = layout.absorbed.columns, layout.absorbed.n_leading
    order = np.lexsort((absorbed.matrix[:, :n_leading].indices, owners))
    leading, others = absorbed.matrix[order][:, :n_leading], absorbed.matrix[order][:, n_leading:]
    effects, root = partialled_effects(leading, others, n_absorbed - n_leading)
    levels = leading.indices.astype(np.int64)
    is_first = np.diff(owners * n_leading + levels, prepend=-1) != 0
    mirrors, entries = gathering_mirrors(is_first, leading.data)

    basis = reflect(mirrors, layout.basis.rows(order))
    others = side_by_side(
        [csr_array(reflect(mirrors, part)) for part in (layout.controls.rows(order), effects)]
    )
    root = block_diag(np.eye(layout.controls.n_columns), root)
    inverse: Any = np.linalg.inv(root @ root.T)

    # M vanishes on a level that lies within one cluster. Each cluster keeps at least one row.
    is_idle = is_first & (np.bincount(levels[is_first]) == 1)[levels] & (np.diff(owners, prepend=-1) == 0)
    shorter, places = shortening(np.bincount(owners), ~is_first, is_idle, basis, others, inverse)
    controls = Controls(
        np.bincount(owners[places]),
        levels[places],
        entries[places],
        shorter @ others,
        inverse,
        csr_array(root),
    )
    frame = Frame(to_pairs[order], mirrors, shorter)
    parts = (frame, controls, shorter @ basis, layout.eigenvalues, np.bincount(cluster.codes) == 1)
    if fallback is None:
        return ManyCrossedUnits(*parts, layout.threads)
    return CrossedUnits(*parts, layout.threads, fallback)

"""Whether clusters are better held as crossing ones, and their set-up."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from ivboot._design.fixed_effects import side_by_side
from ivboot._design.units.base import Units
from ivboot._design.units.compression import incidence, is_crossing
from ivboot._design.units.crossed.controls import Controls, partialled_effects
from ivboot._design.units.crossed.frame import WORTH_SHORTENING, Frame, gathering_mirrors, reflect, shortening
from ivboot._design.units.crossed.units import CrossedUnits, debiasing_bytes
from ivboot._design.units.layout import Layout
from ivboot._input.problem import Factor
from ivboot._typing import Ints

_TYPICAL_STEPS = 12


def crossed_cost(layout: Layout, owners: Ints) -> tuple[float, float]:
    """Roughly the bytes and seconds, for a layout whose rows are sorted by their `owners`."""
    matrix, n_leading = layout.absorbed.columns.matrix, layout.absorbed.n_leading
    leading = matrix[:, :n_leading]
    if (np.diff(leading.indptr) != 1).any():  # as with group trends
        return math.inf, math.inf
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
    entries = sizes * per_row + is_shortened * touched**2.0
    step = 1e-10 * float(sizes @ (30.0 * sizes + 1.5 * entries)) + 3e-11 * float(sizes.sum()) * n_others**2
    set_up = (
        5e-11 * (float(sizes.sum()) * width**2 + len(counts) * n_others**3) + 3e-8 * len(counts) * width**2
    )
    floats = 3 * width**2 + 3 * matrix.shape[1] * width + 5 * n_others**2 + 12 * n_rows * (per_row + rank)
    return debiasing_bytes(sizes, n_others) + 8 * floats, 1 + set_up + _TYPICAL_STEPS * step


def build_crossed(
    layout: Layout,
    n_absorbed: int,
    owners: Ints,
    to_pairs: csr_array,
    cluster: Factor,
    fallback: Callable[[], Units],
) -> CrossedUnits:
    """`n_absorbed` is the absorbed columns' rank, and `to_pairs` maps the data's rows to the layout's."""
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
    return CrossedUnits(
        frame,
        controls,
        shorter @ basis,
        layout.eigenvalues,
        np.bincount(cluster.codes) == 1,
        layout.threads,
        fallback,
    )

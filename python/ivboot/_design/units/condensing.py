"""Summing the rows of a cluster that repeat, before anything else is done with clusters.

Rows of a cluster whose sparse columns are multiples of each other, as a judge's cases or a state's people of
one year are, become one row. What that sum leaves of the dense columns is rotated into a few more. The
dummies stay sparse, and all later work is on a matrix that no longer grows with the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from ivboot import _core
from ivboot._dependence.factor import Factor
from ivboot._design import tuning
from ivboot._design.native import native_csr
from ivboot._design.units.base import RowMap
from ivboot._design.units.compression import Compression, incidence, probed_clusters
from ivboot._design.units.layout import Layout
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Floats, Ints


@dataclass(frozen=True)
class Condensed:
    layout: Layout
    owners: Ints
    """The cluster of each row of the layout."""
    row_map: RowMap
    """From the rows of the data to those of the layout."""


def condense(layout: Layout, cluster: Factor) -> Condensed:
    found = _by_cell(layout, cluster) if layout.merged else Condensed(layout, cluster.codes, RowMap())
    layout, features = found.layout, found.layout.basis.features
    if isinstance(features, np.ndarray):
        return _by_sparse_row(found)
    n_columns = layout.basis.n_columns + layout.controls.n_columns
    if (
        tuning.FEATURES_PER_DENSE_COLUMN * n_columns * cluster.n_levels
        < incidence(features, found.owners).nnz
    ):
        basis, controls = ProductMatrix(layout.basis.rows()), ProductMatrix(layout.controls.rows())
        return replace(found, layout=replace(layout, basis=basis, controls=controls))
    return found


def _by_cell(layout: Layout, cluster: Factor) -> Condensed:
    """Sum the rows that share both their cluster and their cell. Such a layout has sparse features."""
    assert layout.merged is not None
    (row_cells, row_scale), n_cells = layout.merged, layout.basis.n_rows
    keys, members = np.unique(cluster.codes * n_cells + row_cells, return_inverse=True)
    owners, cells = np.divmod(keys, n_cells)
    lengths = np.sqrt(np.bincount(members, row_scale**2))
    picker: Any = _one_per_row(lengths, cells, n_cells)
    features = picker @ layout.basis.features
    others = (
        features if layout.controls.features is layout.basis.features else picker @ layout.controls.features
    )
    basis, controls = replace(layout.basis, features=features), replace(layout.controls, features=others)
    sums = csr_array(_one_per_row(row_scale / lengths[members], members, len(keys)).T)
    return Condensed(
        _rewritten(layout, basis, controls, lambda matrix: picker @ matrix), owners, RowMap(sums)
    )


def _by_sparse_row(given: Condensed) -> Condensed:
    """Sum the rows of a cluster that differ only in their dense columns, if the clusters are large."""
    layout, owners = given.layout, given.owners
    counts, dense = np.bincount(owners), layout.dense_columns
    n_left = np.minimum(counts, sum(part.shape[1] for part in dense)).sum()
    most = int(len(owners) / tuning.WORTH_ROTATING) - int(n_left)
    if counts @ counts < tuning.CONDENSED_CLUSTER_ROWS * len(owners) or most < len(counts):
        return given
    matrix, some = (
        layout.sparse_columns,
        np.flatnonzero(np.isin(owners, probed_clusters(owners), kind="table")),
    )
    repeats = _core.proportional_rows(native_csr(matrix[some]), owners[some], len(some) - 1)
    if not (found := repeats and _core.proportional_rows(native_csr(matrix), owners, most)):
        return given
    members, scale = found
    leaders = np.empty(members.max() + 1, dtype=np.int64)
    leaders[members] = np.arange(len(members))
    spread = _one_per_row(scale, members, len(leaders))
    sums = [spread.T @ part for part in dense]
    left = [part - spread @ summed for part, summed in zip(dense, sums, strict=True)]
    rotated = Compression.plan(owners, left, csr_array((len(owners), 0)), 0).apply(layout.threads)

    # Nothing is left of a cluster without repeats. One of one row must stay so, for the ridge rule.
    rest_owners = np.repeat(np.arange(len(counts)), rotated.sizes)
    rest = np.flatnonzero((np.bincount(owners[leaders]) < counts)[rest_owners])

    # Where a cluster's remainder has a lower rank, the rotation's further axes need not be orthogonal to the
    # sums. So the last step takes the sums out of them.
    stacked, order = rotated.row_map.steps[0], rotated.row_map.steps[1][rest]
    first = csr_array(sparse.vstack([spread.T.tocsr(), stacked], format="csr"))
    blocks: Any = [[sparse.eye_array(len(leaders)), None], [-(order @ (stacked @ spread)), order]]
    row_map = RowMap(*given.row_map.steps, first, csr_array(sparse.block_array(blocks, format="csr")))
    basis, controls = (
        ProductMatrix(np.vstack([top, low[rest]])) for top, low in zip(sums, rotated.dense, strict=True)
    )
    picker: Any = _one_per_row(1 / scale[leaders], leaders, len(owners))
    picker.resize((basis.n_rows, len(owners)))
    new_owners = np.r_[owners[leaders], rest_owners[rest]]
    return Condensed(_rewritten(layout, basis, controls, lambda matrix: picker @ matrix), new_owners, row_map)


def _one_per_row(entries: Floats, columns: Ints, n_columns: int) -> csr_array:
    return csr_array((entries, columns, np.arange(len(entries) + 1)), shape=(len(entries), n_columns))


def _rewritten(
    layout: Layout, basis: ProductMatrix, controls: ProductMatrix, rewrite: Callable[[csr_array], csr_array]
) -> Layout:
    """The layout with these dense parts, and with `rewrite` each sparse one."""
    columns, instruments = layout.absorbed.columns, layout.instruments
    absorbed = replace(layout.absorbed, columns=replace(columns, matrix=rewrite(columns.matrix)))
    instruments = instruments and replace(instruments, matrix=rewrite(instruments.matrix))
    return replace(
        layout, basis=basis, controls=controls, absorbed=absorbed, instruments=instruments, merged=None
    )

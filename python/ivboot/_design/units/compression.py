"""Rewriting a design in few coordinates per cluster.

Every clustered quantity is unchanged by a rotation of the rows within a cluster, and depends on a cluster
only through the span of its instruments and controls. So a large cluster shrinks to that span's dimension.
Absorbed columns that lie within such a cluster are partialled out of the rest, and then left out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from ivboot._design import tuning
from ivboot._design.columns import SparseColumns
from ivboot._runtime.matrices import on_stack, ranges
from ivboot._typing import Bools, Floats, Ints


def pattern_of(matrix: csr_array) -> csr_array:
    """Ones where `matrix` has entries.

    SciPy sorts a matrix's entries in place whenever it needs them in order. If the two matrices shared their
    column numbers, sorting one would move the values of the other to the wrong columns.
    """
    return csr_array((np.ones(matrix.nnz), matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def incidence(matrix: csr_array, owners: Ints, n_clusters: int = 0) -> csr_array:
    """Clusters by columns: positive where a column has an entry in a cluster. `owners` is each row's."""
    shape = (max(n_clusters, int(owners.max(initial=0)) + 1), len(owners))
    members = csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), shape)
    found = csr_array(members @ pattern_of(matrix))
    found.sort_indices()
    return found


def is_crossing(reach: csr_array) -> Bools:
    """From an `incidence`, which columns have entries in several clusters."""
    return np.bincount(reach.indices, minlength=reach.shape[1]) > 1


@dataclass(frozen=True)
class Compression:
    """The plan for matrices whose rows are sorted by their `owners`."""

    owners: Ints
    counts: Ints
    sizes: Ints
    """The coordinates of each cluster: fewer than its rows if it is rotated."""
    reach: csr_array
    """The `incidence` of the sparse columns that a rotated cluster keeps."""
    nested: Ints
    """The absorbed columns that are left out."""

    @classmethod
    def plan(cls, owners: Ints, n_dense: int, columns: csr_array, n_absorbed: int) -> Compression:
        """`columns` holds all sparse columns, the absorbed ones first."""
        reach, counts = incidence(columns, owners), np.bincount(owners)
        is_nested = ~is_crossing(reach) & (np.arange(reach.shape[1]) < n_absorbed)
        kept = reach.copy()
        kept.data[is_nested[kept.indices]] = 0
        kept.eliminate_zeros()
        widths = np.maximum(n_dense + np.diff(kept.indptr), 1)
        is_rotated = counts > tuning.WORTH_ROTATING * widths
        in_rotated = np.bincount(reach[is_rotated].indices, minlength=reach.shape[1]) > 0
        sizes = np.where(is_rotated, widths, counts).astype(np.int64)
        return cls(owners, counts, sizes, kept, np.flatnonzero(is_nested & in_rotated))

    @property
    def is_rotated(self) -> Bools:
        return self.sizes < self.counts

    @property
    def packed_entries(self) -> float:
        """Of the dense matrix that holds the rotated clusters' columns."""
        return float(self.counts[self.is_rotated].sum()) * float(self.sizes[self.is_rotated].max(initial=0))

    def apply(self, dense: Floats, columns: SparseColumns) -> tuple[csr_array, Floats, csr_array]:
        """The orthonormal map from rows to coordinates, and both matrices in those coordinates."""
        n_rows, rotated = len(self.owners), np.flatnonzero(self.is_rotated)
        if not len(rotated):
            return csr_array(sparse.eye_array(n_rows, format="csr")), dense, columns.matrix
        first_rows, starts = (np.cumsum(lengths) - lengths for lengths in (self.counts, self.sizes))
        rows, kept = (
            np.flatnonzero(self.is_rotated[self.owners]),
            np.flatnonzero(~self.is_rotated[self.owners]),
        )
        new_owners = np.repeat(np.arange(len(self.sizes)), self.sizes)
        is_new = self.is_rotated[new_owners]

        # Row j of the map has one entry, or one for each row of its cluster.
        lengths = np.where(is_new, self.counts[new_owners], 1)
        firsts, pointers = first_rows[new_owners], np.r_[0, np.cumsum(lengths)]
        firsts[~is_new] = kept
        entries, packed = np.ones(pointers[-1]), self._packed(rows, dense, columns)
        coordinates = np.zeros((len(new_owners), packed.shape[1]))
        first_packed = np.searchsorted(rows, first_rows)
        shapes, shape_of = np.unique(
            self.counts[rotated] * (packed.shape[1] + 1) + self.sizes[rotated], return_inverse=True
        )
        for index, shape in enumerate(shapes.tolist()):
            (count, size), clusters = divmod(shape, packed.shape[1] + 1), rotated[shape_of == index]
            stack = packed[first_packed[clusters, None] + np.arange(count), :size]
            basis, triangle = on_stack(np.linalg.qr, stack, columns.threads)
            coordinates[starts[clusters, None] + np.arange(size), :size] = triangle
            places = pointers[starts[clusters], None] + np.arange(size * count)
            entries[places] = basis.transpose(0, 2, 1).reshape(len(clusters), -1)
        transform = csr_array((entries, ranges(firsts, lengths), pointers), shape=(len(new_owners), n_rows))

        new_dense = np.ascontiguousarray(coordinates[:, : dense.shape[1]])
        new_dense[~is_new] = dense[kept]
        new_rows, places = np.nonzero(coordinates[:, dense.shape[1] :])
        values = coordinates[new_rows, dense.shape[1] + places]
        new_columns = self.reach.indices[self.reach.indptr[new_owners[new_rows]] + places]
        same = columns.matrix[kept].tocoo()
        where = np.r_[new_rows, np.flatnonzero(~is_new)[same.row]], np.r_[new_columns, same.col]
        return (
            transform,
            new_dense,
            csr_array((np.r_[values, same.data], where), (len(new_owners), columns.n_columns)),
        )

    def _packed(self, rows: Ints, dense: Floats, columns: SparseColumns) -> Floats:
        """The dense columns on some rows, and beside them each cluster's own sparse columns."""
        n_dense, matrix, reach = dense.shape[1], columns.matrix[rows], self.reach
        packed = np.zeros((len(rows), int(self.sizes[self.is_rotated].max())))
        packed[:, :n_dense] = dense[rows]
        entries: Any = matrix.tocoo()
        wanted = ~np.isin(entries.col, self.nested, kind="table")
        if not wanted.any():
            return packed
        at, width = entries.row[wanted], np.int64(reach.shape[1])
        keys = np.repeat(np.arange(reach.shape[0]), np.diff(reach.indptr)) * width + reach.indices
        owners = self.owners[rows[at]]
        places = np.searchsorted(keys, owners * width + entries.col[wanted]) - reach.indptr[owners]
        packed[at, n_dense + places] = entries.data[wanted]
        nested = SparseColumns(matrix[:, self.nested], columns.threads, columns.is_orthonormal)
        for _ in range(0 if not len(self.nested) else 1 if nested.is_orthonormal else 2):
            packed[:, n_dense:] -= nested.project(np.ascontiguousarray(packed[:, n_dense:]))
        return packed

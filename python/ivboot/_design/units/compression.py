"""Rewriting a design in few coordinates per cluster.

Every clustered quantity is unchanged by a rotation of the rows within a cluster, and depends on a cluster
only through the span of its instruments and controls. So a large cluster shrinks to that span's dimension.
Absorbed columns that lie within such a cluster are partialled out of the rest, and then left out. See
"Shrinking a cluster" in docs/algebra.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgeqp3, dorgqr
from scipy.sparse import csr_array

from ivboot._design import rank, tuning
from ivboot._design.columns import SparseColumns
from ivboot._design.units.base import RowMap
from ivboot._runtime.matrices import chunks, on_stack, runs_of
from ivboot._runtime.threads import map_in_threads
from ivboot._typing import Bools, Floats, Ints

_NULL_AXIS = 1e-11
"""An axis on which a cluster's columns are below this share of the longest one is only rounding."""
_PROBED_CLUSTERS = 5


def incidence(matrix: csr_array, owners: Ints, n_clusters: int = 0) -> csr_array:
    """Clusters by columns: positive where a column has an entry in a cluster. `owners` is each row's."""
    shape = (max(n_clusters, int(owners.max(initial=0)) + 1), len(owners))
    if not matrix.nnz:
        return csr_array((shape[0], matrix.shape[1]))
    members = csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), shape)
    # SciPy sorts entries in place, so the matrix of ones must not share its column numbers with `matrix`.
    ones = csr_array((np.ones(matrix.nnz), matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    found = csr_array(members @ ones)
    found.sort_indices()
    return found


def is_crossing(reach: csr_array) -> Bools:
    """From an `incidence`, which columns have entries in several clusters."""
    return np.bincount(reach.indices, minlength=reach.shape[1]) > 1


def probed_clusters(owners: Ints) -> Ints:
    """The clusters of a few rows that are spread over the data."""
    return np.unique(owners[np.linspace(0, len(owners) - 1, _PROBED_CLUSTERS).astype(np.int64)])


def rank_share(owners: Ints, dense: list[Floats]) -> float:
    """The rank of the dense columns in a typical cluster, as a share of what their shape there allows.

    It is well below one where many instruments are constant or zero within a cluster. Otherwise it counts as
    one.
    """
    if (width := sum(part.shape[1] for part in dense)) <= tuning.FEW_DENSE_COLUMNS:
        return 1.0
    members = [np.flatnonzero(owners == cluster) for cluster in probed_clusters(owners)]
    matrices = [
        np.hstack([part[rows[:: 1 + len(rows) // (4 * width)]] for part in dense]) for rows in members
    ]
    share = sum(len(_pivoted(matrix)[1]) for matrix in matrices) / sum(min(one.shape) for one in matrices)
    return share if share * tuning.WORTH_ROTATING < 1 else 1.0


class Compressed(NamedTuple):
    """Matrices in the clusters' coordinates, which are sorted by cluster."""

    sizes: Ints
    """The number of coordinates of each cluster."""
    row_map: RowMap
    """From the rows to the coordinates, in two steps, of which the second only sorts."""
    dense: list[Floats]
    matrix: csr_array


class _Piece(NamedTuple):
    """Some coordinates: their clusters, their axes as combinations of the rows, and the columns in them."""

    owners: Ints
    axes: csr_array
    dense: Floats
    matrix: csr_array


@dataclass(frozen=True)
class Compression:
    """The plan of shrinking the clusters of some dense matrices and, beside them, a sparse one."""

    owners: Ints
    dense: list[Floats]
    matrix: csr_array
    counts: Ints
    """The rows of each cluster."""
    sizes: Ints
    """The coordinates that each cluster should get. Where they are fewer than its rows, it is rotated."""
    finds_rank: bool
    """Whether the rotation looks for each cluster's rank, so that `sizes` are only estimates."""
    reach: csr_array
    """The `incidence` of the sparse columns that a rotated cluster keeps."""
    nested: Ints
    """The absorbed columns that are left out."""

    @classmethod
    def plan(cls, owners: Ints, dense: list[Floats], matrix: csr_array, n_absorbed: int) -> Compression:
        """The first `n_absorbed` columns of `matrix` are absorbed ones."""
        reach, counts, share = incidence(matrix, owners), np.bincount(owners), rank_share(owners, dense)
        is_nested = ~is_crossing(reach) & (np.arange(reach.shape[1]) < n_absorbed)
        kept = reach.copy()
        kept.data[is_nested[kept.indices]] = 0
        kept.eliminate_zeros()
        n_dense = np.ceil(share * np.minimum(counts, sum(part.shape[1] for part in dense)))
        widths = np.maximum(n_dense + np.diff(kept.indptr), 1)
        is_rotated = counts > tuning.WORTH_ROTATING * widths
        in_rotated = np.bincount(reach[is_rotated].indices, minlength=reach.shape[1]) > 0
        sizes = np.where(is_rotated, widths, counts).astype(np.int64)
        return cls(
            owners, dense, matrix, counts, sizes, share < 1, kept, np.flatnonzero(is_nested & in_rotated)
        )

    @property
    def n_bytes(self) -> float:
        """Roughly the memory that the rotation takes."""
        is_rotated = self.sizes < self.counts
        return 48.0 * float(self.counts[is_rotated].sum()) * float(self.sizes[is_rotated].max(initial=0))

    def apply(self, threads: int, is_orthonormal: bool = False) -> Compressed:
        """Shrink the clusters. `is_orthonormal` says whether the absorbed columns are."""
        n_rows, is_rotated = len(self.owners), self.sizes < self.counts
        kept = np.flatnonzero(~is_rotated[self.owners])
        identity = _by_rows(np.ones((len(kept), 1)), kept, n_rows)
        own = np.hstack([part[kept] for part in self.dense])
        pieces = [_Piece(self.owners[kept], identity, own, self.matrix[kept])]
        if is_rotated.any():
            pieces += self._rotated(np.flatnonzero(is_rotated), threads, is_orthonormal)
        owners, axes, dense, matrices = zip(*pieces, strict=True)
        all_owners = np.concatenate(owners)
        order, ends = np.argsort(all_owners, kind="stable"), np.cumsum([part.shape[1] for part in self.dense])
        sorter = csr_array((np.ones(len(order)), order, np.arange(len(order) + 1)))
        places, sorted_dense = (
            np.argsort(order),
            [np.empty((len(order), part.shape[1])) for part in self.dense],
        )
        for piece, rows in zip(dense, runs_of(np.array(list(map(len, owners)))), strict=True):
            for out, part in zip(sorted_dense, np.hsplit(piece, ends[:-1]), strict=True):
                out[places[rows]] = part
        return Compressed(
            np.bincount(all_owners),
            RowMap(csr_array(sparse.vstack(axes, format="csr")), sorter),
            sorted_dense,
            csr_array(sparse.vstack(matrices, format="csr"))[order],
        )

    def _rotated(self, clusters: Ints, threads: int, is_orthonormal: bool) -> list[_Piece]:
        """A QR decomposition of each of `clusters`. Those of one shape share a call of LAPACK."""
        rows = np.argsort(self.owners.astype(np.min_scalar_type(len(self.counts))), kind="stable")
        rows = rows[np.isin(self.owners, clusters, kind="table")[rows]]
        firsts = np.cumsum(self.counts[clusters]) - self.counts[clusters]
        packed, n_dense = (
            self._packed(rows, threads, is_orthonormal),
            sum(part.shape[1] for part in self.dense),
        )
        n_sparse, pieces = np.diff(self.reach.indptr), []
        shapes, shape_of = np.unique(
            self.counts[clusters] * (packed.shape[1] + 1) + n_sparse[clusters], return_inverse=True
        )
        for index, shape in enumerate(shapes.tolist()):
            (count, width), alike = divmod(shape, packed.shape[1] + 1), np.flatnonzero(shape_of == index)
            pieces += [(alike[part], count, width) for part in chunks(len(alike), count * (n_dense + width))]

        def rotate(piece: tuple[Ints, int, int]) -> _Piece:
            members, count, width = piece
            places = firsts[members, None] + np.arange(count)
            # The sparse columns come first, so that each level of one fixed effect keeps one axis.
            parts = [packed[places, :width], *(part[rows[places]] for part in self.dense)]
            # A cluster that no column reaches still keeps one coordinate.
            stack = np.concatenate([*parts, np.zeros((*places.shape, int(n_dense + width == 0)))], axis=2)
            which, axes, columns = _axes_of(stack, self.finds_rank, threads if len(pieces) == 1 else 1)
            owners, values = clusters[members[which]], columns[:, :width]
            values = values * (np.abs(values) > rank.ROUNDING * np.abs(parts[0]).max(axis=1)[which])
            numbers = self.reach.indices[self.reach.indptr[owners, None] + np.arange(width)]
            matrix = _by_rows(values, numbers, self.matrix.shape[1])
            matrix.eliminate_zeros()
            return _Piece(
                owners,
                _by_rows(axes, rows[places][which], len(self.owners)),
                columns[:, width : width + n_dense],
                matrix,
            )

        return list(map_in_threads(rotate, pieces, threads))

    def _packed(self, rows: Ints, threads: int, is_orthonormal: bool) -> Floats:
        """For some rows, the sparse columns that their cluster keeps, after partialling the nested ones."""
        reach = self.reach
        packed = np.zeros((len(rows), np.diff(reach.indptr)[self.sizes < self.counts].max()))
        if not packed.size:
            return packed
        matrix = self.matrix[rows]
        entries: Any = matrix.tocoo()
        wanted = ~np.isin(entries.col, self.nested, kind="table")
        at, width = entries.row[wanted], np.int64(reach.shape[1])
        keys = np.repeat(np.arange(reach.shape[0]), np.diff(reach.indptr)) * width + reach.indices
        owners = self.owners[rows[at]]
        places = np.searchsorted(keys, owners * width + entries.col[wanted]) - reach.indptr[owners]
        packed[at, places] = entries.data[wanted]
        nested = SparseColumns(matrix[:, self.nested], threads, is_orthonormal)
        for _ in range(0 if not len(self.nested) else 1 if is_orthonormal else 2):
            packed -= nested.project(packed)
        return packed


def _axes_of(stack: Floats, finds_rank: bool, threads: int) -> tuple[Ints, Floats, Floats]:
    """Orthonormal axes of each matrix's span: which matrix each is of, the axes, and the columns on them."""
    if finds_rank:
        axes, columns = zip(*map(_pivoted, stack), strict=True)
        return np.repeat(np.arange(len(stack)), list(map(len, axes))), np.vstack(axes), np.vstack(columns)
    bases, triangles = on_stack(np.linalg.qr, stack, threads)
    which = np.repeat(np.arange(len(stack)), bases.shape[2])
    return which, bases.transpose(0, 2, 1).reshape(len(which), -1), triangles.reshape(len(which), -1)


def _pivoted(matrix: Floats) -> tuple[Floats, Floats]:
    """Q' and Q' times `matrix`, where Q has as many columns as the matrix has rank, and at least one."""
    factored, _, scales, _, _ = dgeqp3(matrix)
    lengths = np.abs(np.diag(factored))
    count = max(1, int((lengths > _NULL_AXIS * lengths[0]).sum()))
    axes = dorgqr(factored[:, :count], scales[:count])[0].T
    return axes, axes @ matrix


def _by_rows(values: Floats, columns: Ints, n_columns: int) -> csr_array:
    """The sparse matrix whose row i has `values[i]` in `columns[i]`."""
    count, width = values.shape
    kind = np.int32 if max(values.size, n_columns) < 2**31 else np.int64
    parts = values.ravel(), columns.astype(kind).ravel(), width * np.arange(count + 1, dtype=kind)
    return csr_array(parts, shape=(count, n_columns))

"""The columns X that cross the clusters, less their fit on the nested levels N, and the blocks of X A X'."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from ivboot._design import rank, tuning
from ivboot._design.columns import SparseColumns
from ivboot._design.units.implicit.grams import DiagonalGrams, LocalGrams, Middle
from ivboot._runtime.threads import blas_threads_for, map_in_threads
from ivboot._typing import Floats, Ints

S = TypeVar("S")
T = TypeVar("T")
_SAME = 1e-12
"""An eigenvalue of the Gram matrix so close to one is one, as nearly all are in a balanced panel."""


class ClusterColumns:
    """The vectors that it takes and gives have an entry for each row, and are orthogonal to N."""

    def __init__(
        self, matrix: csr_array, nested: SparseColumns, owners: Ints, n_levels: int, n_dense: int, n_null: int
    ) -> None:
        """`matrix` has `n_levels` absorbed columns, `n_dense` of Q, and then any instruments.

        Given N, `n_null` combinations of the absorbed columns vanish. `owners` is each row's cluster.
        """
        self.matrix, self.nested, self.owners = matrix, nested, owners
        self._n_levels, self._n_dense, self._n_null = n_levels, n_dense, n_null
        self.shape = int(owners.max()) + 1, matrix.shape[1]
        places = matrix.indices + np.repeat(owners * matrix.shape[1], np.diff(matrix.indptr))
        parts = matrix.data.copy(), places, matrix.indptr.copy()
        self._apart = csr_array(parts, (len(owners), self.shape[0] * self.shape[1]))
        self.on_nested: Floats = (nested.matrix.T @ matrix).toarray(order="C")
        self.nested_fit = nested.solve(self.on_nested)
        self.nested_owners = np.zeros(nested.n_columns, dtype=np.int64)
        self.nested_owners[nested.matrix.indices] = np.repeat(owners, np.diff(nested.matrix.indptr))

    @cached_property
    def _is_one_effect(self) -> bool:
        """Whether X is one effect's dummies and Q, and N is orthonormal."""
        is_plain = self.nested.is_orthonormal and self.shape[1] == self._n_levels + self._n_dense
        return is_plain and np.diff(self.matrix[:, : self._n_levels].indptr).max() <= 1

    @cached_property
    def _beyond_identity(self) -> tuple[Floats, Floats]:
        """Rows A and factors f, such that I + A' diag(f) A inverts the controls' Gram matrix on its range."""
        if self._is_one_effect and len(sums := self.on_nested) < self._n_levels:  # by Woodbury's formula
            shares, vectors = (part[..., self._n_null :] for part in rank.eigh(sums @ sums.T))
            shares, vectors = shares[shares > _SAME], vectors[:, shares > _SAME]
            return (vectors / np.sqrt(shares)).T @ sums, shares / (1 - shares)
        width = self._n_levels + self._n_dense
        values, vectors = (
            part[..., : width - self._n_null] for part in rank.eigh(self.gram()[:width, :width])
        )
        return vectors.T[kept := np.abs(values - 1) > _SAME], 1 / values[kept] - 1

    @cached_property
    def kind(self) -> Any:
        """Of the numbers in middles of low rank. Where those are small corrections, 32 bits will do."""
        is_small = (
            self.shares.max() <= tuning.MOST_SINGLE_SHARE and self._beyond_identity[1].max(initial=0) < 1
        )
        return np.float32 if is_small else np.float64

    @cached_property
    def inverse(self) -> Middle:
        """The middle of h."""
        (axes, factors), n_others = self._beyond_identity, self.shape[1] - self._n_levels - self._n_dense
        found = Middle.of(axes * factors[:, None], axes, np.float64 if n_others else self.kind, True)
        return Middle(block_diag(found.rows(), np.zeros((n_others, n_others)))) if n_others else found

    @cached_property
    def local(self) -> LocalGrams:
        return LocalGrams(
            self._apart, self.shape, self.on_nested, self.nested_fit, self.nested_owners, self.map
        )

    @cached_property
    def grams(self) -> DiagonalGrams | LocalGrams:
        """The quicker form of each cluster's X_g'X_g."""
        width = np.bincount(self.nested_owners, minlength=1).max() + 2 * self._n_dense
        if not self._is_one_effect or tuning.SIZE_PER_VECTOR * width > 2 * self._n_levels:
            return self.local
        dense = [
            self.sums(self.matrix @ unit) for unit in np.eye(self._n_dense, self.shape[1], self._n_levels)
        ]
        return DiagonalGrams(self.shares, self.on_nested, self.nested_owners, dense)

    def map(self, work: Callable[[S], T], pieces: Sequence[S]) -> list[T]:
        with blas_threads_for(0):  # its threads would compete with these
            return list(map_in_threads(work, pieces, self.nested.threads))

    @cached_property
    def shares(self) -> Floats:
        """Each cluster's sum of squares in each column, before N is swept out."""
        squares = np.bincount(self._apart.indices, self._apart.data**2, self._apart.shape[1])
        return squares.astype(np.float64, copy=False).reshape(self.shape)

    def gram(self) -> Floats:
        return (self.matrix.T @ self.matrix).toarray() - self.on_nested.T @ self.nested_fit

    def swept(self, values: Floats) -> Floats:
        """Any vector, less its fit on N."""
        fitted = self.nested.project(values[:, None])[:, 0]
        return np.subtract(values, fitted, out=fitted)

    def sums(self, vector: Floats) -> Floats:
        """X_g' times the vector, with a row for each cluster g."""
        return (self._apart.T @ vector).reshape(self.shape)

    def spread(self, coefficients: Floats) -> Floats:
        """The adjoint of `sums`."""
        return self.swept(self._apart @ coefficients.ravel())

    def blocks(self, middle: Middle, vector: Floats) -> Floats:
        return self.spread(middle(self.sums(vector)))

    def leverage(self, vector: Floats) -> Floats:
        return self.blocks(self.inverse, vector)

    def whole(self, middle: Middle, vector: Floats) -> Floats:
        """All of X A X' times the vector, and not only its blocks."""
        return self.swept(self.matrix @ middle(self.matrix.T @ vector))

"""Sparse columns with the projection on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from ivboot import _core
from ivboot._design.native import native_csr
from ivboot._typing import Bools, Floats, Ints

_NULL_PIVOT = 1e-9
"""The core skips a column that keeps less than this share of its squared length."""
_CLEAR = 30.0
"""A pivot within this factor of `_NULL_PIVOT` may be on the wrong side of it."""
_COPIES_OF_FACTOR, _COPIES_OF_FRONT = 10, 12


class UnsuitableError(Exception):
    """A sparse factorisation cannot tell the rank of this design, or would be slower than another path."""


class FactorCost(NamedTuple):
    n_bytes: float
    """The memory of a sparse factor and of the passes over it."""
    pass_operations: float
    row_operations: float
    """Of a forward substitution for each row on its own, as crossing clusters need."""


@dataclass(frozen=True, eq=False)
class SparseColumns:
    """Sparse columns X, rows by columns, each of length at most one.

    Unless they are orthonormal, the projection X (X'X + ridge E)^-1 X' comes from a sparse Cholesky factor.
    See "Sparse factorisation" in docs/algebra.md.
    """

    matrix: csr_array
    threads: int
    is_orthonormal: bool
    cluster_sizes: Ints | None = None
    """The rows of each cluster, which are consecutive. None if each row is its own unit."""
    ridge_weights: Floats | None = None
    """The diagonal of E, which is zero for a control. None if all columns are controls."""
    n_dense: int = 0
    """So many of the last columns are dense, and are eliminated last."""

    @cached_property
    def core(self) -> _core.SparseColumns:
        matrix = native_csr(self.matrix)
        weights = np.zeros(self.n_columns) if self.ridge_weights is None else self.ridge_weights
        return _core.SparseColumns(
            matrix, self.cluster_sizes, None if self.is_orthonormal else weights, self.n_dense, self.threads
        )

    @cached_property
    def _transposed(self) -> csc_array:
        return self.matrix.T

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("core", "_transposed")}

    @property
    def n_columns(self) -> int:
        return self.matrix.shape[1]

    def cost(self) -> FactorCost:
        entries, largest_front, one_pass, all_rows = self.core.size()
        n_bytes = 8.0 * (_COPIES_OF_FACTOR * entries + _COPIES_OF_FRONT * largest_front**2)
        return FactorCost(n_bytes, one_pass, all_rows)

    @cached_property
    def _pivots(self) -> Floats:
        return np.ones(self.n_columns) if self.is_orthonormal else self.core.pivots()

    @property
    def independent(self) -> Bools:
        """A largest set of independent columns."""
        return self._pivots > _NULL_PIVOT

    @property
    def rank(self) -> int:
        return int(self.independent.sum())

    def require_clear_rank(self) -> None:
        sizes = np.abs(self._pivots)
        if ((sizes > _NULL_PIVOT / _CLEAR) & (sizes < _NULL_PIVOT * _CLEAR)).any():
            raise UnsuitableError

    def solve(self, sums: Floats, ridge: float = 0.0) -> Floats:
        return sums if self.is_orthonormal else self.core.solve(sums, ridge)

    def project(self, values: Floats, ridge: float = 0.0) -> Floats:
        return self.matrix @ self.solve(self._transposed @ values, ridge)

    def leverage(self, ridge: float = 0.0) -> Floats:
        if self.is_orthonormal:
            return self.matrix.power(2) @ np.ones(self.n_columns)
        return self.core.leverage(ridge)

    def dense_root(self, ridge: float) -> Floats:
        """C such that X C C' X' is what the dense columns add to the projection on the others."""
        first = self.n_columns - self.n_dense
        solved = self.solve(np.eye(self.n_columns, self.n_dense, -first), ridge)
        values, vectors = np.linalg.eigh(solved[first:])
        return solved @ (vectors * np.where(values > _NULL_PIVOT, values, np.inf) ** -0.5)

    def explained_squares(self, sums: csr_array) -> Floats:
        """The squared lengths of some columns' projections, from their products with X, one row each."""
        if self.is_orthonormal:
            return sums.power(2) @ np.ones(self.n_columns)
        return self.core.quadratic_forms(native_csr(sums))

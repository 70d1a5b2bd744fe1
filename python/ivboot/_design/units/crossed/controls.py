"""The projection on the controls as Q Q' + R C R', with Q the leading fixed effect and R sparse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf
from scipy.sparse import csr_array

from ivboot._design.fixed_effects import side_by_side
from ivboot._design.native import NativeMaker, native_csr
from ivboot._design.rank import NO_RESIDUAL
from ivboot._runtime.matrices import runs_of
from ivboot._runtime.threads import map_in_threads
from ivboot._typing import Bools, Floats, Ints

_CANCELLED = 1e-13


def partialled_effects(leading: csr_array, others: csr_array, rank: int) -> tuple[csr_array, Floats]:
    """`rank` independent columns of what `leading` leaves of `others`, and the root of their Gram matrix."""
    fitted = leading @ (leading.T @ others)
    left = others - fitted
    left = csr_array(left.multiply(abs(left) > _CANCELLED * abs(fitted)))
    gram = (left.T @ left).toarray()
    chosen = np.sort(dpstrf(gram)[1][:rank] - 1) if rank else np.empty(0, dtype=np.int64)
    chosen = chosen[_sparse_order(gram[np.ix_(chosen, chosen)])]
    return left[:, chosen], np.linalg.cholesky(gram[np.ix_(chosen, chosen)])


def _sparse_order(gram: Floats) -> Ints:
    """A minimum-degree order, which leaves the Cholesky factor few entries."""
    from scipy.sparse.linalg import splu

    if not len(gram):
        return np.empty(0, dtype=np.int64)
    pattern = sparse.csc_matrix((gram != 0) + len(gram) * np.eye(len(gram)))
    return np.argsort(splu(pattern, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c)


@dataclass(frozen=True)
class Controls:
    """The rows are in runs of `sizes`. Within a run the levels ascend, each with at most one entry of Q."""

    sizes: Ints
    levels: Ints
    leading: Floats
    """Each row's entry of Q."""
    others: csr_array
    """R."""
    inverse: Floats
    """C."""
    root: csr_array
    """The lower Cholesky factor of R'R."""

    @cached_property
    def runs(self) -> list[slice]:
        return runs_of(self.sizes)

    @cached_property
    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def leading_columns(self) -> csr_array:
        """Q."""
        leading = csr_array((self.leading, self.levels, np.arange(len(self.levels) + 1)), copy=True)
        leading.eliminate_zeros()
        return leading

    @cached_property
    def columns(self) -> csr_array:
        """[Q, R]."""
        return side_by_side([self.leading_columns, self.others])

    def split(self, values: Floats) -> csr_array:
        """Each cluster's rows of `values` in columns of their own."""
        width = values.shape[1]
        places = self.owners[:, None] * width + np.arange(width)
        return csr_array((values.ravel(), places.ravel(), np.arange(0, values.size + 1, width)))

    def grams(self, values: Floats) -> Floats:
        """The Gram matrix of `values` within each cluster."""
        return (self.split(values).T @ values).reshape(len(self.sizes), values.shape[1], -1)

    def solve(self, sums: Floats) -> Floats:
        """The coefficients on `columns` of a projection, from the products with them."""
        n_levels = len(sums) - len(self.inverse)
        return np.concatenate([sums[:n_levels], self.inverse @ sums[n_levels:]])

    def residual(self, values: Floats) -> Floats:
        return values - self.columns @ self.solve(self.columns.T @ values)

    def leverages(self, is_one_row: Bools, threads: int) -> tuple[Floats, float]:
        """The diagonal of the projection, and the sum of its blocks' squared eigenvalues that count in H."""
        gram = (self.others.T @ self.others).toarray()

        def of_cluster(cluster: int) -> tuple[Floats, float]:
            others, own = self.others[self.runs[cluster]], self.leading[self.runs[cluster]] ** 2
            solved = others @ self.inverse
            if 2 * len(own) <= len(gram):
                block = np.diag(own) + others @ solved.T
                values = np.linalg.eigvalsh(block)
                counts = is_one_row[cluster] | (1 - values > NO_RESIDUAL)
                return block.diagonal().copy(), np.square(values).sum(where=counts)
            added, square = others.multiply(solved).sum(axis=1), others.T @ solved
            within = 0 if is_one_row[cluster] else _directions_within(gram, others, own)
            return own + added, own @ own + 2 * own @ added + np.einsum("ij,ji", square, square) - within

        diagonals, totals = zip(*map_in_threads(of_cluster, range(len(self.sizes)), threads), strict=True)
        return np.concatenate(diagonals), float(sum(totals))

    def native(self) -> NativeMaker:
        others, root = native_csr(self.others), native_csr(self.root)
        return NativeMaker(self.sizes, self.levels, self.leading, others, root)


def _directions_within(gram: Floats, others: csr_array, own: Floats) -> int:
    """The rank that the controls lose without one cluster, whose rows of R and squares of Q are given."""
    is_nested = 1 - own <= NO_RESIDUAL
    if not len(gram):
        return int(is_nested.sum())
    weights = np.where(is_nested, 0.0, 1 / np.maximum(1 - own, NO_RESIDUAL))
    lengths = np.sqrt(np.diag(gram))
    left = (gram - (others.T @ (sparse.diags_array(weights) @ others)).toarray()) / np.outer(lengths, lengths)
    rank = dpstrf(left, tol=NO_RESIDUAL)[2] if np.diag(left).max() > NO_RESIDUAL else 0
    return int(is_nested.sum()) + len(gram) - rank

"""The projection on the controls as F F' + R (R'R)^-1 R', where F is the leading effect and R is sparse.

See "Crossing clusters" in docs/algebra.md.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy
from scipy import sparse
from scipy.linalg.lapack import dpstrf
from scipy.sparse import csr_array

from ivboot._design import tuning
from ivboot._design.fixed_effects import side_by_side
from ivboot._design.native import NativeMaker, native_csr
from ivboot._design.rank import NO_RESIDUAL
from ivboot._design.units.crossed.stacks import Stack, on_stacks
from ivboot._design.units.spectrum import reciprocal
from ivboot._runtime.matrices import split
from ivboot._typing import Bools, Floats, Ints

_CANCELLED = 1e-13
_LEAST_LEFT = 0.1
"""The share of its squared length that a column must keep to be partialled within a 32-bit draw."""


def partialled_effects(
    leading: csr_array, others: csr_array, rank: int
) -> tuple[csr_array, csr_array, Floats]:
    """Partial the leading effect out of the `others`, and keep `rank` independent columns.

    Returns them as `CrossedControls.others`, `sparsest` and `root`.
    """
    links = csr_array(leading.T @ others)
    fitted = leading @ links
    left = others - fitted
    left = csr_array(left.multiply(abs(left) > _CANCELLED * abs(fitted)))
    gram = (left.T @ left).toarray()
    chosen = np.sort(dpstrf(gram)[1][:rank] - 1) if rank else np.empty(0, dtype=np.int64)
    chosen = chosen[_sparse_order(gram[np.ix_(chosen, chosen)])]
    before, after, linked = (np.bincount(part.indices, minlength=len(gram)) for part in (others, left, links))
    is_sparser = tuning.WORTH_LEAVING_RAW * (before + linked) < after
    stays_raw = is_sparser & (np.diag(gram) > _LEAST_LEFT * others.power(2).sum(axis=0))
    sparsest = side_by_side([left, others])[:, chosen + len(gram) * stays_raw[chosen]]
    return left[:, chosen], sparsest, np.linalg.cholesky(gram[np.ix_(chosen, chosen)])


def _sparse_order(gram: Floats) -> Ints:
    """A minimum-degree order, which leaves the Cholesky factor few entries."""
    if not len(gram):
        return np.empty(0, dtype=np.int64)
    pattern = sparse.csc_matrix((gram != 0) + len(gram) * np.eye(len(gram)))
    return np.argsort(
        scipy.sparse.linalg.splu(pattern, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c
    )


@dataclass(frozen=True)
class CrossedControls:
    """The rows are sorted by cluster, and then by level. Within a cluster the rows of F are orthogonal."""

    sizes: Ints
    """The rows of each cluster."""
    levels: Ints
    """Each row's level of the leading effect."""
    leading: Floats
    """Each row's entries of F: one for its level's constant and one for each slope."""
    others: csr_array
    """R: the other controls, rows by columns, with the leading effect partialled out."""
    sparsest: csr_array
    """R, but with a column's fit on F left in where that saves many entries."""
    root: csr_array
    """The lower Cholesky factor of R'R."""
    inverse_root: Floats
    """The inverse of the transpose of `root`, so that R times it is an orthonormal basis Q."""

    @cached_property
    def inverse(self) -> Floats:
        """The inverse of R'R."""
        return self.inverse_root @ self.inverse_root.T

    @cached_property
    def leading_leverages(self) -> Floats:
        return np.square(self.leading).sum(axis=1)

    @cached_property
    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def leading_columns(self) -> csr_array:
        """F, rows by the columns of the leading effect."""
        leading = split(self.leading.copy(), self.levels)
        leading.eliminate_zeros()
        return leading

    @cached_property
    def columns(self) -> csr_array:
        """F and R side by side."""
        return side_by_side([self.leading_columns, self.others])

    def links(self) -> csr_array:
        """The coefficients on F that `sparsest` has beyond R."""
        links = csr_array(self.leading_columns.T @ self.sparsest)
        return csr_array(links.multiply(abs(links) > _CANCELLED))

    def split(self, values: Floats) -> csr_array:
        """Each cluster's rows of `values` in columns of their own."""
        return split(values, self.owners)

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
        """The diagonal of the projection, and the sum of squares in `Units.control_factor`."""
        gram, inverse = (self.others.T @ self.others).toarray(), self.inverse
        work = partial(self._stack_leverages, gram, inverse, is_one_row)
        diagonal, total, width = np.empty(len(self.levels)), 0.0, len(gram) + 1
        for stack, found in on_stacks(work, self.sizes, lambda height: 4 * height * width, threads):
            diagonal[stack.rows], total = found[0][stack.is_row], total + found[1]
        return diagonal, total

    def _stack_leverages(
        self, gram: Floats, inverse: Floats, is_one_row: Bools, stack: Stack
    ) -> tuple[Floats, float]:
        """The diagonal of some clusters' blocks of P_W, and the sum of those blocks' squared eigenvalues.

        An eigenvalue of one belongs to a control that lies within the cluster, and is left out of the sum.
        """
        own, others = stack.take(self.leading_leverages), stack.padded(self.others)
        (count, height), width = own.shape, len(gram)
        solved, apart = others @ inverse, stack.block_diagonal(others)
        added = np.reshape(others.multiply(solved).sum(axis=1), own.shape)
        if tuning.CONTROLS_PER_BLOCK_ROW * height <= width:
            turned = solved.reshape(count, height, width).transpose(0, 2, 1).reshape(-1, height)
            blocks = (apart @ turned).reshape(count, height, height)
            squares = np.einsum("gij,gij->", blocks, blocks)
            within = _nullities(np.eye(height) * (1 - own[:, None]) - blocks)
        else:
            blocks = (apart.T @ solved).reshape(count, width, width)
            squares, is_nested = np.einsum("gij,gji->", blocks, blocks), 1 - own <= NO_RESIDUAL
            weighted = sparse.diags_array(reciprocal(1 - own).ravel()) @ others
            left, lengths = gram - (apart.T @ weighted).toarray().reshape(blocks.shape), np.diag(gram) ** 0.5
            within = is_nested.sum(axis=1) + _nullities(left / np.outer(lengths, lengths))
        total = squares + np.vdot(own, own + 2 * added) - within[~is_one_row[stack.members]].sum()
        return own + added, float(total)

    def native(self) -> NativeMaker:
        others, root = native_csr(self.others), native_csr(self.root)
        return NativeMaker(self.sizes, self.levels, self.leading.ravel(), others, root)


def _nullities(stack: Floats) -> Floats:
    """How many eigenvalues of each matrix are below `NO_RESIDUAL`, without computing them.

    Adding 0.1 and then 10 times that bound to the diagonal multiplies each such eigenvalue by 100, and hardly
    changes the others. So the ratio of the two determinants is 100 to the power of their number.
    """
    identity = np.eye(stack.shape[1])
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(stack - NO_RESIDUAL * identity)
        return np.zeros(len(stack))
    low, high = (np.linalg.slogdet(stack + shift * NO_RESIDUAL * identity)[1] for shift in (0.1, 10))
    return np.rint((high - low) / np.log(100))

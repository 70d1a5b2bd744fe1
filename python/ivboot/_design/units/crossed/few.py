"""Few, large crossing clusters with few instruments. Of their blocks only the debiasing is stored.

Let Y_h be M times the instruments' basis U with all rows outside cluster h set to zero, and Omega the
eigenvalues of P. Then M (P - D) M is the sum of Y_g Omega Y_h' over all pairs of different clusters. See
"Crossing clusters" in docs/algebra.md.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from ivboot._design import tuning
from ivboot._design.lanczos import Operator
from ivboot._design.native import Draws
from ivboot._design.units.base import BlockMap, Debiasing, ScaledRidge, Wanted
from ivboot._design.units.crossed.controls import CrossedControls
from ivboot._design.units.crossed.stacks import Stack, on_stacks
from ivboot._design.units.crossed.units import CrossedUnits, StackMap, sums_from_forms, through
from ivboot._design.units.forms import form_draws
from ivboot._runtime.matrices import CHUNK_ENTRIES, group_sums
from ivboot._runtime.progress import Report
from ivboot._runtime.threads import interruptible
from ivboot._typing import Floats


class FewCrossedUnits(CrossedUnits):
    name = "few crossing clusters"

    @cached_property
    def _xi(self) -> LowRankXi:
        return LowRankXi(self.controls, self._basis, self.layout.threads)

    def xi_sums(self, penalty: ScaledRidge, wanted: Wanted) -> list[float]:
        return sums_from_forms(self._xi.grams, self._xi.row_forms, penalty.shrinkage(self.layout.eigenvalues))

    def debiasing(self, penalty: ScaledRidge) -> Debiasing:
        weights = penalty.shrinkage(self.layout.eigenvalues)
        projection = partial(self._project, weights)
        return Debiasing(
            projection=projection,
            traces=np.einsum("gkk,k->g", self._xi.grams, weights),
            removed=self._removed(penalty, self._basis * np.sqrt(weights), projection),
            draw_grams=partial(self._xi.draw_grams, weights),
        )

    def _project(self, weights: Floats, values: Floats) -> Floats:
        """D times `values`, where P has the eigenvalues `weights`."""
        apart = self.controls.split(self._basis * np.sqrt(weights))
        return apart @ (apart.T @ values)

    def _unpenalised(self) -> tuple[BlockMap, StackMap]:
        def blocks(stack: Stack) -> Operator:
            basis = stack.take(self._basis)
            return lambda vectors: (vectors[:, None] @ basis @ basis.transpose(0, 2, 1))[:, 0]

        return partial(self._project, np.ones(self._basis.shape[1])), blocks

    def _covariance_blocks(self, variances: Floats) -> StackMap:
        columns, solve = self.controls.columns, self.controls.solve
        middle = columns.T @ (sparse.diags_array(np.repeat(variances, self.sizes)) @ columns)

        def blocks(stack: Stack) -> Operator:
            def inner(sums: Floats) -> Floats:
                fitted = solve(sums)
                return solve(middle @ fitted) / variances[stack.members] - 2 * fitted

            return through(stack, stack.padded(columns), np.ones(stack.is_row.shape), inner)

        return blocks


class LowRankXi:
    """Each sum of squares is a quadratic form in Omega, with one rank-by-rank matrix for each cluster."""

    def __init__(self, controls: CrossedControls, basis: Floats, threads: int) -> None:
        self.controls, self._basis, self._threads = controls, basis, threads
        self.grams = controls.grams(basis)
        """U'U within each cluster."""
        n_clusters, rank, _ = self.grams.shape
        sums = self._products(basis)
        dense_sums = sums.toarray()
        self._coefficients = controls.solve(dense_sums)
        left = dense_sums if tuning.SPARSE_PRODUCT_COST * sums.nnz > dense_sums.size else sums
        whole = -_product(left.T, self._coefficients).reshape(n_clusters, rank, n_clusters, rank)
        del left, dense_sums
        each = np.arange(n_clusters)
        whole[each, :, each] += self.grams
        # Each direction's columns lie together here, which makes the long axis the last.
        whole = np.ascontiguousarray(whole.transpose(1, 0, 3, 2))
        coefficients = self._coefficients[:, np.arange(n_clusters * rank).reshape(-1, rank).T.ravel()].copy()

        columns = controls.columns

        def forms(stack: Stack) -> Floats:
            own = stack.take(basis)
            rows = -(stack.padded(columns) @ coefficients).reshape(*own.shape, n_clusters)
            rows[np.arange(len(own)), :, :, stack.members] += own
            return _row_forms(whole, rows.reshape(*own.shape[:2], -1), own, self.grams)

        width, self.row_forms = n_clusters * rank, np.empty_like(self.grams)
        shared = threads if whole.size <= CHUNK_ENTRIES else min(threads, 2)  # each holds a copy
        for stack, found in on_stacks(forms, controls.sizes, lambda height: (height + width) * width, shared):
            self.row_forms[stack.members] = found

    def _products(self, values: Floats) -> csr_array:
        """The controls' columns times each cluster's part of `values`, side by side."""
        return csr_array(self.controls.columns.T @ self.controls.split(values))

    def draw_grams(self, weights: Floats, draws: Draws, report: Report) -> Floats:
        """Each draw is a quadratic form in the clusters' multipliers."""
        scores = [self._scores(column) for column in draws.values.T]
        n_clusters = len(self.grams)
        others = [(_of_others(part, 1) * weights).reshape(n_clusters, -1) for part in scores]
        forms = np.array([scores[a].reshape(n_clusters, -1) @ others[b].T for a, b in draws.pairs])
        return form_draws(forms, draws, self._threads, report)

    def _scores(self, vector: Floats) -> Floats:
        """At [g, h], Y_h' times cluster g's part of `vector`."""
        n_clusters, rank, _ = self.grams.shape
        scores = -(self._products(vector[:, None]).T @ self._coefficients).reshape(n_clusters, -1, rank)
        each = np.arange(n_clusters)
        scores[each, each] += group_sums(self.controls.owners, vector[:, None] * self._basis)
        return scores


def _product(left: Any, right: Floats) -> Floats:
    return interruptible(lambda: left @ right, left.size * right.shape[-1])


def _row_forms(whole: Floats, rows: Floats, basis: Floats, grams: Floats) -> Floats:
    """Some clusters' row sums as forms in Omega, from their `rows` of Y, which sum to their `basis`.

    Each multiplies Y'Y within the cluster at (g, h) by that outside at (g', h'), over g' != g and h' != h.
    That is the sum over all, less those with g' = g and with h' = h, plus those with both.
    """
    own = _product(rows.transpose(0, 2, 1), rows).reshape(-1, *whole.shape)
    both = np.einsum("ckglh,kglh->ckl", own, whole) - np.einsum("ckglh,ckglh->ckl", own, own)
    transposed = basis.transpose(0, 2, 1)
    margin, total = (transposed @ rows).reshape(*both.shape, -1), transposed @ basis
    one = np.einsum("cklh,cklh->ckl", margin, grams.transpose(1, 2, 0) - margin)
    return total * (np.eye(len(whole)) - total) - one - one.transpose(0, 2, 1) + both


def _of_others(values: Floats, axis: int) -> Floats:
    """For each place on an axis, the sum over all other places."""
    return values.sum(axis=axis, keepdims=True) - values

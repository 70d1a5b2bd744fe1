"""Xi from one set of columns per cluster.

Let V_h be M times the instruments' basis U with all rows outside cluster h set to zero, and W the eigenvalues
of P. Then M (P - D) M is the sum of V_g W V_h' over all pairs of different clusters.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ivboot import _core
from ivboot._design.native import Draws
from ivboot._design.units.crossed.controls import Controls
from ivboot._runtime.interrupt import interruptible
from ivboot._runtime.matrices import chunks
from ivboot._runtime.progress import Report
from ivboot._typing import Floats

_SPARSE_COST = 20
"""A sparse multiply-add, in dense ones."""
_NOISE = 1e-10
"""Below this share of |P|^2, K_lambda is rounding."""


class LowRankXi:
    """Each sum of squares is a quadratic form in W, with one matrix per cluster."""

    def __init__(self, controls: Controls, basis: Floats) -> None:
        self._controls, self._basis = controls, basis
        self.grams = np.array([basis[run].T @ basis[run] for run in controls.runs])
        """U'U within each cluster."""
        n_clusters, rank, _ = self.grams.shape
        sums = self._products(basis)
        dense_sums = sums.toarray()
        self._coefficients = controls.solve(dense_sums)
        shape, each = (n_clusters, rank, n_clusters, rank), np.arange(n_clusters)
        left = dense_sums if _SPARSE_COST * sums.nnz > dense_sums.size else sums
        whole = -_product(left.T, self._coefficients).reshape(shape)
        del left, dense_sums
        whole[each, :, each] += self.grams
        self._row_forms = np.empty_like(self.grams)
        for cluster, run in enumerate(controls.runs):
            rows = controls.columns[run] @ self._coefficients
            rows[:, cluster * rank : (cluster + 1) * rank] -= basis[run]
            self._row_forms[cluster] = _row_form(whole, _product(rows.T, rows).reshape(shape))

    def _products(self, values: Floats) -> csr_array:
        """The controls' columns times each cluster's part of `values`, side by side."""
        sizes, width = self._controls.sizes, values.shape[1]
        places = np.repeat(np.arange(len(sizes)), sizes)[:, None] * width + np.arange(width)
        split = csr_array((values.ravel(), places.ravel(), np.arange(0, values.size + 1, width)))
        return csr_array(self._controls.columns.T @ split)

    def sums(self, weights: Floats) -> list[float]:
        """See `Units.xi_sums`."""
        own, rows = (forms @ weights @ weights for forms in (self.grams**2, self._row_forms))
        projection_rows = np.einsum("gkk,k->g", self.grams, weights**2) - own
        total = rows.sum() if rows.sum() > _NOISE * (weights @ weights) else 0.0
        return [float(value) for value in (total, own.max(), rows.max(), projection_rows.max())]

    def draw_grams(self, weights: Floats, draws: Draws, report: Report) -> Floats:
        """Each draw is a quadratic form in the clusters' multipliers."""
        scores = [self._scores(column) for column in draws.values.T]
        n_clusters = len(self.grams)
        others = [(_of_others(part, 1) * weights).reshape(n_clusters, -1) for part in scores]
        forms = np.array([scores[a].reshape(n_clusters, -1) @ others[b].T for a, b in draws.pairs])
        forms *= 1 - np.eye(n_clusters)
        grams = np.empty((len(forms), draws.count))
        for batch in chunks(draws.count, len(forms) * n_clusters):
            if isinstance(draws.multipliers, np.ndarray):
                multipliers = draws.multipliers[batch]
            else:
                kind, seed = draws.multipliers
                multipliers = _core.multipliers(seed, kind, n_clusters, batch.start, batch.stop - batch.start)
            grams[:, batch] = (multipliers @ forms * multipliers).sum(axis=2)
            report(batch.stop / draws.count)
        return grams

    def _scores(self, vector: Floats) -> Floats:
        """At [g, h], V_h' times cluster g's part of `vector`."""
        n_clusters, rank, _ = self.grams.shape
        scores = -(self._products(vector[:, None]).T @ self._coefficients).reshape(n_clusters, -1, rank)
        each = np.arange(n_clusters)
        scores[each, each] += [vector[run] @ self._basis[run] for run in self._controls.runs]
        return scores


def _product(left: Any, right: Floats) -> Floats:
    return interruptible(lambda: left @ right, left.size * right.shape[1])


def _row_form(whole: Floats, own: Floats) -> Floats:
    """The sum of own[g, :, h] times the rest at [g', :, h'], entry by entry, over g' != g and h' != h."""
    form, rest = np.zeros((own.shape[1],) * 2), whole.sum(axis=0) - own.sum(axis=0)
    for band in chunks(len(own), own[0].size):
        others = rest - (whole[band] - own[band])
        form += np.einsum("gkhl,gkhl->kl", _of_others(others, 2), own[band])
    return form


def _of_others(values: Floats, axis: int) -> Floats:
    """For each place on an axis, the sum over all other places."""
    return values.sum(axis=axis, keepdims=True) - values

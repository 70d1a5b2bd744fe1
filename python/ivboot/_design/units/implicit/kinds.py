"""The two kinds of implicit blocks, for few instruments and for many, and which designs each suits."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ivboot._dependence.factor import Factor
from ivboot._design import rank, tuning
from ivboot._design.columns import SparseColumns
from ivboot._design.fixed_effects import side_by_side
from ivboot._design.units.base import Units
from ivboot._design.units.implicit.columns import ClusterColumns
from ivboot._design.units.implicit.grams import Middle, trace_of
from ivboot._design.units.implicit.units import ImplicitUnits
from ivboot._design.units.work import Blocks
from ivboot._runtime.matrices import split
from ivboot._typing import Floats

_NEGLIGIBLE = 1e-10


class LowRankUnits(ImplicitUnits):
    """With few instruments a block of D is u u' for a few columns u, so products with vectors are enough."""

    name = "implicit blocks"

    @cached_property
    def _apart(self) -> csr_array:
        return split(self.layout.basis.rows(), self.columns.owners)

    def _scores(self, vector: Floats) -> Floats:
        return (self._apart.T @ vector).reshape(self.columns.shape[0], -1)

    def _from_scores(self, scores: Floats) -> Floats:
        return self._apart @ scores.ravel()

    def _of_each(self, work: Callable[[Floats], Floats]) -> Floats:
        """`work` on each column of U, as an array of clusters by columns by the rest."""
        return np.stack(self.columns.map(work, list(self.layout.basis.rows().T)), axis=1)

    @cached_property
    def _products(self) -> tuple[Floats, Floats, Floats, Floats]:
        """In each cluster: U'U, U'X, that times the middle of h, and U'hX."""
        columns = self.columns
        sums = self._of_each(columns.sums)
        fitted = columns.inverse(sums)
        again = columns.map(lambda part: columns.sums(columns.spread(part)), list(fitted.swapaxes(0, 1)))
        return self._of_each(self._scores), sums, fitted, np.stack(again, axis=1)

    def _traces(self, weights: Floats) -> tuple[Floats, Middle]:
        (grams, sums, fitted, again), both = self._products, np.outer(weights, weights)
        width, root, kind = sums.shape[2], np.sqrt(weights)[:, None], self.columns.kind
        scaled = (fitted * root).reshape(-1, width)
        middle = Middle.of(scaled, scaled, kind)
        once, twice = (fitted @ part.swapaxes(1, 2) for part in (sums, again))
        images, weighted = middle(sums), (grams * both) @ fitted
        with_own, with_leverage = (np.einsum("gki,gki,k->g", images, part, weights) for part in (sums, again))
        own, mixed, squared, crossed = (
            np.einsum("gkl,gkl,kl->g", left, right, both)
            for left, right in ((grams, grams), (grams, once), (grams, twice), (once, once))
        )
        weighted -= images * weights[:, None]
        through = np.einsum("gki,ki->g", sums, ((grams * both) @ fitted).sum(axis=0))
        gap = self.columns.grams.traces(
            Middle.of(weighted.reshape(-1, width), fitted.reshape(-1, width), kind)
        )
        bias = 2 * squared + 2 * crossed - 4 * with_leverage
        # The squared blocks of P_W D P_W sum to at most the largest leverage times its squared length.
        if self.series.largest * with_own.sum() > _NEGLIGIBLE * (weights @ weights):
            bias += self.columns.grams.squares(middle)
        rest = 2 * through + gap + mixed - 2 * (2 * mixed - with_own) - bias
        diagonals = np.einsum("gkk->gk", grams)
        return np.array([diagonals @ weights, own, diagonals @ weights**2, rest]), middle

    def _first_guess(self, weights: Floats, order: int) -> Middle:
        columns, series = self.columns, self.series

        def factors(vector: Floats) -> Floats:
            """Pascal's matrix of the series is L L', where L has the binomial coefficients in its rows."""
            sums = [columns.sums(vector)]
            for _ in range(order):
                sums.append(columns.sums(vector := series.step(vector)))
            pascal = [[math.comb(a, j) for a in range(order + 1)] for j in range(order // 2 + 1)]
            return columns.inverse(np.tensordot(pascal, sums, 1).swapaxes(0, 1))

        roots = (self._of_each(factors) * np.sqrt(weights)[:, None, None]).reshape(-1, columns.shape[1])
        return Middle.of(roots, roots, columns.kind)


class PassingUnits(ImplicitUnits):
    """Many instruments are among the columns X, and each pass forms each block anew."""

    name = "passing blocks"

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        """The eigenvalues of Z'Z, and the coefficients of U on X."""
        layout, width = self.layout, self.columns.shape[1]
        if layout.instruments is None or layout.joint is None:
            return layout.eigenvalues, np.eye(width, count := len(layout.eigenvalues), count - width)
        gram, count = self.columns.gram(), len(mean_squares := layout.instruments.mean_squares)
        partialled = np.eye(width, count, count - width) - self.columns.inverse(gram[-count:]).T
        partialled /= np.sqrt(mean_squares)
        values, vectors = rank.eigh(partialled.T @ gram @ partialled)
        count -= layout.joint.n_columns - layout.joint.rank
        return values[:count], partialled @ vectors[:, :count] / np.sqrt(values[:count])

    @property
    def eigenvalues(self) -> Floats:
        return self._spectrum[0]

    def _scores(self, vector: Floats) -> Floats:
        return self.columns.sums(vector) @ self._spectrum[1]

    def _from_scores(self, scores: Floats) -> Floats:
        return self.columns.spread(scores @ self._spectrum[1].T)

    def _middle(self, weights: Floats) -> Floats:
        return (self._spectrum[1] * weights) @ self._spectrum[1].T

    def _traces(self, weights: Floats) -> tuple[Floats, Middle]:
        local, inverse, projection = self.columns.local, self.columns.inverse.rows(), self._middle(weights)

        def sandwiches(gram: Floats, own: Floats) -> list[Floats]:
            return [once := gram @ (block := own @ gram), once @ block]

        def traces(gram: Floats, whole: Floats, linear: Floats, *middles: Floats) -> Floats:
            d, h, fitted = (part @ gram for part in middles)
            bias = (half := d @ h) + h @ d - fitted
            rest = np.vdot(linear, gram) + trace_of(d, half - 2 * bias) - trace_of(bias, bias)
            return np.array([np.trace(d), trace_of(d, d), np.vdot(whole, gram), rest])

        once, twice = local.totals(sandwiches, 2, projection)
        linear = inverse @ (2 * once @ projection + (twice - once @ inverse @ once) @ inverse)
        middle = inverse @ once @ inverse
        each = local.each(traces, self._middle(weights**2), linear, projection, inverse, middle)
        return np.array([found for _, found in each]).T, Middle(middle)

    def _first_guess(self, weights: Floats, order: int) -> Middle:
        return self.series.passed(Middle(self._middle(weights)), order)


def implicit_work(blocks: Blocks) -> dict[type[ImplicitUnits], tuple[float, float]]:
    """Roughly the operations and the bytes of each kind of implicit blocks that suits this design."""
    layout, n_rows, n_clusters = blocks.condensed.layout, len(blocks.condensed.owners), len(blocks.sizes)
    n_dense, size = layout.basis.n_columns + layout.controls.n_columns, blocks.cubes / n_clusters
    width, n_nested = float(blocks.crosses.sum() + n_dense), (~blocks.crosses).sum()
    if (
        blocks.cubes < tuning.FEWEST_IMPLICIT_CUBES
        or n_clusters < tuning.FEWEST_IMPLICIT_CLUSTERS
        or not isinstance(layout.basis.features, np.ndarray)
        or max(n_clusters, n_nested / 8) * width > tuning.MOST_SUMS_PER_ROW * n_rows
    ):
        return {}
    found: dict[type[ImplicitUnits], tuple[float, float]] = {}
    n_bytes = 8 * (n_rows + n_clusters * width) * (4 + 5 * n_dense) + 24 * n_nested * width
    # Each dense column goes through dozens of products, and each cluster's block through about 25.
    passes = blocks.cubes + 5e6 * n_clusters
    by_row, has_controls = n_rows * n_dense * (400 + 4 * n_dense), width > layout.basis.n_columns
    if not layout.joint and has_controls and (tuning.SIZE_PER_VECTOR * n_dense) ** 3 <= size:
        vectors = n_dense * (n_clusters + 200) * width**2 * (2 if blocks.is_searched else 0.05)
        others = min(n_nested, width) ** 3 if blocks.n_crossing_entries <= n_rows else width**3 + passes / 2
        found[LowRankUnits] = by_row + vectors + others / 5, n_bytes
    if size >= tuning.LEAST_PASSING_SIZE**3:
        passes *= 5 if blocks.is_searched else 1
        found[PassingUnits] = by_row + passes + width**3 / 2, n_bytes + 120 * width**2
    return found


def build_implicit(
    kind: type[ImplicitUnits], blocks: Blocks, n_absorbed: int, cluster: Factor, fallback: Callable[[], Units]
) -> Units | None:
    """None if some cluster is too large a part of the controls. `n_absorbed` is the rank of F."""
    layout, owners, row_map = blocks.condensed.layout, blocks.condensed.owners, blocks.condensed.row_map
    matrix = layout.absorbed.columns.matrix
    crosses = blocks.crosses[: matrix.shape[1]]
    own, parts = matrix[:, ~crosses], [matrix[:, crosses], csr_array(layout.controls.rows())]
    is_orthonormal = crosses[layout.absorbed.n_leading :].all() or np.diff(own.indptr).max() <= 1
    nested = SparseColumns(own, layout.threads, bool(is_orthonormal))
    if kind is PassingUnits:
        parts.append(layout.instruments.matrix if layout.instruments else csr_array(layout.basis.rows()))
    counts = parts[0].shape[1], parts[1].shape[1], parts[0].shape[1] + nested.rank - n_absorbed
    columns = ClusterColumns(side_by_side(parts), nested, owners, *counts)
    if columns.shares[:, : counts[0]].max(initial=0) > tuning.MOST_LEVERAGE:  # before any costly step
        return None
    if layout.joint:
        layout = replace(layout, crossing=(csr_array(row_map.apply(layout.joint.matrix)), cluster.codes))
    units = kind(layout, row_map, np.bincount(cluster.codes) == 1, fallback, columns=columns)
    return units if units.series.largest <= tuning.MOST_LEVERAGE else None

"""Orthonormal bases of the instruments and controls, and the products with M and P that they give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ivboot._dependence.scores import Scores
from ivboot._design.design import Design
from ivboot._design.fixed_effects import Absorbed
from ivboot._design.rank import SECOND_PASS, squared_lengths
from ivboot._design.units.base import ScaledRidge
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Floats, Ints


@dataclass(frozen=True, kw_only=True)
class Bases(Design):
    """P is U diag(shrinkage) U', at any penalty.

    Rows with the same instruments and controls share a *cell*, and each matrix below has one row per cell.
    Row i of the n-row matrix that a `ProductMatrix` stands for is `row_scale[i]` times its row `cells[i]`.
    The squares of `row_scale` sum to one in each cell, so the bases are orthonormal in both forms.
    Where rows are not merged, `cells` is `arange(n)` and `row_scale` is all ones.
    """

    cells: Ints
    row_scale: Floats
    basis: ProductMatrix
    """U: the left singular vectors of the partialled instruments, each scaled to mean square one."""
    eigenvalues: Floats
    """The squared singular values, positive and descending."""
    absorbed: Absorbed
    controls: ProductMatrix
    """An orthonormal basis of the other controls and the intercept, orthogonal to `absorbed`."""
    instruments: ProductMatrix | None = None
    """The K partialled, scaled instruments. Present only when `build_design` was asked to keep them."""

    @property
    def n_cells(self) -> int:
        return self.basis.n_rows

    @property
    def n_distinct_rows(self) -> int:
        return self.n_cells if self.root_weights is None else self.n_rows

    @property
    def merged(self) -> tuple[Ints, Floats] | None:
        """Each row's cell and its scale there, if any rows share a cell."""
        return None if self.n_cells == self.n_rows else (self.cells, self.row_scale)

    @property
    def largest_eigenvalue(self) -> float:
        return float(self.eigenvalues[0])

    @property
    def least_eigenvalue(self) -> float:
        return float(self.eigenvalues[-1])

    def shrinkage(self, ridge: float) -> Floats:
        """The eigenvalues of the ridge projection P."""
        return ScaledRidge(ridge, 1.0).shrinkage(self.eigenvalues)

    def relative_shrinkage(self, ridge: float) -> Floats:
        """The same over the largest of them, which a huge penalty cannot underflow."""
        return ScaledRidge(ridge, 1 + ridge / self.largest_eigenvalue).shrinkage(self.eigenvalues)

    def to_cells(self, values: Floats) -> Floats:
        """Sum an n-row matrix into cells, so that `matrix.t_dot(to_cells(v))` is the n-row product."""
        if self.n_cells == self.n_rows:
            return values
        sums = [np.bincount(self.cells, column * self.row_scale, self.n_cells) for column in values.T]
        return np.column_stack(sums).astype(np.float64, copy=False)

    def to_rows(self, values: Floats) -> Floats:
        """Spread a matrix with one row per cell over the n rows."""
        if self.n_cells == self.n_rows:
            return values
        rows = values.take(self.cells, axis=0)
        rows *= self.row_scale[:, None]
        return rows

    def partial(self, values: Floats) -> Floats:
        """A second pass removes what rounding left of a large fitted part, or of a factorisation's."""
        for _ in range(2 if self.n_controls else 0):
            sums, least = self.to_cells(values), SECOND_PASS * squared_lengths(values)
            fitted = self.absorbed.columns.project(sums) + self.controls.dot(self.controls.t_dot(sums))
            values = values - self.to_rows(fitted)
            is_exact = self.absorbed.columns.is_orthonormal and self.controls.coefficients is None
            if is_exact and (squared_lengths(values) > least).all():
                break
        return values

    def split_controls(self, values: Floats) -> tuple[Floats, Floats]:
        sums = self.to_cells(values)
        return values - self.to_rows(self.absorbed.columns.project(sums)), self.controls.t_dot(sums)

    def scores(self, values: Floats) -> Floats:
        """U' times an n-row matrix."""
        return self.basis.t_dot(self.to_cells(values))

    def row_scores(self, residuals: Floats) -> Scores:
        """Each row of U times its entry of a vector."""
        return Scores(self.basis, residuals, self.merged)

    def project(self, values: Floats, ridge: float = 0.0) -> Floats:
        return self.to_rows(self.basis.dot(self.scores(values) * self.shrinkage(ridge)[:, None]))

    def control_leverage(self) -> Floats:
        by_cell = self.absorbed.columns.leverage() + self.controls.squared_row_lengths()
        return by_cell[self.cells] * self.row_scale**2

    def projection_diagonal(self, ridge: float = 0.0) -> Floats:
        return self.basis.squared_row_lengths(self.shrinkage(ridge))[self.cells] * self.row_scale**2

    def square_weighted_sums(self, columns: Floats) -> Floats:
        """Sum an n-row matrix into cells with the squares of `row_scale`, for sums over squared entries."""
        return self.to_cells(columns * self.row_scale[:, None])

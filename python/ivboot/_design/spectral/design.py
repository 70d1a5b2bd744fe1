"""A design held as an orthonormal basis of its instruments, with sums over the entries of P."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivboot._dependence.scores import Scores
from ivboot._design import tuning
from ivboot._design.design import Design, ProjectionEntries, ScoreCovariance
from ivboot._design.rank import NO_RESIDUAL, eigh, svd
from ivboot._design.units.base import ScaledRidge, Units
from ivboot._design.units.build import build_units
from ivboot._design.units.layout import Layout
from ivboot._runtime.matrices import chunks
from ivboot._runtime.memory import require_memory
from ivboot._runtime.product import ProductMatrix
from ivboot._runtime.threads import interruptible
from ivboot._typing import Floats, Ints

_SINGULAR = 1e-12


@dataclass(frozen=True, kw_only=True)
class SpectralDesign(Design):
    """P is U diag(shrinkage) U', at any penalty."""

    basis: ProductMatrix
    """U: the left singular vectors of the partialled instruments, each scaled to mean square one."""
    eigenvalues: Floats
    """The squared singular values, positive and descending."""
    instruments: ProductMatrix | None = None
    """The K partialled, scaled instruments. Present only when `build_design` was asked to keep them."""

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
        return self.relative_penalty(ridge).shrinkage(self.eigenvalues)

    def scores(self, values: Floats) -> Floats:
        """U' times an n-row matrix."""
        return self.basis.t_dot(self.to_cells(values))

    def row_scores(self, residuals: Floats) -> Scores:
        """Each row of U times its entry of a vector."""
        return Scores(self.basis, residuals, self.merged)

    def project(self, values: Floats, ridge: float = 0.0) -> Floats:
        return self.to_rows(self.basis.dot(self.scores(values) * self.shrinkage(ridge)[:, None]))

    def projection_diagonal(self, ridge: float = 0.0) -> Floats:
        return self.basis.squared_row_lengths(self.shrinkage(ridge))[self.cells] * self.row_scale**2

    def square_weighted_sums(self, columns: Floats) -> Floats:
        """Sum an n-row matrix into cells with the squares of `row_scale`, for sums over squared entries."""
        return self.to_cells(columns * self.row_scale[:, None])

    @cached_property
    def units(self) -> Units:
        layout = Layout(self.basis, self.eigenvalues, self.absorbed, self.controls, self.merged)
        return build_units(layout, self.cluster)

    def absorbing(self, rows: Ints) -> SpectralDesign:
        """The dummies, once partialled, lie in the span of U. So part of U becomes controls."""
        _, singular_values, right = svd(self.basis.rows(self.cells[rows]))
        count = int((singular_values**2 > NO_RESIDUAL).sum())
        axes = interruptible(
            lambda: np.linalg.qr(right[:, :count], mode="complete")[0], 4 * self.rank**2 * count
        )
        moved, basis = self.basis.times(axes[:, :count]), self.basis.times(axes[:, count:])
        return replace(
            self,
            basis=basis,
            controls=self.controls.beside(moved),
            eigenvalues=np.ones(self.rank - count),
            rank=self.rank - count,
            n_controls=self.n_controls + count,
        )

    def score_covariance(self, residuals: Floats) -> ScoreCovariance:
        return ExplicitCovariance(self, residuals)

    def squared_pair_sum(self, values: Floats) -> float:
        return float(Projection(self).squared_pair_sums(values[:, None])[0, 0])

    def projection_entries(self) -> ProjectionEntries:
        return Projection(self).entries()


class Projection:
    """P = Z (Z'Z + ridge I)^-1 Z', on the n rows of a design."""

    def __init__(self, design: SpectralDesign, ridge: float = 0.0) -> None:
        self.design, self.ridge = design, ridge
        self.shrinkage = design.shrinkage(ridge)

    @cached_property
    def diagonal(self) -> Floats:
        return self.design.projection_diagonal(self.ridge)

    @property
    def off_diagonal_mass(self) -> float:
        """The sum of P_ij^2 over i != j."""
        return float(self.shrinkage @ self.shrinkage - self.diagonal @ self.diagonal)

    def coordinates(self, values: Floats) -> Floats:
        """C such that C'C = values' P values."""
        return self.design.scores(values) * np.sqrt(self.shrinkage)[:, None]

    def off_diagonal_dot(self, values: Floats) -> Floats:
        """P without its diagonal, times an n-row matrix."""
        return self.design.project(values, self.ridge) - self.diagonal[:, None] * values

    def entries(self) -> ProjectionEntries:
        design = self.design
        _, leaders, groups = np.unique(
            design.cells + 1j * design.row_scale, return_index=True, return_inverse=True
        )
        cells, scale = design.cells[leaders], design.row_scale[leaders]

        def bands() -> Iterator[tuple[slice, Floats]]:
            for band in chunks(len(cells), max(len(cells), design.basis.features.shape[1])):
                entries = self.cell_rows(cells[band])
                entries = (entries[:, cells] if len(cells) > design.n_cells else entries) * scale
                entries *= scale[band, None]
                yield band, entries

        return ProjectionEntries(groups, leaders, bands)

    def squared_pair_sums(self, columns: Floats) -> Floats:
        """For every two columns a and b of an n-row matrix, the sum of P_ij^2 a_i b_j over i != j."""
        design = self.design
        sums = design.square_weighted_sums(columns)
        if design.n_cells * self._entry_cost < sums.shape[1] * design.rank**2:
            blocks = chunks(design.n_cells, max(design.n_cells, design.basis.features.shape[1]))
            total = sum(sums[block].T @ (np.square(self.cell_rows(block)) @ sums) for block in blocks)
        else:
            size = 16.0 * sums.shape[1] * design.rank**2
            require_memory(size, "The variance of this test", "Use fewer instruments.")
            grams = np.array([design.basis.weighted_products(design.basis, column) for column in sums.T])
            grams *= np.sqrt(np.outer(self.shrinkage, self.shrinkage))
            total = np.tensordot(grams, grams, axes=([1, 2], [1, 2]))
        own = self.diagonal[:, None] * columns
        return total - own.T @ own

    @property
    def _entry_cost(self) -> float:
        basis, features = self.design.basis, self.design.basis.features
        work = features.size * (1 if isinstance(features, np.ndarray) else tuning.SPARSE_PRODUCT_COST)
        if basis.coefficients is not None and not self._has_few_features:
            work += basis.coefficients.size
        return work / basis.n_rows + tuning.PROJECTION_ENTRY_COST

    @property
    def _has_few_features(self) -> bool:
        basis = self.design.basis
        most = tuning.FEATURES_PER_DIRECTION * basis.n_columns
        return basis.coefficients is not None and len(basis.coefficients) <= most

    @cached_property
    def _between_features(self) -> Floats:
        """The matrix A with P = features A features', which keeps the work on dummies sparse."""
        coefficients = self.design.basis.coefficients
        assert coefficients is not None
        require_memory(16.0 * len(coefficients) ** 2, "The jackknife variance", "Use fewer instruments.")
        scaled = coefficients * np.sqrt(self.shrinkage)
        return scaled @ scaled.T

    def cell_rows(self, cells: slice | Ints) -> Floats:
        """Some rows of P between cells: P_ij is the entry of their cells times both `row_scale`s."""
        basis = self.design.basis
        if not self._has_few_features:
            return basis.dot((basis.rows(cells) * self.shrinkage).T).T
        return (basis.features @ (basis.features[cells] @ self._between_features).T).T


class ExplicitCovariance(ScoreCovariance):
    """The covariance of the instruments' scores, as a matrix of the rank's size."""

    def __init__(self, design: SpectralDesign, residuals: Floats) -> None:
        self._design, self._scores = design, design.row_scores(residuals)

    @cached_property
    def _matrix(self) -> Floats:
        return self._design.dependence.meat(self._scores)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        return eigh(self._matrix)

    def trace(self) -> float:
        return self._design.dependence.trace(self._scores)

    def squared_norm(self) -> float:
        return float(np.square(self._spectrum[0]).sum())

    def largest_eigenvalue(self) -> float:
        return float(self._spectrum[0][0])

    def inverse_gram(self, values: Floats, given: Floats | None = None) -> Floats | None:
        eigenvalues, vectors = self._spectrum
        largest = eigenvalues[0]
        if given is not None and given.size:
            rest = np.linalg.qr(self._design.scores(given), mode="complete")[0][:, given.shape[1] :]
            eigenvalues, within = eigh(rest.T @ self._matrix @ rest)
            vectors = rest @ within
        if not eigenvalues[-1] > _SINGULAR * largest:
            return None
        scores = vectors.T @ self._design.scores(values)
        return scores.T @ (scores / eigenvalues[:, None])

"""A design held as orthonormal bases of its instruments and controls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivboot._design.design import ProjectionEntries, ScoreCovariance
from ivboot._design.rank import NO_RESIDUAL, eigh, svd
from ivboot._design.spectral.bases import Bases
from ivboot._design.spectral.projection import Projection
from ivboot._design.units.base import Units
from ivboot._design.units.build import build_units
from ivboot._design.units.layout import Layout
from ivboot._runtime.threads import interruptible
from ivboot._typing import Floats, Ints

_SINGULAR = 1e-12


@dataclass(frozen=True, kw_only=True)
class SpectralDesign(Bases):
    """The bases, with the blocks, the sums over pairs and the covariance that are built from them."""

    @cached_property
    def units(self) -> Units:
        return build_units(
            Layout(self.basis, self.eigenvalues, self.absorbed, self.controls, self.merged), self.cluster
        )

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


class ExplicitCovariance(ScoreCovariance):
    """The covariance of the instruments' scores, as a matrix of the rank's size."""

    def __init__(self, design: Bases, residuals: Floats) -> None:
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

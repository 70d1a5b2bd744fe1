"""A design held as orthonormal bases of its instruments and controls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivboot._design.design import ProjectionEntries, ScoreCovariance
from ivboot._design.rank import NO_RESIDUAL, svd
from ivboot._design.spectral.bases import Bases
from ivboot._design.spectral.projection import Projection
from ivboot._design.spectral.scores import ExplicitCovariance
from ivboot._design.units.base import Units
from ivboot._design.units.build import build_units
from ivboot._design.units.layout import Layout
from ivboot._runtime.interrupt import interruptible
from ivboot._typing import Floats, Ints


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

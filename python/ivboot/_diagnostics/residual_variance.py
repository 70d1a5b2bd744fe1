"""The covariance of the first stage's scores, and whether the residuals can estimate it.

A residual is smaller than its error, by as much as the regression fits of it. Where an instrument lies within
one row or one cluster, the regression fits that unit's score whole. The estimated variance is then near zero,
and any F statistic is huge although the instrument may be irrelevant.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ivboot import _core
from ivboot._dependence.factor import Factor
from ivboot._design.design import Design, ScoreCovariance
from ivboot._design.lanczos import largest_eigenvalue, noise_columns
from ivboot._errors import NotApplicableError
from ivboot._typing import Floats

_LEAST_SHARE = 0.1
"""Residuals that keep less than this share of the scores' variance say nothing about it."""
_FIRST_PROBES, _MORE_PROBES, _WORTH_MORE_PROBES = 4, 32, 0.8
_FEW_CLUSTERS = 6
"""With fewer, random signs are too often all the same."""


class ResidualVariance:
    """`n_parameters` sets the degrees-of-freedom factor of the first stage."""

    def __init__(self, design: Design, n_parameters: int) -> None:
        self.design, self._n_parameters = design, n_parameters

    @cached_property
    def factor(self) -> float:
        if self.design.residual_df <= 0:
            raise NotApplicableError("The instruments and controls fit every row.")
        return self.design.dependence.factor(self._n_parameters)

    @cached_property
    def kept_share(self) -> float:
        """The estimated variance over the true one, for iid errors and on average over the instruments."""
        return self.factor * min(self._kept_shares.values(), default=1.0)

    def require_residuals(self) -> None:
        if self.kept_share < _LEAST_SHARE:
            raise self._refusal("The instruments lie")

    def covariance(self, residuals: Floats) -> ScoreCovariance:
        """With its degrees-of-freedom factor."""
        self.require_residuals()
        return self.design.score_covariance(residuals * math.sqrt(self.factor))

    def require_invertible(self) -> None:
        """A Wald statistic needs the variance of every combination of instruments, not only the mean."""
        if self.design.n_units <= self.design.rank:
            raise singular_covariance(self.design)
        if self._has_fitted_direction:
            raise self._refusal("Some combination of the instruments lies")

    def _refusal(self, subject: str) -> NotApplicableError:
        units = (
            "clusters, as when clustering by judge"
            if self.design.dependence.clusterings
            else self.design.unit_name
        )
        return NotApplicableError(
            f"{subject} almost wholly within single {units}. The first stage fits those scores exactly, so "
            "their variance cannot be estimated."
        )

    @cached_property
    def _kept_shares(self) -> dict[int | None, float]:
        """Before the factor, by the number of the clustering, or under None for independent rows."""
        design, clusterings = self.design, self.design.dependence.summed_groups
        if not design.dependence.allows_differing_effects:  # no unit's variance rests on its own rows alone
            return {}
        if not clusterings:
            return {None: 1 - float(self._leverages[0] @ self._leverages[1]) / design.rank}
        return {
            index: self._probed_share(cluster)
            for index, cluster in enumerate(clusterings)
            if cluster.n_levels >= _FEW_CLUSTERS
        }

    @cached_property
    def _leverages(self) -> tuple[Floats, Floats]:
        """Of the instruments, and of the instruments and controls together."""
        own = self.design.projection_diagonal()
        return own, own + self.design.control_leverage()

    @cached_property
    def _directions(self) -> Floats:
        """An orthonormal combination of the instruments for each probe, as far as there are so many."""
        design, count = self.design, min(self.design.rank, _FIRST_PROBES)
        if count == 1:
            return design.probe[:, None]
        return np.linalg.qr(design.project(noise_columns(design.n_rows, count)))[0][
            :, np.arange(_FIRST_PROBES) % count
        ]

    def _probed_share(self, cluster: Factor) -> float:
        def share(n_probes: int) -> float:
            """One less the mean of v'D H D v, with D and H as in `_fitted_part`."""
            design, fitted = self.design, 0.0
            for probe, signs in enumerate(_core.multipliers(0, "rademacher", cluster.n_levels, 0, n_probes)):
                flipped = signs.take(cluster.codes)[:, None]
                flipped *= self._directions[:, probe % self._directions.shape[1], None]
                centred, scores = design.split_controls(flipped)
                fitted += (
                    1
                    - np.vdot(centred, centred)
                    + np.vdot(scores, scores)
                    + np.vdot(flipped, design.project(flipped))
                )
            return 1 - float(fitted) / n_probes

        rough = share(_FIRST_PROBES)
        return rough if rough >= _WORTH_MORE_PROBES else share(_MORE_PROBES)

    def _fitted_part(self, cluster: Factor, vectors: Floats, n_probes: int) -> Floats:
        """Estimates of the clusters' own blocks of the first stage's projection H, times a vector.

        With a random sign for each cluster on the diagonal of D, those blocks are the mean of D H D. Each
        column has its own signs, and may have its own vector.
        """
        design, total = self.design, np.zeros((len(vectors), _FIRST_PROBES))
        for first in range(0, n_probes, _FIRST_PROBES):
            signs = _core.multipliers(0, "rademacher", cluster.n_levels, first, _FIRST_PROBES).T[
                cluster.codes
            ]
            flipped = signs * vectors
            total += signs * (flipped - design.partial(flipped) + design.project(flipped))
        return total * _FIRST_PROBES / n_probes

    @cached_property
    def _has_fitted_direction(self) -> bool:
        """A few probes settle most designs."""
        return self.design.rank > 1 and any(
            self._least_kept(key, _FIRST_PROBES) < 1 / 2
            and self._least_kept(key, _MORE_PROBES // 2) < _LEAST_SHARE
            for key in self._kept_shares
        )

    def _least_kept(self, clustering: int | None, n_probes: int) -> float:
        """The least `kept_share` of any one combination of the instruments."""
        design = self.design

        def operator(vector: Floats) -> Floats:
            if clustering is None:
                image = self._leverages[1] * vector
            else:
                cluster = design.dependence.summed_groups[clustering]
                image = self._fitted_part(cluster, vector[:, None], n_probes).mean(axis=1)
            return design.project(image[:, None])[:, 0]

        return self.factor * (1 - largest_eigenvalue(operator, design.probe, 1e-2))


def singular_covariance(design: Design) -> NotApplicableError:
    cause = "The covariance of the instruments' scores"
    if design.dependence.summed_groups and design.n_units <= design.rank:
        return NotApplicableError(
            f"{cause} cannot be inverted: {design.n_units:,} {design.unit_name} are too few for rank "
            f"{design.rank:,}."
        )
    return NotApplicableError(f"{cause} is not positive definite.")

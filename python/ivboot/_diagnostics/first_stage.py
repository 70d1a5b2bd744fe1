"""How strongly the instruments predict an endogenous regressor, or a combination of several."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy
from scipy.special import chndtrix

from ivboot._dependence.scores import Scores
from ivboot._design import rank
from ivboot._design.crossfit import crossfit_sums, inverse_spare
from ivboot._design.design import Design, Sample, ScoreCovariance
from ivboot._design.lanczos import noise_columns
from ivboot._design.spectral.design import SpectralDesign
from ivboot._diagnostics.residual_variance import ResidualVariance, singular_covariance
from ivboot._errors import NotApplicableError
from ivboot._methods.jackknife.crossfit_ar import MAX_DISTINCT_ROWS
from ivboot._runtime.progress import Report
from ivboot._typing import Floats

JACKKNIFE_CUTOFF = 4.14
_UNEVEN = 1.5
_NEGLIGIBLE_WEIGHT, _SMALL_WEIGHT = 1e-6, 1e-2
"""Bounds on the relative error of taking q for the cross-fit weight q / (1 + q)."""
_MOST_RANK, _GRID = 250, 24


class Strength:
    """The first stage of a regressor. An undefined figure raises `NotApplicableError`.

    With several regressors it can be that of a combination of them, `mix`. Then `given` is an orthonormal
    basis of the instruments' directions that the other regressors take up, and those are not tested.
    """

    def __init__(
        self, variance: ResidualVariance, sample: Sample, mix: Floats, given: Floats | None = None
    ) -> None:
        self._variance, self._design = variance, variance.design
        self._given = np.empty((self._design.n_rows, 0)) if given is None else given
        self.n_restrictions = self._design.rank - self._given.shape[1]
        combined = Sample(sample.raw[:, 1:] @ mix[:, None], sample.partialled[:, 1:] @ mix[:, None])
        length = np.linalg.norm(combined.partialled)
        self._x, self._residuals = (
            combined.partialled[:, 0] / length,
            self._design.unexplained(combined, 0) / length,
        )
        fitted = self._x - self._residuals
        self._explained = 0.0 if rank.is_negligible(float(fitted @ fitted)) else float(fitted @ fitted)

    @cached_property
    def _unexplained(self) -> float:
        if self._design.residual_df <= 0:
            raise NotApplicableError("The instruments and controls fit every row.")
        if not self._residuals.any():
            raise NotApplicableError("The instruments and controls fit the regressor exactly.")
        return float(self._residuals @ self._residuals)

    @cached_property
    def _covariance(self) -> ScoreCovariance:
        _ = self._unexplained
        return self._variance.covariance(self._residuals)

    @cached_property
    def _trace(self) -> float:
        whole, taken = self._covariance.trace(), 0.0
        if self._given.size:
            taken = self._variance.factor * self._design.dependence.trace(
                Scores.of(self._given, self._residuals)
            )
        if whole - taken <= 1e-12 * abs(whole) or rank.is_negligible(
            whole * self._design.n_obs / self._unexplained
        ):
            raise NotApplicableError("The estimated variance of the instruments' scores is not positive.")
        return whole - taken

    def f(self) -> float:
        """The classical F. For the least predictable combination it is that of Cragg and Donald (1993)."""
        return self._explained / self._design.rank / self._unexplained * self._design.residual_df

    def conditional_f(self) -> float:
        """The classical F of the directions that are tested."""
        return self.f() * self._design.rank / self.n_restrictions

    def has_uneven_variance(self) -> bool:
        """Whether the errors differ much in size between the rows of the tested directions and the others."""
        leverage = self._design.projection_diagonal() - np.square(self._given).sum(axis=1)
        errors = self._residuals[:, None] / self._design.dependence.root_copies
        there = float(leverage @ errors[:, 0] ** 2) / self.n_restrictions
        everywhere = float(self._residuals @ self._residuals) / self._design.n_obs
        return max(there, everywhere) > _UNEVEN * min(there, everywhere)

    def robust_f(self) -> float:
        """The Wald statistic over the rank. For that combination it is that of Kleibergen and Paap (2006)."""
        if self._unexplained and not self._explained:
            return 0.0
        _ = self._trace
        self._variance.require_invertible()
        return self._wald(self._covariance) / self._design.rank

    def lm(self) -> float:
        """The score statistic, whose variance takes the regressor itself for its first-stage error."""
        if self._design.n_units <= self._design.rank or self._design.residual_df <= 0:
            raise singular_covariance(self._design)
        return self._wald(self._design.score_covariance(self._x)) if self._explained else 0.0

    def _wald(self, covariance: ScoreCovariance) -> float:
        if (gram := covariance.inverse_gram(self._x[:, None], self._given)) is None:
            raise singular_covariance(self._design)
        return float(gram[0, 0])

    def effective_f(self) -> float:
        """Montiel Olea and Pflueger (2013)."""
        return self._explained / self._trace if self._explained or not self._unexplained else 0.0

    def effective_f_critical(self, bound: Callable[[], float] = lambda: 1.0) -> float:
        """The 5% critical value for a bias over 10% of the worst case. `bound` gives `bias_bound`."""
        trace, covariance = self._trace, self._covariance
        if not self._design.dependence.is_definite:
            self.robust_f()  # such a covariance can have negative eigenvalues, which this refuses
        size = 10 * bound()
        spread = covariance.squared_norm() + 2 * size * trace * covariance.largest_eigenvalue()
        df = (1 + 2 * size) * trace**2 / spread
        return float(chndtrix(0.95, df, size * df)) / df

    def jackknife_f(self, report: Report) -> tuple[float, float]:
        """Mikusheva and Sun's (2022) F-tilde, and a bound on the relative error of each pair's weight."""
        design, _ = self._design, self._unexplained
        if design.n_units < design.n_obs or not design.dependence.has_partition:
            raise NotApplicableError(f"It is not defined with {design.dependence.name}.")
        self._variance.require_residuals()
        diagonal, products = design.projection_diagonal(), self._x * self._residuals
        factors, entries = inverse_spare(diagonal), design.projection_entries()
        error = float((diagonal * factors).max() ** 2)
        if error <= (_SMALL_WEIGHT if len(entries.leaders) > MAX_DISTINCT_ROWS else _NEGLIGIBLE_WEIGHT):
            variance = 2 * design.squared_pair_sum(products * factors)
        elif len(entries.leaders) <= MAX_DISTINCT_ROWS:
            variance, error = 2 * crossfit_sums(entries, diagonal, products[:, None], report)[0, 0], 0.0
        else:
            raise NotApplicableError(
                f"With rows of high leverage it visits every pair of distinct rows, of which there may be "
                f"{MAX_DISTINCT_ROWS:,}; here are {len(entries.leaders):,}."
            )
        if not variance > 0:
            raise NotApplicableError("Its variance estimate is not positive.")
        numerator = self._explained - float(diagonal @ self._x**2)
        return numerator / math.sqrt(variance), error if error > _NEGLIGIBLE_WEIGHT else 0.0


def weakest_combination(variance: ResidualVariance, sample: Sample) -> Strength:
    """The combination of the regressors with the least canonical correlation with the instruments."""
    columns, triangle = np.linalg.qr(_regressors(variance, sample))
    directions, _, combinations = rank.svd(variance.design.project(np.ascontiguousarray(columns)))
    return Strength(variance, sample, np.linalg.solve(triangle, combinations[:, -1]), directions[:, :-1])


def conditional_on_others(variance: ResidualVariance, sample: Sample, index: int) -> Strength:
    """What the other regressors leave of one, by 2SLS (Sanderson and Windmeijer, 2016)."""
    regressors = _regressors(variance, sample)
    lengths = np.linalg.norm(regressors, axis=0)
    fitted = variance.design.project(regressors / lengths)
    directions, singular, combinations = rank.svd(np.delete(fitted, index, axis=1))
    real = ~rank.is_negligible(singular**2)
    slopes = combinations[:, real] @ (fitted[:, index] @ directions[:, real] / singular[real])
    return Strength(variance, sample, np.insert(-slopes, index, 1.0) / lengths, directions[:, real])


def _regressors(variance: ResidualVariance, sample: Sample) -> Floats:
    if variance.design.rank < sample.raw.shape[1] - 1:
        raise NotApplicableError("There are fewer instruments than endogenous regressors.")
    return sample.partialled[:, 1:]


def bias_bound(design: Design, sample: Sample) -> float:
    """B, the bound of Montiel Olea and Pflueger (2013) on the bias of 2SLS. With one instrument it is one.

    With W1, W2 and W12 the covariances of the scores of the reduced form, of the first stage and of both, let
    S1 = W1 - b (W12 + W12') + b^2 W2 and S12 = W12 - b W2. B is the largest |tr S12 - 2 l| over the root of
    tr S1 tr W2, over all b and the eigenvalues l of the symmetric part of S12.
    """
    if design.rank == 1:
        return 1.0
    if design.rank > _MOST_RANK:
        raise NotApplicableError(f"It is computed for instruments of rank up to {_MOST_RANK}.")
    residuals = [
        one / (np.linalg.norm(one) or 1.0) for one in (design.unexplained(sample, k) for k in (0, 1))
    ]
    if isinstance(design, SpectralDesign):
        reduced, first = map(design.row_scores, residuals)
    else:
        basis = np.linalg.qr(design.project(noise_columns(design.n_rows, design.rank)))[0]
        reduced, first = (Scores.of(basis, one) for one in residuals)
    own, mixed = design.dependence.meat(first), design.dependence.meat(reduced, first)
    # B is the same for y less any multiple of x, and in any units. These make tr S1 tr W2 one at every angle.
    own, mixed, slope = (
        own / np.trace(own),
        (mixed + mixed.T) / 2 / np.trace(own),
        np.trace(mixed) / np.trace(own),
    )
    left = design.dependence.trace(reduced) / design.dependence.trace(first) - slope**2
    if not left > 1e-12 * slope**2:
        raise NotApplicableError("The reduced form and the first stage have no positive definite covariance.")
    mixed = (mixed - slope * own) / np.sqrt(left)

    def negative(angle: float) -> float:
        roots = np.linalg.eigvalsh(np.cos(angle) * mixed - np.sin(angle) * own)
        return -float(np.abs(roots.sum() - 2 * roots).max())

    step = np.pi / _GRID
    values = np.array([negative(step * place) for place in range(_GRID)])
    dips = step * np.flatnonzero((values <= np.roll(values, 1)) & (values <= np.roll(values, -1)))
    return -min(scipy.optimize.minimize_scalar(negative, bounds=(dip - step, dip + step)).fun for dip in dips)

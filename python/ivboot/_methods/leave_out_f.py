"""The leave-out F test (AS)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import chdtri, expit, ndtri

from ivboot import _core
from ivboot._design.design import Sample
from ivboot._design.rank import NO_RESIDUAL
from ivboot._design.spectral.design import SpectralDesign
from ivboot._errors import IVBootError, refusal
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane, directions_at
from ivboot._inversion.line.base import SearchedInference
from ivboot._methods.base import SpectralMethod
from ivboot._methods.cautions import require_spare_rows
from ivboot._options.declared import Options
from ivboot._runtime.memory import require_memory
from ivboot._runtime.progress import Report, silent
from ivboot._runtime.wording import Note, use_method
from ivboot._typing import Floats

MAX_ROWS = 2_000
MAX_RANK = 500
_LANDMARK_RATIOS = (1.0, 2.0, 4.0)
_EXTREME_SCORE = 6.0
_SHARES = expit(np.linspace(-8.0, 12.0, 41))
_REACHES = np.geomspace(1.0, 100.0, 41)
_NEGLIGIBLE = 1e-14
_AGREEMENT = 1e-10
_MAX_HALVINGS = 16


class LeaveOutF(SpectralMethod):
    """The test by Anatolyev and Solvsten (2023) that the instruments do not explain y - x b0.

    That is H0: beta = b0. The statistic is the usual F of the regression on the controls and instruments.
    Its critical value comes from leave-one-out estimates of the mean E and leave-three-out estimates of
    the variance V of its numerator N: the p-value is the chance that a weighted F variable exceeds
    1 + (N - E) / k, where k is sqrt(V) over that variable's approximate standard deviation.

    It is valid with any numbers of instruments and controls that leave each row a residual. The work grows
    with the cube of the rows and of the rank, so both are limited.
    """

    name = "leave_out_f"
    title = "Leave-out F test"
    source = "Anatolyev and Solvsten (2023)"
    supported_options = frozenset({"weights"})

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        super().__init__(design, options)
        require_spare_rows(design, self.name)
        self.require_at_most(design.n_obs, MAX_ROWS, "rows")
        self.require_at_most(design.rank, MAX_RANK, "independent instruments")
        require_memory(80.0 * design.n_obs**2, "The leave-out F test", use_method())
        maker = design.partial(np.eye(design.n_obs))
        # Rows that the controls fit exactly, such as fixed-effect groups of one, say nothing.
        self._rows = np.flatnonzero(maker.diagonal() > NO_RESIDUAL)
        self._basis = design.to_rows(design.basis.rows())[self._rows]
        projection = self._basis @ self._basis.T
        maker = maker[np.ix_(self._rows, self._rows)] - projection
        self._maker = maker = np.ascontiguousarray(maker + maker.T) / 2
        if n_exact := np.count_nonzero(maker.diagonal() <= NO_RESIDUAL):
            cause = f"must leave out each row, but the instruments fit {n_exact} of the rows exactly."
            raise refusal(self.name, cause, use_method())
        # c, b and w of "The leave-three-out variance" in docs/algebra.md.
        leverage_ratio = projection.diagonal() / maker.diagonal()
        self._linear_weights = maker * (leverage_ratio[:, None] - leverage_ratio)
        self._pair_weights = (
            2 * (projection - maker * (leverage_ratio[:, None] + leverage_ratio) / 2) ** 2
            - self._linear_weights**2
        )
        np.fill_diagonal(self._pair_weights, 0.0)
        self._fragile = _core.leave_out_fragile_pairs(maker, options.threads)
        if self._fragile.any():
            cause = "Some pairs or triples of rows cannot be left out, so this test may reject too rarely."
            self.cautions = (Note("leave_out_biased", cause),)
        constant = design.roots
        spanned = np.linalg.norm(design.partial(constant[:, None])) <= 1e-8 * np.linalg.norm(constant)
        self._constant = constant[self._rows] / np.linalg.norm(constant[self._rows]) * spanned

    def run(self, sample: Sample, seed: int, report: Report = silent) -> LeaveOutInference:
        plane, outcomes = Plane.of(sample), sample.raw[self._rows]
        outcomes = plane.basis(outcomes - np.outer(self._constant, self._constant @ outcomes))
        partialled = plane.basis(sample.partialled)[self._rows]
        coordinates = self._basis.T @ partialled
        residuals = partialled - self._basis @ coordinates
        row_variances = polynomials.multiply(outcomes, residuals) / self._maker.diagonal()[:, None]
        spreads = np.dstack([self._basis.T @ (self._basis * column[:, None]) for column in row_variances.T])
        explained, unexplained = (polynomials.from_gram(part.T @ part) for part in (coordinates, residuals))
        variance = self.variance(outcomes, residuals, report)
        return LeaveOutInference(plane, self.design.residual_df, explained, unexplained, spreads, variance)

    def variance(self, outcomes: Floats, residuals: Floats, report: Report = silent) -> LeaveOutVariance:
        """Estimate the variance of N - E from the linear forms of each row's outcome and residual."""
        matrices = [self._maker, self._pair_weights, self._linear_weights]
        cubics, stand_ins = _core.leave_out_row_sums(
            matrices, self._fragile, np.hstack([outcomes, residuals]), self.options.threads, report
        )
        squares = polynomials.multiply(outcomes, outcomes)
        linear = self._linear_weights @ outcomes
        upper = (
            np.maximum(self._pair_weights, 0) @ squares + polynomials.multiply(linear, linear)
        ).T @ squares
        return LeaveOutVariance(
            unbiased_part=polynomials.from_gram(outcomes.T @ cubics),
            truncated_terms=polynomials.multiply(squares, stand_ins)[stand_ins.any(axis=1)],
            turning_points=polynomials.root_angles(stand_ins[stand_ins.any(axis=1)]).ravel(),
            fallback=polynomials.from_gram(upper),
        )


@dataclass(frozen=True)
class LeaveOutVariance:
    """The variance estimate, as quartic forms."""

    unbiased_part: Floats
    truncated_terms: Floats
    """One form per row that lacks some leave-out residuals. Each counts only where it is positive."""
    turning_points: Floats
    """The angles where a truncated term may change its sign."""
    fallback: Floats
    """Biased upward, and used where the estimate is not positive."""

    def estimate(self, direction: Floats) -> float:
        truncated_terms = np.maximum(polynomials.evaluate(self.truncated_terms, direction), 0).sum()
        return float(polynomials.evaluate(self.unbiased_part, direction)[0] + truncated_terms)

    def at(self, direction: Floats) -> float:
        estimate = self.estimate(direction)
        return estimate if estimate > 0 else float(polynomials.evaluate(self.fallback, direction)[0])

    def crossings(self, quartic: Floats) -> Floats:
        """Angles among which are all those where the estimate equals a quartic form."""
        edges = np.concatenate([[-np.pi / 2], np.sort(self.turning_points), [np.pi / 2]])
        active = (
            polynomials.evaluate(self.truncated_terms, directions_at(polynomials.between(edges[1:-1]))) > 0
        )
        roots = polynomials.root_angles(self.unbiased_part + active.T @ self.truncated_terms - quartic)
        return roots[(edges[:-1, None] <= roots) & (roots <= edges[1:, None])]


class LeaveOutInference(SearchedInference):
    """Holds every sum over rows as a form; only the weights of the F variable need work at each value.

    Those weights are the eigenvalues of `spreads`, the estimated variance of the instruments' scores.
    """

    n_grid = 256

    def __init__(
        self,
        plane: Plane,
        df: int,
        explained: Floats,
        unexplained: Floats,
        spreads: Floats,
        variance: LeaveOutVariance,
    ) -> None:
        super().__init__(plane)
        self.df, self._spreads, self.mean = df, spreads, np.trace(spreads)
        self.explained, self.unexplained, self.variance = explained, unexplained, variance

    def _reference(self, direction: Floats) -> tuple[Floats, float]:
        """The weights of the F variable, and the ratio k of the two standard deviations."""
        weights = np.maximum(np.linalg.eigvalsh(polynomials.evaluate(self._spreads, direction)[..., 0]), 0)
        weights = weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))
        return weights, math.sqrt(max(self.variance.at(direction), 0) / (2 * weights @ weights + 2 / self.df))

    def _assess(self, directions: Floats) -> Iterator[tuple[float, float]]:
        return map(self._assess_one, directions.T[:, :, None])

    def _assess_one(self, direction: Floats) -> tuple[float, float]:
        weights, spread = self._reference(direction)
        if spread == 0:
            return math.nan, -_EXTREME_SCORE
        excess = float(polynomials.evaluate(self.explained - self.mean, direction)[0])
        pvalue = upper_tail(1 + excess / spread, weights, self.df)
        return pvalue, float(np.clip(-ndtri(pvalue), -_EXTREME_SCORE, 6 * _EXTREME_SCORE))

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        weights, spread = self._reference(direction)
        parts = np.array([self.explained, self.unexplained, self.mean])
        explained, unexplained, mean = polynomials.evaluate(parts, direction)[:, 0]
        critical = mean + spread * (upper_quantile(alpha, weights, self.df) - 1)
        divisor = len(weights) * max(unexplained, np.finfo(np.float64).eps ** 2) / self.df
        return float(explained / divisor), float(critical / divisor)

    def _thresholds(self, alpha: float) -> tuple[float, ...]:
        return (-float(ndtri(alpha)),)

    def _breaks(self, alpha: float) -> Floats:
        """Where N - E is a few standard deviations, and the jumps where the fallback variance takes over."""
        excess = self.explained - self.mean
        levels = [polynomials.multiply(excess, excess) / ratio**2 for ratio in _LANDMARK_RATIOS]
        jumps = self.variance.crossings(np.zeros(5))
        return np.concatenate(
            [
                polynomials.root_angles(excess),
                polynomials.root_angles(self.variance.fallback - np.array(levels)).ravel(),
                *(self.variance.crossings(level) for level in levels),
                *(polynomials.wrap(jumps + offset) for offset in (-1e-9, 0.0, 1e-9)),
            ]
        )


def upper_tail(value: float, weights: Floats, df: int) -> float:
    """The chance that the weighted F variable is at least `value`, to about ten digits, also in the tail.

    That variable is sum_l w_l chi2(1) / (chi2(df) / df), for independent terms and weights of sum one. The
    result is the chance that X = sum_l w_l chi2(1) - value chi2(df) / df is positive, which is the integral
    of E exp(zX) / (2 pi i z) up a vertical line. The line is put near the saddle point, where little
    cancels, and the trapezoid rule converges geometrically.
    """
    if value <= 0:
        return 1.0
    weights = weights[weights > 0]
    scales = np.append(2 * weights, -2 * value / df)
    halves = np.append(np.full(len(weights), 0.5), df / 2)
    trials = _SHARES / scales.max()
    heights = -np.log1p(-np.outer(trials, scales)) @ halves - np.log(trials)
    line = trials[heights.argmin()]
    # Along z = line + i t, the integrand is its value at t = 0 times the product of (1 - i rate t)^-half.
    rates = np.append(scales / (1 - scales * line), -1 / line)
    halves = np.append(halves, 1.0)
    width = 1 / math.sqrt(halves @ rates**2)

    def moduli(steps: Floats) -> tuple[Floats, Floats]:
        slopes = np.outer(width * np.sinh(steps), rates)
        return np.exp(-0.5 * np.log1p(slopes**2) @ halves) * np.cosh(steps), slopes

    def total(steps: Floats) -> float:
        modulus, slopes = moduli(steps)
        return float(modulus @ np.cos(np.arctan(slopes) @ halves))

    reach = _REACHES[min(int(np.sum(moduli(_REACHES)[0] > _NEGLIGIBLE)), len(_REACHES) - 1)]
    count = math.ceil(4 * reach)
    integral = (0.5 + total(np.arange(1, count) * reach / count)) * reach / count
    for _ in range(_MAX_HALVINGS):
        coarse, step = integral, reach / count
        integral = (coarse + step * total((np.arange(count) + 0.5) * step)) / 2
        count *= 2
        if abs(integral - coarse) <= _AGREEMENT * abs(integral):
            return min(1.0, math.exp(heights.min()) * width * integral / math.pi)
    cause = f"The weighted F integral did not converge at {value} with {df} degrees of freedom."
    raise IVBootError(cause, use_method())


def upper_quantile(probability: float, weights: Floats, df: int) -> float:
    """The value whose upper tail is `probability`."""
    high = float(chdtri(1, probability)) + 1
    while upper_tail(high, weights, df) > probability:
        high *= 4
    return float(
        scipy.optimize.brentq(
            lambda value: upper_tail(value, weights, df) - probability, 0.0, high, rtol=1e-12
        )
    )

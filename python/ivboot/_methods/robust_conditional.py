"""The tests of Kleibergen (2005), which take the scores of x less what those of e predict of them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np
import scipy
from scipy.linalg import lapack
from scipy.special import chdtrc, chdtri, ndtri

from ivboot._design.design import Sample
from ivboot._design.spectral.design import Projection, SpectralDesign
from ivboot._inversion.base import Inference
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.base import SearchedInference, intervals_where
from ivboot._inversion.score_form import RobustInference, combine, complex_singular_angles
from ivboot._methods.cautions import partialling_caution
from ivboot._methods.robust_ar import RobustAR
from ivboot._options.declared import Options
from ivboot._runtime.progress import Report, silent
from ivboot._runtime.wording import Doubt, Note, use_method
from ivboot._typing import Bools, Floats

MAX_RANK = 250
"""The search for a set factorises the scores' variance at some hundreds of values."""
_UNITS_PER_INSTRUMENT = 20
_CLOSEST, _LADDER = 1e-5, 3.0 ** np.arange(9)
"""Probes lie at these multiples of a pole's distance from the line, which counts as at least `_CLOSEST`."""
_REACH = 30.0
"""The weight that the nodes leave out is about exp(-_REACH)."""


class Parts(NamedTuple):
    anderson_rubin: float
    root: float
    """The root of LM, with the sign of the slope of the Anderson-Rubin statistic."""


class LagrangeInference(SearchedInference):
    """Compares LM with chi-squared(1), from the scores of two or more instruments and their variance."""

    n_grid = 64

    def __init__(self, base: RobustInference) -> None:
        super().__init__(base.plane)
        self.notes, self._scores, self._variance, self._skew = (
            base.notes,
            base.scores,
            base.variance,
            base.skew,
        )

    def _parts(self, cosine: float, sine: float) -> Parts:
        """AR and the root of LM, which are NaN where the variance of e's scores is not positive definite.

        The direction at a right angle to e stands for x, which changes only the scale of D.
        """
        variance = self._variance
        factor, failed = lapack.dpotrf(combine(variance, cosine, sine), lower=1)
        if failed:
            return Parts(math.nan, math.nan)
        own = self._scores @ (cosine, sine)
        solved = lapack.dpotrs(factor, own, lower=1)[0]
        first, both, second = variance @ solved
        predicted = cosine * sine * (second - first) + (cosine**2 - sine**2) / 2 * both - self._skew @ solved
        rest = self._scores @ (-sine, cosine) - predicted
        size = float(rest @ lapack.dpotrs(factor, rest, lower=1)[0])
        return Parts(float(own @ solved), float(solved @ rest) / math.sqrt(size) if size > 0 else 0.0)

    def _pvalue(self, parts: Parts) -> float:
        return float(chdtrc(1, parts.root**2))

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        return self._parts(*direction[:, 0].tolist()).root ** 2, float(chdtri(1, alpha))

    def _assess(self, directions: Floats) -> Iterator[tuple[float, float]]:
        pvalues = np.array([self._pvalue(self._parts(*direction)) for direction in directions.T.tolist()])
        return zip(pvalues, -ndtri(np.maximum(pvalues / 2, 1e-300)), strict=True)

    def _thresholds(self, alpha: float) -> tuple[float, ...]:
        return (-float(ndtri(alpha / 2)),)

    def _landmarks(self, alpha: float) -> Floats:
        """Angles near the poles of the statistics, where they change quickly, and those where LM is zero.

        LM is zero wherever the Anderson-Rubin statistic is stationary, also at its maximum. So its set has a
        piece around each such angle, which may be very narrow.
        """
        step, poles = np.pi / self.n_grid, complex_singular_angles(self._variance)
        poles = np.unique(poles[(poles.imag >= 0) & (poles.imag < 2 * step)].round(7))
        offsets = np.maximum(poles.imag, _CLOSEST)[:, None] * np.r_[-_LADDER, -0.3, 0.3, _LADDER]
        near = polynomials.wrap((poles.real[:, None] + offsets)[np.abs(offsets) < 2 * step])
        angles = np.union1d(np.linspace(-np.pi / 2, np.pi / 2, 2 * self.n_grid + 1), near)

        def rises(values: Floats) -> Bools:
            return np.array([self._parts(*at).root > 0 for at in self.plane.directions(values).T.tolist()])

        ends = np.ravel(intervals_where(rises, self.plane, angles, resolution=1e-12))
        return np.union1d(near, self.plane.angles(ends))


class LikelihoodRatioInference(LagrangeInference):
    """Compares CLR with its distribution given the strength r.

    AR + r is the Wald form of the scores of both y and x in their joint covariance, the same at every value.
    """

    def __init__(self, base: RobustInference) -> None:
        super().__init__(base)
        first, both, second = self._variance
        joint = np.block([[first, both / 2 + self._skew], [both / 2 - self._skew, second]])
        factor, failed = lapack.dpotrf(joint, lower=1)
        stacked = self._scores.T.ravel()
        self._total = math.nan if failed else float(np.square(lapack.dtrtrs(factor, stacked, 1)[0]).sum())
        if failed:
            cause = (
                "The estimated covariance of the scores of y and x is not positive definite. The test is "
                "undefined at every value, and the confidence set keeps them all."
            )
            advice = f"{use_method('robust_ar')[:-1]}, which needs less of it."
            self.notes = (Note("indefinite_covariance", cause, advice),)

    def _statistic(self, parts: Parts) -> tuple[float, float]:
        """The statistic CLR and the strength r."""
        strength = float(np.maximum(self._total - parts.anderson_rubin, 0.0))
        return likelihood_ratio(parts.anderson_rubin - strength, parts.root**2 * strength), strength

    def _pvalue(self, parts: Parts) -> float:
        return conditional_pvalue(*self._statistic(parts), len(self._scores))

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        statistic, strength = self._statistic(self._parts(*direction[:, 0].tolist()))
        return statistic, conditional_critical_value(alpha, strength, len(self._scores))


class RobustLM(RobustAR):
    """The test of Kleibergen (2005), "Testing Parameters in GMM Without Assuming That They Are Identified".

    U is an orthonormal basis of the k instruments, e = y - x b0, and S(a, b) is the covariance of U'a and
    U'b, estimated as in "robust_ar". With

        g = U'e      O = S(e,e)      C = S(x,e)      D = U'x - C O^-1 g

    it compares LM = (g'O^-1 D)^2 / D'O^-1 D with chi-squared(1). With `vcov="iid"` it is the test of
    Kleibergen (2002), and with one instrument the Anderson-Rubin test.
    """

    name = "robust_lm"
    title = "Robust Lagrange multiplier test"
    source = "Kleibergen (2005)"
    classical = "Lagrange multiplier test", "Kleibergen (2002)"
    supported_options = RobustAR.supported_options - {"several_endogenous"}
    takes_controls = False
    companion = "hansen_pvalue"
    fallback = "bootstrap_clr"
    inference: ClassVar[type[LagrangeInference]] = LagrangeInference

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        self.require_at_most(design.rank, MAX_RANK, "independent instruments", self._other_test(design))
        super().__init__(design, options)

    def run(self, sample: Sample, seed: int, report: Report = silent) -> Inference:
        base = self._anderson_rubin(sample)
        return base if len(base.scores) < 2 else self.inference(base)

    def _cautions(self) -> Iterator[Note]:
        design = self.design
        yield from () if self._is_classical else partialling_caution(Projection(design))
        if design.rank > 1 and design.rank * _UNITS_PER_INSTRUMENT > design.n_units:
            yield Doubt(
                "few_units_per_instrument",
                "This test needs {limit} {units} or more for each instrument, and has {count:,} for "
                "rank {rank}.",
                self._fewer_instruments(),
                limit=_UNITS_PER_INSTRUMENT,
                units=design.unit_name,
                rank=design.rank,
                count=design.n_units,
            )


class RobustCLR(RobustLM):
    """The conditional likelihood-ratio test of Kleibergen (2005), in the notation of "robust_lm".

        AR = g'O^-1 g      r = D'(S(x,x) - C O^-1 C')^-1 D
        CLR = (AR - r + sqrt((AR - r)^2 + 4 LM r)) / 2

    Its critical value depends on r, which measures the strength of the instruments. With `vcov="iid"` it is
    the test of Moreira (2003), "A Conditional Likelihood Ratio Test for Structural Models".
    """

    name = "robust_clr"
    title = "Robust conditional likelihood-ratio test"
    classical = "conditional likelihood-ratio test", "Moreira (2003)"
    inference = LikelihoodRatioInference

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        super().__init__(design, options)
        if design.rank > 1 and not self._is_classical:
            self._require_units(2, "twice the rank")


def likelihood_ratio(difference: float, square: float) -> float:
    """The larger root of t^2 - difference t - square, without cancellation."""
    root = math.sqrt(difference**2 + 4 * square)
    return (difference + root) / 2 if difference >= 0 else 2 * square / (root - difference)


def conditional_pvalue(statistic: float, strength: float, rank: int) -> float:
    """Pr[CLR > m] given the strength r, for k >= 2 instruments (Andrews, Moreira and Stock, 2007).

    It is the mean of Pr[chi2(k) > m (r + m) / (m + r sin^2 t)] over t in (0, pi/2), weighted by cos^(k-2) t.
    """
    if statistic <= 0:
        return 1.0
    squared_sines, weights = _nodes(rank)
    bounds = statistic * (strength + statistic) / (statistic + strength * squared_sines)
    return min(float(weights @ chdtrc(rank, bounds)), 1.0)


def conditional_critical_value(alpha: float, strength: float, rank: int) -> float:
    """It falls from the quantile of chi2(k) to that of chi2(1) as the strength grows."""
    low, high = chdtri(1, alpha) / 2, 2 * chdtri(rank, alpha)
    return float(
        scipy.optimize.brentq(lambda m: conditional_pvalue(m, strength, rank) - alpha, low, high, xtol=1e-13)
    )


@cache
def _nodes(rank: int) -> tuple[Floats, Floats]:
    """The trapezoid rule in log(tan t), which resolves the integrand's step however near zero it lies."""
    tangents = np.exp(np.arange(-_REACH, 1 + _REACH / (rank - 1), 0.25 / math.sqrt(rank)))
    squared_cosines = 1 / (1 + tangents**2)
    weights = tangents * squared_cosines ** (rank / 2)
    return tangents**2 * squared_cosines, weights / weights.sum()

"""The tests of Kleibergen (2005), which take the scores of x less what those of e predict of them."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtrc, chdtri, ndtri

from ivboot._inversion.line import polynomials
from ivboot._inversion.line.base import intervals_where
from ivboot._inversion.line.likelihood_ratio import (
    conditional_critical_value,
    conditional_pvalue,
    likelihood_ratio,
)
from ivboot._inversion.line.score_form import RobustInference, combine, complex_singular_angles
from ivboot._inversion.line.search import SearchedInference
from ivboot._runtime.wording import Note, use_method
from ivboot._typing import Bools, Floats

_CLOSEST, _LADDER = 1e-5, 3.0 ** np.arange(9)
"""Probes lie at these multiples of a pole's distance from the line, which counts as at least `_CLOSEST`."""


class Parts(NamedTuple):
    anderson_rubin: float
    root: float
    """The root of LM, with the sign of the slope of the Anderson-Rubin statistic."""


class KleibergenInference(SearchedInference):
    """`base` holds the scores of the plane's two columns and their variance, for two or more instruments.

    `mixed` is the covariance of the first column's scores with the second's, which is not symmetric.
    """

    n_grid = 64

    def __init__(self, base: RobustInference, mixed: Floats) -> None:
        super().__init__(base.plane)
        self.notes, self._scores, self._variance = base.notes, base.scores, base.variance
        self._skew = base.restricted(mixed - mixed.T) / 2

    def _parts(self, cosine: float, sine: float) -> Parts:
        """Both are NaN where the variance of e's scores is not positive definite.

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

    @abstractmethod
    def _pvalue(self, parts: Parts) -> float: ...

    def _assess(self, direction: Floats) -> tuple[float, float]:
        pvalue = self._pvalue(self._parts(*direction[:, 0].tolist()))
        return pvalue, -float(ndtri(np.maximum(pvalue / 2, 1e-300)))

    def _thresholds(self, alpha: float) -> tuple[float, ...]:
        return (-float(ndtri(alpha / 2)),)

    def _probes(self, alpha: float) -> Floats:
        return self._landmarks

    @cached_property
    def _landmarks(self) -> Floats:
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


class LagrangeInference(KleibergenInference):
    """LM against chi-squared(1)."""

    def _pvalue(self, parts: Parts) -> float:
        return float(chdtrc(1, parts.root**2))

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        return self._parts(*direction[:, 0].tolist()).root ** 2, float(chdtri(1, alpha))


class LikelihoodRatioInference(KleibergenInference):
    """CLR against its distribution given the strength r.

    AR + r is the Wald form of the scores of both y and x in their joint covariance, the same at every value.
    """

    def __init__(self, base: RobustInference, mixed: Floats) -> None:
        super().__init__(base, mixed)
        first, both, second = self._variance
        joint = np.block([[first, both / 2 + self._skew], [both / 2 - self._skew, second]])
        factor, failed = lapack.dpotrf(joint, lower=1)
        stacked = self._scores.T.ravel()
        self._total = math.nan if failed else float(np.square(lapack.dtrtrs(factor, stacked, 1)[0]).sum())
        if failed:
            self.notes = (
                Note(
                    "indefinite_covariance",
                    "The estimated covariance of the scores of y and x is not positive definite. The test is "
                    "undefined at every value, and the confidence set keeps them all.",
                    f"{use_method('robust_ar')[:-1]}, which needs less of it.",
                ),
            )

    def _statistic(self, parts: Parts) -> tuple[float, float]:
        """CLR and r."""
        strength = float(np.maximum(self._total - parts.anderson_rubin, 0.0))
        return likelihood_ratio(parts.anderson_rubin - strength, parts.root**2 * strength), strength

    def _pvalue(self, parts: Parts) -> float:
        return conditional_pvalue(*self._statistic(parts), len(self._scores))

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        statistic, strength = self._statistic(self._parts(*direction[:, 0].tolist()))
        return statistic, conditional_critical_value(alpha, strength, len(self._scores))

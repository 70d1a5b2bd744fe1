"""The sup-score test (BCCH)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ivboot._design.design import Needs, Sample
from ivboot._design.spectral.design import Projection, SpectralDesign
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.line.base import LineInference
from ivboot._methods.base import SpectralMethod
from ivboot._methods.cautions import partialling_caution
from ivboot._options.declared import Options
from ivboot._runtime.matrices import chunks
from ivboot._runtime.progress import Report, silent
from ivboot._typing import Floats

_SLACK = 1.1
_ONLY_ROUNDING = 1e-22
"""The variance of a score is near 1 for a residual of length one. Below this it is rounding error."""


class SupScore(SpectralMethod):
    """The test of H0: beta = b0 by Belloni, Chen, Chernozhukov and Hansen (2012).

    With e = y - x b0 and the K partialled instruments Z, it rejects when

        max_j |sum_i e_i Z_ij| / sqrt(sum_i e_i^2 Z_ij^2)

    exceeds 1.1 times the normal quantile at 1 - alpha / (2K). It is valid at any K, with few controls,
    and is conservative: its p-value is a Bonferroni bound. It depends on how the instruments are coded,
    not only on their span. It gives the intervals of Lim, Wang and Zhang.
    """

    name = "sup_score"
    title = "Sup-score test"
    source = "Belloni, Chen, Chernozhukov and Hansen (2012)"
    supported_options = frozenset({"weights"})
    needs = Needs.INSTRUMENTS

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        super().__init__(design, options)
        self.cautions = partialling_caution(Projection(design), many_scores=False)

    def run(self, sample: Sample, seed: int, report: Report = silent) -> SupScoreInference:
        design, instruments = self.design, self.design.instruments
        assert instruments is not None, "the design must keep its instruments"
        plane = Plane.of(sample)
        residuals = plane.basis(sample.partialled)
        squares = design.square_weighted_sums(polynomials.multiply(residuals, residuals))
        variances = np.zeros((design.n_instruments, 3))
        for block in chunks(design.n_cells, design.n_instruments):
            variances += np.square(instruments.rows(block)).T @ squares[block]
            report(block.stop / design.n_cells)
        scores = instruments.t_dot(design.to_cells(residuals))
        scores[variances[:, 0] + variances[:, 2] < _ONLY_ROUNDING] = 0
        return SupScoreInference(plane, scores, polynomials.kept_positive(variances.T).T)


class Bonferroni(NamedTuple):
    """A bound on the distribution of the largest of several absolute normals, widened by `_SLACK`."""

    n_scores: int

    def pvalues(self, statistics: Floats) -> Floats:
        return np.minimum(1.0, 2 * self.n_scores * ndtr(-statistics / _SLACK))

    def critical_value(self, alpha: float) -> float:
        return -_SLACK * float(ndtri(alpha / (2 * self.n_scores)))


class SupScoreInference(LineInference):
    """Holds each instrument's score, a linear form, and its variance, a quadratic one."""

    def __init__(self, plane: Plane, scores: Floats, variances: Floats) -> None:
        super().__init__(plane)
        self.scores, self.variances, self.null = scores, variances, Bonferroni(len(scores))

    def statistics(self, directions: Floats) -> Floats:
        statistics = np.empty(directions.shape[1])
        for block in chunks(len(statistics), len(self.scores)):
            scores = polynomials.evaluate(self.scores, directions[:, block])
            variances = polynomials.evaluate(self.variances, directions[:, block])
            statistics[block] = (np.abs(scores) / np.sqrt(np.where(variances > 0, variances, np.inf))).max(0)
        return statistics

    def _breaks(self, alpha: float) -> Floats:
        bounds = self.null.critical_value(alpha) ** 2 * self.variances
        angles, passing = polynomials.sign_changes(bounds - polynomials.multiply(self.scores, self.scores))
        return angles[np.maximum(passing[:-1], passing[1:]) == len(bounds)]

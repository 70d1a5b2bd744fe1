"""The jackknife Anderson-Rubin test, and the two variants of it that differ in the penalty or the score."""

from __future__ import annotations

import math

import numpy as np
import scipy

from ivboot._design.design import Sample
from ivboot._design.spectral.design import Projection, SpectralDesign
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.line.normal_ratio import RatioInference
from ivboot._methods.base import SpectralMethod
from ivboot._methods.cautions import partialling_caution, require_pairs, require_spare_rows
from ivboot._options.declared import Options
from ivboot._runtime.matrices import chunks
from ivboot._runtime.memory import require_memory
from ivboot._runtime.progress import Report, silent
from ivboot._runtime.wording import Doubt
from ivboot._typing import Floats

_MANY_INSTRUMENTS = 20
"""At this rank the normal limit gives a 5% test a size of about 6.4% under ideal conditions."""
_POINTS_PER_DECADE = 16
_MARGIN = 1e4
"""How far beyond the extreme eigenvalues the search for the penalty reaches, as a factor."""


class JackknifeAR(SpectralMethod):
    """The test of H0: beta = b0 by Crudu, Mellace and Sandor (2021), as Lim, Wang and Zhang print it.

    With e = y - x b0 and P the projection on the partialled instruments, it rejects when

        sum_{i != j} P_ij e_i e_j / sqrt(2 sum_{i != j} P_ij^2 e_i^2 e_j^2)

    exceeds a standard normal quantile. It is valid with many instruments, of rank below n - d, and few
    controls. It gives the intervals that Lim, Wang and Zhang publish.
    """

    name = "jackknife_ar"
    title = "Jackknife Anderson-Rubin test"
    source = "Crudu, Mellace and Sandor (2021)"
    supported_options = frozenset({"weights"})
    sums_many_scores = True
    """Whether its normal limit needs many instruments."""

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        super().__init__(design, options)
        self.projection = Projection(design, self._penalty())
        require_pairs(self.projection, self.name)
        if self.sums_many_scores and design.rank < _MANY_INSTRUMENTS:
            cause = "A normal limit needs many instruments, and these have rank {rank}."
            self.cautions = (Doubt("few_instruments", cause, rank=design.rank),)
        self.cautions += partialling_caution(self.projection)

    def _penalty(self) -> float:
        require_spare_rows(self.design, self.name)
        return 0.0

    def run(self, sample: Sample, seed: int, report: Report = silent) -> RatioInference:
        plane = Plane.of(sample)
        residuals = plane.basis(sample.partialled)
        numerator = polynomials.from_gram(residuals.T @ self.projection.off_diagonal_dot(residuals))
        variance = 2 * polynomials.from_gram(self._pair_sums(sample, plane, report))
        return RatioInference(plane, numerator, variance)

    def _pair_sums(self, sample: Sample, plane: Plane, report: Report) -> Floats:
        """Half the variance, as a Gram matrix of quadratic forms."""
        residuals = plane.basis(sample.partialled)
        return self.projection.squared_pair_sums(polynomials.multiply(residuals, residuals))


class JackknifeLM(JackknifeAR):
    """The test of H0: beta = b0 by Matsushita and Otsu (2024).

    With e = y - x b0, P the projection on the partialled instruments and f_i = sum_{j != i} P_ij x_j,
    it rejects when

        (sum_i f_i e_i)^2 / (sum_i f_i^2 e_i^2 + sum_{i != j} P_ij^2 x_i e_i x_j e_j)

    exceeds a chi-squared(1) quantile, and is undefined where the divisor is not positive. It is valid
    with instruments of rank below n - d and few controls. Lim, Wang and Zhang print a one-sided test
    with no square on f_i; the form here is the one that does not depend on the units or sign of x.
    """

    name = "jackknife_lm"
    title = "Jackknife Lagrange multiplier test"
    source = "Matsushita and Otsu (2024)"
    sums_many_scores = False

    def run(self, sample: Sample, seed: int, report: Report = silent) -> RatioInference:
        plane = Plane.of(sample)
        residuals = plane.basis(sample.partialled)
        x = sample.partialled[:, 1:] / plane.x_length
        scores = self.projection.off_diagonal_dot(x) * residuals
        variance = scores.T @ scores + self.projection.squared_pair_sums(x * residuals)
        return RatioInference(plane, np.sum(scores, axis=0), polynomials.from_gram(variance), two_sided=True)


class RidgeJackknifeAR(JackknifeAR):
    """The test of H0: beta = b0 by Dovi, Kock and Mavroeidis (2024), as Lim, Wang and Zhang print it.

    It is "jackknife_ar" with P = Z (Z'Z + gamma I)^-1 Z'. The penalty gamma maximises the sum of P_ij^2
    over i != j, and is at least 1 when the instruments are collinear. It is valid with many instruments,
    also more than rows, and few controls. It gives the intervals that Lim, Wang and Zhang publish.
    """

    name = "ridge_jackknife_ar"
    title = "Ridge-regularised jackknife Anderson-Rubin test"
    source = "Dovi, Kock and Mavroeidis (2024)"

    def _penalty(self) -> float:
        self.ridge = most_linking_ridge(self.design)
        return self.ridge


def most_linking_ridge(design: SpectralDesign) -> float:
    """The admissible penalty that puts the most weight off the diagonal of P."""
    mass = _mass_matrix(design)

    def value(ridge: float) -> float:
        shrinkage = design.shrinkage(ridge)
        return float(shrinkage @ mass @ shrinkage)

    def slopes(ridges: Floats) -> Floats:
        shifted = design.eigenvalues + ridges[:, None]
        shrinkage = design.eigenvalues / shifted
        return -2 * ((shrinkage @ mass) * shrinkage / shifted).sum(axis=1)

    least = 0.0 if design.rank == design.n_instruments else 1.0
    low, high = design.eigenvalues[-1] / _MARGIN, design.eigenvalues[0] * _MARGIN
    steps = np.geomspace(low, high, math.ceil(_POINTS_PER_DECADE * math.log10(high / low)))
    grid = least + np.concatenate([[0.0], steps])
    rising = slopes(grid) > 0
    peaks = [least]
    for index in np.flatnonzero(rising[:-1] & ~rising[1:]):
        left, right = grid[index : index + 2]
        # A slope that is only rounding error may change its sign when it is computed again.
        if slopes(np.array([left]))[0] > 0 >= slopes(np.array([right]))[0]:
            peaks.append(
                scipy.optimize.brentq(
                    lambda ridge: slopes(np.array([ridge]))[0], left, right, xtol=1e-14 * right
                )
            )
    return float(max(reversed(peaks), key=value))


def _mass_matrix(design: SpectralDesign) -> Floats:
    """A such that the sum of P_ij^2 over i != j is w'Aw, for the eigenvalues w of P."""
    require_memory(16.0 * design.rank**2, "The choice of the ridge penalty", "Use fewer instruments.")
    scales = np.sqrt(np.bincount(design.cells, design.row_scale**4))
    mass = np.eye(design.rank)
    for block in chunks(design.n_cells, design.rank):
        squares = np.square(design.basis.rows(block)) * scales[block, None]
        mass -= squares.T @ squares
    return mass

"""The jackknife Anderson-Rubin test with the standard variance (JAR_std)."""

from __future__ import annotations

from ivboot._design.design import Sample
from ivboot._design.spectral.design import SpectralDesign
from ivboot._design.spectral.projection import Projection
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.line.normal_ratio import RatioInference
from ivboot._methods.base import SpectralMethod
from ivboot._methods.cautions import partialling_caution, require_pairs, require_spare_rows
from ivboot._options import Options
from ivboot._runtime.progress import Report, silent
from ivboot._runtime.wording import Doubt
from ivboot._typing import Floats

_MANY_INSTRUMENTS = 20
"""At this rank the normal limit gives a 5% test a size of about 6.4% under ideal conditions."""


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

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        super().__init__(design, options)
        self.projection = self._build_projection()
        require_pairs(self.projection, self.name)
        if design.rank < _MANY_INSTRUMENTS:
            self.cautions = (
                Doubt(
                    "few_instruments",
                    "A normal limit needs many instruments, and these have rank {rank}.",
                    rank=design.rank,
                ),
            )
        self.cautions += partialling_caution(self.projection)

    def run(self, sample: Sample, seed: int, report: Report = silent) -> RatioInference:
        plane = Plane.of(sample)
        residuals = plane.basis(sample.partialled)
        numerator = polynomials.from_gram(residuals.T @ self.projection.off_diagonal_dot(residuals))
        return RatioInference(
            plane, numerator, 2 * polynomials.from_gram(self._pair_sums(sample, plane, report))
        )

    def _build_projection(self) -> Projection:
        require_spare_rows(self.design, self.name)
        return Projection(self.design)

    def _pair_sums(self, sample: Sample, plane: Plane, report: Report) -> Floats:
        """Half the variance, as a Gram matrix of quadratic forms."""
        residuals = plane.basis(sample.partialled)
        return self.projection.squared_pair_sums(polynomials.multiply(residuals, residuals))

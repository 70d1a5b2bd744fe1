"""The jackknife Anderson-Rubin test with the cross-fit variance (JAR_cf)."""

from __future__ import annotations

import numpy as np

from ivboot._design.crossfit import crossfit_sums
from ivboot._design.design import Sample
from ivboot._design.spectral.design import SpectralDesign
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane
from ivboot._methods.jackknife.jackknife_ar import JackknifeAR
from ivboot._options.declared import Options
from ivboot._runtime.progress import Report
from ivboot._typing import Floats

MAX_DISTINCT_ROWS = 40_000


class CrossfitAR(JackknifeAR):
    """The test of H0: beta = b0 by Mikusheva and Sun (2022), as Lim, Wang and Zhang print it.

    It is "jackknife_ar" with, for M = I - P, the variance

        2 sum_{i != j} P_ij^2 / (M_ii M_jj + M_ij^2) e_i (Me)_i e_j (Me)_j,

    and is valid under the same conditions. Where that variance is not positive the test is undefined;
    no floor is put under it, since a floor would depend on the units of y.
    The sum visits every pair of distinct rows, so their number is limited.
    """

    name = "crossfit_ar"
    title = "Jackknife Anderson-Rubin test, cross-fit variance"
    source = "Mikusheva and Sun (2022)"

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        count, rows = (
            len(design.projection_entries().leaders),
            "rows that differ in instruments, controls or weight",
        )
        self.require_at_most(count, MAX_DISTINCT_ROWS, rows, "jackknife_ar")
        super().__init__(design, options)

    def _pair_sums(self, sample: Sample, plane: Plane, report: Report) -> Floats:
        design, projection = self.design, self.projection
        unexplained = np.column_stack([design.unexplained(sample, column) for column in (0, 1)])
        products = polynomials.multiply(plane.basis(sample.partialled), plane.basis(unexplained))
        return crossfit_sums(projection.entries(), projection.diagonal, products, report)

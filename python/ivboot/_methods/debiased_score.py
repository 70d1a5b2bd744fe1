"""The debiased score test, an extension of this package."""

from __future__ import annotations

from collections.abc import Sequence

from ivboot._design.design import Design, Sample
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.line.normal_ratio import RatioInference
from ivboot._methods.base import DebiasedMethod
from ivboot._methods.cautions import ENOUGH_DIRECTIONS, count_directions
from ivboot._options.declared import TUNING_OPTIONS, Options
from ivboot._runtime.progress import Report, silent
from ivboot._runtime.wording import Note, option
from ivboot._typing import Floats


class DebiasedScore(DebiasedMethod[RatioInference]):
    """Tests that b0 is the average effect E[y'Gx] / E[x'Gx], also where effects differ between rows.

    G is the matrix of the bootstrap test's statistic, e = y - x b0, and a tilde multiplies by the inverse
    root of M's blocks. With sums over units g, it compares (e'Gx)^2 / V with chi-squared(1), where

        J  = sum_g (e~_g'(Gx)_g + x~_g'(Ge)_g)^2
        Vq = the mean over draws of ((eta x~)' Xi (eta e~))^2
        H  = sum_g (e~_g'(Gx)_g)^2 + Vq
        V  = max(max(J, H) - max(0, 1 - 10 / nu) Vq, Vq)

    J counts the variance Vq of the quadratic part twice, and H guards against few, weak instruments. The
    second count is removed as far as nu, the number of directions that carry the test, allows.
    """

    name = "debiased_score"
    title = "Debiased score test"
    extension = "The debiased score test"
    supported_options = TUNING_OPTIONS - {"small_sample"} | {"weights", "cluster"}

    def __init__(self, design: Design, options: Options) -> None:
        super().__init__(design, options)
        self.n_directions = count_directions(self.matrix)
        if self.n_directions < ENOUGH_DIRECTIONS:
            cause = (
                "The instruments act as only {effective:.1f} equal ones (nu). Below {limit} this test can be "
                "very conservative."
            )
            advice = f"Report the set of {option('method', 'bootstrap_ar')} beside it."
            figures = {"effective": self.n_directions, "limit": ENOUGH_DIRECTIONS}
            self.cautions += (Note("few_directions", cause, advice, **figures),)

    def run_each(self, samples: Sequence[Sample], seed: int, report: Report = silent) -> list[RatioInference]:
        units, planes = self.design.units, [Plane.of(sample) for sample in samples]
        # Each row is the linear form of its residual. The second column is x, up to a factor.
        residuals = [plane.basis(sample.partialled) for plane, sample in zip(planes, samples, strict=True)]
        standardised = [units.standardise(part) for part in residuals]
        values = [units.coordinates(part) for part in standardised]
        draws = self.matrix.draw_grams(samples, values, self._seeded(seed), self.options.draws, report)
        return list(map(self._test, planes, residuals, standardised, draws))

    def _test(self, plane: Plane, residuals: Floats, standardised: Floats, grams: Floats) -> RatioInference:
        design, n_draws, products = self.design, self.options.draws, self.matrix.times(residuals)
        first = design.unit_sums(standardised * products[:, 1:])
        both = first + design.unit_sums(standardised[:, 1:] * products)
        quadratic = grams[1:] @ grams[1:].T / n_draws
        removed = max(0.0, 1 - ENOUGH_DIRECTIONS / self.n_directions) * quadratic
        variances = [both.T @ both - removed, first.T @ first + quadratic - removed, quadratic]
        forms = map(polynomials.from_gram, variances)
        inference = RatioInference(plane, products[:, 1] @ residuals, *forms, two_sided=True)
        inference.draws = n_draws
        return inference

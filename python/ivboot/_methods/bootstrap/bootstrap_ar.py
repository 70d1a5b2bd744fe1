"""The bootstrap Anderson-Rubin test of Lim, Wang and Zhang, and their variant with resampled residuals."""

from __future__ import annotations

from collections.abc import Sequence

from ivboot._design.design import Design, Sample
from ivboot._inversion.base import Inference
from ivboot._inversion.draws.inference import QuadraticBootstrap
from ivboot._inversion.joint import whiten
from ivboot._methods.base import ASSUMES_HOMOSKEDASTICITY, DebiasedMethod
from ivboot._methods.cautions import many_controls
from ivboot._options.declared import TUNING_OPTIONS, Options
from ivboot._runtime.progress import Report, silent
from ivboot._typing import Floats


class BootstrapAR(DebiasedMethod[QuadraticBootstrap]):
    """Tests b = b0 with any number of weak instruments, under heteroskedasticity.

    With e = y - x b0, P the ridge projection, D its diagonal and S the debiasing matrix, the statistic is
    e'(P - D - S)e / sqrt(K_lambda). A draw is (eta e)' Xi (eta e) / sqrt(K_lambda). These are the definitions
    of Lim, Wang and Zhang, "A Dimension-Agnostic Bootstrap Anderson-Rubin Test for Instrumental Variable
    Regressions", section 2. Clusters, which turn every diagonal into blocks, and `small_sample` are this
    package's extensions: simulations support them, the paper's theorems do not.
    """

    name = "bootstrap_ar"
    title = "Bootstrap Anderson-Rubin test"
    source = "Lim, Wang and Zhang (arXiv:2412.01603)"
    supported_options = TUNING_OPTIONS | {"weights", "cluster", "several_endogenous"}

    def __init__(self, design: Design, options: Options) -> None:
        super().__init__(design, options)
        self.corrects_for_controls = options.small_sample

    def run_each(
        self, samples: Sequence[Sample], seed: int, report: Report = silent
    ) -> list[QuadraticBootstrap]:
        reaches, samples = [sample.reach for sample in samples], [sample.reached() for sample in samples]
        units, whitened = self.design.units, [whiten(sample) for sample in samples]
        values = [units.coordinates(columns) for columns, _ in whitened]
        if self.options.small_sample:
            values = [self._rescaling(part) for part in values]
        draws = self.matrix.draw_grams(samples, values, self._seeded(seed), self.options.draws, report)
        return [
            QuadraticBootstrap(self.matrix.gram(columns), grams, whitening_factor, reach)
            for (columns, whitening_factor), grams, reach in zip(whitened, draws, reaches, strict=True)
        ]

    def anderson_rubin_draws(self, inference: Inference) -> QuadraticBootstrap | None:
        assert isinstance(inference, QuadraticBootstrap)
        return None if self.default_multipliers == "residual" else inference

    def pvalues_of_zero(self, outcomes: Floats, regressor: Floats, seed: int) -> Floats:
        """The regressor plays no part at zero, so one pass serves all the outcomes."""
        return self.run(self.design.sample(outcomes), seed).pvalues_of_each()


class EmpiricalAR(BootstrapAR):
    """Tests b = b0 when the errors have one distribution in every row.

    The statistic and lambda are those of "bootstrap_ar". A draw is v' Xi v / sqrt(K_lambda), where v holds n
    residuals drawn with replacement. Resampling cuts the tie between a row's variance and its instruments, so
    the test over-rejects under heteroskedasticity. It is the "Empirical" test as printed in
    section 6.1 of Lim, Wang and Zhang.
    """

    name = "empirical_ar"
    title = "Anderson-Rubin test with resampled residuals"
    supported_options = frozenset({"ridge", "c1", "c2", "draws", "weights", "several_endogenous"})
    default_multipliers = "residual"

    def __init__(self, design: Design, options: Options) -> None:
        super().__init__(design, options)
        self.cautions += (ASSUMES_HOMOSKEDASTICITY, *many_controls(design))

"""The bootstrap AR statistic with critical values from resampled residuals."""

from __future__ import annotations

from ivboot._design.design import Design
from ivboot._methods.bootstrap.bootstrap_ar import BootstrapAR
from ivboot._methods.cautions import many_controls
from ivboot._options import Options
from ivboot._runtime.wording import Note


class EmpiricalAR(BootstrapAR):
    """Tests b = b0 when the errors have one distribution in every row.

    The statistic and lambda are those of `BootstrapAR`. A draw is v' Xi v / sqrt(K_lambda), where v holds n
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
        self.cautions = (Note("assumes_homoskedasticity", "Valid only if the errors are homoskedastic."),)
        self.cautions += many_controls(design)

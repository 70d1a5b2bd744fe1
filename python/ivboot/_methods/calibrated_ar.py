"""The calibrated Anderson-Rubin test, an extension of this package."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ivboot._dependence.independent import Independent
from ivboot._design.design import Design, Sample
from ivboot._design.spectral.null import null_statistics
from ivboot._errors import InputError, refusal
from ivboot._inversion.base import Inference, least_count
from ivboot._inversion.joint import whiten
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.score_form import as_form
from ivboot._inversion.smooth.calibrated import CalibratedInference, JointCalibrated, Simulated
from ivboot._methods.base import SpectralMethod
from ivboot._methods.robust_ar import RobustAR, covariances
from ivboot._options.declared import Options
from ivboot._ridge.choice import choose_ridge, trace_ridge
from ivboot._runtime.progress import Report, silent
from ivboot._runtime.wording import Note, use_method, warn
from ivboot._typing import Floats

_DRAWS, _QUICK, _SLOW = (9999, 4999, 1999, 999), 2e9, 5e10


class CalibratedAR(SpectralMethod):
    """Tests b = b0 with any number of instruments, under any dependence but that of shift-share errors.

    With e = y - x b0, V V' the ridge projection P, v_i the rows of V and k_ij the dependence's weights,

        g = V'e      Sigma = sum_ij k_ij e_i e_j v_i v_j'      T = (g'g - tr Sigma) / |Sigma|_F

    The numerator sums P_ij e_i e_j over the pairs of rows that are not dependent, as that of Lim, Wang and
    Zhang does. Nothing is inverted, so the instruments may outnumber the clusters or the rows. The null
    distribution is simulated on the design, with normal errors of which dependent rows share none, half or
    nine tenths of the variance, and the p-value is the largest of the three. Simulation alone supports it.
    """

    name = "calibrated_ar"
    title = "Calibrated Anderson-Rubin test"
    simulation = "The calibration"
    extension = "The calibrated test"
    supported_options = RobustAR.supported_options | {"ridge", "c1", "c2", "draws"}
    is_random = corrects_for_controls = True
    ridge: float

    def __init__(self, design: Design, options: Options) -> None:
        if design.dependence.is_for_instrument_alone:
            raise refusal(self.name, "cannot honour shift-share errors.", use_method(RobustAR.name))
        if "ridge" not in options.given:
            options = replace(options, ridge="auto" if options.given & {"c1", "c2"} else "trace")
        if "draws" not in options.given:
            options = replace(options, draws=default_draws(design))
        super().__init__(design, options)
        if options.ridge in ("auto", "published"):
            # The paper's criteria are defined for independent units, so they take the rows where none exist.
            if not design.dependence.has_partition:
                design.dependence.require_rows("The paper's ridge rule, without one-way clusters,")
            by_row = replace(design, dependence=Independent(design.n_rows))
            self.ridge = choose_ridge(
                design if design.dependence.has_partition else by_row, options
            ).point.ridge
        else:
            self.ridge = trace_ridge(design) if isinstance(options.ridge, str) else options.ridge
        self._nulls: dict[int, Simulated] = {}

    @property
    def ridge_rule(self) -> str:
        return self.options.ridge if isinstance(self.options.ridge, str) else "fixed"

    def check_level(self, alpha: float) -> None:
        """Where the fit chose the draws, it gives the whole line, since `RobustAR` takes any level."""
        try:
            least_count(alpha, self.options.draws)
        except InputError as error:
            if "draws" in self.options.given:
                raise
            warn(Note("too_few_draws", error.cause, error.advice))

    def run(self, sample: Sample, seed: int, report: Report = silent) -> Inference:
        """The draws belong to the design and to the fit's own seed, so every sample shares them."""
        design, count = self.design, self.options.draws
        if count not in self._nulls:
            by_share = null_statistics(design, self.ridge, self.options.seed, count, report)
            # Of these, as many reach a statistic as of the share with the largest p-value.
            self._nulls[count] = Simulated(np.sort(by_share, axis=0).max(axis=1))
        null, roots = self._nulls[count], np.sqrt(design.relative_shrinkage(self.ridge))

        def moments(columns: Floats) -> tuple[Floats, Floats]:
            variance = covariances(design.dependence.meat, list(map(design.row_scores, columns.T)))
            return design.scores(columns) * roots[:, None], variance * np.outer(roots, roots)

        if sample.raw.shape[1] > 2:
            columns, factor = whiten(sample.reached())
            return JointCalibrated(*moments(columns), factor, sample.reach, null)
        plane = Plane.of(sample)
        scores, variance = moments(plane.basis(sample.partialled))
        return CalibratedInference(plane, scores, as_form(variance), null)


def default_draws(design: Design) -> int:
    """As many as take about half a second, and at least 999. Changing this would change seeded results."""
    return next((count for count in _DRAWS if count * _operations(design) <= _QUICK), _DRAWS[-1])


def is_slow(design: Design) -> bool:
    """Whether the fewest draws could take over ten seconds or so."""
    return _DRAWS[-1] * _operations(design) > _SLOW


def _operations(design: Design) -> int:
    """Roughly those of one draw."""
    return design.n_rows * (design.rank + 4) ** 2

"""The heteroskedasticity-robust Anderson-Rubin test for few instruments (AR)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import ClassVar

import numpy as np

from ivboot._dependence.independent import OneVariance
from ivboot._dependence.scores import Scores
from ivboot._design.design import Sample
from ivboot._design.spectral.design import SpectralDesign
from ivboot._errors import refusal
from ivboot._inversion.base import Inference
from ivboot._inversion.joint import whiten
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.score_form import (
    JointClassical,
    JointScoreForm,
    RobustInference,
    is_always_singular,
)
from ivboot._methods.base import ASSUMES_HOMOSKEDASTICITY, SpectralMethod
from ivboot._methods.cautions import MAX_RANK, UNITS_PER_INSTRUMENT, for_any_number, require_spare_rows
from ivboot._options.declared import Options
from ivboot._runtime.memory import require_memory
from ivboot._runtime.progress import Report, silent
from ivboot._runtime.wording import Doubt, Note, option
from ivboot._typing import Floats


class RobustAR(SpectralMethod):
    """The Anderson-Rubin test of H0: beta = b0, with White's variance.

    With e = y - x b0 and the partialled instruments Z, it rejects when

        e'Z (Z' diag(e^2) Z)^-1 Z'e

    exceeds a chi-squared quantile whose degrees of freedom are the rank of Z. It is valid with few
    instruments and few controls, and grows conservative with more instruments. It gives the intervals
    that Lim, Wang and Zhang publish.

    With clusters the variance sums the scores Z_i e_i by cluster. With two-way clusters it is that of
    Cameron, Gelbach and Miller (2011), and the test is undefined where that is not positive definite. The
    covariances in `ivboot.vcov` take its place likewise; with `ShiftShare` the set is known as AKM0. With
    `vcov="iid"` it is Z'Z times e'Ne / (n - k - d), where N removes the instruments and the controls, which
    gives the test of Anderson and Rubin (1949).

    One coefficient among several has the subvector test: the least statistic over the m others, against a
    chi-squared quantile with m fewer degrees of freedom (Guggenberger, Kleibergen, Mavroeidis and Chen,
    2012).
    """

    name = "robust_ar"
    title = "Robust Anderson-Rubin test"
    source = "Anderson and Rubin (1949)"
    supported_options = frozenset({"weights", "cluster", "vcov", "several_endogenous"})
    takes_controls: ClassVar[bool] = True
    classical: ClassVar[tuple[str, str]] = "Anderson-Rubin test", source
    """The title and the source for errors of one variance."""
    fallback: ClassVar[str] = "bootstrap_ar"
    """The bootstrap test to use where the instruments are too many."""

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        super().__init__(design, options)
        require_spare_rows(design, self.name)
        self.require_at_most(design.rank, MAX_RANK, "independent instruments", self._other_test(design))
        self._is_classical = isinstance(design.dependence, OneVariance)
        self._require_units(1, "the rank")
        self.cautions = tuple(self._cautions())
        if self._is_classical:
            self.title, self.source = f"Classical {self.classical[0]}", self.classical[1]
            self.cautions += (ASSUMES_HOMOSKEDASTICITY,)

    def _require_units(self, factor: int, bound: str) -> None:
        units, count, rank = self.design.unit_name, self.design.n_units, self.design.rank
        if count <= factor * rank:
            cause = f"needs more {units} ({count:,}) than {bound} of the instruments ({rank:,})."
            raise refusal(self.name, cause, self._fewer_instruments())

    def run(self, sample: Sample, seed: int, report: Report = silent) -> Inference:
        return self._anderson_rubin(sample) if sample.raw.shape[1] == 2 else self.joint(sample)

    def _anderson_rubin(self, sample: Sample) -> RobustInference:
        design, plane = self.design, Plane.of(sample)
        residuals = plane.basis(sample.partialled)
        scores = design.scores(residuals)
        if self._is_classical:
            residuals = (residuals - design.project(residuals)) * math.sqrt(design.n_obs / design.residual_df)
        return RobustInference(plane, scores, *self._covariances(list(map(design.row_scores, residuals.T))))

    def joint(self, sample: Sample, control: Floats | None = None) -> Inference:
        design, (columns, factor) = self.design, whiten(sample.reached())
        scores, row_scores = design.scores(columns), design.row_scores
        if control is not None:
            scores = np.vstack([scores, control.T @ columns])
        if self._is_classical:
            left = columns - design.project(columns) - (0 if control is None else control @ scores[-1:])
            return JointClassical(scores, left.T @ left / design.residual_df, factor, sample.reach)
        if control is not None:
            size = 24.0 * design.n_rows * len(scores)
            require_memory(size, "The test of a control", "Use fewer instruments.")
            row_scores = partial(Scores.of, np.hstack([design.to_rows(design.basis.rows()), control]))
        variance, bound = self._covariances(list(map(row_scores, columns.T)))
        return JointScoreForm(scores, variance, bound, factor, sample.reach)

    def _covariances(self, each: Sequence[Scores]) -> tuple[Floats, Floats]:
        """The covariances of these scores, and a bound on them that is never negative."""
        design, dependence = self.design, self.design.dependence
        bound = covariances(dependence.meat_bound, each)
        if design.n_units < design.n_obs and is_always_singular(bound):
            cause = f"has a singular variance here: some instruments vary in too few {design.unit_name}."
            raise refusal(self.name, cause, self._fewer_instruments())
        return bound if dependence.is_definite else covariances(dependence.meat, each), bound

    def one_coefficient_notes(self) -> Iterator[Note]:
        assumption = (
            "With errors of one variance its level is proved for weak instruments (Guggenberger, "
            "Kleibergen, Mavroeidis and Chen, 2012)."
            if self._is_classical
            else "With this covariance its level is proved only where the other regressors are strongly "
            "instrumented (Stock and Wright, 2000); where they are not, simulation alone supports it."
        )
        cause = "Each coefficient's own set and p-value are those of the subvector test."
        yield Note("subvector_sets", f"{cause} {assumption}")

    def _cautions(self) -> Iterator[Note]:
        design = self.design
        if self._is_classical or design.rank == 1:
            return
        if (count := self.support.effective_units) < UNITS_PER_INSTRUMENT * design.rank:
            # A variance that can be negative is also too small too often.
            yield (Note if design.dependence.is_definite else Doubt)(
                "many_instruments",
                "A chi-squared limit needs few instruments. With rank {rank} on the equivalent of "
                "{count:.3g} independent units, this test has little power.",
                self._fewer_instruments(),
                rank=design.rank,
                count=count,
            )

    def _fewer_instruments(self) -> str:
        return f"Use fewer instruments, or {option('method', self._other_test(self.design))}."

    def _other_test(self, design: SpectralDesign) -> str:
        return self.fallback if (name := for_any_number(design)) == "bootstrap_ar" else name


def covariances(meat: Callable[[Scores, Scores], Floats], each: Sequence[Scores]) -> Floats:
    """Entry (j, k) is the covariance of scores j with scores k."""
    found: dict[tuple[int, int], Floats] = {}
    for j, k in itertools.combinations_with_replacement(range(len(each)), 2):
        found[j, k] = meat(each[j], each[k])
        found[k, j] = found[j, k].T
    return np.array([[found[j, k] for k in range(len(each))] for j in range(len(each))])

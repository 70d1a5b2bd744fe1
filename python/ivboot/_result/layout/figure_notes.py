"""The sentences on estimates and diagnostics: which to believe, and why some are left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ivboot._diagnostics.checks import Figure
from ivboot._diagnostics.concentration import dominant_units
from ivboot._diagnostics.disagreement import first_stage_verdicts, is_strong, overidentification_verdicts
from ivboot._result.report import FitReport
from ivboot._runtime.wording import Note, option

_NAMES = {
    "effective_f": "robust F",
    "effective_f_critical": "simplified critical value of the F",
    "effective_f_critical_tsls": "critical value of the F",
    "robust_f": "robust Wald F",
    "conditional_f": "classical conditional F",
    "robust_conditional_f": "robust conditional F",
    "jackknife_f": "jackknife F",
    "f": "classical F",
    "irrelevance_pvalue": "test of irrelevance",
    "overidentification_pvalue": "Anderson-Rubin test of overidentification",
    "hansen_pvalue": "Hansen's J",
    "kleibergen_paap_pvalue": "Kleibergen-Paap LM",
    "endogeneity_f": "Wu-Hausman test",
    "endogeneity_pvalue": "Wu-Hausman test",
}
"""Figures in running text, where that differs from their label."""


def belief_notes(report: FitReport, figures: Sequence[str]) -> Iterator[Note]:
    """Which of the shown figures a reader can rely on."""
    checks = report.checks
    inflated = list(first_stage_verdicts(checks, figures, report.alpha))
    yield from inflated
    is_bounded = bool(report.sets) and report.sets[0].exact.is_bounded and not report.sets[0].exact.is_empty
    has_critical = (
        "effective_f_critical_tsls" in figures
        and checks.figure("effective_f_critical_tsls").value is not None
    )
    if has_critical and is_bounded and not inflated and not is_strong(checks):
        yield Note(
            "weak_first_stage",
            "The F is below its critical value, so believe the set and not the standard error of 2SLS.",
        )
    if report.other_set_without_ridge is None:  # otherwise the penalty is the likely cause
        yield from overidentification_verdicts(checks, figures, report.alpha)


def concentration_notes(report: FitReport) -> Iterator[Note]:
    dependence = report.model.design.dependence
    for fields in dominant_units(report.checks.estimators.regressions):
        cause = "Over half of the variance of 2SLS comes from {count} of the {n_units:,} {units}"
        cause += " of {column}" * ("column" in fields) + ", so its standard error"
        if report.inference.counted_draws is not None:
            yield Note("concentrated_variance", cause + " is unreliable.", **fields)
        else:
            advice = f"Compare {option('method', 'bootstrap_ar')}." if dependence.has_partition else ""
            yield Note("concentrated_test", cause + " and this test are unreliable.", advice, **fields)


def missing_notes(report: FitReport, estimators: Sequence[str], figures: Sequence[str]) -> Iterator[Note]:
    """Why each estimate or figure is left out. Those with one reason share a sentence."""
    design, names = report.model.design, dict[str, dict[str, None]]()
    if design.residual_df <= 0 and "tsls" not in estimators:
        yield Note(
            "saturated_first_stage",
            "The instruments and controls fit every row, so there is no first-stage F, nor an estimator that "
            "needs the first stage's residuals.",
        )
    caveats: dict[Note, None] = {}
    for found in report.reported(estimators):
        if isinstance(found.reason, Note):
            caveats[found.reason] = None
        elif found.rows and found.reason:
            yield Note(
                "estimator_caveat", "{estimator}: {reason}", estimator=found.title, reason=found.reason
            )
        elif found.reason:
            names.setdefault(found.reason, {})[found.title] = None
    yield from caveats
    for figure in map(report.checks.figure, figures):
        follows = (
            figure.name.startswith("effective_f_critical") and report.checks.figure("effective_f").reason
        )
        if figure.reason and not follows:
            names.setdefault(figure.reason, {})[_name(figure)] = None
    for reason, own in names.items():
        *first, last = own
        joined = " or ".join(filter(None, [", ".join(first), last]))
        yield Note("missing_figures", "No {names} is given. {reason}", names=joined, reason=reason)


def _name(figure: Figure) -> str:
    name = _NAMES.get(figure.name, figure.label)
    return name if figure.value is None else f"{name} of some regressor"

"""Estimates and diagnostics in words: their lines, which of them to believe, and why some are left out."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ivboot._dependence.base import Dependence, fixest_label
from ivboot._diagnostics.checks import FIGURES, Checks, Value
from ivboot._diagnostics.first_stage import JACKKNIFE_CUTOFF
from ivboot._errors import attempt
from ivboot._result.report import FitReport
from ivboot._result.text.numbers import format_number, probability
from ivboot._runtime.wording import Note, joined, option

_MOST_UNITS, _LARGEST_SHARE = 4, 0.03
"""With normal scores it takes an eighth of the units to make half of the variance."""
_RULE_OF_THUMB = 10.0
_NOTABLY_FITTED = 2 / 3
"""An F statistic is then too large by half."""


def format_figure(value: Value, is_pvalue: bool = False) -> str:
    values = value if isinstance(value, tuple) else (math.nan if value is None else value,)
    style = partial(probability, alpha=0.05) if is_pvalue else format_number
    return ", ".join("not available" if math.isnan(one) else style(one) for one in values)


def figure_lines(values: Mapping[str, Value]) -> dict[str, str]:
    """The text of each figure's line, by name. A figure that stands beside another has none of its own."""
    lines, seconds = {}, {FIGURES[name].beside[0] for name in values}
    for name in (name for name in FIGURES if name in values and name not in seconds):
        figure, lines[name] = FIGURES[name], format_figure(values[name], name.endswith("pvalue"))
        if (second := values.get(figure.beside[0])) is not None:
            lines[name] += f" ({figure.beside[1]} {format_figure(second)})"
        if figure.cutoff and values[name] is not None:
            lines[name] += f" (cutoff {figure.cutoff})"
    return lines


def figure_title(name: str, covariance: str, has_several_instruments: bool) -> str:
    """A robust F names its covariance. With one instrument the effective F is the usual robust one."""
    if name == "effective_f":
        return f"First-stage {'effective ' * has_several_instruments}F ({covariance})"
    return FIGURES[name].title + f" ({covariance})" * (name == "kleibergen_paap_f")


def covariance_word(dependence: Dependence) -> str:
    return "clustered" if dependence.clusterings else fixest_label(dependence).replace("hetero", "robust")


def belief_notes(report: FitReport, figures: Sequence[str]) -> Iterator[Note]:
    """Which of the shown figures a reader can rely on."""
    checks, alpha = report.checks, report.alpha
    yield from (inflated := list(first_stage_verdicts(checks, figures, alpha)))
    effective, critical, largest, hansen = (
        _number(checks, name, figures)
        for name in ("effective_f", "effective_f_critical_tsls", "overidentification_pvalue", "hansen_pvalue")
    )
    is_strong = effective is not None and critical is not None and effective > critical
    is_bounded = bool(report.sets) and report.sets[0].exact.is_bounded and not report.sets[0].exact.is_empty
    if critical is not None and is_bounded and not inflated and not is_strong:
        yield Note(
            "weak_first_stage",
            "The F is below its critical value, so believe the set and not the standard error of 2SLS.",
        )
    # Where the penalty changes the set much, it is the likely cause of any disagreement.
    is_by_penalty = report.other_set_without_ridge is not None
    if largest is None or hansen is None or (largest <= alpha) == (hansen <= alpha) or is_by_penalty:
        return
    start = "The two tests of overidentification disagree. Believe"
    if largest <= alpha:
        why = "which rejects although it is conservative"
        yield Note("only_ar_rejects", f"{start} the Anderson-Rubin one, {why}.")
    elif is_strong:
        why = "the instruments are strong, and the other is conservative"
        yield Note("only_hansen_rejects", f"{start} Hansen's J: {why}.")
    else:
        why = "Hansen's J needs stronger instruments"
        yield Note("only_hansen_rejects_weak", f"{start} the Anderson-Rubin one: {why}.")


def concentration_notes(report: FitReport) -> Iterator[Note]:
    """On a few rows or clusters that make half of the variance of 2SLS, although none need be large."""
    dependence, solution = report.model.design.dependence, attempt(report.checks.regressions.k_class.tsls)
    if isinstance(solution, str):
        return
    for (units, column), by_unit in dependence.unit_scores(solution.scores).items():
        squares = np.square(by_unit).sum(axis=1)
        most = min(_MOST_UNITS, int(_LARGEST_SHARE * len(squares)))
        largest = -np.sort(np.partition(-squares, most)[:most])
        if not 2 * largest.sum() > squares.sum():
            continue
        count = 1 + np.searchsorted(2 * largest.cumsum(), squares.sum())
        fields: dict[str, Any] = {"count": count, "n_units": len(squares), "units": units}
        fields |= {"column": column} if column else {}
        cause = "Over half of the variance of 2SLS comes from {count} of the {n_units:,} {units}"
        cause += " of {column}" * bool(column) + ", so its standard error"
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
            cause = "The variance of {estimator} is not positive definite, so its errors are unreliable."
            yield Note("estimator_caveat", cause, estimator=found.title, reason=found.reason)
        elif found.reason:
            names.setdefault(found.reason, {})[found.title] = None
    yield from caveats
    for figure in map(report.checks.figure, figures):
        follows = figure.name.startswith("effective_f_") and report.checks.figure("effective_f").reason
        if figure.reason and not follows:
            name = figure.noun or figure.label.removesuffix(", p-value")
            names.setdefault(figure.reason, {})[name + " of some regressor" * bool(figure.value)] = None
    for reason, own in names.items():
        missing = joined(list(own), " or ")
        yield Note("missing_figures", "No {names} is given. {reason}", names=missing, reason=reason)


def first_stage_verdicts(checks: Checks, shown: Collection[str], alpha: float) -> Iterator[Note]:
    """Whether the F of one regressor is too large, judged by the figures that are `shown`."""
    effective, jackknife, pvalue = (
        _number(checks, name, shown) for name in ("effective_f", "jackknife_f", "irrelevance_pvalue")
    )
    looks_strong = (effective or 0) > _RULE_OF_THUMB or (jackknife or 0) > JACKKNIFE_CUTOFF
    if looks_strong and pvalue is not None and pvalue > alpha:
        yield Note(
            "irrelevance_not_rejected",
            "The F says that the instruments are strong, but the bootstrap test of their irrelevance does "
            "not reject (p-value {pvalue:.2g}). Believe that test: an F is inflated where a few {units} "
            "carry the first stage.",
            pvalue=pvalue,
            units=checks.model.design.unit_name,
        )
    elif effective is not None and (share := checks.variance.kept_share) < _NOTABLY_FITTED:
        yield Note(
            "inflated_f",
            "The robust F is about {factor:.1f} times too large, and the standard errors of the first stage "
            "too small, because it fits much of the errors in the few {units} where the instruments vary. "
            "Believe the confidence set.",
            factor=1 / share,
            units=checks.model.design.unit_name,
        )


def _number(checks: Checks, name: str, shown: Collection[str]) -> float | None:
    value = checks.figure(name).value if name in shown else None
    return value if isinstance(value, float) else None

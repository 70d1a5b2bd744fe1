"""What `--json` prints. Fields may be added; none is renamed, removed or given another meaning."""

from __future__ import annotations

import dataclasses
import json
import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from ivboot._dependence.base import fixest_label
from ivboot._errors import attempt
from ivboot._estimators.registry import DEFAULT_ESTIMATORS
from ivboot._estimators.regression.regressions import K_CLASS, KINDS
from ivboot._result.checks import endogeneity_of, first_stage_of, overidentification_of
from ivboot._result.comparison import ComparisonReport
from ivboot._result.fit import Fit
from ivboot._result.layout.columns import FitsTable
from ivboot._result.layout.notes import all_notes
from ivboot._result.regression import Regression, chosen_dependence
from ivboot._result.report import FitReport
from ivboot._result.sets import DisplayedSet, binomial_error
from ivboot._runtime.session import session_info
from ivboot._runtime.wording import Note

_USUAL_KINDS = ("ols", "reduced_form", "first_stage", "tsls")
_MOST_UNASKED_COLUMNS = 100
_DECISION = ("statistic", "critical_value", "pvalue", "reject")


def regressions_of(fit: Fit, kinds: Sequence[Any], vcov: Any) -> list[Regression]:
    """With a first stage for each regressor."""
    return [
        fit.regression(kind, regressor=regressor, vcov=vcov)
        for kind in kinds
        for regressor in (fit.endogenous if kind == "first_stage" else [None])
    ]


def fit_fields(fit: Fit, report: FitReport, arguments: Namespace) -> dict[str, Any]:
    """The regressions are those that the flags name, or else the usual ones that are not wide."""
    asked = arguments.regressions or [name for name in arguments.panels or () if name in KINDS]
    regressions, reasons, vcov = [], {}, arguments.regression_vcov
    if vcov != "jackknife":
        chosen_dependence(report.model.design.dependence, vcov)  # refuses an unknown name
    for kind in asked or _USUAL_KINDS:
        if not (asked or _is_narrow(report, kind)):
            reasons[kind] = f"It has over {_MOST_UNASKED_COLUMNS} columns. Name it in --regressions."
        elif isinstance(found := attempt(partial(regressions_of, fit, [kind], vcov)), str):
            reasons[kind] = found
        else:
            regressions += [_regression(one, report.alpha) for one in found]
    fields = _model(report) | _test(report) | _checks(report)
    return fields | {"regressions": regressions, "skipped_regressions": reasons}


def _is_narrow(report: FitReport, kind: str) -> bool:
    problem = report.model.problem
    blocks = [problem.controls, problem.factor_controls, None if kind in K_CLASS else problem.instruments]
    return sum(len(block.names) for block in blocks if block) <= _MOST_UNASKED_COLUMNS


def _regression(regression: Regression, alpha: float) -> dict[str, Any]:
    return {
        **{name: value for name, value in vars(regression).items() if not name.startswith("_")},
        **_notes(regression.notes),
        "coefficients": [row._asdict() for row in regression._rows(alpha)],
        "covariance": regression.covariance.to_numpy().tolist(),
    }


def table_fields(table: FitsTable) -> dict[str, Any]:
    header, *rows = table.records()
    return {
        "columns": header[4:],
        "rows": [dict(zip(header[:4], row, strict=False), values=row[4:]) for row in rows],
    }


def comparison_fields(comparison: ComparisonReport, skipped: Mapping[str, str]) -> dict[str, Any]:
    reports = comparison.reports.values()
    results = [_test(one) | {"relative_lengths": comparison.relative_lengths(one)} for one in reports]
    tests = {"results": results, "skipped": skipped, **_notes(comparison.remarks)}
    return _model(comparison.first) | tests | _checks(comparison.of_model)


def _checks(report: FitReport) -> dict[str, Any]:
    return {
        "estimates": [row._asdict() for row in report.estimates(DEFAULT_ESTIMATORS)],
        "tf_interval": None if isinstance(report.tf_interval, str) else report.tf_interval,
        "first_stage": _check(first_stage_of(report.checks)),
        "overidentification": _check(overidentification_of(report.checks)),
        "endogeneity": _check(endogeneity_of(report.checks, report.model.design.dependence)),
    }


def _check(result: Any) -> dict[str, Any]:
    return dataclasses.asdict(result) | _notes(result.notes)


def _notes(notes: Sequence[Note]) -> dict[str, Any]:
    names = ("code", "cause", "advice", "is_warning", "fields")
    return {"notes": notes, "note_details": [{name: getattr(note, name) for name in names} for note in notes]}


def _model(report: FitReport) -> dict[str, Any]:
    description, design = report.description, report.method.design
    names = [*(cluster.name for cluster in design.dependence.clusterings), None, None]
    return {
        "formula": description.formula,
        "outcome": description.outcome,
        "endogenous": description.endogenous,
        "fixed_effects": description.fixed_effects,
        "weights": description.weights,
        "frequency": description.frequency,
        "cluster": names[0],
        "second_cluster": names[1],
        "vcov": fixest_label(design.dependence),
        "vcov_description": design.dependence.label,
        "vcov_counts": {name.lower().replace(" ", "_"): n for name, n in design.dependence.counts.items()},
        "alpha": report.alpha,
        "seed": report.method.options.seed,
    }


def _test(report: FitReport) -> dict[str, Any]:
    draws = report.inference.counted_draws
    test = report.test and {
        **{name: getattr(report.test, name) for name in _DECISION},
        "values": report.values,
        "pvalue_error": draws and binomial_error(report.test.pvalue, draws),
    }
    return {
        "method": report.method.name,
        "sets": [_set(found) for found in report.sets],
        "test": test,
        "coef": report.asked and _set(report.asked),
        "tsls": report.tsls,
        "draws": report.inference.draws,
        "small_sample": report.method.options.small_sample,
        "diagnostics": dataclasses.asdict(report.diagnostics),
        **_notes(all_notes(report)),
    }


def _set(found: DisplayedSet) -> dict[str, Any]:
    names = ("coef", "intervals", "is_empty", "is_bounded", "length")
    return {
        **{name: getattr(found.exact, name) for name in names},
        "outline": found.pieces,
        "outline_errors": found.errors,
        "test": {name: getattr(found.test, name) for name in (*_DECISION, "value")},
    }


def as_json(document: dict[str, Any]) -> str:
    return json.dumps(_strict({**document, "session": session_info()}), indent=2, allow_nan=False)


def _strict(value: Any) -> Any:
    """JSON has no infinity or NaN. These spellings of infinity convert in Python, R and JavaScript."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value.item() if hasattr(value, "item") else value

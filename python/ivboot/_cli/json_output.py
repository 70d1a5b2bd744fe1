"""What `--json` prints. Fields may be added; none is renamed, removed or given another meaning."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from ivboot._errors import attempt
from ivboot._estimators.registry import DEFAULT_ESTIMATORS
from ivboot._estimators.regression.regressions import K_CLASS
from ivboot._result.checks import endogeneity_of, first_stage_of, overidentification_of
from ivboot._result.displayed_set import DisplayedSet
from ivboot._result.fit import Fit
from ivboot._result.layout.columns import FitsTable
from ivboot._result.layout.notes import all_notes
from ivboot._result.regression import Regression, chosen_dependence, rows_of
from ivboot._result.report import ComparisonReport, FitReport
from ivboot._result.size_check import SizeCheck
from ivboot._runtime.session import session_info
from ivboot._runtime.wording import Note

_USUAL_KINDS = ("ols", "reduced_form", "first_stage", "tsls")
_MOST_UNASKED_COLUMNS = 100
_DECISION = ("statistic", "critical_value", "pvalue", "reject")


class Details(NamedTuple):
    """The regressions that the user asked for."""

    kinds: Sequence[str] | None
    vcov: Any


def regressions_of(fit: Fit, kinds: Sequence[Any], vcov: Any) -> list[Regression]:
    """With a first stage for each regressor."""
    return [
        fit.regression(kind, regressor=regressor, vcov=vcov)
        for kind in kinds
        for regressor in (fit.endogenous if kind == "first_stage" else [None])
    ]


def fit_document(
    fit: Fit, report: FitReport, details: Details, size: SizeCheck | None, table: FitsTable | None
) -> str:
    check = None if size is None else {**dataclasses.asdict(size), "standard_errors": size.standard_errors}
    return _dump({**_fit(fit, report, details), "size_check": check, "table": table and _table(table)})


def outcomes_document(
    fits: Mapping[str, Fit], reports: Mapping[str, FitReport], details: Details, table: FitsTable
) -> str:
    return _dump(
        {"fits": [_fit(fits[name], reports[name], details) for name in fits], "table": _table(table)}
    )


def _fit(fit: Fit, report: FitReport, details: Details) -> dict[str, Any]:
    regressions, reasons = [], {}
    if details.vcov != "jackknife":
        chosen_dependence(report.model.design.dependence, details.vcov)
    for kind in details.kinds or _USUAL_KINDS:
        found: list[Regression] | str = (
            f"It has over {_MOST_UNASKED_COLUMNS} columns. Name it in --regressions."
        )
        if details.kinds or _is_narrow(report, kind):
            found = attempt(partial(regressions_of, fit, [kind], details.vcov))
        if isinstance(found, str):
            reasons[kind] = found
        else:
            regressions += [_regression(one, report.alpha) for one in found]
    return {
        **_model(report),
        **_test(report),
        **_checks(report),
        "regressions": regressions,
        "skipped_regressions": reasons,
    }


def _is_narrow(report: FitReport, kind: str) -> bool:
    problem = report.model.problem
    blocks = [problem.controls, problem.factor_controls, None if kind in K_CLASS else problem.instruments]
    return sum(len(block.names) for block in blocks if block) <= _MOST_UNASKED_COLUMNS


def _regression(regression: Regression, alpha: float) -> dict[str, Any]:
    return {
        **{name: value for name, value in vars(regression).items() if not name.startswith("_")},
        **_notes(regression.notes),
        "coefficients": [row._asdict() for row in rows_of(regression, alpha)],
        "covariance": regression.covariance.to_numpy().tolist(),
    }


def _table(table: FitsTable) -> dict[str, Any]:
    header, *rows = table.records()
    return {
        "columns": header[4:],
        "rows": [dict(zip(header[:4], row, strict=False), values=row[4:]) for row in rows],
    }


def comparison_document(comparison: ComparisonReport) -> str:
    entries, first = comparison.entries, comparison.reports[0]
    results = [
        {**_test(entry.report), "relative_lengths": entry.relative_lengths}
        for entry in entries
        if entry.report
    ]
    skipped = {entry.name: entry.notes[0] for entry in entries if entry.report is None}
    tests = {"results": results, "skipped": skipped, **_notes(comparison.remarks)}
    return _dump({**_model(first), **tests, **_checks(comparison.model_report)})


def _checks(report: FitReport) -> dict[str, Any]:
    return {
        "estimates": [row._asdict() for row in report.estimates(DEFAULT_ESTIMATORS)],
        "tf_interval": None if isinstance(report.tf_interval, str) else report.tf_interval,
        "first_stage": _check(first_stage_of(report.checks, report.description.endogenous)),
        "overidentification": _check(overidentification_of(report.checks, len(report.values))),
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
        "vcov": design.dependence.short_label,
        "vcov_description": design.dependence.label,
        "vcov_counts": {name.lower().replace(" ", "_"): n for name, n in design.dependence.counts.items()},
        "alpha": report.alpha,
        "seed": report.method.options.seed,
    }


def _test(report: FitReport) -> dict[str, Any]:
    test = report.test and {
        **{name: getattr(report.test, name) for name in _DECISION},
        "values": report.values,
        "pvalue_error": report.pvalue_error,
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


def _dump(document: dict[str, Any]) -> str:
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

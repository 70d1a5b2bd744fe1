"""Fits side by side, one column each, with the notes that a reader of the paper needs."""

from __future__ import annotations

import itertools
import string
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ivboot import _core
from ivboot._estimators.registry import EXTENSIONS
from ivboot._estimators.regression.regressions import K_CLASS
from ivboot._result.estimates import TermRow
from ivboot._result.layout import cells
from ivboot._result.layout.cells import Cell, Key
from ivboot._result.layout.data_notes import data_notes
from ivboot._result.layout.facts import design_facts
from ivboot._result.layout.notes import reading_notes
from ivboot._result.layout.panels import PANELS, Column, Request
from ivboot._result.report import FitReport
from ivboot._result.text.numbers import format_number
from ivboot._result.text.tables import Table

_SOURCES = {
    "effective_f": "The first-stage F is that of Montiel Olea and Pflueger (2013), with the same covariance.",
    "robust_conditional_f": "The conditional F is a robust form of that of Sanderson and Windmeijer (2016).",
    "jackknife_f": "The jackknife F is that of Mikusheva and Sun (2022).",
}


class FitsTable:
    """With panels it is the usual table of results. Without them it gives the details of the tests."""

    def __init__(self, reports: Mapping[str, FitReport], request: Request, for_author: bool = False) -> None:
        """Notes `for_author` keep their advice, and include those on the data."""
        self._request, self._for_author = request, for_author
        self._columns = {heading: Column(report, request) for heading, report in reports.items()}
        self._has_several_tests = len({report.method.name for report in reports.values()}) > 1
        self._has_several_errors = len(set(map(_kind_of_errors, reports.values()))) > 1
        self._shows_instruments = any(report.model.design.rank > 1 for report in reports.values())
        figures = [list(self._cells(column)) for column in self._columns.values()]
        self._rows = cells.rows_of(
            figures, request.label, ["head", *request.panels, "test", "model", "sizes"]
        )
        self._notes = _merged({heading: list(self._notes_of(one)) for heading, one in self._columns.items()})

    def table(self, digits: int) -> Table:
        rows = cells.as_rows(self._rows, self._titles(), digits, self._request.stars)
        return Table(rows, ["", *self._columns], self._notes)

    def transposed(self, digits: int) -> Table:
        """A line for each fit, with its standard errors on a second line."""
        texts = [row for row in cells.as_rows(self._rows, {}, digits, self._request.stars) if row]
        titles = {panel: title.rpartition(": ")[2] for panel, title in self._titles().items()}
        columns, errors = [["", *self._columns]], [[""] * (1 + len(self._columns))]
        for (key, _, _), (label, *own) in zip(self._rows, texts, strict=True):
            if key.figure == "std_error":
                errors[-1] = ["", *own]
            elif key.figure != "outcome" or own != list(self._columns):
                is_titled = key.panel in titles and not label.startswith(" ")
                columns.append([f"{titles[key.panel]}: {label}" if is_titled else label.strip(), *own])
                errors.append(errors[0])
        header, *lines = zip(*columns, strict=True)
        pairs = zip(lines, list(zip(*errors, strict=True))[1:], strict=True)
        return Table([row for pair in pairs for row in pair if any(row)], header, self._notes)

    def records(self) -> list[list[Any]]:
        header = ["panel", "term", "figure", "label", *self._columns]
        notes = [["notes", "", "note", note, *[""] * len(self._columns)] for note in self._notes]
        return [header, *cells.as_records(self._rows, self._request.stars), *notes]

    def _cells(self, column: Column) -> Iterator[Cell]:
        report = column.report
        yield Cell(Key("head", "", "outcome"), "Outcome", self._request.label(report.description.outcome))
        if self._has_several_tests:
            yield Cell(Key("head", "", "method"), "Test", report.method.name)
        yield from column.panel_cells()
        if self._request.panels:
            yield from column.model_cells()
            if self._has_several_errors:
                yield Cell(Key("model", "", "vcov"), "Standard errors", _kind_of_errors(report))
            yield from column.size_cells(self._shows_instruments)
            kind = "each column's covariance" if self._has_several_errors else _kind_of_errors(report)
            kind = kind.lower() if kind in ("Robust", "Clustered") else kind
            yield from column.figure_cells(self._shows_instruments, kind)
        else:
            yield from _details(report, self._request)

    def _titles(self) -> dict[str, str]:
        names = [
            name
            for name in dict.fromkeys(key.panel for key, _, _ in self._rows)
            if name.partition(":")[0] in PANELS
        ]
        titles = {}
        for letter, name in zip(
            itertools.cycle(string.ascii_uppercase), names if self._request.has_headings else ()
        ):
            kind, _, regressor = name.partition(":")
            is_one_of_several = regressor and sum(other.startswith(kind) for other in names) > 1
            title = PANELS[kind] + (f" for {self._request.label(regressor)}" if is_one_of_several else "")
            titles[name] = f"Panel {letter}: {title}" if len(names) > 1 else title
        return titles

    def _notes_of(self, column: Column) -> Iterator[str]:
        report, request = column.report, self._request
        figures, dependence = column.figures if request.panels else [], report.model.design.dependence
        yield from self._test_notes(report)
        if request.panels:
            yield from self._error_notes(report)
        else:
            errors = dependence.labelled(request.label)
            if dependence.counts:
                yield f"The variance in the test is {errors}."
            if _tsls_rows(report):
                yield f"Standard errors, in parentheses, are {errors}, and not robust to weak instruments."
        if self._shows_instruments or report.is_joint:
            yield from (
                _SOURCES[name] for name in figures if name in _SOURCES and report.checks.figure(name).value
            )
        yield from column.notes
        notes = reading_notes(report, request.estimators, figures)
        if self._for_author:
            yield from [*notes, *report.reasons, *data_notes(report)]
        else:
            yield from (note.labelled(request.label) for note in notes)

    def _test_notes(self, report: FitReport) -> Iterator[str]:
        method, facts = report.method, report.diagnostics
        source = f" of {method.source}" if method.source else ""
        yield (
            f"Confidence sets and their p-values are from the {method.title[0].lower()}{method.title[1:]}"
            f"{source}, computed with ivboot {_core.VERSION}. They are robust to weak instruments."
        )
        # Without panels, the rows already give the penalty and its rule.
        if facts.effective_rank is not None and not self._request.panels:
            yield "The effective rank is about the instruments' rank at zero penalty; a penalty lowers it."
        elif facts.ridge_rule == "fixed":
            yield f"The ridge penalty is fixed at {format_number(facts.ridge or 0.0)}."
        elif facts.ridge_rule is not None and (method.matrix or facts.ridge):
            idle = ", which has no effect with one instrument" if not self._shows_instruments else ""
            yield f"The ridge penalty follows the {facts.ridge_rule} rule{idle}."
        if report.inference.draws and self._request.panels:
            seed = "" if method.seed is None else f" and the seed {method.seed}"
            yield f"{method.simulation} has {report.inference.draws:,} draws{seed}."

    def _error_notes(self, report: FitReport) -> Iterator[str]:
        description, label = report.description, self._request.label
        errors = report.model.design.dependence.labelled(label)
        has_iv = any(name != "ols" for name in self._request.estimators)
        weak = "; those of IV estimates are not robust to weak instruments" if has_iv else ""
        yield f"Standard errors, in parentheses, are {errors}{weak}."
        if (dependence := report.model.design.dependence).is_for_instrument_alone:
            if "ols" in self._request.estimators:
                yield f"Those of OLS, which has no shifts, are {dependence.without_instruments.label}."
            if self._request.keep:
                yield "Shift-share errors are not defined for the controls."
        if self._request.stars:
            yield cells.STARS_NOTE
        if description.weights:
            yield f"Rows are weighted by {label(description.weights)}, and so are the means."
        if description.frequency:
            yield f"Each row counts as often as {label(description.frequency)} says."
        for found in report.reported(self._request.estimators):
            if found.rows and found.estimator not in K_CLASS:
                corrected = (
                    ", and is corrected for the leverage of the controls" if found.is_corrected else ""
                )
                yield f"The standard error of {found.title} allows for differing effects{corrected}."
            if found.rows and found.n_obs != report.diagnostics.n_obs:
                yield f"{found.title} uses the {found.n_obs:,} rows that can be left out."
            if found.rows and found.estimator in EXTENSIONS:
                yield f"{found.title} is an extension in ivboot, which simulation alone supports."


def _kind_of_errors(report: FitReport) -> str:
    return report.model.design.dependence.cell_label


def _merged(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once, after the headings of its columns unless all have it.

    The first note of each column, which names its test, leads. Then come those that all columns have.
    """
    sharing: dict[str, dict[str, None]] = {}
    for heading, own in notes.items():
        for note in own:
            sharing.setdefault(note, {})[heading] = None
    firsts = {own[0] for own in notes.values()}
    ranked = sorted(sharing, key=lambda note: (note not in firsts, len(sharing[note]) < len(notes)))
    return [
        note if len(sharing[note]) == len(notes) else f"{', '.join(sharing[note])}: {note}" for note in ranked
    ]


def _tsls_rows(report: FitReport) -> Sequence[TermRow]:
    return report.reported(["tsls"])[0].rows


def _details(report: FitReport, request: Request) -> Iterator[Cell]:
    facts, options = report.diagnostics, report.method.options
    if (figure := report.companion) and not isinstance(figure.value, tuple):
        yield Cell(Key("test", "", figure.name), figure.label, figure.value, "pvalue", tested=report.alpha)
    for row in _tsls_rows(report):
        label = f"2SLS for {request.label(row.term)} (not robust)"
        yield Cell(Key("test", row.term, "tsls"), label, row.estimate, "estimate")
        yield Cell(Key("test", row.term, "std_error"), "", row.std_error, "error")
    yield from (Cell(Key("sizes", "", fact.label), fact.label, fact.value) for fact in design_facts(report))
    for label, value in {
        "Ridge penalty": facts.ridge,
        "Ridge rule": facts.ridge_rule,
        "Ridge criteria met": {None: None, True: "yes", False: "no"}[facts.ridge_feasible],
        "Effective rank": facts.effective_rank,
        "Small-sample correction": "yes" if options.small_sample else None,
        "Bootstrap draws" if report.method.default_multipliers else "Simulated draws": report.inference.draws
        and f"{report.inference.draws:,}",
        "Seed": None if report.method.seed is None else str(report.method.seed),
    }.items():
        if value is not None:
            yield Cell(Key("sizes", "", label), label, value, "text" if isinstance(value, str) else "number")


def wide_records(report: FitReport, estimators: Sequence[str]) -> list[dict[str, Any]]:
    """The rows of `tidy()`, and with `estimators` their figures and the first stage's as further columns."""
    terms = report.description.endogenous
    estimates = {(row.estimator, row.term): row for row in report.estimates(estimators)}
    shown = {(one.estimator, row.term): row for one in report.reported(estimators) for row in one.rows}
    more: list[dict[str, Any]] = []
    for index, term in enumerate([*terms, None] if estimators else []):
        record = {
            f"{name}_{column}": getattr(estimates.get((name, str(term))), column, None)
            for name, column in itertools.product(estimators, ("estimate", "std_error", "n_obs"))
        }
        for name in ("f", "effective_f", "conditional_f"):
            value = None if term is None else report.checks.figure(name).value
            record[f"first_stage_{name}"] = value[index] if isinstance(value, tuple) else value
        for name in estimators:
            record[f"{name}_table_std_error"] = getattr(shown.get((name, str(term))), "std_error", None)
        more.append(record)
    return report.records(more)

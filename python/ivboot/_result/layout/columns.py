"""Fits side by side, one column each, with the notes that a reader of the paper needs."""

from __future__ import annotations

import itertools
import re
import string
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from ivboot._dependence.base import clustered_by
from ivboot._dependence.independent import without_instruments
from ivboot._estimators.registry import EXTENSIONS
from ivboot._estimators.regression.regressions import K_CLASS
from ivboot._result.estimates import TITLES
from ivboot._result.layout import cells
from ivboot._result.layout.figures import covariance_word
from ivboot._result.layout.notes import data_notes, draw_notes, reading_notes, source_note
from ivboot._result.layout.panels import FitColumn, Request
from ivboot._result.report import FitReport
from ivboot._result.text.numbers import format_number
from ivboot._result.text.tables import Table
from ivboot._runtime.wording import Note, joined

_EACH = "<each column's own>"
"""Where a note has this, the columns that share the note may differ."""
_OPENERS = re.compile(r"(The|There|Those|These|An?|No|Each|One|Some|Over|On|With|Rows|Both|It|If|In)\b(?!:)")
"""The first words that lose their capital when a note is said to be for some columns."""
_SETTINGS = {"method": ("head", "Test"), "vcov": ("model", "Standard errors"), "seed": ("sizes", "Seed")}
"""What gets a row where the fits differ in it, with the group and the label of that row."""


class FitsTable:
    """With panels it is the usual table of results. Without them it gives the details of the tests."""

    def __init__(self, reports: Mapping[str, FitReport], request: Request, for_author: bool = False) -> None:
        """Notes `for_author` keep their advice, and include those on the data."""
        self._reports, self._request, self._for_author = reports, request, for_author
        self._shows_instruments = any(report.model.design.rank > 1 for report in reports.values())
        settings = [_settings(report) for report in reports.values()]
        self._differing = {name for name in settings[0] if len({own[name] for own in settings} - {None}) > 1}
        self._columns = dict(zip(reports, map(self._column, reports.values(), settings), strict=True))
        order = ["head", *request.panels, "test", "model", "sizes"]
        self._rows = cells.matched_rows([one.cells for one in self._columns.values()], request.label, order)

    def _notes(self, label: Callable[[str], str] = str) -> list[str]:
        """`label` gives what the table shows in place of a fit's heading."""
        names = list(map(label, self._reports))
        names = names if len(set(names)) == len(names) else list(self._reports)
        return _merged(dict(zip(names, map(self._notes_of, self._reports), strict=True)))

    def table(self, digits: int) -> Table:
        rows = cells.as_rows(self._rows, self._titles(), digits, self._request.stars)
        return Table(rows, ["", *self._columns], self._notes())

    def transposed(self, digits: int) -> Table:
        """A line for each fit, with its standard errors on a second line."""
        texts = [row for row in cells.as_rows(self._rows, {}, digits, self._request.stars) if row]
        titles = {panel: title.rpartition(": ")[2] for panel, title in self._titles().items()}
        headings = list(self._columns)
        is_by_outcome = headings == [report.description.outcome for report in self._reports.values()]
        columns = [] if is_by_outcome else [["", *headings]]
        errors = [[""] * len(column) for column in columns]
        for (key, _, _), (label, *own) in zip(self._rows, texts, strict=True):
            if key.figure == "std_error":
                errors[-1] = ["", *own]
            else:
                is_titled = key.panel in titles and not label.startswith(" ")
                columns.append([f"{titles[key.panel]}: {label}" if is_titled else label.strip(), *own])
                errors.append([""] * (1 + len(own)))
        header, *lines = zip(*columns, strict=True)
        pairs = zip(lines, list(zip(*errors, strict=True))[1:], strict=True)
        notes = self._notes(self._request.label if is_by_outcome else str)
        return Table([row for pair in pairs for row in pair if any(row)], header, notes)

    def records(self) -> list[list[Any]]:
        header = ["panel", "term", "figure", "label", *self._columns]
        notes = [["notes", "", "note", note, *[""] * len(self._columns)] for note in self._notes()]
        return [header, *cells.as_records(self._rows, self._request.stars), *notes]

    def _column(self, report: FitReport, settings: Mapping[str, str | None]) -> FitColumn:
        column, request = FitColumn(report, self._request), self._request
        column.add(("head", "", "outcome"), "Outcome", request.label(report.description.outcome))
        column.add_panels()
        if request.panels:
            column.add_model()
        for row in [] if request.panels else report.reported(["tsls"])[0].rows:
            column.add_coefficient("test", row)
        column.add_sizes(self._shows_instruments)
        covariance = covariance_word(report.model.design.dependence)
        is_mixed = "vcov" in self._differing
        column.add_figures("own covariance" if is_mixed else covariance, self._shows_instruments)
        if "influence" in request.statistics:
            column.add_influence()
        for name, (group, label) in _SETTINGS.items():
            if settings[name] and (name in self._differing or (name == "seed" and not request.panels)):
                column.add((group, "", name), label, settings[name])
        for label, value in () if request.panels else _details(report).items():
            if value is not None:
                column.add(("sizes", "", label), label, value, "text" if isinstance(value, str) else "number")
        return column

    def _titles(self) -> dict[str, str]:
        panels = dict.fromkeys(row.key.panel for row in self._rows if self._request.has_headings)
        names = [name for name in panels if name.partition(":")[0] in TITLES]
        titles = {}
        for letter, name in zip(itertools.cycle(string.ascii_uppercase), names):
            kind, _, regressor = name.partition(":")
            is_one_of_several = regressor and sum(other.startswith(kind) for other in names) > 1
            title = TITLES[kind] + (f" for {self._request.label(regressor)}" if is_one_of_several else "")
            titles[name] = f"Panel {letter}: {title}" if len(names) > 1 else title
        return titles

    def _notes_of(self, heading: str) -> Iterator[tuple[str, str]]:
        """Each note of a column, with what stands in the place of `_EACH`."""
        report, column, request = self._reports[heading], self._columns[heading], self._request
        own = list(self._test_notes(report))
        is_shared = all(list(self._test_notes(other)) == own for other in self._reports.values())
        yield from ((note, "") for note in ([" ".join(own)] if is_shared else own))
        has_iv = request.estimators != ["ols"] and (request.estimators or not request.panels)
        weak = "; those of IV estimates are not robust to weak instruments" if has_iv else ""
        dependence = report.model.design.dependence
        names = [request.label(cluster.name) for cluster in dependence.clusterings]
        errors = clustered_by(names) if names else dependence.label
        yield f"Standard errors, in parentheses, are {_EACH}{weak}.", errors
        notes = [*self._estimate_notes(report), *column.notes]
        notes += reading_notes(report, request.estimators, column.figures)
        for note in [*notes, *report.reasons, *data_notes(report)] if self._for_author else notes:
            text = note if self._for_author or not isinstance(note, Note) else note.labelled(request.label)
            yield text, ""

    def _test_notes(self, report: FitReport) -> Iterator[str]:
        """Without panels, the rows already give the penalty and the draws."""
        facts = report.diagnostics
        yield source_note(report)
        if not self._request.panels:
            if facts.effective_rank is not None:
                yield Note(
                    "effective_rank",
                    "The effective rank is about the instruments' rank, unless a penalty lowers it.",
                )
            return
        if self._shows_instruments and facts.ridge_rule == "fixed":
            yield Note("ridge_fixed", f"The ridge penalty is fixed at {format_number(facts.ridge or 0.0)}.")
        elif self._shows_instruments and facts.ridge_rule and (report.method.matrix or facts.ridge):
            yield Note("ridge_rule", f"The ridge penalty follows the {facts.ridge_rule} rule.")
        yield from draw_notes(report, with_seed="seed" not in self._differing)

    def _estimate_notes(self, report: FitReport) -> Iterator[str]:
        description, request, dependence = report.description, self._request, report.model.design.dependence
        if dependence.is_for_instrument_alone and "ols" in request.estimators:
            yield Note(
                "ols_errors",
                f"Those of OLS, which has no shifts, are {without_instruments(dependence).label}.",
            )
        if dependence.is_for_instrument_alone and request.keep:
            yield Note("no_errors_for_controls", "Shift-share errors are not defined for the controls.")
        if request.stars:
            yield Note("stars", "One, two and three stars mark t tests that reject at 10%, 5% and 1%.")
        if description.weights:
            yield Note(
                "weighted_rows",
                f"Rows are weighted by {request.label(description.weights)}, and so are the means.",
            )
        if description.frequency:
            yield Note(
                "frequencies", f"Each row counts as often as {request.label(description.frequency)} says."
            )
        for found in (found for found in report.reported(request.estimators) if found.rows):
            if found.estimator not in K_CLASS:
                corrected = ", and is corrected for the leverage of the controls" * found.is_corrected
                yield Note(
                    "differing_effects",
                    f"The standard error of {found.title} allows for differing effects{corrected}.",
                )
            if found.n_obs != report.diagnostics.n_obs:
                yield Note(
                    "rows_left_out", f"{found.title} uses the {found.n_obs:,} rows that can be left out."
                )
            if found.estimator in EXTENSIONS:
                yield Note(
                    "estimator_extension",
                    f"{found.title} is an extension in ivboot, which simulation alone supports.",
                )


def _settings(report: FitReport) -> dict[str, str | None]:
    seed, errors = report.method.seed, report.model.design.dependence.short_label
    return {"method": report.method.name, "vcov": errors, "seed": None if seed is None else str(seed)}


def _merged(notes: Mapping[str, Iterable[tuple[str, str]]]) -> list[str]:
    """The notes of all the columns, each on its own line, and then a line for each other group of columns."""
    sharing: dict[str, dict[str, str]] = {}
    for heading, own in notes.items():
        for note, value in own:
            sharing.setdefault(note, {})[heading] = value
    groups: dict[tuple[str, ...], list[str]] = {tuple(notes): []}
    for note, values in sharing.items():
        takers = {value: [one for one in values if values[one] == value] for value in values.values()}
        each = [value + f" for {joined(own)}" * (len(takers) > 1) for value, own in takers.items()]
        groups.setdefault(tuple(values), []).append(note.replace(_EACH, joined(each, ", and ")))
    lines = groups.pop(tuple(notes))
    for headings, own_notes in groups.items():
        text = " ".join(own_notes)
        first = text[0].lower() if _OPENERS.match(text) else text[0]
        lines.append(f"For {joined(headings)}, {first}{text[1:]}")
    return lines


def _details(report: FitReport) -> dict[str, float | str | None]:
    facts, method, draws = report.diagnostics, report.method, report.inference.draws
    return {
        "Controls (rank)": f"{facts.n_controls:,}",
        "Ridge penalty": facts.ridge,
        "Ridge rule": facts.ridge_rule,
        "Ridge criteria met": {None: None, True: "yes", False: "no"}[facts.ridge_feasible],
        "Effective rank": facts.effective_rank,
        "Small-sample correction": "yes" if method.options.small_sample else None,
        "Bootstrap draws" if method.default_multipliers else "Simulated draws": draws and f"{draws:,}",
    }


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

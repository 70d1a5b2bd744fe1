"""The table of a comparison."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ivboot import _core
from ivboot._result.layout.data_notes import data_notes
from ivboot._result.layout.facts import design_facts, model_line
from ivboot._result.layout.notes import (
    disagreement_notes,
    extension_notes,
    level_notes,
    noise_notes,
    warnings_of,
)
from ivboot._result.report import ComparisonReport, Entry, FitReport
from ivboot._result.text.gaps import one_line
from ivboot._result.text.numbers import DIGITS, format_number, format_set, percent, probability
from ivboot._result.text.tables import Math, Table
from ivboot._runtime.wording import Note


def comparison_table(comparison: ComparisonReport, digits: int | None = None) -> Table:
    """With `digits` it is for export: no set is shortened, and the notes say what the heading would."""
    first = comparison.reports[0]
    coverage = percent(first.alpha, complement=True)
    header = ["Test"]
    for name in first.description.endogenous:
        header += [f"{coverage} set for {name}", "Relative length"]
    header += [f"p-value of {first.hypothesis}", "Notes"]
    marks: dict[str, int] = {}
    rows = []
    for entry in comparison.entries:
        cells = [entry.name, *_cells(entry, digits)]
        numbers = sorted({marks.setdefault(note, len(marks) + 1) for note in entry.notes})
        rows.append([*cells, *[""] * (len(header) - len(cells) - 1), ", ".join(map(str, numbers))])
    notes = [f"({mark}) {note}" for note, mark in marks.items()]
    if comparison.reference:
        notes.append(f"Lengths are relative to that of {comparison.reference}.")
    notes += comparison.remarks
    notes += [*warnings_of(first), *data_notes(first)]
    draws = sorted({report.inference.draws for report in comparison.reports if report.inference.draws})
    bootstrap = f", {' or '.join(f'{count:,}' for count in draws)} draws" if draws else ""
    sizes = ", ".join(fact.phrase for fact in design_facts(first))
    seeds = [report.method.seed for report in comparison.reports if report.method.seed is not None]
    facts = f"{sizes}{bootstrap}" + (f", seed {seeds[0]}." if seeds else ".")
    if digits is not None:
        takers: dict[str, list[str]] = {}
        for report in comparison.reports:
            if report.diagnostics.ridge_rule not in (None, "fixed"):
                takers.setdefault(str(report.diagnostics.ridge_rule), []).append(report.method.name)
        rule = "".join(
            f" The ridge penalty follows the {name} rule in {', '.join(own)}." for name, own in takers.items()
        )
        return Table(rows, header, [*notes, facts, f"Computed with ivboot {_core.VERSION}.{rule}"])
    return Table(rows, header, notes, ("Comparison of tests", model_line(first), facts))


def _cells(entry: Entry, digits: int | None) -> Iterator[str]:
    report = entry.report
    if report is None or report.test is None or not report.sets:
        yield "not available" if report else "not applicable"
        return
    for found, tested, length in zip(report.sets, report.values, entry.relative_lengths, strict=True):
        pieces = found.pieces
        yield Math(format_set(pieces, digits, [tested]) if digits else one_line(pieces, beside=[tested]))
        yield "" if math.isnan(length) else Math(format_number(length, DIGITS - 1))
    yield Math(probability(report.test.pvalue, report.alpha))


def entry_notes(report: FitReport) -> tuple[str, ...]:
    notes = [report.refusal] if report.refusal else []
    for found in report.sets:
        notes += noise_notes(found, report)
    notes += disagreement_notes(report)
    notes += [next(report.method.one_coefficient_notes())] if report.is_joint else []
    if (figure := report.companion) and isinstance(figure.value, float) and figure.value > report.alpha:
        notes.append(Note("companion_pvalue", f"{figure.label}: {probability(figure.value, report.alpha)}."))
    return (*report.doubts, *notes, *level_notes(report), *extension_notes(report))

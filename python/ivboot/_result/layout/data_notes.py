"""The sentences on what was dropped or decided on the way from the data to the design."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ivboot._input.problem import Description
from ivboot._result.report import FitReport
from ivboot._runtime.wording import Aside, Note, listed, option

_MANY_SINGLETONS = 0.02


def dropped_row_notes(description: Description) -> Iterator[Note]:
    """Every row that was left out, with the other remarks on the data, for any result of the package."""
    if count := description.n_missing_rows:
        worst_first = sorted(description.missing_by_column.items(), key=lambda item: -item[1])
        worst = listed([f"{name} ({missing:,})" for name, missing in worst_first], 3)
        cause = "The fit dropped {count:# row} with missing values in: {worst}."
        yield Note("missing_rows", cause, count=count, worst=worst, counts=dict(worst_first))
    yield from (note for note in description.notes if not (isinstance(note, Aside) or note.is_warning))
    if count := description.n_dropped_singletons:
        cause = "The fit dropped {count:# singleton}: rows that their own groups' fixed effects fit exactly."
        yield Note("dropped_singletons", cause, count=count)


def data_notes(report: FitReport, full: bool = False) -> Iterator[Note]:
    """Lost rows and columns come first, and how the formula was read comes last."""
    facts, description = report.diagnostics, report.description
    yield from dropped_row_notes(description)
    if names := facts.dropped_instruments:
        cause = "The fit dropped {columns:# instrument} that the controls span: {columns:3}."
        yield Note("dropped_instruments", cause, columns=names)
    if names := facts.dropped_controls:
        cause = "The fit dropped {columns:# control} that other controls span: {columns}."
        yield Note("dropped_controls", cause, columns=names)
    if facts.n_singletons:
        yield _kept_singletons(report)
    yield from _collinear_notes(report, full)
    yield from (note for note in description.notes if isinstance(note, Aside))


def _collinear_notes(report: FitReport, full: bool) -> Iterator[Note]:
    """The levels of a factor always add up to a constant, so the rank says enough of those."""
    instruments, names = report.model.problem.instruments, report.diagnostics.collinear_instruments
    if names and not full and instruments.runs:
        is_plain = np.repeat(
            [run.ranks is None for run in instruments.runs], [run.width for run in instruments.runs]
        )
        plain = set(itertools.compress(instruments.names, is_plain))
        names = tuple(name for name in names if name in plain)
    if names:
        cause = "The fit kept {columns:# instrument} that other instruments span: {columns:3}."
        yield Note("collinear_instruments", cause, columns=names)


def _kept_singletons(report: FitReport) -> Note:
    """Each adds one to n and d, and one to the factor H of the leverage criterion."""
    facts = report.diagnostics
    cause = "The fit kept {count:# row} alone in a fixed-effect group, with no information."
    if facts.ridge_rule in (None, "fixed") or facts.instrument_rank == 1:
        return Note("kept_singletons", cause, count=facts.n_singletons)
    share = facts.n_singletons / facts.n_obs
    if facts.ridge != facts.ridge_max:
        share = max(share, facts.n_singletons / report.method.design.units.control_factor)
    return Note(
        "kept_singletons",
        cause + " Such rows count in n and d, and so in the ridge rule, which can change the set.",
        f"{option('drop_singletons', True)} is recommended." if share >= _MANY_SINGLETONS else "",
        count=facts.n_singletons,
    )

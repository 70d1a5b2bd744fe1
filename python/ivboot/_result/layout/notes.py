"""The sentences that change how a result is read, ranked.

Advice must never lead in a circle. Where the instruments disagree, an Anderson-Rubin or a CLR fit points to
the score test only if that test has enough directions, and the score test points back only if it has too few.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ivboot import _core
from ivboot._diagnostics.checks import FIGURES
from ivboot._estimators.registry import ESTIMATORS
from ivboot._input.problem import Description
from ivboot._methods.cautions import ENOUGH_DIRECTIONS, count_directions, dependence_cautions
from ivboot._result.layout.figures import belief_notes, concentration_notes, missing_notes
from ivboot._result.report import FitReport
from ivboot._result.sets import DisplayedSet
from ivboot._result.text.numbers import one_line
from ivboot._runtime.wording import Aside, Note, listed, option, see_size_check

_PAPER = "Lim, Wang and Zhang"
_MANY_SINGLETONS = 0.02


def all_notes(report: FitReport, full: bool = False) -> list[Note]:
    """Those of the summary."""
    reading = reading_notes(report, report.shown(ESTIMATORS, full), report.shown(FIGURES, full))
    return [*reading, *report.reasons, *data_notes(report, full)]


def reading_notes(report: FitReport, estimators: Sequence[str], figures: Sequence[str]) -> list[Note]:
    """For a result that is shown with these estimates and figures. What changes the conclusion is first."""
    return [
        *report.doubts,
        *warnings_of(report),
        *result_notes(report),
        *level_notes(report),
        *concentration_notes(report),
        *belief_notes(report, figures),
        *missing_notes(report, estimators, figures),
        *(note for found in report.sets for note in noise_notes(found, report)),
        *extension_notes(report),
    ]


def warnings_of(report: FitReport) -> list[Note]:
    """The doubts about the data that were given as warnings during the fit."""
    return [note for note in report.description.notes if note.is_warning]


def _about(
    found: DisplayedSet, report: FitReport, code: str, predicate: str, advice: str = "", **fields: Any
) -> Note:
    """A note whose subject is one set."""
    subject = "The set for {coef} " if report.is_joint else "The set "
    return Note(code, subject + predicate, advice, coef=found.exact.coef, **fields)


def result_notes(report: FitReport) -> Iterator[Note]:
    design, n_regressors = report.model.design, len(report.values)
    if report.refusal:
        yield report.refusal
    if (unpenalised := report.other_set_without_ridge) is not None:
        yield Note(
            "ridge_matters",
            "The ridge rule matters here: it weights the first principal components of these correlated "
            f"instruments. With no penalty the set is about {one_line(unpenalised, digits=3)}.",
            f"So few instruments need no penalty: report {option('ridge', 0)} beside this result.",
        )
    reach, names = report.model.sample.reach, report.description.endogenous
    if unreached := [names[index] for index in (reach.unreached if reach else ())]:
        yield Note(
            "unreached_regressors",
            "Some rows have no instrument that varies, so the data say nothing of: {columns}.",
            "Leave out those rows, and the regressor that is theirs alone.",
            columns=unreached,
        )
    elif design.rank < n_regressors:
        yield Note(
            "underidentified",
            "There are fewer instruments (of rank {rank}) than endogenous regressors ({n_regressors}), so "
            "the coefficients are not identified, however strong the instruments are.",
            "Add an instrument for each regressor.",
            rank=design.rank,
            n_regressors=n_regressors,
        )
    for found in report.sets if unreached or design.rank >= n_regressors else ():
        if found.exact.coef not in unreached:
            yield from _shape_notes(found, report)
    yield from disagreement_notes(report)
    if report.is_joint:
        yield from report.method.one_coefficient_notes()
    if report.test is not None and math.isnan(report.test.pvalue):
        yield Note(
            "undefined_test", f"The test is undefined at {report.hypothesis}, which counts as no rejection."
        )


def _shape_notes(found: DisplayedSet, report: FitReport) -> Iterator[Note]:
    about = partial(_about, found, report)
    if found.exact.is_empty and report.other_set_without_ridge:
        yield about(
            "empty_with_penalty",
            "is empty, which rejects the model, but only with this penalty. An empty set is no precise "
            "estimate.",
        )
    elif found.exact.is_empty:
        yield about(
            "empty_set",
            "is empty: every value is rejected. That is evidence against the model, such as an "
            "invalid instrument or effects that differ between rows, and not a precise estimate.",
            _if_instruments_disagree(report),
        )
    elif not found.exact.is_bounded:
        predicate = "is unbounded: the test cannot rule out huge effects, {reason}."
        yield about("unbounded_set", predicate, reason=_why_unbounded(report))
    if len(found.pieces) > 1:
        yield about(
            "disjoint_set", "is disjoint: the values between its pieces are rejected.", "Report every piece."
        )


def _why_unbounded(report: FitReport) -> str:
    design, codes = report.model.design, {note.code for note in (*report.doubts, *report.inference.notes)}
    if codes & {"cannot_reject", "instruments_within_clusters"}:
        return "whatever the instruments' strength"
    if 2 * design.rank > design.n_obs - design.n_controls:
        return "as when instruments are weak, or so many that they fit noise as well as the regressor"
    return "as when instruments are weak" + " or vary in few units" * ("few_effective_units" in codes)


def disagreement_notes(report: FitReport) -> Iterator[Note]:
    """For a set that stays short where the Anderson-Rubin set would be empty."""
    pvalue = report.companion and report.companion.value
    if isinstance(pvalue, float) and pvalue <= report.alpha and any(found.pieces for found in report.sets):
        yield Note(
            "overidentification_rejects",
            "The test of overidentification rejects (p-value {pvalue:.2g}). This set assumes valid "
            "instruments and one effect for all rows, and otherwise need not hold even their average effect.",
            _if_instruments_disagree(report),
            pvalue=pvalue,
        )


def _if_instruments_disagree(report: FitReport) -> str:
    matrix = report.method.matrix
    if report.is_joint or matrix is None or count_directions(matrix) < ENOUGH_DIRECTIONS:
        return "Question each instrument."
    rule = f" with {option('ridge', 'trace')}" if matrix.choice.rule == "trace" else ""
    return (
        f"If the instruments are valid and effects may differ, {option('method', 'debiased_score')}{rule} "
        "gives a set for the average effect; report it beside this one."
    )


def noise_notes(found: DisplayedSet, report: FitReport) -> Iterator[Note]:
    about = partial(_about, found, report)
    if count := found.n_closed_gaps:
        yield about("noise_gaps", "is shown without {count:# gap} of bootstrap noise.", count=count)
    if not found.is_settled:
        yield about(
            "unsettled_set",
            "could have another shape with other draws.",
            "More draws would help to settle it.",
        )


def level_notes(report: FitReport) -> Iterator[Note]:
    """What the test assumes or lacks here, beyond the doubts that it warned of."""
    method, facts = report.method, report.diagnostics
    codes = {doubt.code for doubt in report.doubts}
    notes = (*report.inference.notes, *method.cautions, *dependence_cautions(method.design))
    yield from (note for note in notes if note.code not in codes)
    if facts.ridge_feasible is False and facts.instrument_rank > 1:
        cause = "The ridge rule is infeasible: no penalty meets both criteria."
        if penalty := {"fixed": "given penalty", "trace": "trace rule's penalty"}.get(str(facts.ridge_rule)):
            cause = f"The {penalty} does not meet both ridge criteria."
        yield Note(
            "ridge_infeasible",
            f"{cause} A few {method.design.unit_name} weigh more in the test than the paper's theory allows.",
            see_size_check(),
        )


def extension_notes(report: FitReport) -> Iterator[Note]:
    """What goes beyond the theory. A test without the paper's matrix is a textbook one."""
    method, facts = report.method, report.diagnostics
    if facts.ridge_rule == "published" and facts.instrument_rank > 1:
        yield Note(
            "published_rule",
            f"The published ridge rule is inferred from the tables of {_PAPER}; their text gives the auto "
            "rule.",
        )
    if method.extension:
        yield Note(
            "method_extension",
            f"{method.extension} is an extension in ivboot, which simulation alone supports.",
        )
    elif method.matrix:
        used = {
            "to clusters": facts.n_clusters is not None,
            "to several regressors": report.is_joint,
            "by the trace rule": facts.ridge_rule == "trace" and facts.instrument_rank > 1,
            "by a small-sample correction": method.options.small_sample,
        }
        if names := [name for name in used if used[name]]:
            yield Note(
                "paper_extended",
                f"ivboot extends the test of {_PAPER} {' and '.join(names)}; simulation alone supports that.",
            )


def source_note(report: FitReport) -> Note:
    method = report.method
    return Note(
        "test_source",
        f"The confidence sets and their p-values are from the {method.title[0].lower()}{method.title[1:]}"
        f"{f' of {method.source}' if method.source else ''}, computed with ivboot {_core.VERSION}. They are "
        "robust to weak instruments.",
    )


def draw_notes(report: FitReport, with_seed: bool = True) -> Iterator[Note]:
    method, draws = report.method, report.inference.draws
    if draws:
        seed = f" and the seed {method.seed}" if with_seed and method.seed is not None else ""
        yield Note("bootstrap_draws", f"{method.simulation} has {draws:,} draws{seed}.")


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
    if names and not full and instruments.terms:
        is_plain = np.repeat(
            [part.ranks is None for part in instruments.terms], [part.width for part in instruments.terms]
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

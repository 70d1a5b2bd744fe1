"""The outcome and regressors on a design, checked for being more than rounding."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ivboot._design import rank
from ivboot._design.design import Design, Model, Sample
from ivboot._design.reach import with_reach
from ivboot._design.rounding import Noise, squares_about_mean
from ivboot._errors import InputError
from ivboot._input.genotypes import missing_call_notes
from ivboot._input.problem import Problem
from ivboot._runtime.matrices import outcome_last_qr
from ivboot._runtime.wording import Note, listed, warn


def checked_model(design: Design, problem: Problem) -> Model:
    """The design with its sample, and with notes on what the precision of the data decided or left open."""
    sample, doubtful = _judged_sample(design, problem)
    notes = list(missing_call_notes(problem.instruments))
    for note in notes:
        warn(note)
    if rounded := design.omissions.rounded:
        notes.append(
            Note(
                "spanned_up_to_rounding",
                "Other columns span {columns}" + rank.UP_TO_ROUNDING + ", so what is left counts as zero.",
                columns=rounded,
            )
        )
    if doubtful := [*doubtful, *design.omissions.doubtful]:
        notes.append(
            Note(
                "almost_spanned",
                "Almost nothing is left of {columns} given the other columns and fixed effects. Rounding "
                "may then decide the result.",
                "Leave out a column that the others determine, and centre a variable before taking powers.",
                columns=doubtful,
            )
        )
        warn(notes[-1])
    description = replace(problem.description, notes=(*problem.description.notes, *notes))
    return Model(replace(problem, description=description), design, sample)


def _judged_sample(design: Design, problem: Problem) -> tuple[Sample, list[str]]:
    """The sample, and the names of its doubtful columns."""
    sample = design.sample(problem.variables)
    names = [problem.description.outcome, *problem.description.endogenous]
    raw = rank.checked_squares(sample.raw, names)
    centred, scores = design.split_controls(sample.raw)
    if problem.intercept and not problem.absorbed:
        root = np.ones((design.n_rows, 1)) if design.root_weights is None else design.root_weights[:, None]
        centred -= root @ (root.T @ centred) / (root.T @ root)
    alone, within = rank.squared_lengths(sample.partialled), rank.squared_lengths(centred)
    spread = squares_about_mean(sample.raw, raw, design.root_weights, problem.variable_rounding)
    noise = Noise.of(problem.variable_rounding, raw, spread, within, scores, design.control_rounding)
    screened = rank.screen(alone, raw, noise, rank.is_spanned(alone, within, raw))
    order = np.roll(np.arange(len(names)), -1)  # the outcome comes last
    triangle = outcome_last_qr(sample.partialled)[1]
    doubtful = []
    for place, column in enumerate(order.tolist()):
        name = names[column]
        if not screened.kept[column]:
            is_absorbed = bool(rank.is_spanned(within, within, raw)[column])
            raise _without_variation(problem, column, is_absorbed, bool(screened.verdict.rounded[column]))
        direction = np.zeros((len(names), 1))
        direction[column] = 1
        direction[order[:place], 0] = -np.linalg.solve(triangle[:place, :place], triangle[:place, place])
        left = np.abs(triangle[place, [place]])
        dependent = rank.is_spanned(left**2, alone[[column]], raw[[column]])
        verdict = noise.combined(direction).judge(left, dependent)
        if dependent[0] or verdict.rounded[0]:
            raise InputError(
                f"{name} is an exact linear function of {listed(names[1 : place + 1])} and the controls"
                f"{rank.UP_TO_ROUNDING if verdict.rounded[0] else ''}.",
                "Check that no variable is used twice under different names.",
            )
        if verdict.doubtful[0] or screened.verdict.doubtful[column]:
            doubtful.append(name)
    return with_reach(design, sample, triangle, problem.description), doubtful


def _without_variation(problem: Problem, column: int, is_absorbed: bool, is_rounded: bool) -> InputError:
    """Name what takes the variation away: nothing, the fixed effects or the controls."""
    name = [problem.description.outcome, *problem.description.endogenous][column]
    values = problem.variables[:, column]
    other = f"Use another {'regressor' if column else 'outcome'}"
    if values.min() == values.max() or (is_absorbed and not problem.absorbed and not problem.trends):
        return InputError(
            f"{name} does not vary: it is constant, at {values[0]:g}, in the {problem.n_obs:,} rows used.",
            f"{other}, or rows in which it varies.",
        )
    if is_absorbed:
        effects = listed([one.name for one in problem.absorbed] + [one.name for one in problem.trends])
        return InputError(
            f"{name} does not vary once the fixed effects are removed ({effects}).",
            f"{other}, or coarser fixed effects.",
        )
    return InputError(
        f"{name} does not vary once the controls, intercept and fixed effects are removed"
        f"{rank.UP_TO_ROUNDING if is_rounded else ''}.",
        "Take it out of the controls, or drop the ones that span it.",
    )

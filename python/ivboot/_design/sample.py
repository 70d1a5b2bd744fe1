"""The outcome and regressors on a design, checked for being more than rounding.

A variable may also vary only in rows where no instrument does, as when one group has none. Every test is
blind to it. What the arithmetic makes of it is rounding error, which a large enough coefficient would turn
into an apparent signal. So it is found here, once, and no test sees it.

A variable can also come close to that, as when an outlier lies in a group without instruments. The tests then
need coordinates that follow the instruments' rows (docs/algebra.md), or they would lose their digits.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular, svdvals

from ivboot._design import rank
from ivboot._design.design import Design, Model, Reach, Sample
from ivboot._design.rounding import Noise, squares_about_mean
from ivboot._errors import InputError
from ivboot._input.genotypes import missing_call_notes
from ivboot._input.problem import Description, Problem
from ivboot._runtime.matrices import outcome_last_qr
from ivboot._runtime.wording import Note, listed, warn
from ivboot._typing import Floats

_UNSEEN = 1e-7
"""The share of a variable's length, in the rows of the instruments, below which it is rounding."""
_DWARFED = 1e-2
"""Below this ratio of the least share to the largest, a form of degree four would lose eight digits."""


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
        root = design.roots[:, None]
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
    return _with_reach(design, sample, triangle, problem.description), doubtful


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


def _with_reach(design: Design, sample: Sample, triangle: Floats, description: Description) -> Sample:
    """The sample with its `reach` and `emphasis`. `triangle` is the R factor of the regressors and y."""
    weights = design.probe[:, None] * np.sqrt(design.n_rows)
    seen = outcome_last_qr(weights * sample.partialled)[1]
    reach = _find_reach(sample, seen, triangle, description)
    tested = [*(range(len(seen) - 1) if reach is None else reach.kept), -1]
    whole = np.asarray(np.linalg.qr(triangle[:, tested], mode="r"))
    shares = svdvals(solve_triangular(whole, seen[:, tested].T, trans="T"))
    is_dwarfed = shares[-1] < _DWARFED * shares[0]
    return replace(sample, reach=reach, emphasis=weights if is_dwarfed else None)


def _find_reach(sample: Sample, seen: Floats, triangle: Floats, description: Description) -> Reach | None:
    """None if the instruments reach every regressor. `seen` is `triangle` for the instruments' rows."""
    raw = np.roll(np.sqrt(rank.squared_lengths(sample.raw)), -1)
    n_regressors, kept = len(raw) - 1, list[int]()
    folding = np.zeros((n_regressors, n_regressors))
    for column in range(n_regressors + 1):
        mix = np.zeros(n_regressors + 1)
        mix[column], mix[kept] = (
            1,
            -np.linalg.lstsq(seen[:, kept] / raw[kept], seen[:, column], rcond=None)[0] / raw[kept],
        )
        least = max(_UNSEEN * np.linalg.norm(triangle @ mix), rank.ROUNDING * np.abs(mix) @ raw)
        is_reached = bool(np.linalg.norm(seen @ mix) > least)
        if column == n_regressors:
            _require_something_to_test(description, kept, is_reached)
        elif is_reached:
            kept.append(column)
            folding[column, column] = 1
        else:
            is_real = np.abs(mix[kept]) * np.linalg.norm(seen[:, kept], axis=0) > least
            folding[kept, column] = -mix[kept] * is_real
    return None if len(kept) == n_regressors else Reach(kept, folding[kept])


def _require_something_to_test(description: Description, kept: list[int], is_outcome_reached: bool) -> None:
    advice = "Check that the instruments and {} vary in the same rows or groups."
    if not kept:
        names = listed(description.endogenous)
        raise InputError(
            f"In the rows where the instruments vary, {names} does not, once the controls and fixed effects "
            "are removed. So the test would be the same at every value.",
            advice.format(names),
        )
    if not is_outcome_reached:
        raise InputError(
            f"In the rows where the instruments vary, {description.outcome} is constant or an exact linear "
            "function of the regressors and controls, so there is no error to test against.",
            advice.format(description.outcome),
        )

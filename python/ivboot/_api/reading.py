"""From a formula and any kind of data to problems.

It needs pandas and formulaic, which take longer to load than a small fit takes. So it is imported only by the
functions that have a formula, when they are called.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ivboot._engine.expressions import UnsummableError
from ivboot._engine.problems import SummedModel, rows_instead
from ivboot._engine.tables import EngineTable, engine_table
from ivboot._errors import InputError
from ivboot._input.data.quoting import quote, split_outside_brackets
from ivboot._input.data.source import Source
from ivboot._input.data.unread import opened
from ivboot._input.formula.build import collected, problem_from_formula, used_columns
from ivboot._input.formula.stored_precision import column_rounding
from ivboot._input.formula.syntax.read import FORM, masked_formula
from ivboot._input.problem import Problem, same_design
from ivboot._options.checks import check_names
from ivboot._typing import Data


def _load(data: Data) -> Any:
    return engine_table(data) or opened(data)


def _rows_of(data: Any) -> Any:
    """A frame, or data whose columns are read once the model is known."""
    return data.unread() if isinstance(data, EngineTable) else data


def read_problem(formula: str, data: Data, rows: Mapping[str, Any], context: Mapping[str, Any]) -> Problem:
    return _read({"": formula}, _load(data), rows, context)[""]


def read_problems(
    formula: str, data: Data, outcomes: Any, rows: Mapping[str, Any], context: Mapping[str, Any]
) -> dict[str, Problem]:
    """One for each outcome. Problems on one design share its arrays."""
    names, source = check_names(outcomes, "outcomes"), Source(_rows_of(data := _load(data)))
    return _read({name: with_outcome(formula, name, source) for name in names}, data, rows, context)


def read_rows(
    formula: str, data: Data, rows: Mapping[str, Any], context: Mapping[str, Any], *others: Any
) -> tuple[Any, Problem]:
    """A frame and its problem, for an analysis that needs the rows. `others` is as in `collected`."""
    frame = collected(_rows_of(_load(data)), [formula], rows, context, *others)
    return frame, problem_from_formula(formula, frame, **rows, context=context)


def _read(
    formulas: Mapping[str, str], data: Any, rows: Mapping[str, Any], context: Mapping[str, Any]
) -> dict[str, Problem]:
    if isinstance(data, EngineTable):
        try:
            return {name: SummedModel(data, one, rows, context).problem() for name, one in formulas.items()}
        except UnsummableError as error:
            data = rows_instead(data, list(formulas.values()), rows, context, *error.args)
    source = Source(frame := collected(data, formulas.values(), rows, context))
    problems, first, used = dict[str, Problem](), None, set[str]()
    for name, formula in formulas.items():
        is_plain = len(formulas) > 1 and name not in used and is_interchangeable(name, source)
        if first is not None and is_plain:
            problems[name] = with_column(first, formula, name, source)
            continue
        problem = problem_from_formula(formula, frame, **rows, context=context)
        twin = next((other for other in problems.values() if same_design(problem, other)), problem)
        shared = ("instruments", "controls", "factor_controls", "absorbed", "trends")
        problems[name] = replace(problem, **{part: getattr(twin, part) for part in shared})
        # Which rows have a negligible weight depends on the outcome.
        if is_plain and all(note.code != "negligible_weights" for note in problem.description.notes):
            first, used = problems[name], used_columns(source, [formula], rows, context)
    return problems


def with_outcome(formula: str, outcome: str, source: Source) -> str:
    """`outcome` is the name of a column, however unusual, or else a term."""
    masked = masked_formula(formula)
    old, *rest = split_outside_brackets(masked.text, "~")
    if not rest or len(split_outside_brackets(old, "|")) > 1:
        raise InputError(
            'The formula needs a "~" before its controls.', f"Write it as: {FORM.removeprefix('y ')}"
        )
    term = quote(outcome) if source.find(outcome) else outcome
    return f"{term} ~ {masked.show(' ~ '.join(rest))}"


def is_interchangeable(outcome: str, source: Source) -> bool:
    """Whether it is a column of finite numbers, which drops no row and brings no note of its own."""
    if source.find(outcome) != outcome or not (column := source.column(outcome)).is_numeric:
        return False
    return bool(np.isfinite(column.numbers()).all()) and not list(source.remarks.about([outcome]))


def with_column(problem: Problem, formula: str, outcome: str, source: Source) -> Problem:
    """The problem with one interchangeable outcome in place of another, which spares reading its design."""
    column, rows = source.column(outcome), problem.description.rows
    variables = problem.variables.copy()
    variables[:, 0] = column.numbers() if rows is None else column.numbers()[rows]
    known = problem.variable_rounding
    rounding = np.zeros(variables.shape[1]) if known is None else known.copy()
    rounding[0] = column_rounding(variables[:, 0], column.series.dtype)
    description = replace(problem.description, outcome=outcome, formula=formula)
    return replace(problem, description=description, variables=variables, variable_rounding=rounding)

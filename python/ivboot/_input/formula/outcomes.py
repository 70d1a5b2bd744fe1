"""Putting another outcome into a formula."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ivboot._errors import InputError
from ivboot._input.data.quoting import quote, split_outside_brackets
from ivboot._input.data.source import Source
from ivboot._input.formula.stored_precision import column_rounding
from ivboot._input.formula.syntax.read import FORM, masked_formula
from ivboot._input.problem import Problem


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

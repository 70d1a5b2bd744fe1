"""Reading characteristics beside a formula, on the rows of its fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ivboot._errors import InputError
from ivboot._input.data.column import Column, row_label
from ivboot._input.data.source import Source
from ivboot._input.data.unread import Unread
from ivboot._input.formula import collected
from ivboot._input.formula.outcomes import with_outcome
from ivboot._input.formula.syntax.read import read_formula
from ivboot._input.problem import Problem
from ivboot._runtime.wording import label
from ivboot._typing import Bools, Floats, Ints

_MOST_LEVELS = 50


class Characteristic(NamedTuple):
    """A numeric column, or the dummy of one level of a factor."""

    name: str
    column: str
    values: Floats
    """One for each row of the data, with NaN where it is missing."""


def with_columns(
    data: Any, formula: str, names: Sequence[str], rows: Mapping[str, Any], context: Mapping[str, Any]
) -> Any:
    """`data` itself, or if it is lazy the columns that the model and the characteristics use."""
    if not isinstance(data, Unread):
        return data
    source = Source(data)
    used = read_formula(formula, source, context)[0].columns
    others = [name for name in _found(source, names) if name not in used]
    return collected(
        data, [formula, *(with_outcome(formula, name, source) for name in others)], rows, context
    )


def positions_of(problem: Problem) -> Ints:
    """Where each row of the fit is in the data. With frequencies a position can repeat."""
    rows = problem.description.rows
    return np.arange(problem.n_rows) if rows is None else rows


def read_characteristics(data: Any, names: Sequence[str], problem: Problem) -> list[Characteristic]:
    source, positions = Source(data), positions_of(problem)
    return [one for name in _found(source, names) for one in _coded(source.column(name), positions)]


def only_on(observed: Bools, problem: Problem) -> Floats:
    """A weight for each row of the data, which is zero unless the row is in the fit and `observed`."""
    weights, positions = np.zeros(len(observed)), positions_of(problem)
    weights[positions] = 1.0 if problem.weights is None else problem.weights
    return weights * observed


def _found(source: Source, names: Sequence[str]) -> list[str]:
    for name in names:
        if source.find(name) is None:
            error = source.unknown(name, "characteristics")
            is_code = "(" in name
            raise InputError(error.cause, "Make it a column first." if is_code else error.advice)
    return [str(source.find(name)) for name in names]


def _coded(column: Column, positions: Ints) -> list[Characteristic]:
    name = column.name
    if column.missing()[positions].all():
        raise InputError(f'The characteristic "{name}" is missing in every row of the fit.', "Leave it out.")
    if column.is_numeric:
        if (infinite := np.isinf(column.numbers()[positions])).any():
            place = row_label(int(positions[infinite.argmax()]))
            raise InputError(f'Column "{name}" is infinite in {place}.', "Correct it or make it missing.")
        return [Characteristic(name, name, column.numbers())]
    try:
        column.refuse_numbers_in_text()
    except InputError as error:
        cause = error.cause.removesuffix(" If its values are categories, put it in C().")
        raise InputError(cause, "Convert it to numbers, or to a categorical column.") from error
    column.refuse_lookalike_levels()
    codes, levels = column.groups
    present = [code for code in np.unique(codes[positions]).tolist() if code >= 0]
    if len(present) > _MOST_LEVELS:
        raise InputError(
            f'The characteristic "{name}" is not numeric and has {len(present):,} levels.',
            f"Make it numeric, or group it into at most {_MOST_LEVELS} levels.",
        )
    if column.is_declared_factor:
        order = column.series.cat.categories.tolist()
        present.sort(key=lambda code: order.index(levels[code]))
    else:
        present.sort(key=lambda code: label(levels[code]))
    return [
        Characteristic(f"{name}[{label(levels[code])}]", name, np.where(codes < 0, np.nan, codes == code))
        for code in present
    ]

"""Transforms of rounded columns: the error that they pass on, and which side of a threshold a row is on."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ivboot._input.data.column import Column
from ivboot._input.data.labels import long_label_notes
from ivboot._input.formula.transform import Arguments, Runner, take
from ivboot._input.precision import DOUBLE, SINGLE, is_small_integer, rounding_of, short_float_type
from ivboot._runtime.wording import Note
from ivboot._typing import Floats, Ints

_SAMPLED_ROWS = 4096
_STEP = 2.0**-28
"""The relative change of an argument, by which the slope of a transform is measured."""
_JUMP = 100
"""A change of this many times a result's error is not rounding."""
_READS_DIGITS = re.compile(r"//|%|\.astype\b|\.map\b")


class Result(NamedTuple):
    column: Column
    rounding: float
    """Its relative error."""


def column_rounding(values: Floats, dtype: Any) -> float:
    return float(rounding_of(values[:, None], [dtype])[0])


def compute(runner: Runner, rows: Ints | slice) -> list[Result]:
    """Compute in float64, unless that moves a float32 across a threshold: 0.7 in float32 is below 0.7."""
    arguments = runner.arguments(rows)
    columns = runner.run(arguments)
    errors = np.zeros(len(arguments))
    for number, (source, series) in enumerate(zip(runner.columns, arguments, strict=True)):
        if source.is_numeric:
            errors[number] = column_rounding(series.to_numpy(), source.series.dtype)
    passed = _passed_on(runner, arguments, errors, len(columns))
    narrow = [short_float_type(column.series.dtype) is not None for column in runner.columns]
    if any(narrow) and (errors[narrow].any() or runner.traits.has_comparison):
        stored = runner.attempt(list(map(_as_stored, runner.columns, arguments)))
        if len(stored) == len(columns) and any(map(_jumps, columns, stored, passed)):
            columns = stored
    return [
        Result(column, _result_rounding(column, inherited, not errors.any()))
        for column, inherited in zip(columns, passed, strict=True)
    ]


def long_key_notes(runner: Runner, rows: Ints | slice) -> list[Note]:
    """Notes on the long float labels by which a transform groups its rows, as in `x.groupby(id)`."""
    keys = [column for column in runner.columns if column.name in runner.traits.grouped_by]
    return [note for key in keys for note in long_label_notes(key, key.series.iloc[rows].dropna().unique())]


def long_code_notes(runner: Runner, rows: Ints | slice, result: Column) -> list[Note]:
    """Notes for a transform whose result is a grouping, such as `C(id // 100)`.

    A long float32 argument counts only if the code reads its digits. So classes of a large amount, as in
    `C(gdp > 1e9)`, get no note.
    """
    codes = [
        column
        for column in runner.columns
        if short_float_type(column.series.dtype) and _READS_DIGITS.search(runner.text)
    ]
    notes = [note for code in codes for note in long_label_notes(code, code.numbers()[rows])]
    return notes or long_label_notes(result, result.groups.levels, is_computed=True)


def _as_stored(column: Column, series: pd.Series[Any]) -> pd.Series[Any]:
    if is_small_integer(dtype := column.series.dtype):
        return series.astype(dtype)  # beside these a float32 stays one
    narrow = short_float_type(column.series.dtype)
    return series if narrow is None else series.astype(narrow)


def _jumps(wide: Column, stored: Column, error: float) -> bool:
    if not (wide.is_numeric and stored.is_numeric):
        return True
    exact, rounded = wide.numbers(), stored.numbers()
    finite = np.isfinite(exact)
    if np.isinf(rounded[finite]).any():  # float32 overflowed
        return False
    if (finite != np.isfinite(rounded)).any():
        return True
    exact, rounded = exact[finite], rounded[finite]
    return bool((np.abs(exact - rounded) > _JUMP * max(error, SINGLE) * np.abs(exact).max(initial=0)).any())


def _result_rounding(column: Column, inherited: float, from_exact: bool) -> float:
    if not column.is_numeric:
        return 0.0
    own = column_rounding(column.numbers(), column.series.dtype)
    if from_exact and short_float_type(column.series.dtype) is None:
        return min(own, DOUBLE)
    return max(own, inherited) if own else 0.0


def _passed_on(runner: Runner, arguments: Arguments, errors: Floats, width: int) -> Floats:
    """The relative error of each result, measured on some rows by moving the arguments a little."""
    passed = np.full(width, largest := errors.max())
    if largest <= DOUBLE:
        return passed
    if (n_rows := len(arguments[0])) > _SAMPLED_ROWS:
        arguments = take(arguments, np.unique(np.random.default_rng(0).integers(0, n_rows, _SAMPLED_ROWS)))
    base = _numbers(runner, arguments, width)
    near, far = (
        _numbers(runner, _moved(arguments, errors * (step / largest)), width) - base
        for step in (_STEP, 2 * _STEP)
    )
    # A row that crossed a threshold does not move twice as far with twice the step.
    smooth = np.abs(far - 2 * near) <= np.abs(near) / 4 + 16 * DOUBLE * np.abs(base)
    moved, size = (np.hypot.reduce(np.where(smooth, part, 0), axis=0) for part in (near, base))
    measured = (size > 0) & (2 * smooth.sum(axis=0) > np.isfinite(base).sum(axis=0))
    passed[measured] = moved[measured] / size[measured] * (largest / _STEP)
    return passed


def _numbers(runner: Runner, arguments: Arguments, width: int) -> Floats:
    """The results as a matrix, with NaN where there is no finite number."""
    columns = runner.attempt(arguments)
    if len(columns) != width or not all(column.is_numeric for column in columns):
        return np.full((len(arguments[0]), width), np.nan)
    values = np.column_stack([column.numbers() for column in columns])
    return np.where(np.isfinite(values), values, np.nan)


def _moved(arguments: Arguments, steps: Floats) -> Arguments:
    """Each value moved up or down. Equal values of a column move alike, as they were rounded alike."""
    moved = list(arguments)
    for number in np.flatnonzero(steps).tolist():
        values = arguments[number].to_numpy()
        up = pd.util.hash_array(values) >> np.uint64(number % 64) & np.uint64(1)
        moved[number] = arguments[number] * np.where(up, 1 + steps[number], 1 - steps[number])
    return moved

"""The periods and the units of a series or a panel."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ivboot._dependence.factor import Factor
from ivboot._dependence.serial import Serial
from ivboot._errors import InputError
from ivboot._input.data.column import Column, cross
from ivboot._input.data.rows import Rows
from ivboot._input.dates import parse_dates
from ivboot._runtime.wording import Note, label, option
from ivboot.vcov import DriscollKraay, NeweyWest

_YEAR_FIRST = re.compile(r"\d{4}(\D+\d{1,2})*")
_GAP = 1.5
"""A step that is this many times the shortest one is a gap. Months differ by less."""


def read(
    vcov: NeweyWest | DriscollKraay, problem: object, rows: Rows, source: object
) -> tuple[Serial, list[Note]]:
    column, units = rows.columns.of_vcov["time"], rows.columns.of_vcov.get("unit")
    codes, levels = rows.groups(column)
    if len(levels) < 2:
        raise InputError(f'The time "{column.name}" has a single period.', "Give a column with many.")
    order, steps = _in_order(column, levels)
    time = Factor(column.name, np.argsort(order)[codes], len(levels))
    unit = None if units is None else cross(units.name, [rows.groups(units)])
    if isinstance(vcov, NeweyWest):
        _refuse_repeats(time, unit, levels[order], rows)
    notes = []
    if steps is not None and (count := int(np.count_nonzero(steps > _GAP * steps.min()))):
        first = int(np.argmax(steps > _GAP * steps.min()))
        before, after = (_shown(levels[order[place]]) for place in (first, first + 1))
        notes.append(
            Note(
                "uneven_steps",
                "{column} has {count:# longer step}, as from {before} to {after}. Each counts as one lag, "
                "as in fixest.",
                column=column.name,
                count=count,
                before=before,
                after=after,
            )
        )
    return Serial(rows.count, int(vcov.lags), time, unit), notes


def _in_order(column: Column, levels: Any) -> tuple[Any, Any]:
    """The order of the distinct times, and the steps between them if they have a length."""
    dtype, has_length = column.series.dtype, True
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        positions = dtype.categories.get_indexer(levels)
    elif all(isinstance(level, str) for level in levels):
        positions, has_length = _positions_of_text(column, [level.strip() for level in levels])
    elif all(isinstance(level, pd.Period) for level in levels):
        positions = np.array([level.to_timestamp().value for level in levels])
    elif all(hasattr(level, "toordinal") for level in levels):
        positions = _microseconds(pd.to_datetime(levels, utc=True))
    else:
        try:
            positions = _positions_of_numbers(np.asarray(pd.to_numeric(pd.Index(list(levels)))))
        except (TypeError, ValueError):
            raise _unordered(column, levels[0]) from None
    order = np.argsort(positions, kind="stable")
    return order, np.diff(positions[order].astype(np.float64)) if has_length else None


def _positions_of_numbers(numbers: Any) -> Any:
    """Codes such as 20014 for a quarter, 200112 for a month and 20011231 for a day count in those units."""
    years = numbers // 10 ** max(len(str(int(np.clip(numbers.max(), 0, 1e9)))) - 4, 0)
    if (numbers % 1).any() or years.min() < 1000 or years.max() > 2200:
        return numbers
    for width, count in ((10, 4), (100, 12)):
        if (years == numbers // width).all() and np.isin(numbers % width, np.arange(1, count + 1)).all():
            return years * count + numbers % width
    days = pd.to_datetime(numbers.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
    return _microseconds(days) if (years == numbers // 10_000).all() and not days.hasnans else numbers


def _positions_of_text(column: Column, texts: list[str]) -> tuple[Any, bool]:
    """Numbers in the order of the times, and whether their differences are lengths of time."""
    forms = {re.sub(r"\d+", "0", text) for text in texts}
    if not (dates := parse_dates(column.name, texts)).hasnans:
        positions, has_length = _microseconds(dates), True
    elif len(forms) == 1 and all(map(_YEAR_FIRST.fullmatch, texts)):  # such as 2001m1, 2001q3 or 1912/13
        parts = np.array([[int(part) for part in re.findall(r"\d+", text)] for text in texts])
        count = {"0m0": 12, "0q0": 4, "0h0": 2}.get(re.sub(r"[ -]", "", forms.pop().lower()))
        ranks = np.unique(parts, axis=0, return_inverse=True)[1].ravel()
        has_length = count is not None and parts[:, 1].max() <= count
        positions = parts @ [count or 0, 1] if has_length else ranks
    else:
        raise _unordered(column, next((text for text in texts if not _YEAR_FIRST.fullmatch(text)), texts[-1]))
    if len(np.unique(positions)) < len(positions):
        raise InputError(f'The time "{column.name}" spells one period in two ways.', "Convert it to dates.")
    return positions, has_length


def _microseconds(dates: Any) -> Any:
    return dates.to_numpy("datetime64[us]").astype(np.int64)


def _unordered(column: Column, example: Any) -> InputError:
    return InputError(
        f'The order of the times in "{column.name}", such as {example!r}, is not clear.',
        "Give numbers, dates, periods, or text that starts with the year, such as 2001-03-31 or 2001q1.",
    )


def _shown(time: Any) -> str:
    return label(time).removesuffix(" 00:00:00")


def _refuse_repeats(time: Factor, unit: Factor | None, times: Any, rows: Rows) -> None:
    keys = pd.Index(time.codes if unit is None else unit.codes * time.n_levels + time.codes)
    if keys.is_unique:
        return
    place = int(np.argmax(keys.duplicated()))
    within = "" if unit is None else f' within one "{unit.name}"'
    advice = "Give unit= for a panel" if unit is None else "Give a unit that has one row in each period"
    if rows.columns.frequency is not None:
        advice = f"Use {option('weights')} in place of frequencies, which repeat the rows"
    raise InputError(
        f'The time "{time.name}" repeats {_shown(times[time.codes[place]])}{within}, in {rows.label(place)}.',
        f"{advice}, or use DriscollKraay, which sums the rows of each period.",
    )

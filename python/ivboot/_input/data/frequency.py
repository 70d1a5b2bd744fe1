"""Frequency weights: the data with each row repeated, so that every later step sees the copies."""

from __future__ import annotations

import numpy as np

from ivboot._errors import InputError
from ivboot._input.data.column import Column
from ivboot._input.data.row_columns import RowColumns
from ivboot._input.data.source import Source
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import Aside, option
from ivboot._typing import Ints

_WORKING_COLUMNS = 20
"""The least that a fit holds per row, beside its data."""


class _RepeatedSource(Source):
    def __init__(self, source: Source, origins: Ints) -> None:
        vars(self).update(vars(source))
        self._original, self._copied = source, origins
        self._columns, self.n_rows, self.index = {}, len(origins), None

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = self._original.column(name).repeated(self._copied)
        return self._columns[name]


def repeat_rows(source: Source, columns: RowColumns, width: float) -> tuple[Source, RowColumns]:
    """`width` is the number of values per row that will be read. A row of unknown frequency stays, once."""
    if columns.frequency is None or not source.n_rows:
        return source, columns
    name, counts = columns.frequency.name, np.nan_to_num(columns.frequency.numbers(), nan=1.0)
    with np.errstate(over="ignore"):
        total = float(counts.sum())
    if not total:
        raise InputError(f'The frequencies "{name}" are zero in every row.', "Give positive counts.")
    require_memory(
        8 * total * (width + len(columns.all) + _WORKING_COLUMNS),
        f'Repeating the rows by the frequencies "{name}", to {total:,.15g} rows,',
        f"If they are sampling weights or the sizes of cells of means, use {option('weights', name)}.",
    )
    origins = np.repeat(np.arange(source.n_rows), counts.astype(np.int64))
    n_absent = int(np.count_nonzero(counts == 0))
    note = Aside("zero_frequencies", "Rows of frequency zero are dropped: {count:,}.", count=n_absent)
    return _RepeatedSource(source, origins), RowColumns(
        columns.weights and columns.weights.repeated(origins),
        columns.frequency.repeated(origins),
        [[column.repeated(origins) for column in parts] for parts in columns.clusterings],
        origins=origins,
        of_vcov={name: column.repeated(origins) for name, column in columns.of_vcov.items()},
        notes=(note,) if n_absent else (),
    )

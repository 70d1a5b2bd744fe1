"""Reading a large text with `pandas.read_csv`, with the result of reading it cell by cell.

The header and the closing lines are found as in any file. pandas' numbers are taken for a column only where
its text could not change them, and any other column is typed from its text. pandas pads a short line and
drops a leading zero without a trace, so both are looked for in the bytes first.
"""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ivboot._errors import InputError
from ivboot._input.files.grid.cells import is_number_like, missing_values, other_mark, proves_mark
from ivboot._input.files.grid.column_types import frame_of_columns, raw_columns
from ivboot._input.files.grid.find_table import (
    TAIL_ROWS,
    RawTable,
    find_header,
    gather_body,
    has_cells,
    is_total,
)
from ivboot._input.files.remarks import Remarks
from ivboot._input.files.settings import Settings
from ivboot._input.files.text.records import numbered_rows, opening, spanning_note
from ivboot._input.precision import LARGEST_EXACT_INTEGER
from ivboot._runtime.memory import require_memory

_SAMPLE_ROWS = 2 * TAIL_ROWS
_MARKERS = {"", "NA", ".", "NaN", "nan", "NULL", "N/A", "#N/A"}
_PIECE = 1 << 17
"""So many bytes are searched at a time, which keeps them in the processor's cache."""
_EXACT: dict[str, Any] = (
    {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}
)
"""From version 3.1 on, pandas rounds correctly by default."""


class _IrregularError(Exception):
    """The text must be read cell by cell, if only to name the line at fault."""


def read_in_bulk(text: bytes, delimiter: str, settings: Settings, remarks: Remarks) -> pd.DataFrame | None:
    """None, and no notes, if the text must be read cell by cell."""
    layout = Remarks()
    try:
        _require(delimiter in ",;|:\t " and not any("," in marker for marker in settings.missing))
        rows = numbered_rows(text, delimiter, layout, strict=True)
        names, data = find_header(rows, settings, layout, delimiter, opening(text))
        head = list(itertools.islice(data, _SAMPLE_ROWS))
        body = _Body(text, head[0][0], len(names), delimiter, layout)
        body.drop_footer(names, layout)
        samples = list(zip(*(cells for _, cells in head[: len(body.lines)]), strict=True))
        table, mark = _parse(body, names, samples, settings)
        columns = raw_columns(table, settings)
        _require(bool(settings.decimal) or all(one.decimal_shown != other_mark(mark) for one in columns))
    except (_IrregularError, InputError, csv.Error, ValueError, OverflowError):
        return None
    remarks.notes += layout.notes
    return frame_of_columns(columns, table, settings, remarks)


def _require(condition: Any) -> None:
    if not condition:
        raise _IrregularError


class _Body:
    """The rows of data: the bytes where each starts and ends, and its line in the file."""

    def __init__(self, text: bytes, line: int, width: int, delimiter: str, layout: Remarks) -> None:
        start = next(itertools.islice(re.finditer(rb"\r\n?|\n", text), line - 2, None)).end()
        self.text = text if text.endswith(b"\n") else text + b"\n"
        self.width, self.delimiter = width, delimiter
        self._data = data = np.frombuffer(self.text, np.uint8)
        if delimiter == " ":  # only single spaces can be counted as delimiters
            _require(all(text.find(blanks, start) < 0 for blanks in (b"\t", b"  ", b" \n", b" \r", b"\n ")))
        pieces = range(start, len(data), _PIECE)
        quotes = np.concatenate([k + np.flatnonzero(data[k : k + _PIECE] == ord('"')) for k in pieces])
        breaks = np.concatenate([k + np.flatnonzero(data[k : k + _PIECE] == ord("\n")) for k in pieces])
        _require(len(quotes) % 2 == 0 and np.isin(data[1:][quotes[1::2]], [*b'\n\r"', ord(delimiter)]).all())
        last = line + np.flatnonzero(np.searchsorted(quotes, breaks) % 2 == 0)
        first, ends = np.append(line, last[:-1] + 1), breaks[last - line] + 1
        if (first < last).any() and not any(note.code == "spanning_cell" for note in layout.notes):
            layout.notes.append(spanning_note(first[first < last][0], last[first < last][0]))
        starts = np.append(start, ends[:-1])
        is_filled = ends - starts - (data[ends - 2] == ord("\r")) > width
        self.starts, self.ends, self.lines = starts[is_filled], ends[is_filled], first[is_filled]
        _require(len(self.lines) >= _SAMPLE_ROWS)

    def drop_footer(self, names: list[str], layout: Remarks) -> None:
        start, line = self.starts[-_SAMPLE_ROWS], self.lines[-_SAMPLE_ROWS]
        closing = numbered_rows(self.text[start:], self.delimiter, Remarks(), strict=True)
        tail = [(line + number - 1, cells) for number, cells in closing if has_cells(cells)]
        last = gather_body(names, iter(tail), layout, self.delimiter).row_numbers[-1]
        is_kept = self.lines <= last
        self.starts, self.ends, self.lines = self.starts[is_kept], self.ends[is_kept], self.lines[is_kept]
        self.text = self.text[: self.ends[-1]]
        _require(self.lines[-1] == last)
        # A closing "Total" is data after all if an earlier row says it too.
        totals = {cell for number, cells in tail if number > last for cell in cells if is_total(cell)}
        _require(all(self.text.find(total.encode(), self.starts[0]) < 0 for total in totals))

    def padded_columns(self) -> set[int]:
        """Those with a cell such as 011. This also finds short lines, given that pandas refuses long ones."""
        padded, step = set(), max(1, _PIECE * len(self.ends) // len(self.text))
        for row in range(0, len(self.ends), step):
            ends = self.ends[row : row + step] - self.starts[row]
            data = self._data[self.starts[row] :][: ends[-1]]
            is_delimiter = data == ord(self.delimiter)
            lengths = np.diff(np.flatnonzero(data == ord('"')), prepend=0, append=len(data))
            is_delimiter &= np.repeat(np.arange(len(lengths)) & 1 == 0, lengths)
            _require(np.count_nonzero(is_delimiter) == (self.width - 1) * len(ends))
            is_padded = (data[:-1] == ord("0")) & (data[1:] - np.uint8(ord("0")) < 10)
            is_padded[1:] &= (data[:-2] <= ord('"')) | is_delimiter[:-2]  # a blank or a quote may come first
            if len(zeros := np.flatnonzero(is_padded)):
                n_before = np.searchsorted(np.flatnonzero(is_delimiter), zeros)
                padded.update((n_before - (self.width - 1) * np.searchsorted(ends, zeros, "right")).tolist())
        return padded

    def read(self, **options: Any) -> dict[Any, Any]:
        """The columns by their places. pandas warns of one that mixes types, which is then read again."""
        (file := io.BytesIO(self.text)).seek(self.starts[0])
        options |= {"header": None, "skipinitialspace": True, "keep_default_na": False}
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(file, sep=self.delimiter, **options)
        _require(frame.shape == (len(self.lines), len(options.get("usecols", range(self.width)))))
        return {place: column.to_numpy() for place, column in frame.items()}


def _parse(body: _Body, names: list[str], samples: list[Any], settings: Settings) -> tuple[RawTable, str]:
    """The table, and the decimal mark of its numbers. `samples` holds the first cells of each column."""
    _require(len(samples) == len(names) and b"-9223372036854775808" not in body.text)  # pandas' own NaN
    size = f"{len(body.lines):,} rows of {len(names):,} columns"
    require_memory(16 * len(body.lines) * len(names), f"Reading {size}", "Save only the columns in use.")
    proofs = {mark: [_proof(cells, mark, settings) for cells in samples] for mark in settings.decimal or ".,"}
    mark = max(proofs, key=lambda mark: sum(map(bool, proofs[mark])))
    is_plain = re.compile(rf"[-+]?[0-9]*[{mark}]?[0-9]+(?:[eE][-+]?[0-9]+)?\s*").fullmatch
    markers = set(itertools.filterfalse(is_number_like, settings.missing | _MARKERS)) - settings.not_missing
    as_text = body.padded_columns()
    for place, cells in enumerate(samples):
        is_named = names[place] or cells[0].isdecimal()  # another is left out if its text is all empty
        if not is_named or not all(map(is_plain, set(cells) - markers)):
            as_text.add(place)
    na_values = dict.fromkeys(set(range(len(names))) - as_text, markers) if as_text else markers
    columns = body.read(
        decimal=mark, dtype=dict.fromkeys(as_text, object) or None, na_values=na_values, **_EXACT
    )
    numbers = {place for place, values in columns.items() if _are_short_numbers(values)}
    proof = next(filter(None, (proofs[mark][place] for place in numbers)), "")
    if not proof and settings.decimal is None:  # a cell further down may still show the mark
        numbers = {place for place in numbers if columns[place].dtype.kind == "i"}
    if again := sorted(columns.keys() - numbers - as_text):
        columns |= body.read(usecols=again, dtype=object, na_filter=False)
    empty = np.arange(len(body.lines))
    for place in [*numbers, *(columns.keys() - numbers)]:
        cells = columns[place][empty]
        empty = empty[np.isnan(cells) if place in numbers else [not cell.strip() for cell in cells]]
    _require(not len(empty))  # a row of empty cells is no row
    for place in numbers if settings.missing else ():
        if (is_marked := np.isin(columns[place], missing_values(settings))).any():
            columns[place] = np.where(is_marked, np.nan, columns[place])
    return RawTable(names, list(columns.values()), body.lines, body.delimiter, proof), mark


def _are_short_numbers(values: Any) -> bool:
    """Long ones may be identifiers, which floats would merge."""
    return values.dtype.kind in "if" and not (np.abs(values) >= LARGEST_EXACT_INTEGER).any()


def _proof(cells: tuple[str, ...], mark: str, settings: Settings) -> str:
    """A cell that proves the decimal mark, or else an empty text."""
    marked = (cell.strip() for cell in cells if mark in cell)
    return next((cell for cell in marked if cell not in settings.missing and proves_mark(cell, mark)), "")

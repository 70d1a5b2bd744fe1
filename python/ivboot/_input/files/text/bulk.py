"""Reading a large text with a compiled parser, with the result of reading it cell by cell.

The header and the closing lines are found as in any file. The parser's numbers are taken for a column only
where its text could not change them; any other column is typed from its text, as in any file.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ivboot._errors import InputError
from ivboot._input.files.grid.column_types import columns_of, typed_frame
from ivboot._input.files.grid.find_table import (
    TAIL_ROWS,
    Parsed,
    RawTable,
    find_header,
    gather_body,
    is_total,
)
from ivboot._input.files.grid.missing import is_missing_number, missing_values
from ivboot._input.files.grid.numbers import other_mark, plain_form, proves_mark
from ivboot._input.files.remarks import Remarks
from ivboot._input.files.settings import Settings
from ivboot._input.files.text.compiled import Body, Columns
from ivboot._input.files.text.records import opening, records, rows_of, spanning_note
from ivboot._input.files.text.scan import Irregular, Records, scan
from ivboot._input.precision import LARGEST_EXACT_INTEGER
from ivboot._typing import Floats, Ints

_SAMPLE_ROWS = 2 * TAIL_ROWS
_COMMON_MARKERS = ("", "NA", ".", "NaN", "nan", "NULL", "N/A", "#N/A")


def read_in_bulk(text: bytes, delimiter: str, settings: Settings, remarks: Remarks) -> pd.DataFrame | None:
    """None, and no notes, if the text must be read cell by cell, if only to name the line at fault."""
    layout = Remarks()
    try:
        reader = _Reader(text, delimiter, settings, layout)
        table = reader.table()
        columns = columns_of(table, settings)
        mark = reader.decimal
        is_contested = any(column.decimal_shown == other_mark(mark) for column in columns)
        if settings.decimal is None and (is_contested or not any(c.proves(mark) for c in columns)):
            # What each column shows of the mark now matters. In a contest, decimal commas are not read.
            table = reader.table(keep_proven=mark == "." or not is_contested, keep_unproven=False)
            columns = columns_of(table, settings)
    except (Irregular, InputError, csv.Error):
        return None
    remarks.notes += layout.notes
    return typed_frame(columns, table, settings, remarks)


class _Reader:
    def __init__(self, text: bytes, delimiter: str, settings: Settings, layout: Remarks) -> None:
        if delimiter not in ",;|:\t ":
            raise Irregular
        rows = rows_of(text, delimiter, layout, strict=True)
        self._names, data = find_header(rows, settings, layout, delimiter, opening(text))
        head = list(itertools.islice(data, _SAMPLE_ROWS))
        if len(head) < _SAMPLE_ROWS:
            raise Irregular
        line = head[0][0]
        found, padded = scan(text, _line_start(text, line), line, delimiter)
        self._body, self._lines = _body(text, found, self._names, delimiter, layout)
        sample = [cells for _, cells in head[: len(self._lines)]]
        if set(map(len, sample)) != {self._body.width}:
            raise Irregular
        self._samples = list(zip(*sample, strict=True))
        self.decimal = settings.decimal or _likely_decimal(self._samples)
        self._settings = settings
        self._columns = self._parse(padded)

    def _parse(self, padded: set[int]) -> Columns:
        settings = self._settings
        markers, as_text = {*_COMMON_MARKERS, *settings.missing}, []
        is_plain = re.compile(rf"[-+]?[0-9]*[{self.decimal}]?[0-9]+(?:[eE][-+]?[0-9]+)?\s*").fullmatch
        for place, sample in enumerate(self._samples):
            others = set(itertools.filterfalse(is_plain, sample))
            is_numeric = all(is_missing_number(cell.strip(), settings) for cell in others)
            if is_numeric and place not in padded and self._is_named(place):
                markers |= others
            else:
                as_text.append(place)
        for marker in settings.missing:  # one that is a number is found by its value afterwards
            if (form := plain_form(marker, self.decimal)) is not None:
                if float(form) not in missing_values(settings):
                    raise Irregular
                markers.remove(marker)
            elif plain_form(marker, other_mark(self.decimal)) is not None:  # pandas would match its value
                markers.remove(marker)
        usable = sorted(marker for marker in markers if is_missing_number(marker.strip(), settings))
        columns = self._body.parse(as_text, self.decimal, usable)
        for place in np.flatnonzero(columns.is_number).tolist():
            columns.is_number[place] = not self._may_be_long_codes(columns.numbers[place], place)
        return columns

    def _is_named(self, place: int) -> bool:
        """An unnamed column is left out if it is empty, which only its text can show."""
        return place < len(self._names) and bool(self._names[place] or self._samples[place][0].isdecimal())

    def _may_be_long_codes(self, values: Floats, place: int) -> bool:
        largest = max(np.fmax.reduce(values), -np.fmin.reduce(values))
        return largest >= LARGEST_EXACT_INTEGER and (
            np.isinf(largest) or not self._proof(place) or not (values > np.floor(values)).any()
        )

    def _proof(self, place: int) -> list[str]:
        """One cell that proves the decimal mark, if the sample has one."""
        cells = (cell.strip() for cell in self._samples[place] if self.decimal in cell)
        proofs = (c for c in cells if proves_mark(c, self.decimal) and c not in self._settings.missing)
        return list(itertools.islice(proofs, 1))

    def table(self, *, keep_proven: bool = True, keep_unproven: bool = True) -> RawTable:
        """The options say which columns of fractions keep the parser's numbers."""
        numbers, is_number, is_whole, texts = self._columns
        parsed = {}
        for place in np.flatnonzero(is_number).tolist():
            proof = [] if is_whole[place] else self._proof(place)
            if is_whole[place] or (keep_proven if proof else keep_unproven):
                parsed[place] = Parsed(numbers[place], bool(is_whole[place]), proof)
        places = range(len(self._names))
        texts |= self._body.texts([place for place in places if place not in parsed and place not in texts])
        columns = [parsed[place] if place in parsed else texts[place] for place in places]
        if any("".join(texts[place]).strip() for place in range(len(self._names), self._body.width)):
            raise Irregular
        return RawTable(self._names, columns, self._lines, self._body.delimiter)


def _line_start(text: bytes, line: int) -> int:
    ends = itertools.islice(re.finditer(rb"\r\n?|\n", text), line - 2, None)
    return next(ends).end()


def _body(
    text: bytes, found: Records, names: list[str], delimiter: str, layout: Remarks
) -> tuple[Body, Ints]:
    """The records of data, without the closing ones, and their lines."""
    spanning = np.flatnonzero(found.last_lines > found.first_lines)
    if len(spanning) and not any(note.code == "spanning_cell" for note in layout.notes):
        layout.notes.append(spanning_note(found.first_lines[spanning[0]], found.last_lines[spanning[0]]))
    tail = [
        (int(line), next(records(text[start:end], delimiter, strict=True))[2])
        for start, end, line in zip(*(part[-2 * TAIL_ROWS :] for part in found[:3]), strict=True)
    ]
    if [len(cells) for _, cells in tail] != found.widths[-len(tail) :].tolist():
        raise Irregular
    n_kept = len(gather_body(names, iter(tail), layout, delimiter).row_numbers)
    n_rows = len(found.starts) - len(tail) + n_kept
    start, end, width = int(found.starts[0]), int(found.ends[n_rows - 1]), int(found.widths[0])
    # A closing "Total" is data after all if an earlier row says it too.
    totals = {cell for _, cells in tail[n_kept:] for cell in cells if is_total(cell)}
    if any(text.find(total.encode(), start, end) >= 0 for total in totals):
        raise Irregular
    if width < len(names) or (found.widths[:n_rows] != width).any():
        raise Irregular
    return Body(text, found.starts[:n_rows], found.ends[:n_rows], width, delimiter), found.first_lines[
        :n_rows
    ]


def _likely_decimal(samples: Sequence[Sequence[str]]) -> str:
    """The mark that more columns use. A wrong guess only costs time."""
    texts = ["\n".join(sample) for sample in samples]
    with_comma = sum("," in text and _has_fraction(text, ",") for text in texts)
    return "," if with_comma and with_comma > sum(_has_fraction(text, ".") for text in texts) else "."


def _has_fraction(text: str, decimal: str) -> bool:
    """Three decimals do not count: they may be thousands."""
    return re.search(rf"(?m)^-?\d+[{decimal}](?:\d\d?|\d{{4,}})$", text) is not None

"""Telling the delimiter of a text, and cutting the text into rows of cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from ivboot._errors import InputError
from ivboot._input.files.grid.find_table import Row
from ivboot._input.files.remarks import Remarks
from ivboot._runtime.wording import Aside

_DELIMITERS = "\t;|,"
"""In order of preference: a comma also turns up in numbers and labels."""
_SAMPLE_ROWS = 200
_SAMPLE_BYTES = 1 << 19


def opening(text: bytes) -> str:
    return text[: 1 << 18].decode(errors="ignore")


def spanning_note(first: int, last: int) -> Aside:
    cause = "A quoted cell spans lines {first:,} to {last:,}, which are one row."
    return Aside("spanning_cell", cause, first=first, last=last)


def records(text: bytes, delimiter: str, *, strict: bool) -> Iterator[tuple[int, int, list[str]]]:
    """The first line, last line and cells of each record."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="")
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    last = 0
    for cells in reader:
        yield last + 1, reader.line_num, cells
        last = reader.line_num


def numbered_rows(text: bytes, delimiter: str, remarks: Remarks, *, strict: bool) -> Iterator[Row]:
    """Where quotes are not all in order, a cell may not span lines: it could be swallowing rows."""
    last, is_noted = 0, False
    try:
        for first, last, cells in records(text, delimiter, strict=strict):
            if last > first and not strict:
                raise _open_quote(first)
            if last > first and not is_noted:
                is_noted = True
                remarks.notes.append(spanning_note(first, last))
            yield first, cells
    except csv.Error as error:
        if strict:
            raise
        raise _open_quote(last + 1) from error


def _open_quote(line: int) -> InputError:
    return InputError(
        f'Line {line:,} of the file opens a quote (") and does not close it.', "Correct that line."
    )


def detect_delimiter(text: bytes) -> str:
    """The delimiter that cuts the most rows into the same number of cells, two or more."""
    line_ends = itertools.islice(re.compile(rb"[\r\n]+").finditer(text, _SAMPLE_BYTES), 10, None)
    sample = text[: end.start()] if (end := next(line_ends, None)) else text
    widths = {delimiter: _widths(sample, delimiter) for delimiter in _DELIMITERS + " "}
    agreement = {
        delimiter: max(Counter(width for width in found if width > 1).values(), default=0)
        for delimiter, found in widths.items()
    }
    best = max(_DELIMITERS, key=lambda delimiter: agreement[delimiter])
    if agreement[" "] > 2 * agreement[best]:
        return " "
    # Between spaces, decimal commas cut the rows as evenly as a delimiter, but they do not cut the header.
    if best != "," or widths[","][:1] != [1]:
        return best
    unquoted = re.sub(rb'"(?:\\.|[^"\\])*"', b"text", sample)
    return " " if b", " not in unquoted and _is_even(_widths(unquoted, " ")) else best


def _is_even(widths: list[int]) -> bool:
    """Whether all rows have three or more cells, and as many as the header or one more for a row name."""
    return len(set(widths[1:])) == 1 and widths[1] - widths[0] in (0, 1) and widths[0] > 2


def _widths(text: bytes, delimiter: str) -> list[int]:
    widths = []
    try:
        for _, _, cells in itertools.islice(records(text, delimiter, strict=False), _SAMPLE_ROWS):
            if cells:
                widths.append(len(cells))
    except csv.Error:  # an open quote has run into the limit on a cell's length; the rows before it count
        return widths
    return widths

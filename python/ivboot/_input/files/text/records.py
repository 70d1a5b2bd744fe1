"""Cutting delimited text into rows of cells, one line after another."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator

from ivboot._errors import InputError
from ivboot._input.files.grid.find_table import Row
from ivboot._input.files.remarks import Remarks
from ivboot._runtime.wording import Aside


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


def rows_of(text: bytes, delimiter: str, remarks: Remarks, *, strict: bool) -> Iterator[Row]:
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

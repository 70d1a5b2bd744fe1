"""Finding the table among rows of cells: its header, its body, and the lines around them that are neither."""

from __future__ import annotations

import itertools
import re
import statistics
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivboot._errors import InputError
from ivboot._input.files.grid.cells import is_number_like, is_usual_marker
from ivboot._input.files.remarks import Remarks
from ivboot._input.files.settings import Settings
from ivboot._runtime.wording import Aside, label, option
from ivboot._typing import Ints

Row: TypeAlias = tuple[int, Sequence[Any]]
"""A row's number as an editor shows it, and its cells. An empty cell is "", a workbook's number a number."""

HEAD_ROWS = 200
_CHUNK_CELLS = 1 << 15
TAIL_ROWS = 20
_TOTAL = re.compile(r"(?:(?:grand )?totals?|sum|summe|gesamt):?", re.IGNORECASE)
_TOTAL_OR_MEAN = re.compile(rf"{_TOTAL.pattern}|(?:mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class RawTable:
    names: list[str]
    """Empty where the header has no name."""
    columns: list[Any]
    """Each is an array of cells as objects, or else of numbers that pandas has parsed."""
    row_numbers: Ints
    delimiter: str | None
    """None for a workbook."""
    proof: str = ""
    """A cell of the parsed columns that proves their decimal mark."""

    @property
    def row_word(self) -> str:
        return _row_word(self.delimiter)

    def name_of(self, place: int) -> str:
        return self.names[place] or f"column{place + 1}"


def _row_word(delimiter: str | None) -> str:
    """What the user's editor calls a row."""
    return "row" if delimiter is None else "line"


def find_header(
    rows: Iterable[Row], settings: Settings, remarks: Remarks, delimiter: str | None, opening: str = ""
) -> tuple[list[str], Iterator[Row]]:
    """The names, and the rows from the first one of data to the end, without the empty ones.

    `delimiter` is None for a workbook, and `opening` is the start of a text file, as it is written.
    """
    word = _row_word(delimiter)
    filled_rows = (row for row in rows if has_cells(row[1]))
    if settings.header is not None:
        header = settings.header
        filled_rows = (row for row in filled_rows if row[0] >= header)
    head = list(itertools.islice(filled_rows, HEAD_ROWS))
    if settings.header is not None and (not head or head[0][0] != settings.header):
        raise InputError(
            f"{option('header')} is {settings.header}, but that {word} is empty.", f"Count {word}s from 1."
        )
    if not head:
        raise InputError("The file holds no table: all its cells are empty.")
    start = 0 if settings.header is not None else _header_place(head, word)
    if start:
        remarks.notes.append(
            Aside(
                "skipped_title",
                f"The column names are taken from {word} {head[start][0]}, and the text above it is "
                f"skipped; {option('header')} sets another {word}.",
            )
        )
    names = [_name(cell) for cell in head[start][1]]
    body = head[start + 1 :]
    if not body:
        raise InputError(f"The file has column names in {word} {head[start][0]}, but no data below them.")
    if delimiter and _has_row_names(names, body) and (delimiter != "," or _has_whole_cells(body, opening)):
        names.insert(0, "")
        remarks.notes.append(
            Aside(
                "row_names", "Each line has one cell more than the header; the first is taken as a row name."
            )
        )
    if _is_units_row(body):
        remarks.notes.append(
            Aside(
                "units_row",
                f"{word.title()} {body.pop(0)[0]} has text in every numeric column and is skipped.",
            )
        )
    return names, itertools.chain(body, filled_rows)


def gather_body(names: list[str], rows: Iterator[Row], remarks: Remarks, delimiter: str | None) -> RawTable:
    """The rows as columns, without any closing lines. Only in a workbook may a row end early."""
    data = _without_footer(rows, len(names), _row_word(delimiter), remarks)
    return _without_totals(_gather(names, data, delimiter), remarks)


def has_cells(cells: Sequence[Any]) -> bool:
    return any(map(_is_filled, cells))


def is_total(cell: str) -> bool:
    return _TOTAL_OR_MEAN.fullmatch(cell.strip()) is not None


def count_numbers(cells: Sequence[Any]) -> int:
    return sum(map(_is_number, cells))


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _is_number(cell: Any) -> bool:
    return is_number_like(cell.strip()) if isinstance(cell, str) else isinstance(cell, int | float)


def is_word(cell: Any) -> bool:
    return isinstance(cell, str) and not _is_number(cell) and not is_usual_marker(cell.strip())


def _name(cell: Any) -> str:
    return unicodedata.normalize("NFC", re.sub(r"\s*[\r\n]\s*", " ", label(cell).strip()))


def _header_place(head: list[Row], word: str) -> int:
    """Of the rows down to the first full row of data, the wide one with the most different words."""
    filled = [sum(map(_is_filled, cells)) for _, cells in head]
    usual = statistics.median_high(filled)
    candidates = []
    for place, (_, cells) in enumerate(head):
        if 2 * filled[place] > usual:
            candidates.append(place)
        if filled[place] >= usual and count_numbers(cells) > 1:
            break
    best = max(candidates, key=lambda place: len(set(filter(is_word, head[place][1]))))
    number, cells = head[best]
    if (
        2 * sum(bool(re.fullmatch(r"-?\d*[.,]\d+|0", _name(cell))) for cell in cells)
        >= count_numbers(cells)
        > 1
    ):
        raise InputError(
            f"The table starts in {word} {number} with numbers, not names.",
            f"Add a {word} of column names, or give its number with {option('header')}.",
        )
    return best


def _has_row_names(names: list[str], body: list[Row]) -> bool:
    """R's `write.table` gives the column of row names no header."""
    return (
        all(len(cells) == len(names) + 1 for _, cells in body)
        and any(_is_filled(cells[-1]) for _, cells in body)
        and len({cells[0] for _, cells in body}) == len(body)
    )


def _has_whole_cells(body: list[Row], opening: str) -> bool:
    """Whether the extra comma of each line cannot well be one within a number or a label."""
    lines = opening.splitlines()
    line = lines[body[0][0] - 1] if body[0][0] <= len(lines) else ""
    if re.match(r'"\d+",', line):
        return True
    columns = list(zip(*(cells for _, cells in body), strict=True))
    if ", " in re.sub(r'"[^"]*"', "", line) or any(re.fullmatch(r"-?\d*\.\d+", cell) for cell in columns[0]):
        return False
    if any(re.fullmatch(r"-?\d+\.\d+", cell) for column in columns for cell in column):
        return True
    return line.startswith('"') and not any(all(map(str.isdecimal, column)) for column in columns[2:])


def _is_units_row(body: list[Row]) -> bool:
    """Whether the first row has no number, and words in two or more columns that are numeric below it."""
    first = body[0][1]
    if sum(map(is_word, first)) < 2:
        return False
    below = itertools.zip_longest(*(cells for _, cells in body[1:20]), fillvalue="")
    over_numbers = [
        cell
        for cell, column in zip(first, below, strict=False)
        if count_numbers(column) and not any(map(is_word, column))
    ]
    return not count_numbers(over_numbers) and sum(map(is_word, over_numbers)) >= 2


def _without_footer(rows: Iterator[Row], width: int, word: str, remarks: Remarks) -> Iterator[Row]:
    """Leave out closing lines that hold one text, such as a source."""
    tail: list[Row] = []
    while batch := list(itertools.islice(rows, HEAD_ROWS)):
        tail += batch
        yield from tail[:-TAIL_ROWS]
        tail = tail[-TAIL_ROWS:]
    while len(tail) > 1 and width > 2:
        text, *others = filter(_is_filled, tail[-1][1])
        if others or not is_word(text):
            break
        remarks.notes.append(_footer_note(word, tail.pop()[0], text))
    yield from tail


def _without_totals(table: RawTable, remarks: Remarks) -> RawTable:
    """Leave out closing rows that say "Total" or the like, where no other row of that column does."""
    while len(table.row_numbers) > 1:
        filled = [column for column in table.columns if _is_filled(column[-1])]
        for column in filled:
            # "Average" is also a grade, so it counts only as the row's first cell.
            pattern = _TOTAL_OR_MEAN if column is filled[0] else _TOTAL
            if pattern.fullmatch(str(column[-1]).strip()) and column[-1] not in column[:-1]:
                remarks.notes.append(_footer_note(table.row_word, table.row_numbers[-1], column[-1]))
                break
        else:
            break
        table = replace(table, columns=[c[:-1] for c in table.columns], row_numbers=table.row_numbers[:-1])
    return table


def _footer_note(word: str, number: int, text: str) -> Aside:
    return Aside(
        "footer", f"{word.title()} {number:,} ({_name(text)[:30]!r}) is taken as a footer and skipped."
    )


def _gather(names: list[str], rows: Iterator[Row], delimiter: str | None) -> RawTable:
    """Turn rows into columns a chunk at a time, with equal texts sharing one object."""
    width = len(names)
    n_named = max((place + 1 for place, name in enumerate(names) if name), default=0)
    pieces: list[list[NDArray[Any]]] = [[] for _ in names]
    row_numbers: list[int] = []
    while chunk := list(itertools.islice(rows, max(HEAD_ROWS, _CHUNK_CELLS // width))):
        grid = np.full((len(chunk), width), "", dtype=object)
        for place, (number, cells) in enumerate(chunk):
            if len(cells) == width:
                grid[place] = cells
                continue
            if delimiter is not None and (len(cells) < n_named or any(map(_is_filled, cells[width:]))):
                raise InputError(
                    f"Line {number:,} has {len(cells)} cells separated by {delimiter!r}, but the header has "
                    f"{width}.",
                    f"Correct that line, or give {option('delimiter')} or {option('header')}.",
                )
            grid[place, : len(cells)] = cells[:width]
        row_numbers += (number for number, _ in chunk)
        for column, cells_down in zip(pieces, grid.T, strict=True):
            column.append(cells_down if len(chunk) < HEAD_ROWS else _shared(cells_down))
    return RawTable(names, [np.concatenate(column) for column in pieces], np.array(row_numbers), delimiter)


def _shared(cells: NDArray[Any]) -> NDArray[Any]:
    codes, distinct = pd.factorize(cells)
    return distinct[codes]

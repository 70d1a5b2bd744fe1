"""What both kinds of workbook have: sheets, merged cells and formats of dates.

A date is stored as a count of days, and only the cell's format tells it from a number. openpyxl and xlrd
miss the East Asian and Thai formats.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ivboot._input.files.grid.find_table import Row, has_cells

BUILT_IN_DATES = {
    **dict.fromkeys([*range(27, 37), *range(50, 59), *range(71, 82)], "yyyy-mm-dd"),
    79: "[h]:mm:ss",
}
"""A stand-in for the code of each built-in format, which varies with the language and is not in the file."""

_THAI = str.maketrans("วดปชนท", "dmyhms")
_NO_FIELD = re.compile(
    r"""
    "[^"]*" | [\\_*].           # literal text, spacing and filling
    | \[(?![hms]+\])[^\]]*\]    # a colour, condition or locale, but not elapsed time
    | (?<=s)\.0+ | am/pm | a/p  # these only qualify a time
    """,
    re.VERBOSE,
)
_FIELD = re.compile(r"[dmyhsgebr]|aaa+")
"""Besides the usual ones: g is an era, e and r its year, b the Buddhist year and aaa the weekday."""
_NUMBER = re.compile(r"[0#?]|g/[^\x00-\x7f]")
"""A place for a digit, or the East Asian name of the format General."""


class Merge(NamedTuple):
    """The first column of a merged range. Rows count from 1 and columns from 0."""

    top: int
    bottom: int
    column: int


class Sheet(NamedTuple):
    name: str
    is_visible: bool
    rows: Callable[[], Iterator[Row]]
    merges: Callable[[], list[Merge]]


def filled_down(sheet: Sheet, filled: list[tuple[int, int]]) -> Iterator[Row]:
    """The rows, each merged value in all that it spans. The row and column of each copy go to `filled`.

    A row with nothing of its own stays empty: it only makes the row above it taller.
    """
    starting: dict[int, list[Merge]] = {}
    for merge in sheet.merges():
        starting.setdefault(merge.top, []).append(merge)
    running: list[tuple[Merge, Any]] = []
    for number, stored in sheet.rows():
        cells = list(stored)
        running = [(merge, value) for merge, value in running if number <= merge.bottom]
        for merge, value in running if has_cells(cells) else ():
            cells += [""] * (merge.column + 1 - len(cells))
            if cells[merge.column] == "":
                cells[merge.column] = value
                filled.append((number, merge.column))
        for merge in starting.get(number, ()):
            if has_cells(cells[merge.column : merge.column + 1]):
                running.append((merge, cells[merge.column]))
        yield number, cells


def shows_date(code: str | None) -> bool:
    """Whether a format has fields of a date or time, and no other letter or place for a digit."""
    fields = _NO_FIELD.sub("", (code or "").lower().translate(_THAI))
    rest, n_fields = _FIELD.subn("", fields)
    return n_fields > 0 and not _NUMBER.search(fields) and not re.search("[a-z]", rest)

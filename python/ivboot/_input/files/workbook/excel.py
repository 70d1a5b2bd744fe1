"""Reading the sheet of a workbook that holds the data."""

from __future__ import annotations

import io
import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from ivboot._errors import InputError
from ivboot._input.files.grid.column_types import to_frame
from ivboot._input.files.grid.find_table import HEAD_ROWS, Row, count_numbers, find_header, gather_body
from ivboot._input.files.remarks import Remarks
from ivboot._input.files.settings import Settings
from ivboot._input.files.workbook.sheet import Merge, Sheet, filled_down, shows_date
from ivboot._input.files.workbook.xlsx import Workbook
from ivboot._runtime.extras import require
from ivboot._runtime.wording import Aside, listed, option


def read_excel(content: bytes, settings: Settings, remarks: Remarks) -> pd.DataFrame:
    sheets = _xls_sheets(content) if content.startswith(b"\xd0\xcf") else Workbook(content).sheets
    if not sheets:
        raise InputError("The workbook has no sheet of cells.", "Save the data as a worksheet or as CSV.")
    sheet = _choose(sheets, settings.sheet)
    if len(sheets) > 1:
        remarks.notes.append(
            Aside(
                "chosen_sheet",
                'The data is sheet "{sheet}" of the workbook; {option} sets another.',
                sheet=sheet.name,
                option=option("sheet"),
            )
        )
    filled: list[tuple[int, int]] = []
    table = gather_body(*find_header(filled_down(sheet, filled), settings, remarks, None), remarks, None)
    first, last = table.row_numbers[[0, -1]]
    if places := {place for number, place in filled if first <= number <= last and place < len(table.names)}:
        names = [table.name_of(place) for place in sorted(places)]
        cause = "Merged cells in {quoted} give their value to every row that they span."
        quoted = listed([f'"{name}"' for name in names])
        remarks.notes.append(Aside("merged_cells", cause, columns=names, quoted=quoted))
    return to_frame(table, settings, remarks)


def _choose(sheets: list[Sheet], wanted: str | int | None) -> Sheet:
    if wanted is not None:
        by_number = {str(number): sheet for number, sheet in enumerate(sheets, start=1)}
        by_name = {sheet.name: sheet for sheet in sheets} if isinstance(wanted, str) else {}
        if chosen := by_name.get(str(wanted)) or by_number.get(str(wanted)):
            return chosen
        raise InputError(
            f"The workbook has no sheet {wanted!r}.", f"Give {option('sheet')} one of: {_listed(sheets)}."
        )
    if len(sheets) == 1:
        return sheets[0]
    tables = [sheet for sheet in sheets if _holds_numbers(sheet)]
    candidates = [sheet for sheet in tables if sheet.is_visible] or tables or sheets
    if len(candidates) > 1:
        raise InputError(
            "The data could be on several sheets.", f"Give {option('sheet')} one of: {_listed(candidates)}."
        )
    return candidates[0]


def _listed(sheets: list[Sheet]) -> str:
    return ", ".join(f'"{sheet.name}"' for sheet in sheets)


def _holds_numbers(sheet: Sheet) -> bool:
    """Notes and codebooks seldom have several rows of two or more numbers; data for a regression does."""
    return sum(count_numbers(cells) > 1 for _, cells in itertools.islice(sheet.rows(), HEAD_ROWS)) > 1


def _xls_sheets(content: bytes) -> list[Sheet]:
    if "EncryptedPackage".encode("utf-16-le") in content:  # a locked .xlsx has the container of an .xls
        raise InputError("The workbook has a password.", "Save a copy without one.")
    xlrd = require("xlrd", extra="excel", purpose="Reading an .xls workbook")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), formatting_info=True)
    dates = {key for key, shown in book.format_map.items() if shows_date(shown.format_str)}
    date_styles = {style.xf_index for style in book.xf_list if style.format_key in dates}

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:  # stored as a small number
            return xlrd.error_text_from_code[cell.value]
        is_number = cell.ctype == xlrd.XL_CELL_NUMBER
        if cell.ctype == xlrd.XL_CELL_DATE or (is_number and cell.xf_index in date_styles):
            try:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            except OverflowError:
                return "#VALUE!"
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[Row]:
        return ((number, list(map(value, cells))) for number, cells in enumerate(sheet.get_rows(), start=1))

    def merges(sheet: Any) -> list[Merge]:
        return [Merge(top + 1, end, column) for top, end, column, _ in sheet.merged_cells]

    return [Sheet(s.name, s.visibility == 0, partial(rows, s), partial(merges, s)) for s in book.sheets()]

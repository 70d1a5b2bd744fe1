"""Reading the sheet of a workbook that holds the data."""

from __future__ import annotations

import itertools

import pandas as pd

from ivboot._errors import InputError
from ivboot._input.files.grid.column_types import to_frame
from ivboot._input.files.grid.find_table import HEAD_ROWS, count_numbers, find_table
from ivboot._input.files.remarks import Remarks
from ivboot._input.files.settings import Settings
from ivboot._input.files.workbook.sheet import Sheet, filled_down
from ivboot._input.files.workbook.xls import xls_sheets
from ivboot._input.files.workbook.xlsx import xlsx_sheets
from ivboot._runtime.wording import Aside, listed, option


def read_excel(content: bytes, settings: Settings, remarks: Remarks) -> pd.DataFrame:
    sheets = xls_sheets(content) if content.startswith(b"\xd0\xcf") else xlsx_sheets(content)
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
    table = find_table(filled_down(sheet, filled), settings, remarks)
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

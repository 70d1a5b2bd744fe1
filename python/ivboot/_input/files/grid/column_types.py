"""Giving each column of raw cells its type: numbers, truth values, dates or text."""

from __future__ import annotations

import datetime
import re
import unicodedata
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivboot._input.dates import ISO_DATE
from ivboot._input.files.grid.cells import (
    is_number_like,
    missing_labels,
    missing_numbers,
    missing_values,
    mostly_numbers,
    odd_one_out,
    other_mark,
    plain_form,
    proves_mark,
)
from ivboot._input.files.grid.find_table import RawTable, has_cells, is_word
from ivboot._input.files.remarks import Remarks, frame_from_columns
from ivboot._input.files.settings import Settings
from ivboot._input.precision import LARGEST_EXACT_INTEGER
from ivboot._runtime.wording import Aside, label, option

_TRUTHS = {"true": True, "false": False}
_USUAL_DECIMAL: dict[str | None, str] = {",": ".", ";": ","}
_FOURTH_DECIMAL = re.compile(r"\.\d{3}0*[1-9]")
_ZERO_DECIMALS = re.compile(r"\.0*$")
_WHOLE = re.compile(r"[-+]?\d+")

_MANY_LABELS = 1000
"""If most of so many distinct cells are words, the column is text, and the others need not be judged."""


def to_frame(table: RawTable, settings: Settings, remarks: Remarks) -> pd.DataFrame:
    return frame_of_columns(raw_columns(table, settings), table, settings, remarks)


def raw_columns(table: RawTable, settings: Settings) -> list[RawColumn]:
    """All but those with neither a name nor a value."""
    return [
        RawColumn(table.name_of(place), cells, table, settings)
        for place, cells in enumerate(table.columns)
        if table.names[place] or has_cells(cells)
    ]


def frame_of_columns(
    columns: list[RawColumn], table: RawTable, settings: Settings, remarks: Remarks
) -> pd.DataFrame:
    shown = {column.decimal_shown for column in columns} - {None}
    decimal = settings.decimal or (next(iter(shown)) if len(shown) == 1 else None)
    if decimal == "," and settings.decimal is None:
        remarks.notes.append(
            Aside(
                "decimal_comma",
                f"Numbers are read with a decimal comma, as in 1.234,5; {option('decimal')} sets the mark.",
            )
        )
    # To make 1.234 a whole number takes more than a column of 1,2, or one that the delimiter speaks against.
    is_sure = settings.decimal is not None or (
        decimal is not None
        and _USUAL_DECIMAL.get(table.delimiter, decimal) == decimal
        and (table.delimiter == "," or any(column.proves(decimal) for column in columns))
    )
    if not shown and table.delimiter == ",":
        decimal = decimal or "."
    typed = [column.typed(decimal, is_sure, remarks) for column in columns]
    return frame_from_columns([column.name for column in columns], typed, len(table.row_numbers), remarks)


class RawColumn:
    """Works on the distinct cells of a column. Those that a workbook has typed are not text."""

    def __init__(self, name: str, cells: NDArray[Any], table: RawTable, settings: Settings) -> None:
        self.name = name
        self._table = table
        self._settings = settings
        self._parsed = None if cells.dtype == object else cells
        self._codes, distinct = np.zeros(1, dtype=np.intp), [table.proof]
        if self._parsed is None:  # only a workbook can hold NaN, and looking for it is slow
            self._codes, uniques = pd.factorize(cells, use_na_sentinel=table.delimiter is not None)
            distinct = uniques.tolist()
        is_ascii = table.delimiter is not None and "".join(distinct).isascii()
        self._cells: list[Any] = list(map(str.strip if is_ascii else _trim, distinct))
        first = self._cells[:_MANY_LABELS]
        judged = first if sum(map(is_word, first)) > _MANY_LABELS / 2 else self._cells
        missing = missing_numbers((cell for cell in judged if isinstance(cell, str)), settings)
        self._present = [place for place, cell in enumerate(judged) if cell not in missing]
        self._texts = [self._cells[place] for place in self._present if isinstance(self._cells[place], str)]

    @cached_property
    def _readings(self) -> dict[str, list[str]]:
        """The plain form of every text, for each decimal mark under which all of them are numbers."""
        readings = {}
        if all(isinstance(self._cells[place], str | int | float) for place in self._present):
            for decimal in self._settings.decimal or ".,":
                forms = []
                for text in self._texts:
                    if (form := plain_form(text, decimal)) is None:
                        break
                    forms.append(form)
                else:
                    readings[decimal] = forms
        return readings

    @property
    def decimal_shown(self) -> str | None:
        """The decimal mark, if this column can be read with only one."""
        return next(iter(self._readings)) if len(self._readings) == 1 else None

    def proves(self, decimal: str) -> bool:
        return self.decimal_shown == decimal and any(proves_mark(text, decimal) for text in self._texts)

    def typed(self, decimal: str | None, is_sure: bool, remarks: Remarks) -> Any:
        """The values. `decimal` is the file's mark; only if `is_sure` does it make 1,234 a whole number."""
        if self._parsed is not None:
            return self._parsed
        present = [self._cells[place] for place in self._present]
        if present and all(str(cell).lower() in _TRUTHS for cell in present):
            truths = self._spread([_TRUTHS[str(cell).lower()] for cell in present])
            return (
                truths.astype(bool) if len(present) == len(self._cells) else pd.array(truths, dtype="boolean")
            )
        if present and all(isinstance(cell, datetime.date) for cell in present):
            return pd.Series(self._spread(present)).infer_objects()
        if not self._readings:
            return self._labels(self._stray_cell(decimal or "."), remarks)
        mark = decimal or "."
        forms = self._readings.get(mark)
        grouping = other_mark(mark)
        grouped = next((text for text in self._texts if grouping in text), None)
        is_ambiguous = len(self._readings) == 2 and self._readings["."] != self._readings[","]
        if forms is None or (is_ambiguous and (decimal is None or (grouped and not is_sure))):
            return self._labels(self._two_readings(), remarks)
        if doubt := self._merged_codes(forms):
            return self._labels(doubt, remarks)
        if grouped:
            form = forms[self._texts.index(grouped)]
            remarks.column_notes[self.name] = Aside(
                "grouped_digits",
                'In column "{column}", {example!r} is read as {form}.',
                column=self.name,
                example=grouped,
                form=form,
            )
        return self._numbers(forms)

    def _spread(self, values: list[Any]) -> NDArray[Any]:
        """From one value for each distinct cell that is present to one per row, with None where missing."""
        distinct = np.full(len(self._cells), None, dtype=object)
        distinct[self._present] = values
        return distinct[self._codes]

    def _numbers(self, forms: list[str]) -> Any:
        remaining = iter(forms)
        present = [self._cells[place] for place in self._present]
        written = [next(remaining) if isinstance(cell, str) else cell for cell in present]
        values = np.full(len(self._cells), np.nan)
        values[self._present] = [float(number) for number in written]
        values[np.isin(values, missing_values(self._settings))] = np.nan
        is_long = (np.abs(values) >= LARGEST_EXACT_INTEGER).any()
        written = _without_zero_decimals(written) if is_long else written
        is_whole = all(_WHOLE.fullmatch(str(number)) for number in written)
        if is_whole and is_long:  # long IDs, which floats would merge
            exact = self._spread([int(number) for number in written])
            exact[np.isnan(values)[self._codes]] = None
            return pd.array(exact, dtype="Int64") if np.nanmax(np.abs(values)) < 2.0**63 else exact
        return (values.astype(np.int64) if is_whole and not np.isnan(values).any() else values)[self._codes]

    def _labels(self, doubt: str | None, remarks: Remarks) -> pd.Series[Any]:
        texts = self._cells
        if self._table.delimiter is None:
            texts = [cell if isinstance(cell, str) else "" if cell != cell else label(cell) for cell in texts]
        missing = missing_labels(self._settings)
        if doubt:
            remarks.doubts[self.name] = doubt
        if guessed := sorted((found := missing.intersection(texts)) - {""} - self._settings.missing):
            remarks.column_notes[self.name] = Aside(
                "missing_markers",
                'In the text column "{column}", {markers} counts as missing; {option} keeps a label.',
                column=self.name,
                markers=" and ".join(map(repr, guessed)),
                option=option("not_missing"),
            )
        labels = np.array([None if text in found else text for text in texts] if found else texts, object)
        if ISO_DATE.fullmatch(next(filter(None, labels), "")):
            remarks.dates.append(self.name)
        return pd.Series(labels).take(self._codes).reset_index(drop=True)

    def _place(self, distinct: int) -> str:
        return f"{self._table.row_word} {self._table.row_numbers[np.argmax(self._codes == distinct)]:,}"

    def _stray_cell(self, decimal: str) -> str | None:
        cells = [self._cells[place] for place in self._present]
        texts = [str(cell) for cell in cells]
        if not mostly_numbers(texts, np.bincount(self._codes)[self._present]):
            return None
        is_read = [
            isinstance(cell, int | float) or plain_form(text, decimal) is not None
            for cell, text in zip(cells, texts, strict=True)
        ]
        odd = odd_one_out(texts, is_read)
        if is_number_like(texts[odd]):
            fix = (
                f'Write its numbers in one way, with the decimal mark "{decimal}" '
                f"({option('decimal')}) and no unit."
            )
        else:
            fix = f"Correct that cell or, if it stands for a missing value, name it with {option('missing')}."
        place = self._place(self._present[odd])
        return f'Column "{self.name}" looks numeric, but {place} of the file holds {texts[odd]!r}. {fix}'

    def _two_readings(self) -> str:
        text = next(text for text in self._texts if plain_form(text, ".") != plain_form(text, ","))
        return (
            f'Column "{self.name}" holds {text!r} in {self._place(self._cells.index(text))}, and the '
            f"file does not settle its decimal mark. Give {option('decimal', '.')} or "
            f"{option('decimal', ',')}."
        )

    def _merged_codes(self, forms: list[str]) -> str | None:
        """Codes such as 011 and 11 are different groups, but the same number."""
        if any(map(_FOURTH_DECIMAL.search, forms)):  # no column of codes has one
            return None
        seen: dict[str, str] = {}
        for form in filter(str.isdecimal, forms):
            if seen.setdefault(form.lstrip("0"), form) != form:
                return (
                    f'Column "{self.name}" holds both {seen[form.lstrip("0")]!r} and {form!r}, so it is kept '
                    "as text. If they are one number, write them alike."
                )
        return None


def _without_zero_decimals(written: list[Any]) -> list[Any]:
    """Long IDs that are written as 123.0 become whole numbers, if floats would merge some of them.

    If none would merge, they may have been floats before they were saved. They then stay floats, which a
    model warns of.
    """
    whole = [_ZERO_DECIMALS.sub("", str(number)) for number in written]
    if all(map(_WHOLE.fullmatch, whole)) and len(set(map(float, whole))) < len(set(map(int, whole))):
        return whole
    return written


def _trim(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return (
        cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.replace("\u200b", "").strip())
    )

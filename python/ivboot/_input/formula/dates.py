"""Dates that are written as text. The column stays text, and a formula gets dates where it needs them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivboot._errors import InputError
from ivboot._input.data.quoting import quote
from ivboot._input.dates import ISO_DATE, on_own_clock, parse_dates
from ivboot._runtime.wording import Aside, Note

_OTHER_DATE = re.compile(r"\d[-/.]\d+[-/.]\d|\d[- ]?[A-Za-z]{3,9}[- ]?\d")


class DateEvaluator:
    """Computes one term on the text of its dates if that works, and otherwise on the dates."""

    def __init__(self, term: str, iso_columns: Sequence[str]) -> None:
        """`iso_columns` are those in which the file's reader saw ISO dates."""
        self._term, self._iso_columns = term, iso_columns
        self._takes_dates: bool | None = None
        """The choice for a term that works on both, which must then hold for any rows."""
        self.notes: list[Note] = []

    def may_be_dates(self, series: pd.Series[Any]) -> bool:
        """Text such as 26/01/2019 or 26jan2019 counts only if the term asks for a part of a date."""
        first = next(iter(series.dropna()), None) if ".dt." in self._term else None
        return series.name in self._iso_columns or (
            isinstance(first, str) and bool(_OTHER_DATE.search(first))
        )

    def evaluate(self, code: CodeType, scope: dict[str, Any]) -> Any:
        """`eval`, where `scope` holds each column that the term uses as a series of the column's name."""
        term = self._term
        columns = {key: value for key, value in scope.items() if isinstance(value, pd.Series)}
        texts = {key: value.copy() for key, value in columns.items() if self.may_be_dates(value)}
        if not texts or self._takes_dates is False:
            return eval(code, scope)

        def on_dates() -> Any:
            return eval(code, scope | {key: _to_dates(text) for key, text in texts.items()})

        if self._takes_dates:
            return on_dates()
        try:
            result = eval(code, scope)
        except Exception:
            if re.search(r"\.str\b", term) or not (".dt." in term or all(map(are_iso_dates, texts.values()))):
                raise
            return on_dates()
        try:
            other = on_dates()
        except Exception:  # the term is meant for text
            other = result
        name = str(next(iter(texts.values())).name)
        self._takes_dates = self._needs_dates(np.asarray(result), np.asarray(other), name, term)
        return other if self._takes_dates else result

    def _needs_dates(self, text: NDArray[Any], dates: NDArray[Any], name: str, term: str) -> bool:
        """A comparison can work on both and differ: as text, "2020-10-01" comes before "2020-9-1"."""
        if text.dtype.kind not in "biuf" or dates.dtype.kind not in "biuf":
            return False
        if np.array_equal(text, dates, equal_nan=True) or len(np.unique(dates)) == 1:
            return False
        if len(np.unique(text)) == 1:
            self.notes.append(
                Aside(
                    "taken_as_dates",
                    "In {term}, {column} is taken as dates: as text, it gives the same value in every row.",
                    term=term,
                    column=name,
                )
            )
            return True
        self.notes.append(
            Note(
                "taken_as_text",
                "In {term}, {column} is taken as text, and as dates it would give other values.",
                f'For dates, write {quote(name)}.astype("datetime64[us]").',
                term=term,
                column=name,
            )
        )
        return False


def are_iso_dates(series: pd.Series[Any]) -> bool:
    """Arrow's dates count too. They arrive as date objects, which print as ISO text."""
    texts = list(map(str, series.dropna().unique()))
    is_iso = not isinstance(series.dtype, pd.CategoricalDtype) and all(map(ISO_DATE.fullmatch, texts))
    return is_iso and not parse_dates(str(series.name), texts).hasnans


def _to_dates(series: pd.Series[Any]) -> pd.Series[Any]:
    if series.dtype.kind == "M":
        return series
    name, (codes, cells) = str(series.name), pd.factorize(series)
    texts = [str(cell).strip() for cell in cells]
    if (dates := parse_dates(name, texts)).hasnans:
        raise InputError(
            f'Column "{name}" looks like dates, but it holds {texts[int(np.argmax(dates.isna()))]!r}.',
            "Correct that cell or make it missing.",
        )
    return pd.Series(
        on_own_clock(name, texts, dates).array.take(codes, allow_fill=True), series.index, name=name
    )

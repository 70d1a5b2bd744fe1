"""ISO dates in a file's text. The column stays text, and a formula gets dates where it needs them."""

from __future__ import annotations

import re
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivboot._errors import InputError
from ivboot._input.data.quoting import quote
from ivboot._input.files.dates import moment_of
from ivboot._input.files.remarks import Remarks
from ivboot._runtime.wording import Aside, Note


class FileDates:
    """A term that works on the text of the dates is computed on it, and any other on the dates."""

    def __init__(self, remarks: Remarks) -> None:
        self._remarks = remarks
        self._takes_dates: dict[str, bool] = {}
        """The choice for each term that works on both, which must hold for any rows."""

    def refuse_as_term(self, name: str, series: pd.Series[Any]) -> None:
        """Dates on their own could mean a trend as well as dummies."""
        if name in self._remarks.dates and _are_dates(series):
            raise InputError(
                f"{name} holds neither numbers nor text (it holds dates).",
                f"Convert it to numbers, or write C({quote(name)}) for one dummy per value.",
            )

    def evaluate(self, code: CodeType, scope: dict[str, Any], term: str) -> Any:
        """`eval`, where `scope` holds each column that the term uses as a series of the column's name."""
        texts = {
            key: value.copy()
            for key, value in scope.items()
            if isinstance(value, pd.Series) and value.name in self._remarks.dates
        }
        if not texts or self._takes_dates.get(term) is False:
            return eval(code, scope)

        def on_dates() -> Any:
            return eval(code, scope | {key: _to_dates(text) for key, text in texts.items()})

        if term in self._takes_dates:
            return on_dates()
        try:
            result = eval(code, scope)
        except Exception:
            if re.search(r"\.str\b", term) or not (".dt." in term or all(map(_are_dates, texts.values()))):
                raise
            return on_dates()
        try:
            other = on_dates()
        except Exception:  # the term is meant for text
            other = result
        name = str(next(iter(texts.values())).name)
        self._takes_dates[term] = self._needs_dates(np.asarray(result), np.asarray(other), name, term)
        return other if self._takes_dates[term] else result

    def _needs_dates(self, text: NDArray[Any], dates: NDArray[Any], name: str, term: str) -> bool:
        """A comparison can work on both and differ: as text, "2020-10-01" comes before "2020-9-1"."""
        if text.dtype.kind not in "biuf" or dates.dtype.kind not in "biuf":
            return False
        if np.array_equal(text, dates, equal_nan=True) or len(np.unique(dates)) == 1:
            return False
        if len(np.unique(text)) == 1:
            self._remarks.notes.append(
                Aside(
                    "taken_as_dates",
                    "In {term}, {column} is taken as dates: as text, it gives the same value in every row.",
                    term=term,
                    column=name,
                )
            )
            return True
        self._remarks.notes.append(
            Note(
                "taken_as_text",
                "In {term}, {column} is taken as text, and as dates it would give other values.",
                f'For dates, write {quote(name)}.astype("datetime64[us]").',
                term=term,
                column=name,
            )
        )
        return False


def _are_dates(series: pd.Series[Any]) -> bool:
    is_factor = isinstance(series.dtype, pd.CategoricalDtype)
    return not is_factor and all(map(moment_of, series.dropna().unique().tolist()))


def _to_dates(series: pd.Series[Any]) -> pd.Series[Any]:
    if series.dtype.kind == "M":
        return series
    codes, cells = pd.factorize(series)
    moments = []
    for cell in cells.tolist():
        if (moment := moment_of(cell)) is None:
            raise InputError(
                f'Column "{series.name}" looks like dates, but it holds {cell!r}.',
                "Correct that cell or make it missing.",
            )
        moments.append(moment)
    zones = {moment.tzinfo for moment in moments}
    if len(zones) > 1:
        raise InputError(
            f'Column "{series.name}" holds times with different offsets from UTC.',
            "Write them all in UTC, or all without an offset.",
        )
    clock = pd.DatetimeIndex([*(moment.replace(tzinfo=None) for moment in moments), pd.NaT], dtype="M8[us]")
    return pd.Series(clock.tz_localize(next(iter(zones), None))[codes], series.index, name=series.name)

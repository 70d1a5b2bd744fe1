"""Parsing dates and times that are written as text, for formulas and covariances alike."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ivboot._errors import InputError

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d(?::?\d\d)?)?)?")
_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(Z|UTC|[-+]\d\d(?::?\d\d)?)$")
_NAMED_MONTHS = {"%d%b%Y", "%b %Y", "%b-%Y"}
"""Stata's days and a spreadsheet's months, which pandas does not guess."""


def parse_dates(name: str, texts: Sequence[str]) -> pd.DatetimeIndex:
    """The times in UTC, in the one format that fits the most texts. Those that it does not fit are NaT.

    A time without an offset keeps its clock. A year that comes first is followed by the month, as in ISO.
    """
    if len({bool(_OFFSET.search(text)) for text in texts}) > 1:
        raise InputError(f'The times in "{name}" have a time zone in only some rows.', "Give it in all.")
    formats = ["ISO8601"]
    if texts and not re.match(r"\d{4}", texts[0]):
        with warnings.catch_warnings(action="ignore"):  # that a date does not fit the order that is tried
            guessed = {guess_datetime_format(text, first) for text in texts[:50] for first in (False, True)}
        formats = sorted({*filter(None, guessed), *_NAMED_MONTHS})
    readings = [pd.to_datetime(list(texts), format=one, utc=True, errors="coerce") for one in formats]
    best = min(readings, key=lambda reading: len(reading) - len(reading.dropna()))
    if any(not reading.hasnans and not reading.equals(best) for reading in readings):
        raise InputError(
            f'The dates in "{name}", such as {texts[0]!r}, could have the day or the month first.',
            "Write the year first, as in 2001-03-31, or convert them with pandas.to_datetime.",
        )
    return best.as_unit("us")


def on_own_clock(name: str, texts: Sequence[str], dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """`dates`, which were parsed from `texts`, with the offset from UTC that those state, or with none."""
    offsets = {found[1] if (found := _OFFSET.search(text)) else "" for text in texts}
    zones = {pd.Timestamp(f"2000-01-01 00:00 {offset}").tz for offset in offsets}
    if len(zones) > 1:
        raise InputError(
            f'Column "{name}" holds times with different offsets from UTC.',
            "Write them all in UTC, or all without an offset.",
        )
    return dates.tz_convert(next(iter(zones), None))

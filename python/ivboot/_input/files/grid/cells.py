"""What the text of one cell means: a number, or a missing value."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ivboot._input.files.settings import Settings
from ivboot._typing import Ints

_SPACES = "\u00a0\u2009\u202f"
_TO_ASCII = {
    **{code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)},  # full-width digits, signs and marks
    **dict.fromkeys(map(ord, _SPACES), ord(" ")),
    ord("\u2212"): ord("-"),
    ord("\u2019"): ord("'"),
}
_NUMBER_LIKE = re.compile(
    r"[<>~(]?[-+]?[$€£¥]? ?-?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?(?:\)| ?[%$€£]| [^\W\d]{1,5}|(?<=[\d.,]\d)-)?"
)
_PAIR_OF_CODES = re.compile(r"[1-9]\d{0,3}[.,][1-9]\d{0,3}|\d[.,]\d")
_MARKER = re.compile(r"|\.[a-z]?|(?i:na|n/a|n\.a\.|[-+]?nan|null|<na>|#n/a)")
_MARKERS_AMONG_LABELS = frozenset({"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "<NA>", "#N/A"})
"""Fewer than among numbers, since "Na" and "Nan" are names. "None" is in neither: it can mean zero."""


def _grammar(decimal: str, grouping: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    plain = rf"(?:\d+(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{grouping} '])\d{{3}}(?:(?P=mark)\d{{3}})*(?:{point}\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|{grouped}|inf|infinity)", re.ASCII | re.IGNORECASE)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def _to_ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_TO_ASCII)


def plain_form(text: str, decimal: str) -> str | None:
    """`text` as Python writes a number, or None if it is no number with this decimal mark."""
    text = _to_ascii(text)
    match = _GRAMMARS[decimal].fullmatch(text)
    if match is None:
        return None
    return (text.replace(match["mark"], "") if match["mark"] else text).replace(",", ".")


def proves_mark(text: str, decimal: str) -> bool:
    """Whether `text` is a number only with this decimal mark, and no pair of codes such as 1,2 or 3.11."""
    return (
        plain_form(text, decimal) is not None
        and plain_form(text, other_mark(decimal)) is None
        and not _PAIR_OF_CODES.fullmatch(text)
    )


def other_mark(decimal: str) -> str:
    return "," if decimal == "." else "."


def is_plain_number(text: str) -> bool:
    return plain_form(text, ".") == text


def is_number_like(text: str) -> bool:
    """Whether a person would call `text` a number: also 1.234,5 or $12 or 5% or 70 kg or 12.5- (negative)."""
    return _NUMBER_LIKE.fullmatch(_to_ascii(text)) is not None


def mostly_numbers(texts: Sequence[str], counts: Ints) -> bool:
    """Whether half of the distinct `texts` look like numbers, or half of the cells that hold them."""
    alike = np.array([is_number_like(text) for text in texts], dtype=bool)
    return bool(alike.any() and (2 * alike.sum() >= len(texts) or 2 * counts[alike].sum() >= counts.sum()))


def odd_one_out(texts: Sequence[str], is_read: Sequence[bool]) -> int:
    """Which of the texts that were not read as numbers to show: for choice, one that looks like none."""
    unread = [place for place, read in enumerate(is_read) if not read]
    return next((place for place in unread if not is_number_like(texts[place])), unread[0])


def is_usual_marker(text: str) -> bool:
    return len(text) <= 4 and _MARKER.fullmatch(text) is not None


def missing_numbers(texts: Iterable[str], settings: Settings) -> frozenset[str]:
    """The markers of a missing value in a column of numbers that holds these texts."""
    return settings.missing | (set(filter(is_usual_marker, texts)) - settings.not_missing)


def missing_labels(settings: Settings) -> frozenset[str]:
    return settings.missing | (_MARKERS_AMONG_LABELS - settings.not_missing)


def missing_values(settings: Settings) -> list[float]:
    """The user's markers that are numbers: -99 also marks -99.0."""
    forms = (
        plain_form(marker, settings.decimal or ".") or plain_form(marker, ",") for marker in settings.missing
    )
    return [float(form) for form in forms if form is not None]

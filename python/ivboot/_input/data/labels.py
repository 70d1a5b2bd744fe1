"""Notes on group labels that may not mean the groups that they seem to.

Two labels may be one group spelt in two ways. Or one label may be two groups: a float64 holds every whole
number only up to 2**53, and a float32 up to 2**24, so longer identifiers merge when they are stored.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ivboot._input.data.column import Column
from ivboot._input.dates import ISO_DATE
from ivboot._input.precision import short_float_type
from ivboot._runtime.wording import Note, counted, either

# Signs tell groups apart (A+, A-, -1, <5), and so does a mark between digits (1.11, 11.1).
_PUNCTUATION = r"""[\s.,;:!?'"`/\\()_&\-\u00b7\u2010-\u201f]"""
_BETWEEN_DIGITS = re.compile(rf"(?<=\d){_PUNCTUATION}+(?=\d)")
_IGNORED = re.compile(rf"(?!^[-.]\d|-$){_PUNCTUATION}")


def long_label_notes(column: Column, levels: Any, is_computed: bool = False) -> list[Note]:
    """One note if some of `levels`, which are values of the column, may have been rounded."""
    dtype = column.series.dtype
    dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    by_type: dict[Any, Any] = {}
    if dtype.kind == "f":
        by_type[short_float_type(dtype) or np.float64] = levels
    elif dtype.kind == "O":  # each label has its own type
        for level in levels:
            if isinstance(level, float | np.floating):
                by_type.setdefault(np.dtype(type(level)).type, []).append(level)
    for kind, floats in by_type.items():
        if (np.abs(np.asarray(floats, dtype=np.float64)) >= 2 / np.finfo(kind).eps).any():
            return [_long_label_note(column.name, kind, is_computed)]
    return []


def _long_label_note(name: str, kind: type[np.floating[Any]], is_computed: bool) -> Note:
    """It is also given as a warning, once the problem is complete. No table relabels the stored column."""
    cause = (
        'The labels in "{columns}" are {dtype} numbers of 2**{bits} or more, so they may have lost digits, '
        "and different groups may have merged."
    )
    reading = f', as with pandas.read_csv(..., dtype={{"{name}": str}}) or ivboot.read_table'
    how = either(reading, "") if kind is np.float64 else " (in Stata, as long, double or str)"
    advice = f"Read the column from its source as text or integers{how}. Converting it now restores no digit."
    if is_computed:
        advice = "Cross columns with a colon, as in a:b, or make the grouping a text column."
    return Note(
        "long_labels", cause, advice, columns=[name], dtype=np.dtype(kind).name, bits=np.finfo(kind).nmant + 1
    )


def lookalike_notes(column: Column, levels: Iterable[Any]) -> list[Note]:
    """One note if some labels differ only in case, spaces or punctuation."""
    first: dict[str, str] = {}
    pairs = []
    for level in () if column.is_numeric else levels:
        if isinstance(level, str) and (key := _spelling(level)) and first.setdefault(key, level) != level:
            pairs.append((first[key], level))
    if not pairs:
        return []
    one, other = map(str, pairs[0])
    how = "how the time is written" if ISO_DATE.fullmatch(one) else "case, spaces or punctuation"
    more = f" (and {counted(len(pairs) - 1, 'more such pair')})" if len(pairs) > 1 else ""
    return [
        Note(
            "lookalike_labels",
            "In {column}, the labels {one!r} and {other!r}{more} differ only in {difference}, and are "
            "different groups.",
            "If they are one, spell them alike.",
            column=column.name,
            one=one,
            other=other,
            more=more,
            difference=how,
        )
    ]


def _spelling(text: str) -> str:
    if ISO_DATE.fullmatch(text):  # 2020-01-01 is also 2020-01-01T00:00
        return text.replace("T", " ").rstrip("0:").rstrip() if ":" in text else text
    folded = unicodedata.normalize("NFKC", text).casefold().strip()
    return folded if folded.isalnum() else _IGNORED.sub("", _BETWEEN_DIGITS.sub("|", folded))

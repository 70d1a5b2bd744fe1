"""Labels that may be one group spelt in two ways. They stay distinct, since they may also be two."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from ivboot._input.files.dates import moment_of
from ivboot._runtime.wording import Note, counted

# Signs tell groups apart (A+, A-, -1, <5), and so does a mark between digits (1.11, 11.1).
_PUNCTUATION = r"""[\s.,;:!?'"`/\\()_&\-\u00b7\u2010-\u201f]"""
_BETWEEN_DIGITS = re.compile(rf"(?<=\d){_PUNCTUATION}+(?=\d)")
_IGNORED = re.compile(rf"(?!^[-.]\d|-$){_PUNCTUATION}")


def lookalike_notes(name: str, levels: Iterable[Any]) -> list[Note]:
    """One note if some labels differ only in case, spaces or punctuation."""
    first: dict[str, str] = {}
    pairs = []
    for level in levels:
        if isinstance(level, str) and (key := _key(level)) and first.setdefault(key, level) != level:
            pairs.append((first[key], level))
    if not pairs:
        return []
    one, other = map(str, pairs[0])
    how = "how the time is written" if moment_of(one) else "case, spaces or punctuation"
    more = f" (and {counted(len(pairs) - 1, 'more such pair')})" if len(pairs) > 1 else ""
    return [
        Note(
            "lookalike_labels",
            "In {column}, the labels {one!r} and {other!r}{more} differ only in {difference}, and are "
            "different groups.",
            "If they are one, spell them alike.",
            column=name,
            one=one,
            other=other,
            more=more,
            difference=how,
        )
    ]


def _key(text: str) -> str:
    if moment := moment_of(text):  # 2020-01-01 is also 2020-01-01 00:00
        return str(moment)
    folded = unicodedata.normalize("NFKC", text).casefold().strip()
    return folded if folded.isalnum() else _IGNORED.sub("", _BETWEEN_DIGITS.sub("|", folded))

"""A pandas frame as a table, with one number format for each column."""

from __future__ import annotations

import math
import numbers
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ivboot._errors import InputError
from ivboot._result.text.numbers import join_ends, probability, row_format
from ivboot._result.text.tables import Math, Table
from ivboot._runtime.wording import Note, label

_ERROR = "_std_error"
_MOST_RANKED = 10
"""A frame whose attrs["ranked_by"] names a column is cut to so many rows, with that column's largest."""
_ONE_ESTIMATE = ("estimate", "std_error", "conf_low", "conf_high")
_NEGLIGIBLE = 1e-4
"""A number below this share of its column's largest does not lengthen the column's format."""


def is_frame(thing: object) -> bool:
    """It does not import pandas: whoever holds a frame has done so already."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(thing, pandas.DataFrame)


class FrameTable:
    """A frame as columns of plain values: None, a bool, an int, a float, a text or a tuple of intervals."""

    def __init__(self, frame: Any, label: Callable[[str], str]) -> None:
        if not frame.shape[1]:
            raise InputError("The frame has no columns, so there is nothing to print.")
        self._frame, self._label, self._notes = frame, label, _notes(frame.attrs.get("notes", ()))
        self.data_columns: Sequence[str] = frame.attrs.get("data_columns", ())

    def names(self) -> list[str]:
        """What `labels` can rename: the headings, the rows and any other text."""
        texts = (text for name, values in _columns(self._frame) for text in (name, *values))
        return list(dict.fromkeys(text for text in texts if text and isinstance(text, str)))

    def records(self) -> list[list[Any]]:
        """For CSV: every column unrounded, and then a row for each note."""
        columns = [list(map(self._renamed, [name, *values])) for name, values in _columns(self._frame)]
        notes = ([note, *[None] * (len(columns) - 1)] for note in self._notes)
        return [*map(list, zip(*columns, strict=True)), *notes]

    def table(self, digits: int) -> Table:
        """A column such as `treated_std_error` stands in parentheses under the column `treated`."""
        frame, notes = self._frame, self._notes
        if (ranked_by := frame.attrs.get("ranked_by")) in list(frame):
            sizes = np.nan_to_num(np.abs(frame[ranked_by].to_numpy(float)), nan=np.inf)
            frame = frame.iloc[np.argsort(-sizes, kind="stable")[:_MOST_RANKED]]
            notes = [f"Of {len(sizes):,} lines, these have the largest {ranked_by}.", *notes]
        columns = _columns(frame)
        by_name, counts = dict(columns), Counter(name for name, _ in columns)
        owners = {
            name
            for name in by_name
            if counts[name] == counts[name + _ERROR] == 1
            and not name.endswith(_ERROR)
            and all(isinstance(value, float | None) for value in by_name[name + _ERROR])
        }
        columns = [(name, values) for name, values in columns if name not in {one + _ERROR for one in owners}]
        upper, lower = [], []
        for name, values in columns:
            errors = by_name[name + _ERROR] if name in owners else [None] * len(values)
            number = _number_format(name, values, errors, digits)
            if name in _ONE_ESTIMATE and by_name.keys() >= {"estimate", "std_error"}:
                number = _number_format("estimate", by_name["estimate"], by_name["std_error"], digits)
            upper.append([_text(self._renamed(value), name, number) for value in values])
            lower.append(["" if error is None else Math(f"({number(error)})") for error in errors])
        pairs = zip(zip(*upper, strict=True), zip(*lower, strict=True), strict=True)
        rows = [row for above, below in pairs for row in ([above, below] if any(below) else [above])]
        header = [self._renamed(name) for name, _ in columns]
        return Table(rows, header, ["Standard errors are in parentheses."] * bool(owners) + notes)

    def _renamed(self, value: Any) -> Any:
        return self._label(value) if isinstance(value, str) else value


def _columns(frame: Any) -> list[tuple[str, list[Any]]]:
    """Each with its name. The levels of the index come first, unless it only counts the rows."""
    index = frame.index
    counts_rows = index.dtype.kind in "iu" and index.name is None and list(index) == list(range(len(index)))
    stubs = [
        (_name(name), list(map(_name, _values(index.get_level_values(level)))))
        for level, name in enumerate([] if counts_rows else index.names)
    ]
    return [*stubs, *((_name(name), _values(values)) for name, values in frame.items())]


def _notes(notes: object) -> list[str]:
    """A table is for the reader of a paper, so it leaves out a note's advice to the author."""
    notes = [notes] if isinstance(notes, str) else notes
    if not isinstance(notes, list | tuple) or not all(isinstance(note, str) for note in notes):
        raise InputError(f'The frame\'s attrs["notes"] must be a tuple of sentences, not {notes!r}.')
    return [note.cause if isinstance(note, Note) else note for note in notes]


def _name(name: object) -> str:
    if isinstance(name, tuple):
        return " ".join(filter(None, map(_name, name)))
    return "" if name is None else label(name)


def _values(series: Any) -> list[Any]:
    # As text, pandas leaves out the time of day where it is always midnight.
    values = (series.astype(str) if series.dtype.kind in "Mm" else series).tolist()
    return [None if absent else _plain(value) for value, absent in zip(values, series.isna(), strict=True)]


def _plain(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value if _is_set(value) else str(value)


def _is_set(value: Any) -> bool:
    return isinstance(value, tuple) and all(
        isinstance(piece, tuple) and len(piece) == 2 and all(isinstance(end, float) for end in piece)
        for piece in value
    )


def _sizes(values: Sequence[Any]) -> list[float]:
    ends = (end for value in values if isinstance(value, tuple) for piece in value for end in piece)
    return [abs(value) for value in (*values, *ends) if isinstance(value, float) and math.isfinite(value)]


def _number_format(name: str, values: list[Any], errors: list[Any], digits: int) -> Callable[[float], str]:
    """The largest number gets `digits` significant digits, and the others at least two.

    Among estimates only the standard errors need those two, since they say how many digits mean something.
    """
    sizes = _sizes(values)
    largest, is_error = max(sizes, default=0.0), name.endswith("std_error")
    fine = _sizes(errors) or [size for size in sizes if is_error or size >= _NEGLIGIBLE * largest]
    return row_format([largest], digits, fine)


def _text(value: Any, name: str, number: Callable[[float], str]) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return "Yes" if value else "No"
    if isinstance(value, int):  # only counts get commas, since other whole numbers may be years or codes
        return f"{value:,}" if name.startswith("n_") else Math(value)
    if isinstance(value, tuple):
        return Math(join_ends([number(end) for piece in value for end in piece]))
    if name.endswith("pvalue") and 0 <= value <= 1:
        return Math(probability(value, 0.05, tiny=True))
    return Math(number(value))

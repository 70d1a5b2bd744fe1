"""A file's frame, and what the reader has to tell about the file. That travels in the frame's `attrs`."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ivboot._runtime.wording import Aside, Note

_MOST_CELLS_COPIED = 1 << 21


@dataclass
class Remarks:
    notes: list[Note] = field(default_factory=list)
    """Sentences on what was decided about the whole file."""
    column_notes: dict[str, Note] = field(default_factory=dict)
    """Sentences that matter only to a model that uses the column."""
    doubts: dict[str, str] = field(default_factory=dict)
    """Why a column that looks numeric is still text: the error for a model that takes it as numbers."""
    unusable: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Why a column was left empty: the cause and the advice for any model that uses it."""
    dates: list[str] = field(default_factory=list)
    """The columns that start with a date, but that pandas does not hold as dates."""
    unread: list[str] = field(default_factory=list)
    """The names of all the data's columns, if the frame has only those of a model."""

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Remarks:
        keys = {part.name: f"ivboot_{part.name}" for part in fields(cls)}
        return cls(**{name: copy.copy(frame.attrs[key]) for name, key in keys.items() if key in frame.attrs})

    def attach(self, frame: pd.DataFrame) -> None:
        frame.attrs = {f"ivboot_{name}": value for name, value in vars(self).items()}

    def rename(self, old: str, new: str) -> None:
        tables: list[dict[str, Any]] = [self.column_notes, self.doubts, self.unusable]
        for by_column in tables:
            if old in by_column:
                by_column[new] = by_column.pop(old)

    def about(self, columns: Iterable[str]) -> list[Note]:
        """The notes for a model that uses these columns."""
        notes = [*self.notes, *(self.column_notes[name] for name in columns if name in self.column_notes)]
        # A frame that pandas saved as Parquet and read again has plain text in its attrs.
        return [note if isinstance(note, Note) else Aside("file_remark", note) for note in notes]


class Unusable(NamedTuple):
    """Stands in for the values of a column. `predicate` completes a sentence on that column."""

    predicate: str
    advice: str


def frame_from_columns(
    names: Sequence[str], columns: Sequence[Any], n_rows: int, remarks: Remarks
) -> pd.DataFrame:
    """Names may repeat. An unusable column is all missing, and an error in a model that uses it."""
    arrays = dict(enumerate(columns))
    for place, (name, column) in enumerate(zip(names, columns, strict=True)):
        if isinstance(column, Unusable):
            remarks.unusable[name] = (f'Column "{name}" {column.predicate}.', column.advice)
            arrays[place] = np.full(n_rows, None, dtype=object)
    # A copy joins the columns into blocks, which pandas prefers, but it doubles the memory.
    frame = pd.DataFrame(arrays, pd.RangeIndex(n_rows), copy=n_rows * len(names) <= _MOST_CELLS_COPIED)
    frame.columns = pd.Index(names)
    return frame


def declared_missing(name: str, values: Any, is_declared: Any, remarks: Remarks) -> Any:
    """`values` without the codes that SPSS calls user-missing."""
    if count := int(np.count_nonzero(is_declared)):
        remarks.column_notes[name] = Aside(
            "declared_missing",
            'Column "{column}" has a code that the file declares as missing in {count:,} of its rows.',
            column=name,
            count=count,
        )
        return pd.Series(values).mask(is_declared)
    return values

"""A frame from columns that are converted one by one, so that an unusable one does not spoil the others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ivboot._input.files.remarks import Remarks
from ivboot._runtime.wording import Aside

_MOST_CELLS_COPIED = 1 << 21


class Unusable(NamedTuple):
    """Stands in for the values of a column. `predicate` completes a sentence on that column."""

    predicate: str
    advice: str


def frame_of(names: Sequence[str], columns: Sequence[Any], n_rows: int, remarks: Remarks) -> pd.DataFrame:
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

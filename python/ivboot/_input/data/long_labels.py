"""Group labels that are floats too large to have kept all their digits.

A float64 holds every whole number only up to 2**53, and a float32 up to 2**24. Longer identifiers are rounded
when they are stored, which merges their groups before ivboot sees them and leaves no other trace.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ivboot._input.data.column import Column
from ivboot._runtime.wording import Note, either


def narrow_type(dtype: Any) -> type[np.floating[Any]] | None:
    """The type of a NumPy, nullable, Arrow or sparse column of floats with fewer than 64 bits."""
    name = str(dtype).lower()
    if name.startswith(("float32", "float[", "sparse[float32")):
        return np.float32
    return np.float16 if name.startswith(("float16", "halffloat")) else None


def exact_bits(kind: type[np.floating[Any]]) -> int:
    """Whole numbers below 2 to this power are exact in the type, and none other is rounded to them."""
    return np.finfo(kind).nmant + 1


def long_label_notes(column: Column, levels: Any, is_computed: bool = False) -> list[Note]:
    """One note if some of `levels`, which are values of the column, may have been rounded."""
    dtype = column.series.dtype
    dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    by_type: dict[Any, Any] = {}
    if dtype.kind == "f":
        by_type[narrow_type(dtype) or np.float64] = levels
    elif dtype.kind == "O":  # each label has its own type
        for level in levels:
            if isinstance(level, float | np.floating):
                by_type.setdefault(np.dtype(type(level)).type, []).append(level)
    for kind, floats in by_type.items():
        if (np.abs(np.asarray(floats, dtype=np.float64)) >= 2.0 ** exact_bits(kind)).any():
            return [_note(column.name, kind, is_computed)]
    return []


def _note(name: str, kind: type[np.floating[Any]], is_computed: bool) -> Note:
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
        "long_labels", cause, advice, columns=[name], dtype=np.dtype(kind).name, bits=exact_bits(kind)
    )

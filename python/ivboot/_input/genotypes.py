"""Codes for missing calls among counts of alleles, which would otherwise be taken for counts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ivboot._input.problem import NamedMatrix
from ivboot._runtime.wording import Note
from ivboot._typing import Bools, Floats

_SURE_CODES, _OTHER_CODES = (-128, -127, -999, -99, -9, 255), (-1, 3, 9, 99)
_GLANCED_ROWS, _SCREENED_ROWS, _MANY_VARIANTS = 40, 1000, 10


def missing_call_notes(instruments: NamedMatrix) -> Iterator[Note]:
    """A code that could be an ordinary value counts only among many variants, and if it is rare."""
    stored = instruments.stored
    if not isinstance(stored, np.ndarray):
        return
    if not _is_count_or_code(stored[:_GLANCED_ROWS]).any():  # as with continuous instruments
        return
    first = stored[:_SCREENED_ROWS]
    is_variant = _is_count_or_code(first) & (((first >= 0) & (first <= 2)).mean(axis=0) > 0.7)
    if not (is_variant & (first == 1).any(axis=0)).any():
        return
    lows, highs = stored.min(axis=0), stored.max(axis=0)
    for code in _SURE_CODES + _OTHER_CODES * int(is_variant.sum() >= _MANY_VARIANTS):
        is_coded = is_variant & ((lows == code) & (highs <= 2) | (highs == code) & (lows >= 0))
        if is_coded.any() and (
            code in _SURE_CODES or (first[:, is_coded] == code).mean() < 0.5 * (first == 2).mean()
        ):
            yield Note(
                "missing_calls",
                "The value {value} stands among counts of 0, 1 and 2 in {columns:# instrument}, and was "
                "taken as a number: {columns}.",
                "If it marks a missing call, fill those with each variant's mean first.",
                value=code,
                columns=[instruments.names[column] for column in np.flatnonzero(is_coded).tolist()],
            )


def _is_count_or_code(rows: Floats) -> Bools:
    """For each column, whether all these rows are one or the other."""
    return np.all((rows >= 0) & (rows <= 2) | np.isin(rows, _SURE_CODES + _OTHER_CODES), axis=0)

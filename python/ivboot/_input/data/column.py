"""One column of the data, or of a transform's result, read once as numbers or as groups."""

from __future__ import annotations

import decimal
import numbers
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ivboot._dependence.factor import Factor
from ivboot._errors import InputError
from ivboot._input.files.grid.cells import is_plain_number, mostly_numbers, odd_one_out
from ivboot._input.precision import is_small_integer
from ivboot._runtime.wording import label
from ivboot._typing import Bools, Floats, Ints


class Groups(NamedTuple):
    """A code for each row, in order of first appearance, and the value that each code stands for."""

    codes: Ints
    levels: Any

    def take(self, rows: Ints | slice) -> Groups:
        """The groups of some rows, numbered again, without the levels that no longer occur."""
        if isinstance(rows, slice):
            return self
        codes, used = pd.factorize(self.codes[rows])
        return Groups(codes.astype(np.int64, copy=False), self.levels[used])


def cross(name: str, groupings: Sequence[Groups]) -> Factor:
    """The combinations of levels that occur."""
    codes, n_levels = groupings[0].codes, len(groupings[0].levels)
    labels = [groupings[0].levels]
    for other in groupings[1:]:
        codes, combinations = pd.factorize(codes * len(other.levels) + other.codes)
        n_levels, (earlier, own) = len(combinations), np.divmod(combinations, len(other.levels))
        labels = [*(values[earlier] for values in labels), other.levels[own]]
    return Factor(name, codes.astype(np.int64, copy=False), n_levels, tuple(labels))


class Column:
    """All rows of a column. Booleans are numbers; NaN, None, NA, NaT and blank text are missing."""

    def __init__(
        self, name: str, series: pd.Series[Any], doubt: str | None = None, origins: Ints | None = None
    ) -> None:
        """`doubt` is the file reader's reason for leaving the column as text.

        `origins` are the rows of the data that the entries come from, where rows are repeated. They are
        -1 for rows that stand for the sums of others.
        """
        self.name = name
        self.series = series
        self._doubt = doubt
        self._origins = origins

    def repeated(self, origins: Ints) -> Column:
        return Column(self.name, self.series.iloc[origins].reset_index(drop=True), self._doubt, origins)

    @cached_property
    def is_numeric(self) -> bool:
        dtype = self.series.dtype
        if types.is_complex_dtype(dtype):
            raise InputError(f'Column "{self.name}" holds complex numbers.', "Give real ones.")
        if types.is_object_dtype(dtype):
            return all(_is_number(level) for level in self.groups.levels)
        return not self.is_declared_factor and (types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype))

    @property
    def is_declared_factor(self) -> bool:
        return isinstance(self.series.dtype, pd.CategoricalDtype)

    @cached_property
    def is_text(self) -> bool:
        if self.is_numeric or self.is_declared_factor:
            return False
        return any(isinstance(level, str) for level in self.groups.levels)

    @cached_property
    def groups(self) -> Groups:
        """The code of a missing row is -1."""
        try:
            codes, uniques = pd.factorize(self.series)
        except (TypeError, NotImplementedError) as error:
            raise InputError(
                f'Column "{self.name}" holds lists or other containers.', "Give one number or label per row."
            ) from error
        levels = np.asarray(uniques, dtype=object)
        if uniques.dtype.kind not in "biu" and (blank := np.array(list(map(_is_blank, levels)))).any():
            levels = levels[~blank]
            codes = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes]
        return Groups(codes.astype(np.int64, copy=False), levels)

    def numbers(self) -> Floats:
        """A numeric column as float64, with NaN where it is missing. Do not write to the result."""
        dtype = self.series.dtype
        if types.is_object_dtype(dtype):
            return np.append(self.groups.levels.astype(np.float64), np.nan)[self.groups.codes]
        if isinstance(dtype, np.dtype):
            return self.series.to_numpy().astype(np.float64, copy=False)
        return self.series.to_numpy(dtype=np.float64, na_value=np.nan)

    def missing(self) -> Bools:
        if is_small_integer(self.series.dtype):
            return np.zeros(len(self.series), dtype=bool)
        return np.isnan(self.numbers()) if self.is_numeric else self.groups.codes < 0

    def refuse_numbers_in_text(self) -> None:
        """Text that is mostly numbers is a damaged numeric column far more often than it is a factor."""
        if not self.is_text:
            return
        codes, levels = self.groups
        texts = [str(level).strip() for level in levels]
        if not mostly_numbers(texts, np.bincount(codes[codes >= 0], minlength=len(texts))):
            return
        as_factor = "If its values are categories, put it in C()."
        if self._doubt:
            raise InputError(f"{self._doubt} {as_factor}")
        if all(map(is_plain_number, texts)):
            raise InputError(
                f'Column "{self.name}" holds numbers stored as text, such as {texts[0]!r}.',
                f"Convert it, for example with pandas.to_numeric. {as_factor}",
            )
        odd = odd_one_out(texts, [is_plain_number(text) for text in texts])
        place = row_label(int(np.argmax(codes == odd)), self._origins)
        raise InputError(
            f'Column "{self.name}" looks numeric, but {place} holds {texts[odd]!r}.',
            f"Correct that cell or make it missing, and convert the column. {as_factor}",
        )

    def require_numbers(self, role: str, advice: str) -> None:
        """`role` is a plural, such as "weights"."""
        if not self.is_numeric:
            self.refuse_numbers_in_text()
            raise InputError(f'The {role} "{self.name}" are not numbers.', advice)

    def refuse_lookalike_levels(self) -> None:
        """Both 7 and "7" in a column mean one group that was read in two ways."""
        levels = () if self.is_numeric else self.groups.levels
        texts = {level for level in levels if isinstance(level, str)}
        if 0 < len(texts) < len(levels):
            for level in levels:
                if not isinstance(level, str) and label(level) in texts:
                    raise InputError(
                        f'Column "{self.name}" holds {label(level)} both as a number and as text.',
                        "Convert the column to one type.",
                    )


def row_label(position: int, origins: Ints | None = None) -> str:
    row = position if origins is None else int(origins[position])
    return "a row" if row < 0 else f"row {row + 1} (counting from 1)"


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal | np.bool_)


def _is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return isinstance(value, float) and value != value  # nullable floats can hold NaN beside NA

"""Finding columns by name in a pandas frame, a polars frame or a dict."""

from __future__ import annotations

import difflib
import sys
import unicodedata
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ivboot._errors import InputError
from ivboot._input.data.column import Column
from ivboot._input.data.quoting import quote
from ivboot._input.data.unread import Unread
from ivboot._input.files.arrow import from_arrow, is_awkward
from ivboot._input.files.remarks import Remarks, Unusable
from ivboot._typing import Ints

_NAMES_LISTED = 8


class Source:
    """The user's data. Rows go by position, and only the columns asked for are converted."""

    def __init__(self, data: Any, origins: Ints | None = None) -> None:
        """`origins` gives the user's row that each row of `data` comes from, if those are not the same."""
        self._data, self._origins = data, origins
        self._columns: dict[str, Column] = {}
        self.remarks = Remarks()
        self.index: pd.Index[Any] | None = None
        if isinstance(data, pd.DataFrame):
            labels, self.n_rows, self.index = list(data.columns), len(data), data.index
            self.remarks = Remarks.of(data)
        elif isinstance(data, Unread):
            labels, self.n_rows = data.names, 0
        elif _is_polars(data, "DataFrame"):
            labels, self.n_rows = data.columns, data.height
        elif isinstance(data, Mapping) and data:
            labels = list(data)
            self.n_rows = len(_to_series(data[labels[0]], f'Column "{labels[0]}"'))
            self.index = next((v.index for v in data.values() if isinstance(v, pd.Series)), None)
        else:
            package = type(data).__module__.partition(".")[0]
            kind = "an empty dict" if isinstance(data, Mapping) else f"{package}.{type(data).__name__}"
            raise InputError(
                "data must be a pandas or polars frame, an Arrow table, a dict of columns, a DuckDB "
                f"relation, a Spark frame or a path, not {kind.removeprefix('builtins.')}.",
                "For arrays, use fit_arrays or compare_arrays."
                if hasattr(data, "ndim") and not hasattr(data, "columns")
                else "Convert it to one of those, or save it as a folder of Parquet files and give that.",
            )
        self._labels: dict[str, list[Any]] = {}
        for label in labels:
            self._labels.setdefault(str(label), []).append(label)
        self._levels: dict[str, list[int]] = {}
        for place, level in enumerate(() if self.index is None else self.index.names):
            if level is not None and str(level) not in self._labels:
                self._levels.setdefault(str(level), []).append(place)

    def is_index_level(self, name: str) -> bool:
        """A named level of the index serves as a column, unless a column has its name."""
        return name in self._levels

    @property
    def names(self) -> list[str]:
        """Those of the columns proper, which patterns and ranges run over."""
        return list(self._labels)

    @cached_property
    def _by_normal_form(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self._labels:
            names.setdefault(unicodedata.normalize("NFKC", name), []).append(name)
        return names

    def find(self, name: str) -> str | None:
        """The column called `name`, however its accents are encoded (Python rewrites identifiers)."""
        if name in self._labels:
            return name
        alike = self._by_normal_form.get(unicodedata.normalize("NFKC", name), [])
        if len(alike) == 1:
            return alike[0]
        return name if name in self._levels else None

    def unknown(self, name: str, place: str = "The formula") -> InputError:
        """The error for a name that is no column, with the nearest one that is."""
        folded = {column.casefold(): column for column in [*self._levels, *self._labels]}
        nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
        if nearest:
            fix = f"Did you mean {quote(folded[nearest[0]])}?"
        else:
            listed = ", ".join(map(quote, self.names[:_NAMES_LISTED]))
            more = len(self._labels) - _NAMES_LISTED
            fix = f"The columns are {listed}" + (f" and {more} more." if more > 0 else ".")
        return InputError(f'{place} uses "{name}", which is not a column of the data.', fix)

    def column(self, name: str) -> Column:
        if name not in self._columns:
            labels = self._labels.get(name) or self._levels[name]
            if len(labels) > 1:
                raise InputError(f'The data has {len(labels)} columns named "{name}".', "Rename all but one.")
            if name in self._levels and self.index is not None:
                series = pd.Series(self.index.get_level_values(labels[0]))
            else:
                series = self.aligned(self._data[labels[0]], f'Column "{name}"')
            if name in self.remarks.unusable and series.isna().all():  # unless the user has replaced it
                raise InputError(*self.remarks.unusable[name])
            self._columns[name] = Column(name, series, self.remarks.doubts.get(name), self._origins)
        return self._columns[name]

    def aligned(self, values: Any, what: str) -> pd.Series[Any]:
        """`values` as a series with one entry for each row, in the order of the rows."""
        series = _to_series(values, what)
        if len(series) != self.n_rows:
            raise InputError(
                f"{what} has {len(series):,} entries, but the data has {self.n_rows:,} rows.",
                "Give one per row.",
            )
        index = pd.RangeIndex(self.n_rows) if self.index is None else self.index
        if isinstance(values, pd.Series) and not values.index.equals(index):
            raise InputError(
                f"{what} is a Series whose index differs from the data's.",
                "Match them with .reindex(data.index), or pass .to_numpy() if its rows are already in the "
                "data's order.",
            )
        return series


def _is_polars(value: Any, kind: str) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(value, getattr(polars, kind))


def _to_series(values: Any, what: str) -> pd.Series[Any]:
    if isinstance(values, pd.Series):
        return _from_arrow(values, what) if is_awkward(values.dtype) else values
    if _is_polars(values, "Series"):
        return _from_polars(values, what)
    is_sequence = isinstance(values, list | tuple | range)
    if not is_sequence and getattr(values, "ndim", None) != 1:
        found = f"shape {values.shape}" if hasattr(values, "shape") else f"type {type(values).__name__}"
        raise InputError(f"{what} must be a one-dimensional array with one entry per row, but has {found}.")
    if is_sequence:  # as objects, since pandas would round long whole numbers that stand beside a None
        return pd.Series(values, dtype=object)
    if not isinstance(values, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values)  # pandas would take a Zarr array apart entry by entry
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder())
    return _to_series(pd.Series(values), what)


def _from_arrow(series: Any, what: str) -> pd.Series[Any]:
    plain = from_arrow(series.array.__arrow_array__())
    if isinstance(plain, Unusable):
        raise InputError(f"{what} {plain.predicate}.", plain.advice)
    return plain.set_axis(series.index).rename(series.name)


def _from_polars(series: Any, what: str) -> pd.Series[Any]:
    """Convert through NumPy: polars' own `to_pandas` needs pyarrow."""
    polars, dtype = sys.modules["polars"], series.dtype
    if dtype.is_nested():
        raise InputError(f"{what} holds lists or other containers.", "Give one number or label per row.")
    if dtype in (polars.Categorical, polars.Enum):
        return pd.Series(series.cast(polars.String).to_numpy(), dtype="category")
    if dtype == polars.String and series.is_empty():
        return pd.Series([], dtype="string")
    if dtype in (polars.Int64, polars.UInt64) and series.null_count():
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy()))
    if dtype.is_decimal() or str(dtype).endswith("Int128"):
        return pd.Series(series.to_list(), dtype=object)
    values = (series.cast(polars.Float64) if dtype == polars.Boolean else series).to_numpy()
    return pd.Series(values, dtype=object if values.dtype == object else None)

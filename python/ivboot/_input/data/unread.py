"""Data of which only the names are known, until a model says which columns it uses."""

from __future__ import annotations

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ivboot._errors import InputError
from ivboot._input.files.arrow import arrow_frame, parquet_names
from ivboot._input.files.read import read_parquet_columns, read_table


class Unread(ABC):
    names: list[str]

    @abstractmethod
    def read(self, names: Sequence[str]) -> Any:
        """A pandas or polars frame with these columns."""


class _LazyFrame(Unread):
    def __init__(self, frame: Any) -> None:
        self._frame, self.names = frame, frame.collect_schema().names()

    def read(self, names: Sequence[str]) -> Any:
        polars = sys.modules["polars"]
        try:
            return self._frame.select([polars.nth(self.names.index(name)) for name in names]).collect()
        except polars.exceptions.PolarsError as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise InputError(f"Cannot collect the LazyFrame: {cause}.", "Correct its query.") from error


class _ArrowTable(Unread):
    def __init__(self, table: Any) -> None:
        self._table, self.names = table, table.column_names

    def read(self, names: Sequence[str]) -> Any:
        return arrow_frame(self._table.select([k for k, name in enumerate(self.names) if name in names]))


class _ParquetFile(Unread):
    def __init__(self, path: str, names: list[str]) -> None:
        self._path, self._stored = path, names
        self.names = [name if name.strip() in names else name.strip() for name in names]

    def read(self, names: Sequence[str]) -> Any:
        stored = [old for old, new in zip(self._stored, self.names, strict=True) if new in names]
        return read_parquet_columns(self._path, stored)


def opened(data: Any) -> Any:
    """A frame, or an `Unread` if single columns of `data` can be read on their own."""
    polars, arrow = sys.modules.get("polars"), sys.modules.get("pyarrow")
    if polars and isinstance(data, polars.LazyFrame):
        return _LazyFrame(data)
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        return _ArrowTable(arrow.table(data))
    if not isinstance(data, str | os.PathLike):
        return data
    names = parquet_names(path := os.path.expanduser(data))
    return _ParquetFile(path, names) if names else read_table(data)

"""Data of which only the names are known, until a model says which columns it uses."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ivboot._errors import InputError
from ivboot._input.files.arrow import arrow_frame, parquet_names
from ivboot._input.files.read import read_parquet_columns, read_table


class Unread(NamedTuple):
    names: list[str]
    read: Callable[[list[int]], Any]
    """Gives a pandas or polars frame with the columns in these places."""


def opened(data: Any) -> Any:
    """A frame, or an `Unread` if single columns of `data` can be read on their own."""
    polars, arrow = sys.modules.get("polars"), sys.modules.get("pyarrow")
    if polars and isinstance(data, polars.LazyFrame):
        return Unread(data.collect_schema().names(), partial(_collect, polars, data))
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        return Unread(data.schema.names, lambda places: arrow_frame(arrow.table(data).select(places)))
    if not isinstance(data, str | os.PathLike):
        return data
    if not (stored := parquet_names(path := os.path.expanduser(data))):
        return read_table(data)
    names = [name if name.strip() in stored else name.strip() for name in stored]
    return Unread(names, lambda places: read_parquet_columns(path, [stored[place] for place in places]))


def _collect(polars: Any, frame: Any, places: list[int]) -> Any:
    try:
        return frame.select(list(map(polars.nth, places))).collect()
    except polars.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"Cannot collect the LazyFrame: {cause}.", "Correct its query.") from error

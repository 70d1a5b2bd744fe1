"""Reading Parquet and Feather files, and the Arrow types that pandas holds but cannot compute with."""

from __future__ import annotations

import importlib
import json
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivboot._errors import InputError
from ivboot._input.files.remarks import Remarks, Unusable, frame_from_columns
from ivboot._input.files.settings import Settings
from ivboot._runtime.extras import require
from ivboot._runtime.wording import Note


def read_parquet(content: bytes, settings: Settings, remarks: Remarks) -> pd.DataFrame:
    arrow = require("pyarrow", extra="parquet", purpose="Reading a Parquet file")
    return _to_frame(_parquet_file(arrow.BufferReader(content)).read(), remarks)


def read_some_parquet(path: str, names: Sequence[str], remarks: Remarks) -> pd.DataFrame:
    with _parquet_file(path) as file:
        return _to_frame(file.read(names), remarks)


def parquet_names(path: str) -> list[str]:
    """The columns of a plain Parquet file. Any other file has none, and is left to `read_table`."""
    try:
        with open(path if os.path.isfile(path) else os.devnull, "rb") as start:  # a pipe is read only once
            if start.read(4) != b"PAR1":
                return []
        with _parquet_file(path) as file:
            schema = file.schema_arrow
    except (OSError, ValueError, ImportError):
        return []
    return [*schema.names, *(str(index["name"]) for index in _ranges(schema))]


def _parquet_file(source: Any) -> Any:
    return require("pyarrow.parquet", extra="parquet", purpose="Reading a Parquet file").ParquetFile(source)


def arrow_frame(table: Any) -> pd.DataFrame:
    """An Arrow table in memory, with what a file of it would have remarked."""
    remarks = Remarks()
    remarks.attach(frame := _to_frame(table, remarks))
    return frame


def read_feather(content: bytes, settings: Settings, remarks: Remarks) -> pd.DataFrame:
    arrow = require("pyarrow", extra="feather", purpose="Reading a Feather file")
    source = arrow.BufferReader(content)
    if content.startswith(b"FEA1"):
        return _to_frame(_read_first_feather(source, arrow), remarks)
    opened = arrow.ipc.open_file(source) if content.startswith(b"ARROW1") else arrow.ipc.open_stream(source)
    return _to_frame(opened.read_all(), remarks)


def _read_first_feather(source: Any, arrow: Any) -> Any:
    """Version 1 of Feather, which pyarrow warns of from its release 25 and means to drop."""
    try:
        with warnings.catch_warnings():  # safe among threads, since files are read one at a time
            warnings.filterwarnings("ignore", "(?i).*feather", DeprecationWarning)
            return importlib.import_module("pyarrow.feather").read_table(source)
    except (ImportError, AttributeError, OSError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"The file has the old version 1 of Feather, and pyarrow {arrow.__version__} cannot read it. "
            "Either the file is damaged, or this pyarrow no longer reads that version.",
            'Save the data again as Parquet or as Feather version 2, or install "pyarrow<28".',
        ) from error


def _to_frame(table: Any, remarks: Remarks) -> pd.DataFrame:
    """A stored index becomes ordinary columns. Of an evenly spaced one, pandas stores only the ends."""
    names, columns = list(table.column_names), [from_arrow(column) for column in table.columns]
    remarks.dates += [field.name for field in table.schema if str(field.type).startswith("date")]
    for index in _ranges(table.schema):
        values = range(index["start"], index["stop"], index["step"])
        if len(values) == table.num_rows:
            names.append(str(index["name"]))
            columns.append(np.arange(values.start, values.stop, values.step))
        else:  # the rows were changed after pandas wrote them
            remarks.notes.append(
                Note(
                    "index_left_out",
                    'The index "{column}" does not match the rows and is left out.',
                    "Save it as a column.",
                    column=index["name"],
                )
            )
    return frame_from_columns(names, columns, table.num_rows, remarks)


def _ranges(schema: Any) -> list[dict[str, Any]]:
    """The named, evenly spaced indexes that pandas has stored."""
    indexes = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", ())
    named = (index for index in indexes if isinstance(index, dict) and index.get("name") is not None)
    return [index for index in named if str(index["name"]) not in schema.names]


def is_awkward(dtype: Any) -> bool:
    """Whether a frame's column has an Arrow type for which pandas lacks grouping or selection."""
    if not isinstance(dtype, pd.ArrowDtype):
        return False
    types, kind = sys.modules["pyarrow"].types, dtype.pyarrow_dtype
    is_usual = (types.is_integer, types.is_float32, types.is_float64, types.is_boolean, types.is_temporal)
    return not any(test(kind) for test in (*is_usual, types.is_string, types.is_large_string))


def from_arrow(column: Any) -> Any:
    """A chunked array as a series of a usual type. Long whole numbers beside nulls stay exact."""
    arrow = sys.modules["pyarrow"]
    exact = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    try:
        chunks = [_plain(chunk, arrow) for chunk in column.chunks]
        plain = arrow.chunked_array(chunks) if chunks else column
        return arrow.table({"values": plain}).to_pandas(types_mapper=exact.get)["values"]
    except (arrow.ArrowException, ValueError, TypeError, KeyError):
        return Unusable(f"has the Arrow type {column.type}", "Convert it to numbers or text.")


def _plain(chunk: Any, arrow: Any) -> Any:
    kind = chunk.type
    if isinstance(kind, arrow.BaseExtensionType) and not hasattr(kind, "freq"):  # a period stays one
        return _plain(chunk.storage, arrow)
    if arrow.types.is_run_end_encoded(kind):
        lengths = np.diff(chunk.run_ends.to_numpy(), prepend=0)
        runs = np.repeat(np.arange(len(lengths)), lengths)[chunk.offset : chunk.offset + len(chunk)]
        return _plain(chunk.values, arrow).take(runs)
    if arrow.types.is_dictionary(kind):
        # Arrow allows levels that repeat or are null, and pandas does not.
        levels = _plain(chunk.dictionary, arrow).dictionary_encode()
        codes = levels.indices.take(chunk.indices)
        return arrow.DictionaryArray.from_arrays(codes, levels.dictionary, ordered=kind.ordered)
    if str(kind) in ("string_view", "binary_view"):
        target = arrow.large_string() if str(kind) == "string_view" else arrow.large_binary()
        try:
            return chunk.cast(target)
        except arrow.ArrowNotImplementedError:  # before pyarrow 18
            return arrow.array(chunk.to_pylist(), target)
    return chunk

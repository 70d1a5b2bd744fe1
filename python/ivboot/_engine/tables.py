"""A DuckDB relation, a Spark frame or many Parquet files, as one table that narwhals can query."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import narwhals as nw
import pandas as pd
from narwhals.dependencies import is_duckdb_relation, is_pyspark_connect_dataframe, is_pyspark_dataframe

from ivboot._errors import InputError
from ivboot._input.data.unread import Unread
from ivboot._input.files.arrow import arrow_frame
from ivboot._runtime.extras import require
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import listed

_BYTES_PER_ROW, _BYTES_PER_VALUE = 200, 24
"""About the least that a fit needs."""


@dataclass
class EngineTable:
    """The query calls the columns c0, c1 and so on, so that no name of the user's becomes SQL text."""

    names: list[str]
    query: nw.LazyFrame[Any]
    engine: str
    conflicts: dict[str, str] = field(default_factory=dict)
    """For a column whose type differs between files, the cause of the error in a model that uses it."""

    def alias(self, name: str) -> str:
        if name in self.conflicts:
            raise InputError(self.conflicts[name], "Save it with one type in all files.")
        if (count := self.names.count(name)) > 1:
            raise InputError(f'The data has {count} columns named "{name}".', "Rename all but one.")
        return f"c{self.names.index(name)}"

    @cached_property
    def types(self) -> dict[str, Any]:
        return dict(zip(self.names, self.query.collect_schema().values(), strict=True))

    @cached_property
    def n_rows(self) -> int:
        return int(self.collect(self.query.select(nw.len())).iloc[0].item())

    def collect(self, query: nw.LazyFrame[Any]) -> pd.DataFrame:
        """Run a query. Its result comes through Arrow, which keeps long identifiers exact beside nulls."""
        require("pyarrow", extra="duckdb", purpose=f"Reading from {self.engine}")
        with _reporting(f"{self.engine} cannot read the data"):
            return arrow_frame(query.collect(backend="pyarrow").to_native())

    def unread(
        self, cause: str = "this analysis needs the rows", fix: str = "Give a sample of the data."
    ) -> Unread:
        """Its rows. If they do not fit in memory, the error says why they were not summed, and the `fix`."""

        def read(places: list[int]) -> pd.DataFrame:
            what = f"The rows cannot be summed first, since {cause}. Reading all {self.n_rows:,} of them"
            require_memory(self.n_rows * (_BYTES_PER_ROW + _BYTES_PER_VALUE * len(places)), what, fix)
            names = [self.names[place] for place in places]
            return self.renamed(self.collect(self.query.select(*map(self.alias, names))), names)

        return Unread(self.names, read)

    @staticmethod
    def renamed(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """A collected frame and the reader's remarks on it, under the user's names."""
        dates = dict(zip(frame.columns, names, strict=True))
        frame.attrs["ivboot_dates"] = [
            dates[alias] for alias in frame.attrs["ivboot_dates"] if alias in dates
        ]
        return frame.set_axis(list(names), axis=1)


def engine_table(data: Any) -> EngineTable | None:
    """None unless `data` is a relation, a Spark frame, a folder or a pattern of file names."""
    if is_duckdb_relation(data):
        return _from_relation(data, {})
    if is_pyspark_dataframe(data) or is_pyspark_connect_dataframe(data):
        aliases = [f"c{place}" for place in range(len(data.columns))]
        return EngineTable(list(data.columns), nw.from_native(data.toDF(*aliases)), "Spark")
    if not isinstance(data, str | os.PathLike) or os.path.isfile(path := os.path.expanduser(data)):
        return None
    if os.path.isdir(path):
        return _from_files(_files(os.path.join(glob.escape(path), "**"), path))
    return _from_files(_files(path, path)) if glob.has_magic(path) and "://" not in path else None


def _from_relation(relation: Any, conflicts: dict[str, str]) -> EngineTable:
    by_position = ", ".join(f"#{place + 1} AS c{place}" for place in range(len(relation.columns)))
    with _reporting("DuckDB cannot read the data"):
        query = nw.from_native(relation.project(by_position))
    return EngineTable(list(relation.columns), query, "DuckDB", conflicts)


def _files(pattern: str, given: str) -> list[str]:
    """In the order of the numbers in their names. Spark and Hive mark their own files with "_" or "."."""
    root = os.path.dirname(re.split(r"[*?]", given)[0] + os.sep * os.path.isdir(given))
    found = [
        name
        for name in glob.glob(pattern, recursive=True)
        if os.path.isfile(name) and not re.search(r"(^|[/\\])_[^=/\\]*($|[/\\])", name.removeprefix(root))
    ]
    if not found:
        raise InputError(f'There is no file in "{given}".', "Give a folder or a pattern of Parquet files.")
    return sorted(found, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def _from_files(files: list[str]) -> EngineTable:
    """Folders such as year=2020 give a column. Numbers of different types take the widest."""
    connection = require("duckdb", extra="duckdb", purpose="Reading a folder of Parquet files").connect()
    columns: list[set[str]] = []
    kinds: dict[str, dict[bool, str]] = {}
    for name in files:
        with _reporting(
            f'Cannot read "{name}" as Parquet', 'Mend it, or give a pattern such as "*.parquet".'
        ):
            relation = connection.read_parquet(glob.escape(name), hive_partitioning=False)
        for column, kind in zip(relation.columns, relation.types, strict=True):
            if "NULL" not in str(kind):
                kinds.setdefault(column, {})[str(kind) == "VARCHAR"] = name
        own = {column for column in relation.columns if not column.startswith("__index_level_")}
        columns.append(own | set(re.findall(r"([^/\\=]+)=[^/\\]*(?=[/\\])", name)))
        if odd := sorted(columns[0] ^ columns[-1]):
            raise InputError(
                f'"{name}" and "{files[0]}" have different columns: only one has {listed(odd)}.',
                "Give all the files the same columns.",
            )
    conflicts = {
        column: f'Column "{column}" holds text in "{by_kind[True]}", but not in "{by_kind[False]}".'
        for column, by_kind in kinds.items()
        if len(by_kind) > 1
    }
    with _reporting("DuckDB cannot read the files"):
        whole = connection.read_parquet(
            [*map(glob.escape, files)], hive_partitioning=True, union_by_name=True
        )
    return _from_relation(whole, conflicts)


@contextmanager
def _reporting(what: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each engine has its own exceptions
        if str(error) == "Query interrupted":  # as DuckDB reports Ctrl-C
            raise KeyboardInterrupt from None
        cause = str(error).strip().partition("\n")[0][:400].rstrip(".")
        raise InputError(f"{what}: {cause}.", advice) from error

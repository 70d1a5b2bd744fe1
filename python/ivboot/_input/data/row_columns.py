"""The columns that options name: weights, frequencies, clusters, times and places."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ivboot._errors import InputError
from ivboot._input.data.column import Column, row_label
from ivboot._input.data.quoting import Masked, split_outside_brackets
from ivboot._input.data.source import Source
from ivboot._input.problem import row_arguments
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import Aside, Note, option
from ivboot._typing import Ints

_MOST_NAMES = 4
"""A longer list of texts is read as cluster IDs, unless each is a column."""
_WORKING_COLUMNS = 20
"""The least that a fit holds per row, beside its data."""


@dataclass(frozen=True)
class RowColumns:
    weights: Column | None
    frequency: Column | None
    clusterings: list[list[Column]]
    """None, one or two. The clusters of each are the combinations of its columns."""
    named: list[tuple[str, Column]] = field(default_factory=list)
    """Those that were given by name, each with its option."""
    origins: Ints | None = None
    """Once rows are repeated, the row of the data that each one copies."""
    notes: tuple[Note, ...] = ()
    of_vcov: Mapping[str, Column] = field(default_factory=dict)
    """Times, units and coordinates, under the names of their arguments."""

    @property
    def all(self) -> list[Column]:
        clusters = [column for columns in self.clusterings for column in columns]
        return [*filter(None, [self.weights, self.frequency]), *clusters, *self.of_vcov.values()]


def read_row_columns(source: Source, given: Mapping[str, Any]) -> RowColumns:
    """`given` is what `row_arguments` returns."""
    named: list[tuple[str, Column]] = []

    def read(value: Any, name: str, default: str | None = None) -> Column:
        if isinstance(value, str):
            named.append((name, source.column(_find(value, source, name))))
            return named[-1][1]
        own = getattr(value, "name", None)
        return Column(own if isinstance(own, str) and own else default or name, source.aligned(value, name))

    ways = _ways(given.get("cluster"), source)
    clusterings = [
        [read(part, "cluster", f"cluster{number}" if len(ways) > 1 else None) for part in parts]
        for number, parts in enumerate(ways, 1)
    ]
    others = {name: read(value, name) for name, value in given.items() if name != "cluster"}
    weights, frequency = others.pop("weights", None), others.pop("frequency", None)
    if weights:
        _check_amounts(weights, "weights", "Weights must be finite and not negative.")
    if frequency:
        advice = "Each counts the copies of its row, so it must be a whole number of at least 0. For other "
        _check_amounts(frequency, "frequencies", advice + f"weights use {option('weights')}.")
    return RowColumns(weights, frequency, clusterings, named, of_vcov=others)


def names_in_options(source: Source, options: Mapping[str, Any]) -> list[str]:
    """The columns that `read_row_columns` would read for a fit's options."""
    others = row_arguments(options)
    cluster, given = others.pop("cluster", ()), list(others.items())
    listed = list(cluster) if isinstance(cluster, list | tuple) else [cluster]
    if len(listed) <= _MOST_NAMES:
        ways = [way for text in listed if isinstance(text, str) for way in _read_text(text, source)]
        given += [("cluster", name) for way in ways for name in way]
    return [_find(value, source, name) for name, value in given if isinstance(value, str)]


def _find(name: str, source: Source, argument: str) -> str:
    found = source.find(name) or source.find(name.strip("`"))
    if found is None:
        raise source.unknown(name, f"The {argument} option")
    return found


def _check_amounts(column: Column, kind: str, advice: str) -> None:
    column.require_numbers(kind, "Give a numeric column.")
    values = column.numbers()
    if (bad := (values < 0) | np.isinf(values) | (kind == "frequencies" and values > np.floor(values))).any():
        place = int(np.argmax(bad))
        value = repr(float(values[place])).removesuffix(".0")
        raise InputError(f'The {kind} "{column.name}" hold {value} in {row_label(place)}.', advice)


def _ways(cluster: Any, source: Source) -> list[list[Any]]:
    """For each clustering, the names or the vector whose combinations are its clusters."""
    if cluster is None:
        return []
    ways = [
        way
        for part in split_clusterings(cluster, source)
        for way in (_read_text(part, source) if isinstance(part, str) else [[part]])
    ]
    if not 1 <= len(ways) <= 2:
        raise InputError(f"cluster gives {len(ways)} clusterings.", "Give one, or two for two-way clusters.")
    return ways


def split_clusterings(cluster: Any, source: Source) -> list[Any]:
    """The members of a list of names or vectors, the columns of a table, or else `cluster` alone."""
    if isinstance(cluster, list | tuple):
        if not cluster or len(cluster) == source.n_rows:
            # A tuple in each row is one label.
            is_table = bool(cluster) and all(isinstance(row, list | np.ndarray) for row in cluster)
            if is_table and len({len(row) for row in cluster}) == 1:
                return [list(column) for column in zip(*cluster, strict=True)]
        elif all(isinstance(part, Collection) or getattr(part, "shape", ()) for part in cluster) and (
            len(cluster) <= _MOST_NAMES or all(isinstance(n, str) and source.find(n) for n in cluster)
        ):
            return list(cluster)
    elif len(getattr(cluster, "shape", ())) == 2:
        places = range(cluster.shape[1])
        if hasattr(cluster, "columns"):
            return [cluster.iloc[:, k] if hasattr(cluster, "iloc") else cluster[:, k] for k in places]
        table = cluster.A if isinstance(cluster, np.matrix) else cluster
        return [table[:, k] for k in places]
    return [cluster]


def _read_text(text: str, source: Source) -> list[list[str]]:
    """A "+" or a comma parts two clusterings, and a ":" or "^" joins columns into one."""
    if source.find(text):
        return [[text]]
    masked = Masked(text) if "`" in text else None
    show = masked.show if masked else str.strip
    ways = split_outside_brackets((masked.text if masked else text).replace(",", "+"), "+")
    return [list(map(show, split_outside_brackets(way.replace("^", ":"), ":"))) for way in ways]


class _RepeatedSource(Source):
    def __init__(self, source: Source, origins: Ints) -> None:
        vars(self).update(vars(source), _columns={}, n_rows=len(origins), index=None)
        self._original, self._copied = source, origins

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = self._original.column(name).repeated(self._copied)
        return self._columns[name]


def repeat_rows(source: Source, columns: RowColumns, width: float) -> tuple[Source, RowColumns]:
    """The data with each row repeated by its frequency. A row of unknown frequency stays, once.

    `width` is the number of values per row that will be read.
    """
    if columns.frequency is None or not source.n_rows:
        return source, columns
    name, counts = columns.frequency.name, np.nan_to_num(columns.frequency.numbers(), nan=1.0)
    with np.errstate(over="ignore"):
        total = float(counts.sum())
    if not total:
        raise InputError(f'The frequencies "{name}" are zero in every row.', "Give positive counts.")
    require_memory(
        8 * total * (width + len(columns.all) + _WORKING_COLUMNS),
        f'Repeating the rows by the frequencies "{name}", to {total:,.15g} rows,',
        f"If they are sampling weights or the sizes of cells of means, use {option('weights', name)}.",
    )
    origins = np.repeat(np.arange(source.n_rows), counts.astype(np.int64))
    n_absent = int(np.count_nonzero(counts == 0))
    note = Aside("zero_frequencies", "Rows of frequency zero are dropped: {count:,}.", count=n_absent)
    return _RepeatedSource(source, origins), RowColumns(
        columns.weights and columns.weights.repeated(origins),
        columns.frequency.repeated(origins),
        [[column.repeated(origins) for column in parts] for parts in columns.clusterings],
        origins=origins,
        of_vcov={name: column.repeated(origins) for name, column in columns.of_vcov.items()},
        notes=(note,) if n_absent else (),
    )

"""Running the code of a transform on some rows of its columns.

For lags, and code that handles missing values, it matters that rows are dropped. Where the code shows that,
it is computed on all rows, before any is dropped. Otherwise it is computed on the kept rows, and refused if
its behaviour shows that this is not what was meant.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from types import CodeType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import issparse

from ivboot._errors import InputError
from ivboot._input.data.column import Column
from ivboot._input.data.quoting import quote
from ivboot._input.data.rows import Rows
from ivboot._input.data.source import Source
from ivboot._input.dates import ISO_DATE, on_own_clock, parse_dates
from ivboot._input.formula.syntax.atoms import Atom
from ivboot._input.formula.syntax.binding import column_variable
from ivboot._runtime.wording import Aside, Note
from ivboot._typing import Bools, Ints

Arguments: TypeAlias = "Sequence[pd.Series[Any]]"
_COLUMN_FIRST = "Compute it beforehand, on the rows that you mean, and make it a column of the data."
_SAME = 1e-7
_OTHER_DATE = re.compile(r"\d[-/.]\d+[-/.]\d|\d[- ]?[A-Za-z]{3,9}[- ]?\d")


class Runner:
    """One transform with its columns."""

    def __init__(self, atom: Atom, source: Source) -> None:
        assert atom.transform is not None
        self.text, self._transform, self.traits = atom.text, atom.transform, atom.transform.traits
        self.dates = DateEvaluator(atom.text, source.remarks.dates)
        self.columns = [source.column(name) for name in atom.columns]
        for column in self.columns:
            if not atom.transform.handles_text and not self.dates.may_be_dates(column.series):
                column.refuse_numbers_in_text()

    def arguments(self, rows: Ints | slice) -> Arguments:
        """Some rows of each column, indexed from 0, with numbers as float64."""
        return [_argument(column, rows) for column in self.columns]

    def run(self, arguments: Arguments) -> list[Column]:
        """The columns of the result, which may hold missing and infinite values."""
        # Copies, so that a transform cannot change the user's data.
        given = {column_variable(number): series.copy() for number, series in enumerate(arguments)}
        try:
            with np.errstate(all="ignore"):  # what it would warn of is refused later, with the row
                result = self.dates.evaluate(self._transform.code, {**self._transform.scope, **given})
        except (MemoryError, InputError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split()).rstrip(".")
            texts = [column.name for column in self.columns if not column.is_numeric]
            hint = f' Note that "{texts[0]}" is not numeric.' if texts else ""
            raise InputError(f"Cannot compute {self.text}: {type(error).__name__}: {cause}.{hint}") from error
        columns = [_column(name, part, len(arguments[0])) for name, part in _split(self.text, result)]
        if not columns or (len(columns) > 1 and not all(column.is_numeric for column in columns)):
            raise InputError(f"{self.text} must give one column, or several numeric ones.")
        return columns

    def attempt(self, arguments: Arguments) -> list[Column]:
        """The result on arguments that the user did not ask for: no columns if the code fails on them."""
        try:
            return self.run(arguments)
        except InputError:
            return []


def take(arguments: Arguments, rows: Ints) -> Arguments:
    return [series.iloc[rows].reset_index(drop=True) for series in arguments]


def _argument(column: Column, rows: Ints | slice) -> pd.Series[Any]:
    if column.is_numeric:
        return pd.Series(column.numbers()[rows], name=column.name, copy=False)
    series = column.series.iloc[rows].reset_index(drop=True)
    return series.cat.remove_unused_categories() if column.is_declared_factor else series


def _column(name: str, values: Any, n_rows: int) -> Column:
    if np.shape(values) != (n_rows,):
        raise InputError(
            f"{name} must give one value for each of the {n_rows:,} rows in use, "
            f"but its result has shape {np.shape(values)}."
        )
    series = pd.Series(values)
    if not series.index.equals(pd.RangeIndex(n_rows)):
        raise InputError(
            f"{name} gives a Series with another index than its input.",
            "Keep the rows' order, or make it a column first.",
        )
    return Column(name, series)


def _split(text: str, result: Any) -> list[tuple[str, Any]]:
    """The named columns of whatever a transform returned."""
    result = getattr(result, "__wrapped__", result)  # formulaic's transforms return a proxy
    if isinstance(result, Mapping | pd.DataFrame):
        return [(f"{text}[{key}]", part) for key, part in result.items() if not str(key).startswith("__")]
    if issparse(result):
        raise InputError(f"{text} gives a sparse matrix.", "Write dummies with C(), or use fit_arrays.")
    if getattr(result, "ndim", None) == 2:
        matrix = np.asanyarray(result.A if isinstance(result, np.matrix) else result)
        return [(f"{text}[{number + 1}]", part) for number, part in enumerate(matrix.T)]
    return [(text, result)]


def needs_all_rows(runner: Runner) -> bool:
    traits = runner.traits
    handled = [c.name for c in runner.columns if c.name in traits.guarded and c.missing().any()]
    if handled and traits.is_fitted:
        raise InputError(
            f'{runner.text} needs the rows where "{handled[0]}" is missing, but centring and splines use '
            "only the rows of the fit.",
            "Compute the inner part beforehand, and make it a column of the data.",
        )
    return bool(handled) or (traits.reads_neighbours and not traits.is_fitted)


def refuse_lag_of_copies(runner: Runner, frequency: Column | None) -> None:
    if frequency is not None and runner.traits.reads_neighbours:
        raise InputError(
            f'{runner.text} reads neighbouring rows, which the frequencies "{frequency.name}" make copies of '
            "one row.",
            _COLUMN_FIRST,
        )


def refuse_hidden_handling(runner: Runner) -> None:
    """Refuse a function of the caller's that gives values in the rows that its own columns would drop."""
    if not runner.traits.is_opaque:
        return
    gaps = {column.name: column.missing() for column in runner.columns}
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if not incomplete.any():
        return
    for column in runner.attempt(runner.arguments(slice(None))):
        filled = incomplete & ~column.missing()
        if filled.any() and (runner.traits.hides_handling or not _is_comparison(column, incomplete)):
            name = next(name for name, gap in gaps.items() if (gap & filled).any())
            raise InputError(
                f'{runner.text} gives a value where "{name}" is missing, so it is unclear whether those '
                "rows are to be used.",
                _COLUMN_FIRST,
            )


def _is_comparison(column: Column, incomplete: Bools) -> bool:
    """Whether the result is a condition that is merely false for NaN."""
    if not column.is_numeric:
        return False
    values = column.numbers()
    return not values[incomplete].any() and np.unique(values[~incomplete]).tolist() == [0, 1]


def refuse_dependence_on_dropped_rows(runner: Runner, rows: Rows) -> None:
    """Centring treats all kept rows alike. Anything else must not change when the other rows are there."""
    traits = runner.traits
    if isinstance(rows.kept, slice) or traits.is_plain:
        return
    arguments = runner.arguments(rows.kept)
    results = runner.run(arguments)
    if not traits.compares_rows and not (traits.is_opaque and len(runner.columns) > 1):
        order = np.random.default_rng(0).permutation(rows.count)
        if _agree(runner.attempt(take(arguments, order)), results, order):
            return
    if not _agree(results, runner.attempt(runner.arguments(slice(None))), rows.kept):
        raise InputError(
            f"{runner.text} depends on other rows, and gives other values without the "
            f"{rows.n_dropped:,} that the fit drops.",
            _COLUMN_FIRST,
        )


def _agree(parts: list[Column], wholes: list[Column], rows: Ints) -> bool:
    """Whether each of `parts` is the given rows of its whole."""
    if len(parts) != len(wholes):
        return False
    for part, whole in zip(parts, wholes, strict=True):
        if part.is_numeric and whole.is_numeric:
            found, expected = part.numbers(), whole.numbers()[rows]
            size = np.abs(found[np.isfinite(found)]).max(initial=0)
            if not np.allclose(found, expected, rtol=0, atol=_SAME * size):
                return False
        elif not np.array_equal(part.groups.codes, whole.groups.take(rows).codes):
            return False
    return True


class DateEvaluator:
    """A column of dates stays text. A term is computed on the text if that works, and else on the dates."""

    def __init__(self, term: str, iso_columns: Sequence[str]) -> None:
        """`iso_columns` are those in which the file's reader saw ISO dates."""
        self._term, self._iso_columns = term, iso_columns
        self._takes_dates: bool | None = None
        """The choice for a term that works on both, which must then hold for any rows."""
        self.notes: list[Note] = []

    def may_be_dates(self, series: pd.Series[Any]) -> bool:
        """Text such as 26/01/2019 or 26jan2019 counts only if the term asks for a part of a date."""
        first = next(iter(series.dropna()), None) if ".dt." in self._term else None
        return series.name in self._iso_columns or (
            isinstance(first, str) and bool(_OTHER_DATE.search(first))
        )

    def evaluate(self, code: CodeType, scope: dict[str, Any]) -> Any:
        """`eval`, where `scope` holds each column that the term uses as a series of the column's name."""
        term = self._term
        columns = {key: value for key, value in scope.items() if isinstance(value, pd.Series)}
        texts = {key: value.copy() for key, value in columns.items() if self.may_be_dates(value)}
        if not texts or self._takes_dates is False:
            return eval(code, scope)

        def on_dates() -> Any:
            return eval(code, scope | {key: _to_dates(text) for key, text in texts.items()})

        if self._takes_dates:
            return on_dates()
        try:
            result = eval(code, scope)
        except Exception:
            if re.search(r"\.str\b", term) or not (".dt." in term or all(map(are_iso_dates, texts.values()))):
                raise
            return on_dates()
        try:
            other = on_dates()
        except Exception:  # the term is meant for text
            other = result
        name = str(next(iter(texts.values())).name)
        self._takes_dates = self._needs_dates(np.asarray(result), np.asarray(other), name, term)
        return other if self._takes_dates else result

    def _needs_dates(self, text: NDArray[Any], dates: NDArray[Any], name: str, term: str) -> bool:
        """A comparison can work on both and differ: as text, "2020-10-01" comes before "2020-9-1"."""
        if text.dtype.kind not in "biuf" or dates.dtype.kind not in "biuf":
            return False
        if np.array_equal(text, dates, equal_nan=True) or len(np.unique(dates)) == 1:
            return False
        if len(np.unique(text)) == 1:
            self.notes.append(
                Aside(
                    "taken_as_dates",
                    "In {term}, {column} is taken as dates: as text, it gives the same value in every row.",
                    term=term,
                    column=name,
                )
            )
            return True
        self.notes.append(
            Note(
                "taken_as_text",
                "In {term}, {column} is taken as text, and as dates it would give other values.",
                f'For dates, write {quote(name)}.astype("datetime64[us]").',
                term=term,
                column=name,
            )
        )
        return False


def are_iso_dates(series: pd.Series[Any]) -> bool:
    """Arrow's dates count too. They arrive as date objects, which print as ISO text."""
    texts = list(map(str, series.dropna().unique()))
    is_iso = not isinstance(series.dtype, pd.CategoricalDtype) and all(map(ISO_DATE.fullmatch, texts))
    return is_iso and not parse_dates(str(series.name), texts).hasnans


def _to_dates(series: pd.Series[Any]) -> pd.Series[Any]:
    if series.dtype.kind == "M":
        return series
    name, (codes, cells) = str(series.name), pd.factorize(series)
    texts = [str(cell).strip() for cell in cells]
    if (dates := parse_dates(name, texts)).hasnans:
        raise InputError(
            f'Column "{name}" looks like dates, but it holds {texts[int(np.argmax(dates.isna()))]!r}.',
            "Correct that cell or make it missing.",
        )
    return pd.Series(
        on_own_clock(name, texts, dates).array.take(codes, allow_fill=True), series.index, name=name
    )

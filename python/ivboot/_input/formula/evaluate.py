"""Evaluating atoms for the kept rows, each once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ivboot._errors import InputError
from ivboot._input.data.column import Column, Groups
from ivboot._input.data.labels import long_label_notes, lookalike_notes
from ivboot._input.data.row_columns import RowColumns
from ivboot._input.data.rows import Rows, complete_rows
from ivboot._input.data.source import Source
from ivboot._input.formula.stored_precision import (
    Result,
    column_rounding,
    compute,
    long_code_notes,
    long_key_notes,
)
from ivboot._input.formula.syntax.atoms import Atom
from ivboot._input.formula.transform import (
    Runner,
    are_iso_dates,
    needs_all_rows,
    refuse_dependence_on_dropped_rows,
    refuse_hidden_handling,
    refuse_lag_of_copies,
)
from ivboot._input.precision import LARGEST_EXACT_INTEGER, is_small_integer
from ivboot._runtime.wording import Aside, Note, counted, listed
from ivboot._typing import Floats


class Numbers(NamedTuple):
    """One finite float64 column. A transform such as `poly` gives several."""

    name: str
    values: Floats
    rounding: float
    """Its relative error."""


class Evaluator:
    """Finds the complete rows, and gives each atom on them as numbers or as groups."""

    def __init__(self, source: Source, atoms: Sequence[Atom], given: RowColumns) -> None:
        self.notes: list[Note] = []
        self._source = source
        self._runners = {atom.text: Runner(atom, source) for atom in atoms if atom.transform}
        self._on_all_rows: dict[str, list[Result]] = {}
        self._results: dict[str, list[Result]] = {}
        self._groups: dict[str, Groups] = {}
        self._numbers: dict[str, list[Numbers]] = {}
        for runner in self._runners.values():
            refuse_lag_of_copies(runner, given.frequency)
        needed = {column.name: column for atom in atoms for column in self._needed(atom)}
        self.rows: Rows = complete_rows(list(needed.values()), given, source.n_rows)

    def narrow(self, rows: Rows) -> None:
        """Start again on fewer rows."""
        self.rows = rows
        self.notes, self._results, self._groups, self._numbers = [], {}, {}, {}

    def _needed(self, atom: Atom) -> list[Column]:
        """The columns in which a missing value drops the row."""
        runner = self._runners.get(atom.text)
        if runner is None or not self._source.n_rows:
            return list(map(self._source.column, atom.columns))
        if not needs_all_rows(runner):
            refuse_hidden_handling(runner)
            return runner.columns
        if atom.text not in self._on_all_rows:
            self._on_all_rows[atom.text] = compute(runner, slice(None))
        unguarded = [column for column in runner.columns if column.name not in runner.traits.guarded]
        return [*unguarded, *(result.column for result in self._on_all_rows[atom.text])]

    def is_factor(self, atom: Atom) -> bool:
        """Whether the atom is coded with dummies when it stands among the controls or instruments."""
        if atom.is_factor:
            return True
        columns = self._columns(atom)
        if all(column.is_numeric for column in columns):
            return False
        column = columns[0]
        column.refuse_numbers_in_text()
        is_dated = column.name in self._source.remarks.dates and are_iso_dates(column.series)
        if is_dated or not (column.is_text or column.is_declared_factor):  # dates may mean a trend or dummies
            kind = "it holds dates" if is_dated else f"its type is {column.series.dtype}"
            raise InputError(
                f"{atom.name} holds neither numbers nor text ({kind}).",
                f"Convert it to numbers, or write C({atom.text}) for one dummy per value.",
            )
        n_levels = len(self.groups(atom).levels)
        self.notes.append(
            Aside(
                "text_as_factor",
                "{column} is not numeric, so it is a factor, with {count:,} levels.",
                column=atom.name,
                count=n_levels,
            )
        )
        return True

    def groups(self, atom: Atom) -> Groups:
        if atom.text not in self._groups:
            columns = self._columns(atom)
            if len(columns) > 1:
                raise InputError(f"{atom.text} gives {len(columns)} columns, so it cannot be a factor.")
            if atom.transform is None:
                self._groups[atom.text] = self.rows.groups(columns[0])
                self.notes += long_label_notes(columns[0], self._groups[atom.text].levels)
            else:
                self._refuse_rounded_codes(atom)
                self._groups[atom.text] = columns[0].groups
                self.notes += long_code_notes(self._runners[atom.text], self.rows.kept, columns[0])
            self.notes += lookalike_notes(columns[0], self._groups[atom.text].levels)
        return self._groups[atom.text]

    def dtype(self, atom: Atom) -> object:
        return self._columns(atom)[0].series.dtype

    def numbers(self, atom: Atom) -> list[Numbers]:
        if atom.text not in self._numbers:
            if atom.transform is not None:
                found = [Numbers(c.name, c.numbers(), rounding) for c, rounding in self._transformed(atom)]
            elif is_small_integer((column := self._source.column(atom.columns[0])).series.dtype):
                found = [Numbers(column.name, column.series.to_numpy()[self.rows.kept], 0.0)]
            else:
                values = self.rows.numbers(column)
                found = [Numbers(column.name, values, column_rounding(values, column.series.dtype))]
            self._numbers[atom.text] = found
        return self._numbers[atom.text]

    def product(self, numbers: Sequence[Numbers]) -> tuple[tuple[Floats, ...], float]:
        """Columns whose product is that of `numbers`, and the relative error of that product."""
        return tuple(one.values for one in numbers), sum(one.rounding for one in numbers)

    def _refuse_rounded_codes(self, atom: Atom) -> None:
        for column in map(self._source.column, atom.columns):
            if column.is_numeric and (np.abs(self.rows.numbers(column)) >= LARGEST_EXACT_INTEGER).any():
                raise InputError(
                    f'The numbers in "{column.name}" are too long for exact arithmetic, so {atom.text} '
                    "could merge groups.",
                    "Make the grouping a column first.",
                )

    def _columns(self, atom: Atom) -> list[Column]:
        """A plain column on all rows of the data, or a transform's results on the kept rows."""
        if atom.transform is None:
            return [self._source.column(atom.columns[0])]
        return [result.column for result in self._transformed(atom)]

    def _transformed(self, atom: Atom) -> list[Result]:
        if atom.text in self._results:
            return self._results[atom.text]
        runner = self._runners[atom.text]
        if runner.traits.compares_rows and any(_is_long_code(column) for column in runner.columns):
            self._refuse_rounded_codes(atom)
        if atom.text in self._on_all_rows:
            results = [
                Result(self._kept(column), rounding) for column, rounding in self._on_all_rows[atom.text]
            ]
            self._note_all_rows(runner)
        else:
            for column in runner.columns:
                if column.is_numeric:
                    self.rows.numbers(column)  # refuses infinity
            results = compute(runner, self.rows.kept)
            refuse_dependence_on_dropped_rows(runner, self.rows)
        for result in results:
            self._refuse_undefined(result.column, runner)
        self.notes += [*runner.dates.notes, *long_key_notes(runner, self.rows.kept)]
        self._results[atom.text] = results
        return results

    def _kept(self, column: Column) -> Column:
        return Column(column.name, column.series.iloc[self.rows.kept].reset_index(drop=True))

    def _note_all_rows(self, runner: Runner) -> None:
        gaps = {column.name: column.missing()[self.rows.kept] for column in runner.columns}
        count = int(np.logical_or.reduce(list(gaps.values())).sum())
        if count or self.rows.count < self._source.n_rows:
            order = ", in the order of the data" if runner.traits.reads_neighbours else ""
            names = listed([name for name, gap in gaps.items() if gap.any()])
            kept = f" It keeps {counted(count, 'row')} with missing values in: {names}." if count else ""
            self.notes.append(
                Aside(
                    "computed_on_all_rows",
                    f"{runner.text} is computed before any row is dropped{order}.{kept}",
                )
            )

    def _refuse_undefined(self, column: Column, runner: Runner) -> None:
        bad = ~np.isfinite(column.numbers()) if column.is_numeric else column.missing()
        if bad.any():
            place = int(np.argmax(bad))
            lag = "" if runner.traits.is_plain else " If it is a lag, make it a column first."
            raise InputError(
                f"{column.name} is undefined or infinite in {int(bad.sum()):,} of the rows: it is "
                f"{column.series[place]} in {self.rows.label(place)}.",
                f"Change the transform, or remove those rows.{lag}",
            )


def _is_long_code(column: Column) -> bool:
    """Whether float64 cannot hold the whole numbers of an integer column."""
    return column.series.dtype.kind in "iu" and bool(
        (np.abs(column.numbers()) >= LARGEST_EXACT_INTEGER).any()
    )

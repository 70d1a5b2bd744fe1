"""Which rows enter the fit, their weights and clusters, and the account of the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivboot._dependence.base import Dependence
from ivboot._dependence.clusters import Clusters, TwoWayClusters
from ivboot._dependence.factor import Factor
from ivboot._dependence.independent import Independent
from ivboot._errors import InputError
from ivboot._input.data.column import Column, Groups, cross, row_label
from ivboot._input.data.labels import long_label_notes, lookalike_notes
from ivboot._input.data.row_columns import RowColumns
from ivboot._input.data.weights import NEGLIGIBLE, in_plain_units, is_extreme, negligible_rows
from ivboot._input.problem import Effect, Problem, Trend, as_effects
from ivboot._runtime.wording import Note, either, option, warn
from ivboot._typing import Bools, Floats, Ints

_TIED = 1e-7
"""Rows whose slopes' columns are this close to dependent are kept, which is always safe."""


@dataclass(frozen=True)
class Rows:
    """The rows of the data that enter the fit. With frequencies, the data is that of the repeated rows."""

    kept: Ints | slice
    """Their positions, or a slice of everything, which selects without a copy."""
    count: int
    n_missing: int
    missing_by_column: dict[str, int]
    n_weightless: int
    columns: RowColumns
    n_negligible: int = 0
    n_singletons: int = 0

    @property
    def n_dropped(self) -> int:
        return self.n_missing + self.n_weightless + self.n_negligible + self.n_singletons

    @property
    def in_data(self) -> Ints | slice:
        """Their positions in the data as it was given."""
        return self.kept if self.columns.origins is None else self.columns.origins[self.kept]

    def label(self, place: int) -> str:
        """Where the kept row number `place` is in the data."""
        places = self.in_data
        return row_label(place, None if isinstance(places, slice) else places)

    def numbers(self, column: Column) -> Floats:
        """The kept rows of a numeric column, which must be finite."""
        values = column.numbers()[self.kept]
        if np.isinf(values).any():
            place = self.label(int(np.argmax(np.isinf(values))))
            raise InputError(
                f'Column "{column.name}" is infinite in {place}.', "Correct it or make it missing."
            )
        return values

    def groups(self, column: Column) -> Groups:
        """The groups that a column makes of the kept rows."""
        if column.is_numeric:
            self.numbers(column)
        column.refuse_lookalike_levels()
        return column.groups.take(self.kept)

    @property
    def has_extreme_weights(self) -> bool:
        return self.columns.weights is not None and is_extreme(self.numbers(self.columns.weights))

    def without_negligible(self, variables: Floats) -> Rows:
        """`variables` are the outcome and the regressors on the kept rows."""
        assert self.columns.weights is not None
        dropped = negligible_rows(self.numbers(self.columns.weights), variables)
        return replace(self._without(dropped), n_negligible=int(dropped.sum()))

    def without_singletons(self, dropped: Bools) -> Rows:
        if dropped.all():
            raise InputError(
                f"{option('drop_singletons', True)} leaves no row: the fixed effects fit every one exactly.",
                "Use coarser fixed effects.",
            )
        return replace(self._without(dropped), n_singletons=self.n_singletons + int(dropped.sum()))

    def _without(self, dropped: Bools) -> Rows:
        if not dropped.any():
            return self
        kept = np.flatnonzero(~dropped) if isinstance(self.kept, slice) else self.kept[~dropped]
        return replace(self, kept=kept, count=len(kept))

    def complete(self, problem: Problem) -> Problem:
        """Give a problem on the kept rows its weights and clusters, and the account of the other rows."""
        weighting, frequency = self.columns.weights, self.columns.frequency
        dependence, notes = settle_clusters(
            [[(column.name, self.groups(column)) for column in parts] for parts in self.columns.clusterings],
            self.count,
        )
        for column in (column for parts in self.columns.clusterings for column in parts):
            levels = self.groups(column).levels
            found = [*lookalike_notes(column, levels), *long_label_notes(column, levels)]
            notes += [note for note in found if note not in (*problem.description.notes, *notes)]
        for note in (*problem.description.notes, *notes):
            if note.code == "long_labels":
                warn(note)
        if count := self.n_weightless:
            notes.append(Note("zero_weights", "Rows of weight zero are dropped: {count:,}.", count=count))
        if count := self.n_negligible:
            cause = (
                "Dropped {count:# row} whose weight is below {limit:g} of the largest, as if it were zero."
            )
            notes.append(Note("negligible_weights", cause, count=count, limit=NEGLIGIBLE))
        if self.has_extreme_weights:
            cause = "The weights are rescaled, which changes no set, p-value or estimate."
            notes.append(Note("rescaled_weights", cause))
        description = replace(
            problem.description,
            weights=weighting.name if weighting else None,
            frequency=frequency.name if frequency else None,
            n_missing_rows=self.n_missing,
            missing_by_column=self.missing_by_column,
            n_dropped_singletons=self.n_singletons,
            rows=None if isinstance(self.in_data, slice) else self.in_data,
            notes=(*problem.description.notes, *self.columns.notes, *notes),
        )
        weights = in_plain_units(self.numbers(weighting)) if weighting else None
        return replace(problem, description=description, weights=weights, dependence=dependence)


def complete_rows(columns: list[Column], given: RowColumns, n_rows: int) -> Rows:
    """Drop the rows where a column, the weight or the cluster is missing, then those of weight zero."""
    if n_rows == 0:
        raise InputError("The data has no rows.")
    incomplete = np.zeros(n_rows, dtype=bool)
    counts: dict[str, int] = {}
    for column in [*columns, *given.all]:
        missing = column.missing()
        if count := int(np.count_nonzero(missing)):
            counts[column.name] = max(count, counts.get(column.name, 0))
            incomplete |= missing
    if incomplete.all():
        worst = max(counts, key=lambda name: counts[name])
        raise InputError(
            f'No row is complete: "{worst}" is missing in {counts[worst]:,} of the {n_rows:,} rows.',
            "Fill it in, or leave it out of the model.",
        )
    keep = ~incomplete if given.weights is None else ~incomplete & (given.weights.numbers() > 0)
    n_kept, n_missing = int(keep.sum()), int(incomplete.sum())
    if n_kept == 0:
        raise InputError("The weights are zero in every complete row.", "Give positive weights.")
    kept = slice(None) if n_kept == n_rows else np.flatnonzero(keep)
    return Rows(kept, n_kept, n_missing, counts, n_rows - n_missing - n_kept, given)


def settle_clusters(
    clusterings: Sequence[Sequence[tuple[str, Groups]]], n_rows: int
) -> tuple[Dependence, list[Note]]:
    """The dependence that up to two clusterings give, and notes on it. Each is given as its named columns."""
    names = [[name for name, _ in columns] for columns in clusterings]
    factors = [
        cross(":".join(own), [groups for _, groups in columns])
        for own, columns in zip(names, clusterings, strict=True)
    ]
    notes = []
    if len(factors) == 2:
        coarse, fine = sorted(factors, key=lambda factor: factor.n_levels)
        if not fine.refines(coarse):
            return TwoWayClusters(n_rows, *factors), []
        notes.append(
            Note(
                "nested_clusters",
                "Each cluster of {fine} lies within one of {column}, so clustering on both is clustering on "
                "{column} alone.",
                fine=fine.name,
                column=coarse.name,
            )
        )
        names, factors = [names[factors[1] is coarse]], [coarse]
    if not factors:
        return Independent(n_rows), []
    if factors[0].n_levels == len(factors[0].codes):
        cause = "Every cluster of {column} is one row, which is the same as no clustering."
        advice = _two_way_advice(*names[0][:2]) if len(names[0]) > 1 else ""
        notes.append(Note("one_row_clusters", cause, advice, column=factors[0].name))
        if advice:  # In a panel, two-way clusters were almost surely meant.
            warn(notes[-1])
    return Clusters(n_rows, factors[0]), notes


def _two_way_advice(first: str, second: str) -> str:
    both = either(f'cluster=["{first}", "{second}"]', f'--cluster "{first},{second}"')
    return f"Cluster on one of the columns, or two-way with {both}."


def _fitted(effect: Effect, rows: Ints) -> Bools:
    """Which of `rows` the effect fits exactly, if there are no others."""
    codes = effect.factor.codes[rows]
    sizes = np.bincount(codes)[codes]
    found = (sizes == 1) & effect.has_constant
    for size in range(1 + effect.has_constant, len(effect.slopes) + effect.has_constant + 1):
        small = np.flatnonzero(sizes == size)
        places = small[np.argsort(codes[small], kind="stable")].reshape(-1, size)
        blocks = np.stack([values[rows[places]] for values in effect.slopes], axis=2)
        if effect.has_constant:  # two rows at one time are not fitted by a constant and a trend
            levels, blocks = np.abs(blocks).max(axis=1, keepdims=True), blocks[:, 1:] - blocks[:, :1]
            blocks[np.abs(blocks) <= _TIED * levels] = 0
        scales = np.abs(blocks).max(axis=1, keepdims=True)
        least = np.linalg.svd(blocks / np.where(scales > 0, scales, 1), compute_uv=False)[:, -1]
        found[places[least > _TIED]] = True
    return found


def singleton_rows(factors: Sequence[Factor], trends: Sequence[Trend], n_rows: int) -> Bools:
    """The rows that their own groups' constants and slopes fit exactly.

    Dropping one row can leave another alone in a different grouping, so this repeats until none is.
    """
    rows, before, effects = np.arange(n_rows), n_rows + 1, as_effects(factors, trends)
    while 0 < len(rows) < before:
        before = len(rows)
        for effect in effects:
            rows = rows[~_fitted(effect, rows)]
    return np.bincount(rows, minlength=n_rows) == 0

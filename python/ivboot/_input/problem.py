"""The checked numbers of one model: what every kind of input becomes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ivboot._dependence.base import Dependence
from ivboot._dependence.factor import Factor
from ivboot._runtime.wording import Note
from ivboot._typing import Floats, Ints, Matrix
from ivboot.vcov import _Covariance


class ColumnRange(NamedTuple):
    """Neighbouring columns that one term of a formula gave."""

    term: str
    width: int
    place: tuple[int, int]
    """R lists terms in this order: by the number of variables in them, and then as they were written."""
    ranks: Ints | None
    """If the term has factors, one row for each: the place of each column's level among the sorted levels."""


@dataclass(frozen=True)
class NamedMatrix:
    """Named columns, all finite."""

    stored: Matrix
    """Never write to it, since it may be the caller's. If dense, it may have a narrow type such as int8."""
    names: Sequence[str]
    rounding: Floats | None = None
    """The relative error with which each column was stored. None means that all are exact."""
    terms: Sequence[ColumnRange] = ()
    """The terms that the columns belong to, if they come from a formula."""
    fingerprint: Floats | None = None
    """If `stored` is the caller's own array: its `fingerprint_of` at the time of the fit."""

    @property
    def values(self) -> Matrix:
        """The columns in 64 bits. From a narrow type that is a copy, so prefer `select` or `stored.shape`."""
        return self.stored.astype(np.float64, copy=False)

    def select(self, columns: Ints) -> Matrix:
        """Some of the columns in 64 bits."""
        return self.stored[:, columns].astype(np.float64, copy=False)

    def has_changed(self) -> bool:
        """Whether the caller has written to the array since the fit."""
        if self.fingerprint is None:
            return False
        return not np.allclose(fingerprint_of(self.values), self.fingerprint, rtol=1e-11, atol=0)


def fingerprint_of(values: Matrix) -> Floats:
    """A sum of each column with a different positive weight on each row, so that reordering shows too."""
    return values.T @ (1 + np.random.default_rng(0).random(int(values.shape[0])))


@dataclass(frozen=True)
class Trend:
    """A slope for each level of a grouping. The levels' own constants are a `Factor` beside it."""

    name: str
    groups: Factor
    values: Floats


@dataclass(frozen=True)
class Effect:
    """A factor with what each of its levels absorbs: its constant, some slopes, or both."""

    factor: Factor
    has_constant: bool
    slopes: tuple[Floats, ...]

    @property
    def n_columns(self) -> int:
        return self.factor.n_levels * (self.has_constant + len(self.slopes))


def as_effects(factors: Sequence[Factor], trends: Sequence[Trend]) -> list[Effect]:
    """Each trend joins the factor that has its groups, if there is one."""
    found = [Effect(factor, True, ()) for factor in factors]
    for trend in trends:
        same = (i for i, other in enumerate(found) if np.array_equal(other.factor.codes, trend.groups.codes))
        if (index := next(same, len(found))) == len(found):
            found.append(Effect(trend.groups, False, ()))
        found[index] = replace(found[index], slopes=(*found[index].slopes, trend.values))
    return found


@dataclass(frozen=True)
class Description:
    """What a result says about where its numbers came from."""

    outcome: str
    endogenous: tuple[str, ...]
    formula: str | None = None
    weights: str | None = None
    n_missing_rows: int = 0
    """Rows dropped because a used column was missing."""
    missing_by_column: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    """Sentences for the summary, on anything else that the input layer dropped or decided."""
    frequency: str | None = None
    n_dropped_singletons: int = 0
    fixed_effects: tuple[str, ...] = ()
    """The terms behind the bar, with any group trends."""
    rows: Ints | None = None
    """The position in the data of each row of the fit; None if the fit has just the data's rows."""
    index: Any = None
    """The pandas index of the data, if it has one."""
    n_given_rows: int = 0
    """The rows of the data, before any were dropped or repeated."""
    data_columns: tuple[str, ...] = ()
    """The names of all the columns of the data, used or not."""
    float_columns: tuple[str, ...] = ()
    """Those of the formula's columns that are stored as floats."""


@dataclass(frozen=True)
class Problem:
    """One model on complete rows, neither weighted nor partialled yet."""

    description: Description
    variables: Floats
    """n by (1 + p): the outcome, then the endogenous regressors."""
    instruments: NamedMatrix
    controls: NamedMatrix
    """Without the intercept; there may be no columns."""
    dependence: Dependence
    intercept: bool = True
    absorbed: tuple[Factor, ...] = ()
    weights: Floats | None = None
    """Positive and finite."""
    variable_rounding: Floats | None = None
    """The `NamedMatrix.rounding` of `variables`."""
    trends: tuple[Trend, ...] = ()
    factor_controls: NamedMatrix | None = None
    """For the regressions: the controls that have a factor in them, with a column for every level.

    `controls` and `absorbed` already span these columns, in whichever coding is quickest to fit.
    """
    n_absorbed_controls: int = 0
    """So many of the last `absorbed` were written as controls, and not behind the bar."""

    @property
    def n_rows(self) -> int:
        return len(self.variables)

    @property
    def n_obs(self) -> int:
        return self.dependence.n_obs


def same_design(first: Problem, second: Problem) -> bool:
    """The problems must come from one formula, but for its outcome."""
    parts = [_parts(first), _parts(second)]
    return len(parts[0]) == len(parts[1]) and all(map(_equal, *parts))


def _parts(problem: Problem) -> list[Matrix]:
    factors = [*problem.absorbed, *problem.dependence.clusterings]
    factors += [trend.groups for trend in problem.trends]
    weights = [] if problem.weights is None else [problem.weights]
    matrices = [problem.variables[:, 1:], problem.instruments.stored, problem.controls.stored, *weights]
    matrices += [trend.values for trend in problem.trends]
    if (
        not problem.dependence.has_partition and problem.description.rows is not None
    ):  # times, places or shares
        matrices.append(problem.description.rows.astype(np.float64))
    return [*matrices, *(factor.codes.astype(np.float64) for factor in factors)]


def _equal(first: Matrix, second: Matrix) -> bool:
    if type(first) is not type(second) or first.shape != second.shape:
        return False
    different: Any = first != second
    return not different.sum()


def row_arguments(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options and arguments of `vcov` that give a value for each row. A row that lacks one is dropped."""
    given = {name: options.get(name) for name in ("weights", "frequency", "cluster")}
    if isinstance(vcov := options.get("vcov"), _Covariance):
        given |= {name: getattr(vcov, name) for name in vcov._by_row}
    return {name: value for name, value in given.items() if value is not None}

"""Which columns of a regression get a coefficient, and which are taken out and counted as fixed effects.

As in R, a column gets no coefficient if the columns before it span it. A factor has a column for every level,
and its first level comes last. So that level is the reference exactly where the others make it redundant.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from ivboot._dependence.base import Dependence
from ivboot._design import rank
from ivboot._design.columns import SparseColumns, UnsuitableError
from ivboot._design.design import Design, Model
from ivboot._design.fixed_effects import effects_of, orthonormal_columns, side_by_side
from ivboot._errors import InputError, NotApplicableError
from ivboot._input.problem import ColumnRange, NamedMatrix, Problem
from ivboot._runtime.matrices import chunks, densify
from ivboot._runtime.memory import require_memory
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Bools, Floats, Ints, Matrix

MOST_LISTED = 1000
"""Beyond so many columns, the widest terms of dummies get no coefficients."""
_DENSE_ENTRIES = 1 << 22
_TOLERANCES = (1e-9, 1e-11, 1e-7, 1e-13, 1e-6, 1e-5, 1e-4)
"""A column is spanned if less than such a share of its length is left. The design's rank tells which."""


class TermColumns(NamedTuple):
    """The columns of one term, in the order in which they are offered a coefficient."""

    name: str
    source: NamedMatrix
    columns: Ints
    is_reference: Bools
    """Whether a factor of the column is at its first level."""
    order: Ints
    """The place of each column when the levels are sorted."""
    is_dummy: bool
    """Whether the term has only factors, and so is a fixed effect in all but name."""

    @property
    def names(self) -> list[str]:
        return [self.source.names[column] for column in self.columns.tolist()]

    @property
    def values(self) -> Matrix:
        return self.source.select(self.columns)


def control_terms(problem: Problem) -> list[TermColumns]:
    """Without the intercept. Those with a factor come from the coding that has every level."""
    found = [pair for pair in _terms(problem.controls, "the controls") if pair[0].ranks is None]
    if problem.factor_controls is not None:
        found += [pair for pair in _terms(problem.factor_controls, "") if pair[0].ranks is not None]
    return [term for _, term in sorted(found, key=lambda pair: pair[0].place)]


def instrument_terms(problem: Problem) -> list[TermColumns]:
    found = _terms(problem.instruments, "the instruments")
    return [term for _, term in sorted(found, key=lambda pair: pair[0].place)]


def intercept_term(n_rows: int) -> TermColumns:
    return next(_terms(NamedMatrix(np.ones((n_rows, 1)), ["Intercept"]), "Intercept"))[1]


def _terms(source: NamedMatrix, name: str) -> Iterator[tuple[ColumnRange, TermColumns]]:
    """A matrix that no formula gave is one term, with that `name`."""
    start = 0
    for part in source.terms or [ColumnRange(name, len(source.names), (0, 0), None)][: len(source.names)]:
        columns, is_reference = np.arange(part.width), np.zeros(part.width, dtype=bool)
        order, is_dummy = columns, part.ranks is not None and len(part.ranks) == part.place[0]
        if part.ranks is not None:
            ascending = np.lexsort(part.ranks)
            first = (part.ranks == 0).any(axis=0)
            columns = np.r_[ascending[~first[ascending]], ascending[first[ascending]][::-1]]
            is_reference, order = first[columns], np.argsort(ascending)[columns]
        yield part, TermColumns(part.term, source, start + columns, is_reference, order, is_dummy)
        start += part.width


def too_wide(terms: Sequence[TermColumns]) -> list[bool]:
    """Which terms to leave unlisted, the widest first, so that at most `MOST_LISTED` columns remain."""
    excess, found = sum(len(term.columns) for term in terms) - MOST_LISTED, [False] * len(terms)
    for index in sorted(range(len(terms)), key=lambda index: -len(terms[index].columns)):
        term = terms[index]
        if excess > 0 and len(term.columns) > 1 and not isinstance(term.source.stored, np.ndarray):
            found[index], excess = True, excess - len(term.columns)
    return found


@dataclass(frozen=True)
class Listing:
    """Independent columns C, weighted and partialled, as C = `basis` times the inverse of `axes`."""

    names: list[str]
    basis: ProductMatrix
    axes: Floats
    """From coefficients on the orthonormal `basis` to those on the named columns."""
    references: list[str]
    """The levels that the other levels' coefficients are differences from."""
    spanned: list[str]
    """The other columns that have no coefficient."""
    contrasts: dict[str, str]
    """For the columns that are differences from a reference level: their names as formulaic spells them."""

    def coordinates(self, values: Floats) -> Floats:
        """The coefficients of some columns on `basis`. A second pass makes up for its rounding."""
        found = self.basis.t_dot(values)
        return found + self.basis.t_dot(values - self.basis.dot(found))


def listing_within(
    terms: Sequence[TermColumns], design: Design, effects: SparseColumns, count: int
) -> Listing:
    """The terms, less their fit on the fixed effects. `count` of their columns are independent."""
    columns, n_levels = _weighted(terms, design), effects.n_columns
    lengths, width = np.sqrt(rank.squared_lengths(columns)), columns.shape[1]
    if isinstance(columns, np.ndarray):
        for _ in range(2 if n_levels else 0):
            columns -= effects.project(columns)
        return _listing(terms, ProductMatrix(columns), lengths, count)
    what = f"The coefficients of {width:,} columns beside {n_levels:,} fixed effects"
    require_memory(40.0 * (n_levels + width) * width, what, "Move a factor behind the bar.")
    products, gram = densify(effects.matrix.T @ columns), effects.matrix.T @ effects.matrix
    fitted = effects.solve(np.ascontiguousarray(products))
    fitted += effects.solve(np.ascontiguousarray(products - gram @ fitted))
    features = csr_array(sparse.hstack([effects.matrix, columns], format="csr"))
    return _listing(terms, ProductMatrix(features, np.vstack([-fitted, np.eye(width)])), lengths, count)


def listing_of_instruments(terms: Sequence[TermColumns], design: Design) -> Listing:
    """The instruments alone, less their fit on all the controls. They must be few."""
    columns = densify(_weighted(terms, design))
    lengths = np.sqrt(rank.squared_lengths(columns))
    return _listing(terms, ProductMatrix(design.partial(columns)), lengths, design.rank)


def require_unchanged(*sources: NamedMatrix) -> None:
    if any(source.has_changed() for source in sources):
        raise InputError(
            "The arrays of this fit were changed after it was made.", "Fit again, or give the fit a copy."
        )


def _weighted(terms: Sequence[TermColumns], design: Design) -> Matrix:
    """A new matrix of the terms' columns, each row times its root weight."""
    require_unchanged(*{id(term.source): term.source for term in terms}.values())
    n_entries = design.n_rows * sum(len(term.columns) for term in terms)
    if n_entries > _DENSE_ENTRIES and not all(isinstance(term.source.stored, np.ndarray) for term in terms):
        stacked = sparse.hstack([csr_array(term.values) for term in terms], format="csr")
        return csr_array(sparse.diags_array(design.roots) @ stacked)
    require_memory(32.0 * n_entries, "The coefficients of this regression", "Use fewer columns.")
    columns = np.hstack([np.empty((design.n_rows, 0)), *(densify(term.values) for term in terms)])
    return np.multiply(columns, design.roots[:, None], order="C")


def _listing(terms: Sequence[TermColumns], columns: ProductMatrix, lengths: Floats, count: int) -> Listing:
    """`lengths` are those of the columns before partialling."""
    triangle = np.zeros((1, columns.n_columns))
    for rows in chunks(columns.n_rows, columns.n_columns):
        triangle = rank.stack_triangle(triangle, columns.rows(rows))
    choices = (_independent(triangle, tolerance * lengths) for tolerance in _TOLERANCES)
    is_kept = next((choice for choice in choices if choice.sum() == count), None)
    if is_kept is None:
        raise NotApplicableError(
            "The columns are so nearly collinear that it is unclear which of them have a coefficient.",
            "Centre variables that are far from zero, and leave out redundant ones.",
        )
    names = np.array([name for term in terms for name in term.names], dtype=object)
    is_reference = np.concatenate([term.is_reference for term in terms])
    places = np.concatenate(
        [[[index] * len(term.order), term.order] for index, term in enumerate(terms)], axis=1
    )
    kept = np.flatnonzero(is_kept)
    kept = kept[np.lexsort(places[::-1, kept])]
    axes = solve_triangular(np.linalg.qr(triangle[:, kept], mode="r"), np.eye(count)) if count else np.eye(0)
    selection = np.zeros((len(names), count))
    selection[kept] = axes
    references, spanned = (names[~is_kept & which].tolist() for which in (is_reference, ~is_reference))
    has_reference = np.isin(places[0], places[0, ~is_kept & is_reference])
    contrasts = {name: re.sub(r"\[(?=[^][]*\](:|$))", "[T.", name) for name in names[is_kept & has_reference]}
    return Listing(names[kept].tolist(), columns.times(selection), axes, references, spanned, contrasts)


def _independent(triangle: Floats, least: Floats) -> Bools:
    """Which columns keep more than their `least` length, given the independent ones before them."""
    basis, count = np.zeros((len(least), len(triangle))), 0
    is_kept = np.zeros(len(least), dtype=bool)
    for index, column in enumerate(triangle.T):
        for _ in range(2):
            column = column - (basis[:count] @ column) @ basis[:count]
        if (length := np.linalg.norm(column)) > least[index]:
            basis[count], is_kept[index] = column / length, True
            count += 1
    return is_kept


def as_written(problem: Problem) -> Problem:
    """The problem with only those fixed effects that stand behind the bar."""
    count = len(problem.absorbed) - problem.n_absorbed_controls
    return replace(problem, absorbed=problem.absorbed[:count], intercept=False)


def effect_columns(model: Model, hidden: Sequence[csr_array] = ()) -> SparseColumns:
    """The weighted columns of the fixed effects, with any `hidden` ones that get no coefficient either."""
    design, root = model.design, model.design.root_weights
    blocks = [orthonormal_columns(one, slice(None), root) for one in effects_of(as_written(model.problem))]
    for block in hidden:
        weighted = block if root is None else csr_array(sparse.diags_array(root) @ block)
        lengths = np.sqrt(rank.squared_lengths(weighted))
        blocks.append(csr_array(weighted[:, lengths > 0] @ sparse.diags_array(1 / lengths[lengths > 0])))
    matrix = side_by_side(blocks or [csr_array((design.n_rows, 0))])
    if len(blocks) <= 1 and not hidden:
        return SparseColumns(matrix, design.threads, is_orthonormal=True)
    columns = SparseColumns(matrix, design.threads, is_orthonormal=False)
    require_memory(columns.cost().n_bytes, "Factorising the fixed effects", "Use fewer of them.")
    try:
        columns.require_clear_rank()
    except UnsuitableError:
        raise NotApplicableError(
            "The fixed effects and trends are so nearly collinear that the controls' coefficients are "
            "unclear.",
            "Centre the variables of the trends.",
        ) from None
    return columns


def count_effects(problem: Problem, dependence: Dependence) -> int:
    """The parameters that fixest counts for the fixed effects and trends.

    The effects share one constant. Each adds its other levels, unless it is nested in clusters. fixest looks
    for no further redundancy among them, and counts every slope.
    """
    effects = as_written(problem).absorbed
    levels = sum(one.n_levels - 1 for one in effects if not any(map(one.refines, dependence.clusterings)))
    return bool(effects) + levels + sum(trend.groups.n_levels for trend in problem.trends)

"""Fixed effects and group trends as sparse columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from ivboot._dependence.factor import Factor
from ivboot._design import rank
from ivboot._design.columns import SparseColumns
from ivboot._design.slow import announce_links
from ivboot._input.problem import Effect, Problem, as_effects
from ivboot._runtime.memory import require_memory
from ivboot._typing import Floats, Ints


def orthonormal_columns(effect: Effect, rows: slice | Ints, scale: Floats | None) -> csr_array:
    """Gram and Schmidt within each level, on some rows times their `scale`."""
    codes, n_levels = effect.factor.codes[rows], effect.factor.n_levels
    root = np.ones(len(codes)) if scale is None else scale
    columns: list[Floats] = []
    is_used = []
    for values in [root] * effect.has_constant + [slope[rows] * root for slope in effect.slopes]:
        raw = centred = left = np.bincount(codes, values**2, n_levels)
        for index, earlier in [*enumerate(columns)] * 2:
            values = values - earlier * np.bincount(codes, earlier * values, n_levels)[codes]
            left = np.bincount(codes, values**2, n_levels)
            centred = left if effect.has_constant and index == 0 and centred is raw else centred
        is_used.append(~rank.is_spanned(*np.array([left, centred, raw], dtype=np.float64)))
        columns.append(values / np.sqrt(np.where(is_used[-1], left, np.inf))[codes])
    width, used = len(columns), np.column_stack(is_used).ravel()
    indices = (codes[:, None] * width + np.arange(width)).ravel()
    starts = np.arange(0, len(indices) + 1, width)
    matrix = csr_array((np.column_stack(columns).ravel(), indices, starts), shape=(len(codes), len(used)))
    return matrix if used.all() else matrix[:, used]


def effects_of(problem: Problem) -> list[Effect]:
    """The largest first. The intercept is one, unless a fixed effect spans it."""
    factors = list(problem.absorbed)
    if problem.intercept and not factors:
        factors.append(Factor("the intercept", np.zeros(problem.n_rows, dtype=np.int64), 1))
    for trend in problem.trends:
        rank.checked_squares(trend.values[:, None], [trend.name])
    return sorted(as_effects(factors, problem.trends), key=lambda effect: -effect.n_columns)


def side_by_side(blocks: Sequence[csr_array]) -> csr_array:
    return blocks[0] if len(blocks) == 1 else csr_array(sparse.hstack(blocks, format="csr"))


@dataclass(frozen=True, eq=False)
class Absorbed:
    """F: the columns that are never held densely. The first `n_leading` are orthonormal."""

    columns: SparseColumns
    n_leading: int

    @property
    def per_level(self) -> int:
        """The most columns that a level of the leading effect has: its constant and its slopes."""
        return by_level(self.columns.matrix[:, : self.n_leading])[1].shape[1] if self.n_leading else 0

    @classmethod
    def of(cls, blocks: Sequence[csr_array], threads: int, cause: str = "") -> Absorbed:
        """Each block is orthonormal. Several are factorised together."""
        matrix = side_by_side(blocks)
        columns = SparseColumns(matrix, threads, is_orthonormal=len(blocks) == 1)
        if len(blocks) > 1:
            require_memory(columns.cost().n_bytes, "Factorising the fixed effects", cause)
            announce_links(2 * columns.cost().pass_operations)
        return cls(columns, blocks[0].shape[1])


def by_level(leading: csr_array) -> tuple[Ints, Floats]:
    """Each row's level and its entries there. A level's constant and slopes are adjacent columns."""
    counts, columns = np.diff(leading.indptr), np.arange(leading.shape[1])
    rows, starts = np.repeat(np.arange(len(counts)), counts), leading.indptr[:-1][counts > 0]
    linked = columns.copy()
    np.maximum.at(linked, *(end.reduceat(leading.indices, starts) for end in (np.minimum, np.maximum)))
    is_first = np.r_[True, np.maximum.accumulate(linked)[:-1] < columns[1:]]
    column_levels = np.cumsum(is_first) - 1
    places = columns - columns[is_first][column_levels]
    levels, entries = np.zeros(len(counts), dtype=np.int64), np.zeros((len(counts), places.max() + 1))
    levels[rows], entries[rows, places[leading.indices]] = column_levels[leading.indices], leading.data
    return levels, entries


def count_singletons(factors: Sequence[Factor]) -> int:
    alone = [(np.bincount(factor.codes) == 1)[factor.codes] for factor in factors]
    return int(np.logical_or.reduce(alone).sum()) if alone else 0

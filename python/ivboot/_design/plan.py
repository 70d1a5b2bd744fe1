"""Choosing how to hold a design, and checking that it fits in memory. Every choice gives the same test."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ivboot import _core
from ivboot._design import tuning
from ivboot._design.design import Needs
from ivboot._design.fixed_effects import Effect
from ivboot._design.native import native_features
from ivboot._input.problem import Problem
from ivboot._runtime.memory import memory_limit, require_memory
from ivboot._typing import Ints, Matrix

Storage: TypeAlias = Literal["dense", "effects", "cells", "sparse", "factorised"]
"""How a design is held. The first four decompose the instruments into an orthonormal basis.

- dense: dense rows, with the largest fixed effect absorbed.
- effects: the same, with all fixed effects absorbed through their sparse factorisation.
- cells: a dense decomposition of the distinct rows.
- sparse: a sparse one of the distinct rows, with the largest fixed effect absorbed.
- factorised: one sparse factorisation of the fixed effects, instruments and controls.
"""


@dataclass(frozen=True)
class Plan:
    path: Storage
    cells: Ints
    first_rows: Ints | None
    """A row of each cell; None where rows are not merged."""
    alternative_seconds: float = math.inf
    """Roughly what the spectral path would take instead of a factorisation."""


def make_plan(
    problem: Problem,
    effects: Sequence[Effect],
    needs: Needs,
    ruled_out: set[Storage],
    path: Storage | None,
) -> Plan:
    """Pick the cheapest path, unless a test asks for one."""
    (n_obs, n_instruments), n_own = problem.instruments.stored.shape, problem.controls.stored.shape[1]
    n_others, is_forced = sum(effect.n_columns for effect in effects[1:]), path is not None
    cells, first_rows = np.arange(n_obs), None
    if path is None and n_obs * (n_instruments + n_own + n_others) <= tuning.ALWAYS_DENSE_ENTRIES:
        path = "dense"
    if path in ("cells", "sparse") or (path is None and _may_repeat(problem)):
        cells, first_rows = distinct_rows(problem, effects)
    n_cells = n_obs if first_rows is None else len(first_rows)
    if path is None:
        if 0 < n_others <= tuning.FEW_OTHER_COLUMNS and _has_small_nesting_clusters(problem, effects[0]):
            ruled_out = ruled_out | {"effects"}
        seconds = draw_seconds(problem, n_cells, n_others, "effects" not in ruled_out)
        path = _cheapest(problem, seconds, n_cells, n_others, needs, ruled_out)
    if path in ("cells", "sparse"):
        plan = Plan(path, cells, cells if first_rows is None else first_rows)
    else:
        plan = Plan(
            path,
            cells if first_rows is None else np.arange(n_obs),
            None,
            math.inf if is_forced else spectral_seconds(problem, n_others),
        )
    _check_memory(problem, effects, plan, needs >= Needs.INSTRUMENTS)
    return plan


def _is_clustered(problem: Problem) -> bool:
    return any(cluster.joins_rows for cluster in problem.dependence.clusterings)


def _has_small_nesting_clusters(problem: Problem, leading: Effect) -> bool:
    """Whether the leading effect drops out of the blocks, as in a panel that is clustered by its units."""
    clusters = problem.dependence.clusterings
    is_small = len(clusters) == 1 and problem.n_obs < tuning.CONDENSED_CLUSTER_ROWS * clusters[0].n_levels
    return is_small and leading.factor.refines(clusters[0])


def _may_repeat(problem: Problem) -> bool:
    """False if a dense column differs in all of the first rows, as a continuous one does."""
    for values in (problem.instruments.stored, problem.controls.stored):
        if isinstance(values, np.ndarray):
            some = values[: tuning.DISTINCT_ROWS, :: 1 + values.shape[1] // 3]
            if any(len(np.unique(column)) == len(some) for column in some.T):
                return False
    return isinstance(problem.instruments.stored, csr_array) or len(problem.instruments.names) < problem.n_obs


def distinct_rows(problem: Problem, effects: Sequence[Effect]) -> tuple[Ints, Ints]:
    """The cell of each row, and the first row of each cell."""
    columns = [
        part for effect in effects for part in (effect.factor.codes.astype(np.float64), *effect.slopes)
    ]
    parts = [problem.instruments.values, problem.controls.values, *(column[:, None] for column in columns)]
    return _core.distinct_rows([native_features(part) for part in parts if part.shape[1]])


def _are_dummies(matrix: Matrix) -> bool:
    """Whether the columns are many, and mostly zero."""
    per_row = _entries(matrix) / matrix.shape[0]
    return matrix.shape[1] - per_row > _fewest_zeros(per_row) and per_row < tuning.MOST_FACTORISED_ENTRIES


def _fewest_zeros(per_row: float) -> float:
    """A row of dummies with `per_row` other entries has more zeros than this."""
    return max(tuning.FEW_DUMMIES, tuning.ZEROS_PER_ENTRY * per_row)


def _entries(matrix: Matrix) -> int:
    """The entries that are not zero; for a dense matrix, an estimate from some rows."""
    if not isinstance(matrix, np.ndarray):
        return matrix.nnz
    some = matrix[:: 1 + len(matrix) // tuning.SAMPLED_ROWS]
    return int(np.count_nonzero(some)) * len(matrix) // len(some)


def draw_seconds(
    problem: Problem, n_cells: int, n_others: int, may_absorb_all: bool = True
) -> dict[Storage, float]:
    """Roughly the seconds of 10,000 draws on each path. `n_others` is the columns of the smaller effects."""
    (n_obs, n_instruments), n_own = problem.instruments.stored.shape, problem.controls.stored.shape[1]
    own, of_controls = (_entries(block.stored) / n_obs for block in (problem.instruments, problem.controls))
    n_effects, n_dense = (
        len(problem.absorbed) + len(problem.trends),
        n_own + (0 if may_absorb_all else n_others),
    )
    shared = tuning.DRAW_SECONDS_PER_ROW + tuning.DRAW_SECONDS_PER_EFFECT * n_effects
    return {
        "dense": n_obs * (shared + tuning.DENSE_SECONDS_PER_ENTRY * (n_instruments + 2 * n_dense)),
        "sparse": tuning.SPARSE_SECONDS_PER_ROW * n_obs
        + tuning.SPARSE_SECONDS_PER_ENTRY * n_cells * (own + of_controls + n_effects + 2)
        + tuning.SPARSE_SECONDS_PER_LEVEL * n_cells * n_others * _is_clustered(problem)
        + tuning.SPARSE_SECONDS_PER_SQUARE * (n_instruments + n_own + n_others) ** 2,
        "factorised": n_obs
        * (
            shared
            + tuning.DENSE_SECONDS_PER_ENTRY * 3 * n_own
            + tuning.FACTORISED_SECONDS_PER_ENTRY * (own + n_effects)
            + tuning.FACTORISED_SECONDS_PER_PAIR * (own + n_effects + n_own) ** 2
        ),
    }


def _cheapest(
    problem: Problem,
    seconds: dict[Storage, float],
    n_cells: int,
    n_others: int,
    needs: Needs,
    ruled_out: set[Storage],
) -> Storage:
    (n_obs, n_instruments), n_own = problem.instruments.stored.shape, problem.controls.stored.shape[1]
    dense: Storage = "effects" if n_others and "effects" not in ruled_out else "dense"
    n_dense = n_own + (n_others if dense == "dense" else 0)
    per_row = (_entries(problem.instruments.stored) + _entries(problem.controls.stored)) / n_obs
    n_dummies = n_instruments + n_dense - per_row
    # A test that needs a basis makes no draws, so dense columns would save it nothing.
    most = tuning.MOST_DENSE_DUMMY_ENTRIES if needs == Needs.INTERFACE else tuning.MOST_IDLE_DUMMY_ENTRIES
    is_too_large = n_obs * n_dummies > most
    width = n_instruments + n_own + n_others
    if (
        needs == Needs.INTERFACE
        and "factorised" not in ruled_out
        and _are_dummies(problem.instruments.stored)
        and n_own <= tuning.MOST_DENSE_CONTROLS
        and not any(rows * n_cells <= n_obs and width <= limit for rows, limit in tuning.REPEATED_ENOUGH)
        and (is_too_large or seconds["factorised"] < seconds["dense"])
    ):
        return "factorised"
    if max(n_instruments, n_own + n_others) > n_cells:
        return "cells" if tuning.WIDE_ROWS_PER_CELL * n_cells < n_obs and n_dense >= n_others else dense
    if is_too_large and n_dummies > max(_fewest_zeros(per_row), n_others - 1):
        return "sparse"
    return "sparse" if seconds["sparse"] < seconds["dense"] else dense


def spectral_seconds(problem: Problem, n_others: int) -> float:
    """The eigendecomposition, the draws' products and the passes over the rows."""
    width = len(problem.instruments.names) + len(problem.controls.names)
    if not _is_clustered(problem) or problem.n_obs * width > tuning.MOST_DENSE_DUMMY_ENTRIES:
        width += n_others  # otherwise the instruments are made dense, and all effects are absorbed
    if 48.0 * width**2 > memory_limit():
        return math.inf
    return (
        tuning.SPECTRAL_SECONDS
        + tuning.SPECTRAL_SECONDS_PER_CUBE * width**3
        + tuning.SPECTRAL_SECONDS_PER_SQUARE * width**2
        + tuning.SPECTRAL_SECONDS_PER_ENTRY * problem.n_obs * width
    )


def _check_memory(problem: Problem, effects: Sequence[Effect], plan: Plan, keep_instruments: bool) -> None:
    (n_obs, n_instruments), n_controls = problem.instruments.stored.shape, problem.controls.stored.shape[1]
    others = [] if plan.path in ("effects", "factorised") else effects[1:]
    n_controls += sum(effect.n_columns for effect in others)
    n_levels = sum(effect.n_columns for effect in effects[: len(effects) - len(others)])
    n_rows = n_obs if plan.first_rows is None else len(plan.first_rows)
    stored = (_entries(problem.instruments.stored) + _entries(problem.controls.stored)) * n_rows / n_obs
    if plan.path == "factorised":
        floats = 16 * (stored + n_obs * (n_controls + len(effects)))
    elif plan.path == "sparse":
        coefficients = (n_levels + n_controls + n_instruments) * (n_instruments + 2 * n_controls)
        floats = 8 * stored + (3 + keep_instruments) * coefficients + 3 * (n_instruments**2 + n_controls**2)
    else:
        rank, control_rank = min(n_instruments, n_rows), min(n_controls, n_rows)
        floats = n_rows * (rank + 2 * control_rank + keep_instruments * n_instruments)
        floats += 6 * (rank**2 + control_rank**2) + 2 * n_levels * (rank + control_rank)
    suspects = {
        _describe("instruments", problem.instruments.names): n_instruments,
        _describe("controls", problem.controls.names): len(problem.controls.names),
        **{f"the fixed effect {g.factor.name} has {g.factor.n_levels:,} levels": g.n_columns for g in others},
    }
    require_memory(
        8 * (floats + 20 * n_obs),
        f"This fit on {n_obs:,} rows",
        f"The cause: {max(suspects, key=suspects.__getitem__)}. Is an ID column used as a factor?",
    )


def _describe(role: str, names: Sequence[str]) -> str:
    example = f", such as {names[len(names) // 2]}" if len(names) else ""
    return f"there are {len(names):,} {role}{example}"


def dense_operations(problem: Problem) -> float:
    """Roughly what BLAS would spend on the design."""
    blocks = (problem.instruments.stored, problem.controls.stored)
    if _are_dummies(problem.instruments.stored):
        return float(len(problem.instruments.names)) ** 3
    width = min(problem.n_obs, sum(block.shape[1] for block in blocks))
    return float(sum(block.size for block in blocks) * width + 10 * width**3)

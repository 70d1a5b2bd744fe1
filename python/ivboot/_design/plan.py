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
from ivboot._design.native import native_features
from ivboot._input.problem import Effect, Problem
from ivboot._runtime.memory import require_memory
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
    alternative: float = math.inf
    """Roughly the operations of an eigendecomposition, in place of a factorisation."""


def make_plan(
    problem: Problem,
    effects: Sequence[Effect],
    needs: Needs,
    ruled_out: set[Storage],
    path: Storage | None,
) -> Plan:
    """Pick the cheapest path, unless a test asks for one."""
    (n_rows, n_instruments), n_own = problem.instruments.stored.shape, problem.controls.stored.shape[1]
    n_others, is_forced = sum(effect.n_columns for effect in effects[1:]), path is not None
    cells, first_rows = np.arange(n_rows), None
    if path is None and n_rows * (n_instruments + n_own + n_others) <= tuning.ALWAYS_DENSE_ENTRIES:
        path = "dense"
    if path in ("cells", "sparse") or (path is None and _may_repeat(problem)):
        cells, first_rows = distinct_rows(problem, effects)
    n_cells = n_rows if first_rows is None else len(first_rows)
    if path is None:
        if 0 < n_others <= tuning.FEW_OTHER_COLUMNS and _has_small_nesting_clusters(problem, effects[0]):
            ruled_out = ruled_out | {"effects"}
        path = _cheapest(problem, n_cells, n_others, needs, ruled_out)
    if path in ("cells", "sparse"):
        plan = Plan(path, cells, cells if first_rows is None else first_rows)
    else:
        alternative = math.inf if is_forced else _spectral_operations(problem, n_others)
        plan = Plan(path, cells if first_rows is None else np.arange(n_rows), None, alternative)
    _check_memory(problem, effects, plan, needs >= Needs.INSTRUMENTS)
    return plan


def _is_clustered(problem: Problem) -> bool:
    return any(cluster.joins_rows for cluster in problem.dependence.clusterings)


def _has_small_nesting_clusters(problem: Problem, leading: Effect) -> bool:
    """Whether the leading effect drops out of the blocks, as in a panel that is clustered by its units."""
    clusters = problem.dependence.clusterings
    is_small = len(clusters) == 1 and problem.n_rows < tuning.CONDENSED_CLUSTER_ROWS * clusters[0].n_levels
    return is_small and leading.factor.refines(clusters[0])


def _may_repeat(problem: Problem) -> bool:
    """False if a dense column differs in all of the first rows, as a continuous one does."""
    for values in (problem.instruments.stored, problem.controls.stored):
        if isinstance(values, np.ndarray):
            some = values[: tuning.DISTINCT_ROWS, :: 1 + values.shape[1] // 3]
            if any(len(np.unique(column)) == len(some) for column in some.T):
                return False
    return (
        isinstance(problem.instruments.stored, csr_array) or len(problem.instruments.names) < problem.n_rows
    )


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


def _cheapest(
    problem: Problem, n_cells: int, n_others: int, needs: Needs, ruled_out: set[Storage]
) -> Storage:
    """Dense rows, unless a draw reads less in another form. `n_others` is the smaller effects' columns."""
    (n_rows, n_instruments), n_own = problem.instruments.stored.shape, problem.controls.stored.shape[1]
    dense: Storage = "effects" if n_others and "effects" not in ruled_out else "dense"
    n_dense, width = n_own + (n_others if dense == "dense" else 0), n_instruments + n_own + n_others
    own, of_controls = (_entries(block.stored) / n_rows for block in (problem.instruments, problem.controls))
    n_dummies, n_effects = n_instruments + n_dense - own - of_controls, len(problem.absorbed + problem.trends)
    # A test that needs a basis makes no draws, so dense columns would save it nothing.
    most = tuning.MOST_DENSE_DUMMY_ENTRIES if needs == Needs.INTERFACE else tuning.MOST_IDLE_DUMMY_ENTRIES
    is_too_large, dense_row = n_rows * n_dummies > most, n_instruments + 2 * n_dense
    # A factorisation visits each two entries of a row before the draws.
    factor_row = tuning.FACTOR_ENTRY_COST * (own + n_effects) + 3 * n_own + (own + n_effects + n_own) ** 2 / 9
    if (
        needs == Needs.INTERFACE
        and "factorised" not in ruled_out
        and _are_dummies(problem.instruments.stored)
        and n_own <= tuning.MOST_DENSE_CONTROLS
        and not any(rows * n_cells <= n_rows and width <= limit for rows, limit in tuning.REPEATED_ENOUGH)
        and (is_too_large or factor_row < dense_row)
    ):
        return "factorised"
    if max(n_instruments, n_own + n_others) > n_cells:
        return "cells" if tuning.WIDE_ROWS_PER_CELL * n_cells < n_rows and n_dense >= n_others else dense
    # Sparse cells decompose the smaller effects too. Without draws, that is worth it to spare much memory.
    excess = 1 if needs == Needs.INTERFACE else max(1, n_rows * n_dummies / tuning.MOST_DENSE_DUMMY_ENTRIES)
    if is_too_large and n_dummies > max(_fewest_zeros(own + of_controls), (n_others - 1) / excess):
        return "sparse"
    # Clusters make those effects dense columns. In a dense row, an effect is a third of a cell's entry.
    cell = own + of_controls + n_effects + 2 + n_others * _is_clustered(problem) / 6
    in_cells = tuning.CELL_ENTRY_COST * (n_cells * cell + width**2 / 12 + n_rows * (0.1 - n_effects / 3))
    return "sparse" if in_cells < n_rows * dense_row else dense


def _spectral_operations(problem: Problem, n_others: int) -> float:
    """The eigendecomposition, the draws' products and the passes over the rows."""
    width = len(problem.instruments.names) + len(problem.controls.names)
    if not _is_clustered(problem) or problem.n_rows * width > tuning.MOST_DENSE_DUMMY_ENTRIES:
        width += n_others  # otherwise the instruments are made dense, and all effects are absorbed
    operations = tuning.BRIEF_OPERATIONS / 2 + width * (width**2 / 5 + 3000 * width + 100 * problem.n_rows)
    return operations if 48.0 * width**2 <= tuning.MOST_BYTES else math.inf


def _check_memory(problem: Problem, effects: Sequence[Effect], plan: Plan, keep_instruments: bool) -> None:
    (n_rows, n_instruments), n_controls = problem.instruments.stored.shape, problem.controls.stored.shape[1]
    others = [] if plan.path in ("effects", "factorised") else effects[1:]
    n_controls += sum(effect.n_columns for effect in others)
    n_levels = sum(effect.n_columns for effect in effects[: len(effects) - len(others)])
    n_held = n_rows if plan.first_rows is None else len(plan.first_rows)
    stored = (_entries(problem.instruments.stored) + _entries(problem.controls.stored)) * n_held / n_rows
    if plan.path == "factorised":
        floats = 16 * (stored + n_rows * (n_controls + len(effects)))
    elif plan.path == "sparse":
        coefficients = (n_levels + n_controls + n_instruments) * (n_instruments + 2 * n_controls)
        floats = 8 * stored + (3 + keep_instruments) * coefficients + 3 * (n_instruments**2 + n_controls**2)
    else:
        rank, control_rank = min(n_instruments, n_held), min(n_controls, n_held)
        floats = n_held * (rank + 2 * control_rank + keep_instruments * n_instruments)
        floats += 6 * (rank**2 + control_rank**2) + 2 * n_levels * (rank + control_rank)
    suspects = {
        _describe("instruments", problem.instruments.names): n_instruments,
        _describe("controls", problem.controls.names): len(problem.controls.names),
        **{f"the fixed effect {g.factor.name} has {g.factor.n_levels:,} levels": g.n_columns for g in others},
    }
    require_memory(
        8 * (floats + 20 * n_rows),
        f"This fit on {n_rows:,} rows",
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
    width = min(problem.n_rows, sum(block.shape[1] for block in blocks))
    return float(sum(block.size for block in blocks) * width + 10 * width**3)

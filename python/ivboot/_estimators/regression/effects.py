"""The fixed effects behind the bar: taking them out, and counting them as fixest does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from ivboot._dependence.base import Dependence
from ivboot._design.columns import SparseColumns, UnsuitableError
from ivboot._design.design import Model
from ivboot._design.fixed_effects import effects_of, side_by_side
from ivboot._design.rank import squared_lengths
from ivboot._errors import NotApplicableError
from ivboot._input.problem import Problem
from ivboot._runtime.memory import require_memory


def as_written(problem: Problem) -> Problem:
    """The problem with only those fixed effects that stand behind the bar."""
    count = len(problem.absorbed) - problem.n_absorbed_controls
    return replace(problem, absorbed=problem.absorbed[:count], intercept=False)


def effect_columns(model: Model, hidden: Sequence[csr_array] = ()) -> SparseColumns:
    """The weighted columns of the fixed effects, with any `hidden` ones that get no coefficient either."""
    design, root = model.design, model.design.root_weights
    blocks = [one.orthonormal_columns(slice(None), root) for one in effects_of(as_written(model.problem))]
    for block in hidden:
        weighted = block if root is None else csr_array(sparse.diags_array(root) @ block)
        lengths = np.sqrt(squared_lengths(weighted))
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
    levels = sum(effect.n_levels - 1 for effect in effects if not dependence.nests(effect))
    return bool(effects) + levels + sum(trend.groups.n_levels for trend in problem.trends)

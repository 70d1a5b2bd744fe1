"""Whether two problems differ only in their outcome."""

from __future__ import annotations

from typing import Any

import numpy as np

from ivboot._input.problem import Problem
from ivboot._typing import Matrix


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
    if problem.dependence.counts and problem.description.rows is not None:  # times, places or shares
        matrices.append(problem.description.rows.astype(np.float64))
    return [*matrices, *(factor.codes.astype(np.float64) for factor in factors)]


def _equal(first: Matrix, second: Matrix) -> bool:
    if type(first) is not type(second) or first.shape != second.shape:
        return False
    different: Any = first != second
    return not different.sum()

"""Deciding whether a problem's instruments can be held as a sparse factorisation."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csc_array, csr_array

from ivboot._design import rank, tuning
from ivboot._design.columns import UnsuitableError
from ivboot._design.factorised.instruments import JointColumns
from ivboot._design.fixed_effects import Absorbed
from ivboot._design.units.crossed.build import can_cross
from ivboot._design.units.work import clique_operations
from ivboot._input.problem import Problem
from ivboot._runtime.memory import require_memory
from ivboot._typing import Bools, Floats

_WELL_LEFT = 1e-4
"""The least share of its squared length that a column other than a dummy must keep."""


def factorise_instruments(
    problem: Problem, absorbed: Absorbed, controls: Floats, alternative: float
) -> JointColumns:
    """Raises `UnsuitableError` where the spectral path is quicker, or is needed to tell what is zero.

    `alternative` is that of the `Plan`.
    """
    columns, names = csr_array(problem.instruments.values), problem.instruments.names
    varied = _is_varied(columns)
    if problem.weights is not None:
        columns = csr_array(sparse.diags_array(np.sqrt(problem.weights)) @ columns)
    rank.checked_squares(columns, names)
    found = JointColumns.of(columns, absorbed, controls, problem.n_obs, strict=True)
    joint, cluster = found.joint, problem.dependence.partition
    n_bytes, one_pass, by_row = joint.cost()
    # Clusters either fill the factor, or are held as crossing ones, with a substitution for each row.
    if (
        cluster is not None
        and cluster.joins_rows
        and (by_row > alternative or not can_cross(absorbed, cluster.codes, is_factorised=True))
    ):
        dummies, enough = (
            joint.matrix[:, : joint.n_columns - joint.n_dense],
            alternative / tuning.FACTOR_PASSES,
        )
        one_pass = max(one_pass, clique_operations(dummies, cluster.codes, joint.threads, enough))
    if tuning.FACTOR_PASSES * one_pass > alternative:
        raise UnsuitableError
    require_memory(
        n_bytes,
        f"Factorising {len(names):,} instruments, such as {names[len(names) // 2]},",
        "The cause: they and the fixed effects link too many levels with each other. Use fewer of either.",
    )
    joint.require_clear_rank()
    # Rounding and cancellation in such columns as trends are judged from the columns themselves.
    if varied.any():
        left = np.zeros(len(names))
        left[found.kept] = found.instruments.mean_squares * problem.n_obs
        is_suspect = np.zeros(joint.n_columns, dtype=bool)
        is_suspect[found.places], is_suspect[found.places.stop :] = varied[found.kept], True
        pivots = joint.core.pivots()[is_suspect & joint.independent]
        least = min(left[varied].min(), pivots.min(initial=math.inf))
        if least < _WELL_LEFT or varied[found.kept][found.null_vectors.indices].any():
            raise UnsuitableError
    return found


def _is_varied(columns: csr_array) -> Bools:
    """Which columns have more than one value besides zero."""
    stored = csc_array(columns)
    stored.eliminate_zeros()
    counts = np.diff(stored.indptr)
    owners = np.repeat(np.arange(len(counts)), counts)
    return np.bincount(owners, stored.data != stored.data[stored.indptr[owners]], len(counts)) > 0

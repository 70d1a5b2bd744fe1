"""Holding sparse instruments as a factorisation: whether it suits them, their partialling and their rank."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse import csc_array, csr_array

from ivboot._design import rank, tuning
from ivboot._design.columns import SparseColumns, UnsuitableError
from ivboot._design.fixed_effects import Absorbed
from ivboot._design.units.crossed.build import can_cross
from ivboot._design.units.layout import Instruments
from ivboot._design.units.work import clique_operations
from ivboot._input.problem import Problem
from ivboot._runtime.matrices import chunks
from ivboot._runtime.memory import require_memory
from ivboot._typing import Bools, Floats, Ints

_SPANNED, _CLEARLY_LEFT = 1e-11, 1e-6
"""Shares of a squared length. Between them, cross products cannot tell whether the controls span a column."""
_NO_LOADING = 1e-7
_WELL_LEFT = 1e-4
"""The least share of its squared length that a column other than a dummy must keep."""


@dataclass(frozen=True, eq=False)
class JointColumns:
    """X = [F, Z, Q], with the raw instruments. See "Sparse factorisation" in docs/algebra.md."""

    instruments: Instruments
    """The instruments that the controls do not span."""
    kept: Bools
    """Which of the given instruments those are."""
    joint: SparseColumns
    n_absorbed: int
    """The instruments start at this column of `joint`."""

    @classmethod
    def of(
        cls, columns: csr_array, absorbed: Absorbed, controls: Floats, n_obs: int, *, strict: bool
    ) -> JointColumns:
        """`columns` are weighted. If `strict`, one that may or may not be spanned is an `UnsuitableError`."""
        effects, lengths = absorbed.columns, np.sqrt(rank.squared_lengths(columns))
        columns = csr_array(columns @ sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)))
        left = (lengths > 0) - effects.explained_squares(csr_array(columns.T @ effects.matrix))
        left -= np.square(columns.T @ controls).sum(axis=1)
        if strict and ((np.abs(left) > _SPANNED) & (left < _CLEARLY_LEFT)).any():
            raise UnsuitableError
        kept = left > np.sqrt(_SPANNED * _CLEARLY_LEFT)
        instruments = Instruments(columns if kept.all() else columns[:, kept], left[kept] / n_obs)
        independent = effects.matrix if effects.is_orthonormal else effects.matrix[:, effects.independent]
        joint = instruments.with_controls(independent, controls, effects.threads)
        return cls(instruments, kept, joint, independent.shape[1])

    @property
    def places(self) -> slice:
        """Where the instruments lie among the columns of `joint`."""
        return slice(self.n_absorbed, self.n_absorbed + len(self.instruments.mean_squares))

    @property
    def rank(self) -> int:
        return len(self.instruments.mean_squares) - (self.joint.n_columns - self.joint.rank)

    def collinear(self) -> Ints:
        """Columns, counted among all that were given, without which the span would be the same."""
        if not (null := self.null_vectors).shape[1]:
            return np.empty(0, dtype=np.int64)
        labels = scipy.sparse.csgraph.connected_components(abs(null).T @ abs(null), directed=False)[1]
        is_alone = (np.bincount(labels) == 1)[labels]
        tilted = sparse.diags_array(np.linspace(1.0, 1.001, null.shape[0])) @ abs(null[:, is_alone])
        found = [np.ravel(csc_array(tilted).argmax(axis=0))] if is_alone.any() else []
        for label in np.unique(labels[~is_alone]):
            group = null[:, labels == label]
            rows = np.unique(group.indices)
            found.append(rows[rank.dependent_columns(np.linalg.qr(group[rows].toarray())[0])])
        return np.flatnonzero(self.kept)[np.sort(np.concatenate(found))]

    @cached_property
    def null_vectors(self) -> csc_array:
        """Each skipped column less its fit on the others, as loadings on the scaled instruments."""
        matrix, skipped = self.joint.matrix, np.flatnonzero(~self.joint.independent)
        parts = [csc_array((len(self.instruments.mean_squares), 0))]
        products = csc_array(matrix.T @ matrix[:, skipped])
        for piece in chunks(len(skipped), matrix.shape[1]):
            vectors = -self.joint.solve(products[:, piece].toarray())
            vectors[skipped[piece], np.arange(vectors.shape[1])] += 1
            vectors = vectors[self.places] * np.sqrt(self.instruments.mean_squares)[:, None]
            vectors /= np.abs(vectors).max(axis=0)
            parts.append(csc_array(np.where(np.abs(vectors) > _NO_LOADING, vectors, 0)))
        return csc_array(sparse.hstack(parts, format="csc"))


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

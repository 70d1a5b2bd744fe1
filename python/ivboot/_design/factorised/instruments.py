"""Partialling sparse instruments without forming their residuals, and finding their rank."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csc_array, csr_array

from ivboot._design import rank
from ivboot._design.columns import SparseColumns, UnsuitableError
from ivboot._design.fixed_effects import Absorbed
from ivboot._design.units.layout import Instruments
from ivboot._runtime.matrices import chunks
from ivboot._typing import Bools, Floats, Ints

_SPANNED, _CLEARLY_LEFT = 1e-11, 1e-6
"""Shares of a squared length. Between them, cross products cannot tell whether the controls span a column."""
_NO_LOADING = 1e-7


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
        from scipy.sparse.csgraph import connected_components

        if not (null := self.null_vectors).shape[1]:
            return np.empty(0, dtype=np.int64)
        labels = connected_components(abs(null).T @ abs(null), directed=False)[1]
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

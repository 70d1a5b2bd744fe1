"""The symmetric matrix A in X A X', which has a row for each column of X."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivboot._typing import Floats


@dataclass(frozen=True)
class Middle:
    """`left.T @ right`, or else `left` itself, plus the identity if it `has_identity`."""

    left: Floats
    right: Floats | None = None
    has_identity: bool = False

    @classmethod
    def of(cls, left: Floats, right: Floats, kind: Any, has_identity: bool = False) -> Middle:
        """In numbers of this `kind`, and multiplied out if that makes it quicker to apply."""
        left, right = left.astype(kind, copy=False), right.astype(kind, copy=False)
        is_low = 2 * len(left) < left.shape[1]
        return cls(left, right, has_identity) if is_low else cls(left.T @ right, None, has_identity)

    def __call__(self, rows: Floats) -> Floats:
        """Each vector along the last axis, times the matrix."""
        if self.has_identity and not self.left.size:
            return rows
        found = rows.reshape(-1, rows.shape[-1]).astype(self.left.dtype, copy=False) @ self.left.T
        found = (found if self.right is None else np.dot(found, self.right)).reshape(rows.shape)
        return found + rows if self.has_identity else found.astype(np.float64, copy=False)

    def rows(self, band: slice = slice(None)) -> Floats:
        """Some of its rows, from their diagonal entries on."""
        rest = slice(band.start, None)
        found = self.left[band, rest] if self.right is None else self.left[:, band].T @ self.right[:, rest]
        found = found.astype(np.float64)
        found[np.diag_indices(len(found))] += self.has_identity
        return found

    def diagonal(self) -> Floats:
        found = self.left.diagonal() if self.right is None else np.einsum("ij,ij->j", self.left, self.right)
        return found.astype(np.float64) + self.has_identity

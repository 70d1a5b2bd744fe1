"""The symmetric matrix A in X A X', which has a row for each column of X."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ivboot._typing import Floats


@dataclass(frozen=True)
class Middle:
    """The symmetric matrix `left.T @ right` plus `shift` times the identity, or else `left` itself."""

    left: Floats
    right: Floats | None = None
    shift: float = 0.0

    @classmethod
    def of(cls, left: Floats, right: Floats, shift: float = 0.0) -> Middle:
        """Multiplied out, if that makes it quicker to apply."""
        width = left.shape[1]
        return (
            cls(left, right, shift) if 2 * len(left) < width else cls(left.T @ right + shift * np.eye(width))
        )

    def __call__(self, rows: Floats) -> Floats:
        """Each vector along the last axis, times the matrix."""
        found = rows.reshape(-1, rows.shape[-1]) @ self.left.T
        found = (found if self.right is None else np.dot(found, self.right)).reshape(rows.shape)
        if self.shift:
            found += rows if self.shift == 1 else self.shift * rows
        return found

    def rows(self, band: slice = slice(None)) -> Floats:
        """Some of its rows, from their diagonal entries on."""
        if self.right is None:
            return self.left[band, band.start :]
        found = self.left[:, band].T @ self.right[:, band.start :]
        found[np.diag_indices(len(found))] += self.shift
        return found

    def diagonal(self) -> Floats:
        if self.right is None:
            return self.left.diagonal()
        return np.einsum("ij,ij->j", self.left, self.right) + self.shift

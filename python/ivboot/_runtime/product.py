"""A matrix with many rows, held as a product so that dummies stay sparse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ivboot._runtime.matrices import chunks, densify
from ivboot._runtime.memory import require_memory
from ivboot._typing import Floats, Ints, Matrix


@dataclass(frozen=True)
class ProductMatrix:
    """The matrix `features @ coefficients`, or `features` itself when there are no coefficients."""

    features: Matrix
    coefficients: Floats | None = None

    @property
    def n_rows(self) -> int:
        return self.features.shape[0]

    @property
    def n_columns(self) -> int:
        return (self.features if self.coefficients is None else self.coefficients).shape[1]

    def rows(self, which: slice | Ints = slice(None)) -> Floats:
        """Some rows, dense. The result may be a view: do not write to it."""
        part = self.features[which]
        return densify(part) if self.coefficients is None else part @ self.coefficients

    def dot(self, small: Floats) -> Floats:
        """`self @ small`."""
        small = small if self.coefficients is None else self.coefficients @ small
        # The operator is several times slower than `dot` where the features are one dense column.
        if isinstance(self.features, np.ndarray) and len(small) == 1:
            return np.dot(self.features, small)
        return self.features @ small

    @cached_property
    def _transposed(self) -> Any:
        return self.features.T

    def __getstate__(self) -> dict[str, Any]:
        return {"features": self.features, "coefficients": self.coefficients}

    def t_dot(self, values: Floats) -> Floats:
        """`self.T @ values`."""
        sums = self._transposed @ values
        return sums if self.coefficients is None else self.coefficients.T @ sums

    def times(self, small: Floats) -> ProductMatrix:
        """`self @ small`, with the same features if they are sparse."""
        if isinstance(self.features, np.ndarray):
            return ProductMatrix(self.dot(small))
        return ProductMatrix(self.features, small if self.coefficients is None else self.coefficients @ small)

    def beside(self, other: ProductMatrix) -> ProductMatrix:
        """The columns of both. Sparse features must be shared."""
        if other.coefficients is None:
            return ProductMatrix(np.hstack([self.rows(), other.rows()]))
        assert self.coefficients is not None
        return ProductMatrix(other.features, np.hstack([self.coefficients, other.coefficients]))

    def squared_row_lengths(self, weights: Floats | None = None) -> Floats:
        """The sum of squares of each row, the columns weighted."""
        weights = np.ones(self.n_columns) if weights is None else weights
        if self.coefficients is None and not isinstance(self.features, np.ndarray):
            return self.features.power(2) @ weights
        blocks = chunks(self.n_rows, self.n_columns)
        return np.concatenate([np.square(self.rows(block)) @ weights for block in blocks])

    def weighted_products(self, other: ProductMatrix, weights: Floats) -> Floats:
        """`self.T @ diag(weights) @ other`."""
        shape = self.n_columns, other.n_columns
        require_memory(24.0 * shape[0] * shape[1], "The covariance of the scores", "Use fewer instruments.")
        total = np.zeros(shape)
        for block in chunks(self.n_rows, max(shape)):
            rows = self.rows(block)
            total += rows.T @ ((rows if other is self else other.rows(block)) * weights[block, None])
        return total

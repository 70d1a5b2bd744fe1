"""The rows' scores, and the layers of weights by which a covariance sums their products.

Both are held so that dummies stay sparse and repeated rows are stored once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csc_array, csr_array, dia_array

from ivboot._runtime.matrices import chunks
from ivboot._runtime.memory import require_memory
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Floats, Ints


@dataclass(frozen=True)
class Scores:
    """The score of row i is `residuals[i]` times row i of a matrix of instruments or regressors."""

    columns: ProductMatrix
    residuals: Floats
    merged: tuple[Ints, Floats] | None = None
    """If rows repeat: the row of `columns` that each row of the data is a multiple of, and that multiple."""

    @classmethod
    def of(cls, columns: Floats, residuals: Floats | None = None) -> Scores:
        """From an n-row matrix. Without `residuals`, its rows are the scores themselves."""
        return cls(ProductMatrix(columns), np.ones(len(columns)) if residuals is None else residuals)

    def summed(self, groups: Ints) -> Scores:
        """The sums over groups of rows, with one row for each group."""
        count, n_groups = len(groups), int(groups.max()) + 1
        if self.merged is None and isinstance(self.columns.features, np.ndarray):
            # With one entry in each column, this matrix needs no sorting.
            sums: Any = csc_array((self.residuals, groups, np.arange(count + 1)), shape=(n_groups, count))
        else:
            cells, scale = self.merged or (np.arange(count), 1.0)
            sums = csr_array((self.residuals * scale, (groups, cells)), shape=(n_groups, self.columns.n_rows))
        features: Any = sums @ self.columns.features
        return Scores(ProductMatrix(features, self.columns.coefficients), np.ones(n_groups))

    def products(self, other: Scores) -> Floats:
        """The sum over the rows of a_i b_i', where a_i is this score and b_i the other."""
        return self.columns.weighted_products(other.columns, self._weights(other))

    def inner(self, other: Scores) -> float:
        """The trace of `products`, without that matrix."""
        weights, left, right = self._weights(other), self.columns, other.columns
        if left is right:
            return float(left.squared_row_lengths() @ weights)
        pieces = (
            (weights[rows], left.rows(rows), right.rows(rows)) for rows in chunks(left.n_rows, left.n_columns)
        )
        return sum(float(np.einsum("i,ij,ij->", *piece)) for piece in pieces)

    def _weights(self, other: Scores) -> Floats:
        """What multiplies the product of each row of `columns`. Both sides must merge the same rows."""
        products = self.residuals * other.residuals
        if self.merged is None:
            return products
        cells, scale = self.merged
        return np.bincount(cells, products * scale**2, self.columns.n_rows).astype(np.float64, copy=False)


ScorePair: TypeAlias = tuple[float, Scores, Scores]
"""A sign, and two sets of scores whose products are summed row by row."""


class Layer(NamedTuple):
    """Each row of the data sits at a *site*, and has `factor` times that site's row of `matrix`."""

    factor: float
    sites: Ints | None
    """None if each row is a site of its own."""
    n_sites: int
    matrix: csr_array | dia_array | None = None
    """None stands for the identity."""

    @property
    def n_columns(self) -> int:
        return self.n_sites if self.matrix is None else self.matrix.shape[1]

    def times(self, values: Floats) -> Floats:
        """The product with a matrix of `n_columns` rows."""
        by_site = self.factor * (values if self.matrix is None else self.matrix @ values)
        return by_site if self.sites is None else by_site[self.sites]

    def term(
        self, left: Scores, right: Scores, smooth: Callable[[Floats], Floats] | None = None
    ) -> ScorePair:
        """The sum over all pairs of rows of their scores' product, times the layer's entry for their sites.

        `smooth` is the product with a matrix between the sites, where that is not stored as `matrix`.
        """
        smooth = smooth or (None if self.matrix is None else self.matrix.dot)
        if smooth:
            size = 32.0 * self.n_sites * right.columns.n_columns
            require_memory(size, "The covariance of the scores", "Use fewer instruments or controls.")
        elif self.sites is None or self.n_sites == len(self.sites):
            return self.factor, left, right
        sites = np.arange(self.n_sites) if self.sites is None else self.sites
        sums = left.summed(sites)
        others = sums if right is left else right.summed(sites)
        return self.factor, sums, Scores.of(smooth(others.columns.rows())) if smooth else others

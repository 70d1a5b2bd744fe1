"""A matrix with a row for each row of the data, held with one row for each group that has equal ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array, dia_array

from ivboot._dependence.scores import Scores
from ivboot._runtime.memory import require_memory
from ivboot._typing import Floats, Ints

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

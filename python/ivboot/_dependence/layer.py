"""A matrix with a row for each row of the data, held with one row for each group that has equal ones."""

from __future__ import annotations

from typing import NamedTuple

from scipy.sparse import csr_array, dia_array

from ivboot._typing import Floats, Ints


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

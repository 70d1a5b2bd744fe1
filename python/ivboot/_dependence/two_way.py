"""Errors that may be correlated within clusters of either of two kinds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivboot._dependence.base import Dependence, Shocks, Term
from ivboot._dependence.clusters import cluster_cautions, summed_term
from ivboot._dependence.factor import Factor
from ivboot._dependence.scores import Scores
from ivboot._runtime.wording import Note
from ivboot._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class TwoWayClusters(Dependence):
    """The covariance of Cameron, Gelbach and Miller (2011).

    It adds the two clustered covariances, and subtracts that of the pairs of rows that both have counted.
    """

    first: Factor
    second: Factor

    name = "two-way clusters"
    is_definite = False

    @property
    def label(self) -> str:
        return self.labelled(str)

    @property
    def clusterings(self) -> tuple[Factor, ...]:
        return self.first, self.second

    @cached_property
    def _intersections(self) -> Ints:
        return np.unique(self.first.codes * self.second.n_levels + self.second.codes, return_inverse=True)[1]

    def _terms(self, left: Scores, right: Scores) -> Iterator[Term]:
        yield summed_term(1.0, self.first.codes, left, right)
        yield summed_term(1.0, self.second.codes, left, right)
        yield summed_term(-1.0, self._intersections, left, right)

    def cautions(self, weights: Floats | None) -> tuple[Note, ...]:
        return tuple(note for cluster in self.clusterings for note in cluster_cautions(cluster, weights))

    def simulate(self, shocks: Shocks) -> Floats:
        """A quarter of the variance is common to a cluster of each kind."""
        first = shocks(1, self.first.n_levels)[self.first.codes]
        second = shocks(3, self.second.n_levels)[self.second.codes]
        return math.sqrt(0.5) * shocks(0, self.n_obs) + 0.5 * (first + second)

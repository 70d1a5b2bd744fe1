"""Errors that may be correlated within clusters of either of two kinds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivboot._dependence.base import Dependence, clustered_by
from ivboot._dependence.clusters import cluster_cautions
from ivboot._dependence.factor import Factor
from ivboot._dependence.layer import Layer
from ivboot._runtime.wording import Note
from ivboot._typing import Floats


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
        return clustered_by([self.first.name, self.second.name])

    @property
    def clusterings(self) -> tuple[Factor, ...]:
        return self.first, self.second

    def cautions(self, weights: Floats | None) -> tuple[Note, ...]:
        return tuple(
            note for cluster in self.clusterings for note in cluster_cautions(self, cluster, weights)
        )

    @cached_property
    def pair_layers(self) -> tuple[Layer, ...]:
        pairs, codes = np.unique(
            self.first.codes * self.second.n_levels + self.second.codes, return_inverse=True
        )
        both = Layer(-1.0, codes if len(pairs) < self.n_rows else None, len(pairs))
        return *(Layer(1.0, one.codes, one.n_levels) for one in self.clusterings), both

    @property
    def shared_layers(self) -> tuple[Layer, ...]:
        return tuple(Layer(math.sqrt(0.5), one.codes, one.n_levels) for one in self.clusterings)

"""Errors that may be correlated within clusters, of one kind or of either of two kinds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivboot._dependence.base import Dependence, clustered_by
from ivboot._dependence.factor import Factor
from ivboot._dependence.scores import Layer
from ivboot._errors import InputError
from ivboot._runtime.wording import Note, see_size_check
from ivboot._typing import Floats

_FEW_CLUSTERS = 30
_DOMINANT_SHARE = 0.25


class _Clustered(Dependence):
    @property
    def label(self) -> str:
        return clustered_by(cluster.name for cluster in self.clusterings)

    @property
    def pair_layers(self) -> tuple[Layer, ...]:
        return tuple(Layer(1.0, one.codes, one.n_levels) for one in self.clusterings)

    @property
    def shared_layers(self) -> tuple[Layer, ...]:
        factor = math.sqrt(1 / len(self.clusterings))
        return tuple(Layer(factor, one.codes, one.n_levels) for one in self.clusterings)

    def cautions(self, weights: Floats | None) -> Iterator[Note]:
        """Sentences on few clusters, or on one that dominates."""
        has_weights = self.summed.has_weights if self.summed else weights is not None
        for cluster in self.clusterings:
            name, count, totals = cluster.name, cluster.n_levels, np.bincount(cluster.codes, weights)
            if count < 2:
                raise InputError(f"{name} has a single cluster.", "Cluster on a variable with many groups.")
            if count < _FEW_CLUSTERS:
                yield Note(
                    "few_clusters",
                    "{column} has only {count} clusters. With fewer than {limit}, standard errors can be too "
                    "small.",
                    see_size_check(),
                    column=name,
                    count=count,
                    limit=_FEW_CLUSTERS,
                )
            if (share := totals.max() / totals.sum()) > max(_DOMINANT_SHARE, 2 / count):
                yield Note(
                    "dominant_cluster",
                    "One cluster of {column} holds {share:.0%} of the {measure}. Standard errors can be too "
                    "small.",
                    see_size_check(),
                    column=name,
                    share=share,
                    measure="weight" if has_weights else "rows",
                )


@dataclass(frozen=True, eq=False)
class Clusters(_Clustered):
    """The covariance of Liang and Zeger (1986), which sums the scores of each cluster."""

    cluster: Factor

    name = "clusters"
    has_partition = True

    @property
    def clusterings(self) -> tuple[Factor, ...]:
        return (self.cluster,)


@dataclass(frozen=True, eq=False)
class TwoWayClusters(_Clustered):
    """The covariance of Cameron, Gelbach and Miller (2011).

    It adds the two clustered covariances, and subtracts that of the pairs of rows that both have counted.
    """

    first: Factor
    second: Factor

    name = "two-way clusters"
    is_definite = False

    @property
    def clusterings(self) -> tuple[Factor, ...]:
        return self.first, self.second

    @cached_property
    def pair_layers(self) -> tuple[Layer, ...]:
        keys = self.first.codes * self.second.n_levels + self.second.codes
        pairs, codes = np.unique(keys, return_inverse=True)
        return *super().pair_layers, Layer(-1.0, codes if len(pairs) < self.n_rows else None, len(pairs))

"""Errors that may be correlated within clusters of one kind."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ivboot._dependence.base import Dependence, clustered_by
from ivboot._dependence.factor import Factor
from ivboot._dependence.layer import Layer
from ivboot._errors import InputError
from ivboot._runtime.wording import Note, see_size_check
from ivboot._typing import Floats

_FEW_CLUSTERS = 30
_DOMINANT_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Clusters(Dependence):
    """The covariance of Liang and Zeger (1986), which sums the scores of each cluster."""

    cluster: Factor

    name = "clusters"
    has_partition = True

    @property
    def label(self) -> str:
        return clustered_by([self.cluster.name])

    @property
    def clusterings(self) -> tuple[Factor, ...]:
        return (self.cluster,)

    def cautions(self, weights: Floats | None) -> tuple[Note, ...]:
        return tuple(cluster_cautions(self, self.cluster, weights))

    @property
    def pair_layers(self) -> tuple[Layer, ...]:
        return (Layer(1.0, self.cluster.codes, self.cluster.n_levels),)

    @property
    def shared_layers(self) -> tuple[Layer, ...]:
        return self.pair_layers


def cluster_cautions(dependence: Dependence, cluster: Factor, weights: Floats | None) -> Iterator[Note]:
    """Sentences on few clusters, or on one that dominates."""
    if cluster.n_levels < 2:
        raise InputError(f"{cluster.name} has a single cluster.", "Cluster on a variable with many groups.")
    if cluster.n_levels < _FEW_CLUSTERS:
        yield Note(
            "few_clusters",
            "{column} has only {count} clusters. With fewer than {limit}, standard errors can be too small.",
            see_size_check(),
            column=cluster.name,
            count=cluster.n_levels,
            limit=_FEW_CLUSTERS,
        )
    has_weights = dependence.summed.has_weights if dependence.summed else weights is not None
    totals = np.bincount(cluster.codes, weights)
    if (share := totals.max() / totals.sum()) > max(_DOMINANT_SHARE, 2 / cluster.n_levels):
        yield Note(
            "dominant_cluster",
            "One cluster of {column} holds {share:.0%} of the {measure}. Standard errors can be too small.",
            see_size_check(),
            column=cluster.name,
            share=share,
            measure="weight" if has_weights else "rows",
        )

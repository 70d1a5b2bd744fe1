"""Saying at once that a fit will be slow, from a rough count of its operations."""

from __future__ import annotations

import numpy as np

from ivboot._dependence.factor import Factor
from ivboot._design import tuning
from ivboot._runtime.progress import duration, expect
from ivboot._runtime.wording import Note, option, warn

_OPERATIONS_PER_SECOND = 1e9


def announce_clusters(operations: float, cluster: Factor) -> None:
    if operations > tuning.SLOW_OPERATIONS:
        cause = "Clustering by {column} will make this fit take roughly {time} on two cores."
        advice = crossing_advice(cluster)
        warn(Note("slow_clusters", cause, advice, column=cluster.name, time=_time(operations)))


def announce_links(operations: float) -> None:
    if operations > tuning.SLOW_OPERATIONS:
        cause = "The dummies link so many levels that this fit will take roughly {time} on two cores."
        advice = "It is quicker with coarser fixed effects, or with effects that are nested in each other."
        warn(Note("slow_effects", cause, advice, time=_time(operations)))


def _time(operations: float) -> str:
    """The time in words. The fit's bar then shows its progress."""
    expect(seconds := operations / _OPERATIONS_PER_SECOND)
    return duration(seconds)


def crossing_advice(cluster: Factor) -> str:
    return (
        f"Its largest cluster has {np.bincount(cluster.codes).max():,} rows, and crosses many levels of the "
        f"fixed effects or instruments. {option('method', 'robust_ar')} is quick with any clusters, but "
        "needs far fewer instruments than clusters. Otherwise use smaller clusters, or fixed effects that "
        "are nested in them."
    )

"""What one or two groupings of the kept rows amount to as clusters."""

from __future__ import annotations

from collections.abc import Sequence

from ivboot._dependence.base import Dependence
from ivboot._dependence.clusters import Clusters
from ivboot._dependence.independent import Independent
from ivboot._dependence.two_way import TwoWayClusters
from ivboot._input.data.column import Groups, cross
from ivboot._runtime.wording import Note, either, warn


def settle_clusters(
    clusterings: Sequence[Sequence[tuple[str, Groups]]], n_rows: int
) -> tuple[Dependence, list[Note]]:
    """The dependence that up to two clusterings give, and notes on it. Each is given as its named columns."""
    names = [[name for name, _ in columns] for columns in clusterings]
    factors = [
        cross(":".join(own), [groups for _, groups in columns])
        for own, columns in zip(names, clusterings, strict=True)
    ]
    notes = []
    if len(factors) == 2:
        coarse, fine = sorted(factors, key=lambda factor: factor.n_levels)
        if not fine.refines(coarse):
            return TwoWayClusters(n_rows, *factors), []
        notes.append(
            Note(
                "nested_clusters",
                "Each cluster of {fine} lies within one of {column}, so clustering on both is clustering on "
                "{column} alone.",
                fine=fine.name,
                column=coarse.name,
            )
        )
        names, factors = [names[factors[1] is coarse]], [coarse]
    if not factors:
        return Independent(n_rows), []
    if factors[0].n_levels == len(factors[0].codes):
        cause = "Every cluster of {column} is one row, which is the same as no clustering."
        advice = _two_way_advice(*names[0][:2]) if len(names[0]) > 1 else ""
        notes.append(Note("one_row_clusters", cause, advice, column=factors[0].name))
        if advice:  # In a panel, two-way clusters were almost surely meant.
            warn(notes[-1])
    return Clusters(n_rows, factors[0]), notes


def _two_way_advice(first: str, second: str) -> str:
    both = either(f'cluster=["{first}", "{second}"]', f'--cluster "{first},{second}"')
    return f"Cluster on one of the columns, or two-way with {both}."

"""The confidence set at each direct effect of the instrument."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ivboot._diagnostics.direct_effect import DirectEffects
from ivboot._result.plots.canvas import BLUE, GREY, ORANGE, around, clipped
from ivboot._result.plots.names import label_axis
from ivboot._result.sets import ConfidenceSet
from ivboot._result.text.gaps import finite_ends
from ivboot._result.text.numbers import format_number, percent
from ivboot._typing import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STRIPS = 400
_PALE_BLUE = "#b3d5e8"


def plot_direct_effects(
    effects: DirectEffects, bounds: Interval, union: ConfidenceSet, value: float, ax: Axes
) -> Axes:
    """The picture reaches from the bounds to zero and to the breakdown point, wherever those lie."""
    from matplotlib.collections import PolyCollection

    breakdown, reach = effects.breakdown(value), abs(effects.reduced_form) or 1.0
    across = around([*bounds, 0.0, breakdown or 0.0], (-reach, reach), 0.15)
    edges = np.linspace(*across, _STRIPS + 1)
    sets = [effects.set_at(effect) for effect in ((edges[:-1] + edges[1:]) / 2).tolist()]
    # Where a set is about to become unbounded, its ends would dwarf the rest of the picture.
    shown = finite_ends([*union.intervals, *effects.own_set])
    up = around([value, *shown], (value - 1, value + 1), 0.2 if union.is_bounded else 1.0)
    strips = [
        [(left, low), (right, low), (right, high), (left, high)]
        for left, right, pieces in zip(edges[:-1], edges[1:], sets, strict=True)
        for low, high in clipped(pieces, *up)
    ]
    coverage = percent(union.alpha, complement=True)
    style: dict[str, Any] = {"facecolor": _PALE_BLUE, "linewidth": 0, "antialiased": False}
    ax.add_collection(PolyCollection(strips, label=f"{coverage} set at each direct effect", **style))
    for number, bound in enumerate(bounds):
        ax.axvline(bound, color=GREY, linestyle=":", linewidth=1, label=None if number else "bounds")
    for number, end in enumerate(finite_ends(union.intervals)):
        label = None if number else "ends of the union within the bounds"
        ax.axhline(end, color=BLUE, linestyle="--", linewidth=1, label=label)
    ax.axhline(value, color=GREY, linewidth=0.8)
    if breakdown:
        ax.plot(breakdown, value, "o", color=ORANGE, label=f"breakdown at {format_number(breakdown, 3)}")
    ax.set(xlim=across, ylim=up)
    label_axis(ax.xaxis, f"Direct effect of {effects.instrument}")
    label_axis(ax.yaxis, f"Coefficient of {union.coef}")
    ax.legend(loc="best", fontsize="small")
    return ax

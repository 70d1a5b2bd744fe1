"""What the plots share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ivboot._errors import InputError
from ivboot._result.text.tables import printable
from ivboot._runtime.extras import require
from ivboot._typing import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#555555"
FIGURE = {"figsize": (7.0, 4.2), "layout": "constrained"}


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        return require("matplotlib.pyplot", extra="plot", purpose="Plotting").subplots(**FIGURE)[1]
    if not isinstance(ax, require("matplotlib.axes", extra="plot", purpose="Plotting").Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def around(ends: Sequence[float], fallback: Interval, margin: float) -> Interval:
    """A window that shows all the ends, or `fallback` if there are none."""
    if not ends:
        return fallback
    spread = max(ends) - min(ends) or (fallback[1] - fallback[0]) / 2
    return min(ends) - margin * spread, max(ends) + margin * spread


def clipped(intervals: Sequence[Interval], low: float, high: float) -> list[Interval]:
    return [(max(start, low), min(end, high)) for start, end in intervals if start <= high and end >= low]


def mark_open_ends(
    ax: Axes,
    intervals: Sequence[Interval],
    low: float,
    high: float,
    place: float,
    colour: str = BLUE,
    *,
    is_upright: bool = False,
) -> None:
    """An arrow at each edge beyond which some of the set lies."""
    for edge, sign, marker in zip((low, high), (-1, 1), "v^" if is_upright else "<>", strict=True):
        if any(sign * end > sign * edge for piece in intervals for end in piece):
            point = (place, edge) if is_upright else (edge, place)
            ax.plot(*point, marker=marker, color=colour, clip_on=False, zorder=5)


def literal(text: str) -> str:
    """Text that matplotlib does not take for mathematics."""
    return printable(text).replace("$", r"\$")

"""What the plots share: their axes and windows, and sets and Wald intervals drawn as bars."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ivboot._errors import InputError
from ivboot._result.estimates import Reported
from ivboot._result.sets import ConfidenceSet
from ivboot._result.text.numbers import finite_ends, percent
from ivboot._result.text.tables import printable
from ivboot._runtime.extras import require
from ivboot._typing import Axes, Interval

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#555555"
FIGURE = {"figsize": (7.0, 4.2), "layout": "constrained"}
_FAR = 5
"""An end that lies so many times further from the middle than most ends do runs off the plot."""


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


def draw_sets(
    sets: Mapping[str, ConfidenceSet | None],
    coef: str,
    alpha: float,
    ax: Axes | None,
    estimates: Sequence[Reported] = (),
) -> Axes:
    ax = axes_or_new(ax)
    rows = [next((row for row in found.rows if row.term == coef), None) for found in estimates]
    points = [point for row in rows if row for point in (row.estimate, row.conf_low, row.conf_high)]
    low, high = window_of([found for found in sets.values() if found], points)
    for line, found in enumerate(sets.values()):
        if found is None:
            _write(ax, line, "not applicable")
        else:
            draw_set(ax, found, (low, high), line)
    for line, row in enumerate(rows, len(sets)):
        if row is None:
            _write(ax, line, "not available")
            continue
        ax.plot((row.conf_low, row.conf_high), (line, line), color=ORANGE, linewidth=1.2)
        ax.plot(row.estimate, line, "o", color=ORANGE, markersize=5)
        mark_open_ends(ax, [(row.conf_low, row.conf_high)], low, high, line, ORANGE)
    if low < 0 < high:
        ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    names = [*sets, *(one.title for one in estimates)]
    ax.set_yticks(range(len(names)), names)
    ax.set(xlim=(low, high), ylim=(len(names) - 0.4, -0.6))
    ax.set_xlabel(literal(f"Coefficient of {coef}"))
    title = f"{percent(alpha, complement=True)} confidence sets"
    if estimates:
        ax.axhline(len(sets) - 0.5, color=GREY, linewidth=0.5)
        title += " (blue)\nEstimates with Wald intervals (orange), not robust to weak instruments"
    ax.set_title(title, fontsize="medium")
    return ax


def draw_set(
    ax: Axes,
    found: ConfidenceSet,
    window: Interval,
    place: float,
    colour: str = BLUE,
    is_upright: bool = False,
) -> None:
    """A bar for each piece, with a tick at each end and an arrow where it runs out of the window."""
    order = slice(None, None, -1 if is_upright else 1)
    if found.is_empty:
        _write(ax, place, "empty", is_upright)
    for piece in clipped(found.intervals, *window):
        ax.plot(*(piece, (place, place))[order], color=colour, linewidth=2.5, solid_capstyle="butt")
    if marks := finite_ends(found.intervals):
        ax.plot(*(marks, [place] * len(marks))[order], "_" if is_upright else "|", color=colour, markersize=9)
    mark_open_ends(ax, found.intervals, *window, place, colour, is_upright=is_upright)


def window_of(sets: Sequence[ConfidenceSet], others: Sequence[float]) -> Interval:
    """It holds the sets' ends and the other points, but one very long interval must not flatten the rest."""
    ends = [end for found in sets for end in finite_ends(found.intervals)]
    points = np.array([*ends, *filter(math.isfinite, others)])
    if len(points) > 6:
        distances = np.abs(points - np.median(points))
        points = points[distances <= _FAR * np.quantile(distances, 0.8)]
    return around(points.tolist(), (-1.0, 1.0), 0.1 if ends or len(points) > len(sets) else 1.0)


def _write(ax: Axes, place: float, word: str, is_upright: bool = False) -> None:
    x, y, transform = (
        (place, 0.5, ax.get_xaxis_transform()) if is_upright else (0.5, place, ax.get_yaxis_transform())
    )
    ax.text(x, y, word, color=GREY, ha="center", va="center", transform=transform, rotation=90 * is_upright)

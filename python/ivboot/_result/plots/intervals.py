"""Sets and Wald intervals, each on its own line."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ivboot._result.estimates import Reported
from ivboot._result.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    around,
    axes_or_new,
    clipped,
    literal,
    mark_open_ends,
)
from ivboot._result.sets import ConfidenceSet
from ivboot._result.text.numbers import finite_ends, percent
from ivboot._typing import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAR = 5
"""An end that lies so many times further from the middle than most ends do runs off the plot."""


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

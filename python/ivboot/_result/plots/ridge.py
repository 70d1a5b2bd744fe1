"""The picture of how the ridge penalty is chosen."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ivboot._errors import NotApplicableError
from ivboot._methods.base import Method
from ivboot._result.plots.canvas import BLUE, GREY, ORANGE
from ivboot._result.text.numbers import format_number
from ivboot._ridge.choice import ridge_grid
from ivboot._ridge.criteria import Criteria

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_criteria(method: Method, ax: Axes) -> Axes:
    """The criteria belong to the design, so they are drawn for any test; only its own choice is marked."""
    design, options = method.design, method.options
    if not design.dependence.has_partition:
        raise NotApplicableError(f"The ridge criteria are not defined with {design.dependence.name}.")
    chooser = method.matrix
    grid = ridge_grid(design)
    chosen = [chooser.choice.point.ridge] if chooser else []
    points = Criteria(design, options.ridge == "published").over(sorted({*grid, *chosen}))
    table = np.array(points)
    ridges, effective_rank, leverage, row_share = np.where(np.isfinite(table), table, np.nan).T

    for values, bound, colour, name in [
        (leverage, options.c1, BLUE, "leverage $C_1$"),
        (row_share, options.c2 / math.sqrt(design.n_units), ORANGE, "row share $C_2$"),
    ]:
        ax.plot(ridges, values, color=colour, label=name)
        ax.axhline(bound, color=colour, linestyle="--", linewidth=1, label="its bound")
    lower = _panel_below(ax)
    lower.plot(ridges, np.where(effective_rank > 0, effective_rank, np.nan), color=GREY)
    lower.set(ylim=(0, None), xlabel=r"Penalty $\theta$", ylabel="Effective\n" r"rank $K_\theta$")
    lines = list(ax.get_lines())
    title = f"The paper's ridge criteria on this design\n{method.name} does not use them"
    if chooser:
        ax.axvline(chosen[0], color="black", linestyle=":")
        lines.append(lower.axvline(chosen[0], color="black", linestyle=":", label=r"$\lambda$"))
        verdict = "both criteria are met" if chooser.choice.feasible else "the criteria are not both met"
        title = (
            f"Ridge criteria\nAt $\\lambda$ = {format_number(chosen[0])} ({chooser.choice.rule}) {verdict}"
        )
    # Linear up to the power of ten above the grid's last point, so that zero has a place.
    threshold = 10 ** math.ceil(math.log10(grid[-2]))
    ax.set_xscale("symlog", linthresh=threshold, linscale=0.5)
    ax.set(xlim=(-0.3 * threshold, 1.5 * ridges[-1]), yscale="log", ylabel="Criterion")
    ax.set_title(title, fontsize="medium")
    ax.legend(handles=lines, loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False)
    return ax


def _panel_below(ax: Axes) -> Axes:
    """Give the lowest third of the room of `ax` to new axes, which share its horizontal scale."""
    if place := ax.get_subplotspec():
        rows = place.subgridspec(2, 1, height_ratios=(2, 1))
        ax.set_subplotspec(rows[0])
        lower = ax.figure.add_subplot(rows[1], sharex=ax)
    else:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.38 * height, width, 0.62 * height))
        lower = ax.figure.add_axes((left, bottom, width, 0.31 * height), sharex=ax)
    ax.tick_params(labelbottom=False)
    return lower

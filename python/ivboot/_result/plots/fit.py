"""The pictures of one fit: its p-values, its joint region and how its ridge penalty is chosen."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ivboot._design.design import Sample
from ivboot._errors import InputError, NotApplicableError
from ivboot._inversion.base import Inference
from ivboot._inversion.joint import JointInference
from ivboot._methods.base import Method
from ivboot._result.plots.canvas import BLUE, GREY, ORANGE, around, clipped, literal, mark_open_ends
from ivboot._result.report import FitReport
from ivboot._result.text.numbers import finite_ends, format_number, one_line, percent
from ivboot._ridge.choice import Criteria, ridge_grid
from ivboot._typing import Axes, Interval

_POINTS, _COSTLY_POINTS, _REGION_POINTS = 801, 61, 401


def check_limits(limits: Any, n_regressors: int) -> list[Interval] | None:
    if limits is None:
        return None
    try:
        array = np.asarray(limits, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.zeros(0)
    shape = (2,) if n_regressors == 1 else (2, 2)
    if array.shape != shape or not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        expected = "(low, high)" if n_regressors == 1 else "a pair (low, high) for each regressor"
        raise InputError(f"limits must be {expected}, finite and with low below high, not {limits!r}.")
    return [(low, high) for low, high in array.reshape(-1, 2).tolist()]


def _natural_range(sample: Sample, index: int) -> Interval:
    """The least-squares coefficient, give or take the size of effect that the data's units suggest."""
    lengths = np.linalg.norm(sample.partialled, axis=0)
    y, x = np.hsplit(sample.partialled / lengths, [1])
    fitted = np.linalg.lstsq(x, y, rcond=None)[0]
    unit = lengths[0] / lengths[1 + index]
    centre, reach = float(fitted[index, 0]), 5 * float(np.linalg.norm(y - x @ fitted))
    return (centre - reach) * unit, (centre + reach) * unit


def _window(report: FitReport, index: int, margin: float) -> Interval:
    found = report.sets[index]
    margin = margin if found.exact.is_bounded else 1.0
    return around(finite_ends(found.pieces), _natural_range(report.model.sample, index), margin)


def _near_peak(inference: Inference, window: Interval, n_points: int) -> Interval:
    """For an empty set: where on the whole line the p-value comes closest to the level."""
    angles = np.linspace(-math.pi / 2, math.pi / 2, 5 * n_points)[1:-1]
    values = (window[0] + window[1]) / 2 + (window[1] - window[0]) / 10 * np.tan(angles)
    pvalues = np.nan_to_num(inference.pvalues(values[:, None]))
    raised = np.flatnonzero(pvalues > (pvalues.min() + pvalues.max()) / 2)
    if not len(raised) or raised[0] == 0 or raised[-1] == len(values) - 1:
        return window
    return around([values[raised[0] - 1], values[raised[-1] + 1]], window, 2.0)


def plot_pvalues(report: FitReport, limits: list[Interval] | None, ax: Axes) -> Axes:
    found, alpha = report.sets[0], report.alpha
    n_points = _COSTLY_POINTS if report.inference.is_costly else _POINTS
    low, high = limits[0] if limits else _window(report, 0, 0.4)
    if found.exact.is_empty and not limits:
        low, high = _near_peak(report.inference, (low, high), n_points)
    visible = clipped(found.exact.intervals, low, high)
    values = np.unique(
        np.r_[np.linspace(low, high, n_points), *(np.linspace(*piece, 15) for piece in visible)]
    )
    pvalues = report.inference.pvalues(values[:, None])
    ax.plot(values, pvalues, color=BLUE, label="p-value")
    ax.axhline(alpha, color=ORANGE, linestyle="--", linewidth=1, label=f"{percent(alpha)} level")
    for number, piece in enumerate(visible):
        ax.axvspan(*piece, color=BLUE, alpha=0.15, linewidth=0, label=None if number else "confidence set")
    if report.tsls and low <= report.tsls[0] <= high:
        ax.axvline(report.tsls[0], color=GREY, linestyle=":", linewidth=1, label="2SLS (not robust)")
    top = 1.08 * max(float(np.nan_to_num(pvalues).max()), min(2 * alpha, 1.0))
    mark_open_ends(ax, visible and found.exact.intervals, low, high, 0.5 * top)
    title = f"{report.method.title}\n{percent(alpha, complement=True)} set: {one_line(found.pieces)}"
    ax.set(xlim=(low, high), ylim=(-0.01 * top, top), ylabel="p-value")
    ax.set_xlabel(literal(f"Coefficient of {found.exact.coef}"))
    ax.set_title(title, fontsize="medium")
    ax.legend(loc="best", fontsize="small")
    return ax


def plot_region(report: FitReport, limits: list[Interval] | None, ax: Axes) -> Axes:
    inference, coverage = report.inference, percent(report.alpha, complement=True)
    windows = limits or [_window(report, index, 0.25) for index in range(2)]
    across, up = (np.linspace(*window, _REGION_POINTS) for window in windows)
    assert isinstance(inference, JointInference)
    accepted = inference.accepted_grid(across, up, report.alpha).astype(float)
    if accepted.any():
        ax.contourf(across, up, accepted, [0.5, 1.5], colors=[BLUE], alpha=0.25)
    if accepted.any() and not accepted.all():
        ax.contour(across, up, accepted, [0.5], colors=[BLUE], linewidths=1)
    for found, draw in zip(report.sets, (ax.axvline, ax.axhline), strict=True):
        for end in finite_ends(found.pieces):
            draw(end, color=ORANGE, linestyle="--", linewidth=0.8, label="ends of each coefficient's own set")
    if report.tsls:
        ax.plot(*report.tsls, "+", color=GREY, markersize=9, label="2SLS (not robust)")
    shape = "" if all(found.exact.is_bounded for found in report.sets) else " (unbounded)"
    shape = " (empty)" if all(found.exact.is_empty for found in report.sets) else shape
    ax.set(xlim=windows[0], ylim=windows[1])
    for axis, name in zip((ax.xaxis, ax.yaxis), report.description.endogenous, strict=True):
        axis.set_label_text(literal(f"Coefficient of {name}"))
    ax.set_title(f"{report.method.title}\nJoint {coverage} confidence region{shape}", fontsize="medium")
    handles, labels = ax.get_legend_handles_labels()
    if once := dict(zip(labels, handles, strict=True)):
        ax.legend(list(once.values()), list(once), loc="best", fontsize="small")
    return ax


def plot_criteria(method: Method, ax: Axes) -> Axes:
    """The criteria belong to the design, so they are drawn for any test; only its own choice is marked."""
    design, options = method.design, method.options
    if not design.dependence.has_partition:
        raise NotApplicableError(f"The ridge criteria are not defined with {design.dependence.name}.")
    chooser = method.matrix
    grid = ridge_grid(design)
    chosen = [chooser.choice.point.ridge] if chooser else []
    table = np.array(list(map(Criteria(design, options.ridge == "published").at, sorted({*grid, *chosen}))))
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

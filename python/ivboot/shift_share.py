"""Which shares a shift-share estimate rests on."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ivboot._api.pipeline import callers_names, prepare
from ivboot._design.design import Needs
from ivboot._diagnostics.rotemberg import Decomposition, decompose, spans_their_sum
from ivboot._errors import InputError
from ivboot._estimators.regression.regressions import Regressions
from ivboot._methods.cautions import dependence_cautions
from ivboot._options.checks import is_real
from ivboot._options.declared import check_options
from ivboot._result.layout.notes import dropped_row_notes
from ivboot._result.plots.canvas import BLUE, GREY, ORANGE, axes_or_new
from ivboot._result.text.numbers import format_number
from ivboot._runtime.wording import Note, warn
from ivboot._typing import Axes, ClusterIds, Data, pd
from ivboot.vcov import Conley, DriscollKraay, NeweyWest, ShiftShare

__all__ = ["plot_rotemberg", "rotemberg_weights"]
_LARGEST_AREA = 400.0


def rotemberg_weights(
    formula: str,
    data: Data,
    *,
    shares: Any,
    shifts: Any,
    weights: str | ArrayLike | None = None,
    frequency: str | ArrayLike | None = None,
    cluster: ClusterIds | None = None,
    vcov: NeweyWest | DriscollKraay | Conley | None = None,
    drop_singletons: bool = False,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Write 2SLS as a weighted sum of the estimates that each share gives as the only instrument.

    The weights are those of Goldsmith-Pinkham, Sorkin and Swift (2020). They sum to one, and can be negative.
    The shares with the largest weights are those whose exogeneity matters most. A share's weight is
    proportional to its shift times the weighted sum of the share times the partialled regressor. The
    arguments that are not described here are those of `fit`.

    Args:
        formula: A model with one regressor, whose only instrument is the sum of the shares times the shifts.
        shares: As in `ivboot.vcov.ShiftShare`.
        shifts: A number for each share, as in `ivboot.vcov.ShiftShare`.

    Returns:
        A row for each share, the largest weight first, with the columns `weight`, `shift`, `mean_share`,
        `estimate`, `std_error` and `first_stage_f`. The last three are missing for a share that the controls
        span. `export(frame.head())` prints the usual table, with notes on all the shares.

    Examples:
        >>> import ivboot, numpy as np
        >>> random = np.random.RandomState(1)
        >>> shares, shifts, error = random.rand(500, 3), [1, 2, 4], random.randn(500)
        >>> data = {"z": shares @ shifts, "x": shares @ shifts + error, "y": shares @ shifts + 2 * error}
        >>> weights = ivboot.shift_share.rotemberg_weights("y ~ [x ~ z]", data, shares=shares, shifts=shifts)
        >>> weights.weight.round(2).to_dict()
        {'share 3': 0.76, 'share 2': 0.2, 'share 1': 0.04}
    """
    from ivboot._api.reading import read_rows  # these need pandas
    from ivboot._input.data.source import Source
    from ivboot._input.vcov.shares import only_instrument, read_shares, read_shifts, share_names

    if isinstance(vcov, ShiftShare):
        raise InputError("A single share has no shifts, so vcov cannot be ShiftShare here.", "Omit it.")
    rows: dict[str, Any] = {"weights": weights, "frequency": frequency, "cluster": cluster, "vcov": vcov}
    rows |= {"drop_singletons": drop_singletons}
    frame, problem = read_rows(formula, data, rows, callers_names(context), partial(share_names, shares))
    only_instrument(problem, "rotemberg_weights")
    matrix = read_shares(shares, problem, Source(frame))
    values = read_shifts(shifts, matrix)
    regressions = Regressions(prepare(problem, Needs.INTERFACE, check_options(seed=0)))
    for caution in dependence_cautions(regressions.model.design):
        warn(caution)
    found = decompose(regressions, matrix.values, values)
    table = pd.DataFrame(found._asdict(), index=pd.Index(matrix.names, name="share"))
    table = table.sort_values("weight", ascending=False, kind="stable")
    estimate = float(regressions.k_class.tsls().coefficients[0])
    notes = list(_notes(found, estimate, regressions))
    if spans_their_sum(regressions.model.design, matrix.values):
        cause = "The controls span the sum of the shares, so the weights depend on the mean of the shifts, "
        cause += "which is {mean} here."
        notes.append(Note("shares_spanned", cause, mean=format_number(round(float(values.mean()), 10))))
    table.attrs.update(estimate=estimate, notes=tuple(notes), data_columns=problem.description.data_columns)
    return table


def plot_rotemberg(weights: pd.DataFrame, *, min_f: float = 5, ax: Axes | None = None) -> Axes:
    """Draw each share's estimate against its first-stage F, with its weight as the area of the marker.

    Args:
        weights: The frame from `rotemberg_weights`.
        min_f: Shares with a smaller F are counted and not drawn, since their estimates can be of any size.
        ax: The matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import ivboot, pandas as pd
        >>> weights = pd.DataFrame({"weight": [1.2, -0.2], "estimate": [1, 3], "first_stage_f": [40, 9]})
        >>> ivboot.shift_share.plot_rotemberg(weights).get_xlabel()
        'First-stage F'
    """
    if not {"weight", "estimate", "first_stage_f"} <= set(getattr(weights, "columns", ())):
        raise InputError("weights is not the frame that rotemberg_weights returns.", "Give that frame.")
    if not (is_real(min_f) and min_f >= 0):
        raise InputError(f"min_f is {min_f!r}.", "Give a number of at least 0.")
    ax, shown = axes_or_new(ax), weights[weights.first_stage_f >= min_f]
    scale = _LARGEST_AREA / weights.weight.abs().max()
    for part, marker, colour, name in (
        (shown[shown.weight >= 0], "o", BLUE, "positive weight"),
        (shown[shown.weight < 0], "D", ORANGE, "negative weight"),
    ):
        areas = np.maximum(scale * part.weight.abs(), 2.0)
        ax.scatter(part.first_stage_f, part.estimate, areas, "none", marker=marker, edgecolors=colour)
        ax.plot([], [], marker, color=colour, markerfacecolor="none", label=name)
    if "estimate" in weights.attrs:
        ax.axhline(weights.attrs["estimate"], color=GREY, linestyle="--", linewidth=1, label="2SLS")
    hidden = len(weights) - len(shown)
    left_out = f" ({hidden:,} of {len(weights):,} shares with an F below {min_f:g} are left out)"
    ax.set(xlabel="First-stage F" + left_out * bool(hidden), ylabel="Estimate from one share")
    ax.legend(frameon=False)
    return ax


def _notes(found: Decomposition, estimate: float, regressions: Regressions) -> Iterator[Note]:
    design, negative = regressions.model.design, found.weight[found.weight < 0]
    yield Note(
        "rotemberg_source",
        f"The weights are those of Goldsmith-Pinkham, Sorkin and Swift (2020), for {len(found.weight):,} "
        f"shares and {design.n_obs:,} rows. The weighted sum of all the estimates is 2SLS, "
        f"{format_number(estimate)}.",
    )
    if len(negative):
        cause, total = "The {count:# negative weight} sum to {total}.", format_number(float(negative.sum()))
        yield Note("negative_weights", cause, count=len(negative), total=total)
    cause = (
        "Each estimate, error and F uses that share as the only instrument. The errors are {kind}, and are "
    )
    yield Note("covariance_kind", cause + "not robust to weak instruments.", kind=design.dependence.label)
    if count := int(np.isnan(found.estimate).sum()):
        yield Note(
            "spanned_shares", "There is no estimate for {count:# share} that the controls span.", count=count
        )
    yield from dropped_row_notes(regressions.model.description)

"""The table of the compliers' outcomes, which tests average monotonicity."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ivboot._errors import InputError
from ivboot._judges.study import SOURCE, Group, Study
from ivboot._options.checks import check_count
from ivboot._result.text.numbers import format_distinct, format_exact, percent
from ivboot._runtime.wording import Note
from ivboot._typing import Floats, Ints

_GROUPS: tuple[Group, ...] = ("treated", "untreated")
_ROUNDING = 1e-9
_USUAL_BINS = 10


def monotonicity_frame(study: Study, bins: int | Floats, alpha: float) -> pd.DataFrame:
    outcome = study.problem.description.outcome
    codes, names = cut(study.problem.variables[:, 0], bins, outcome)
    means = {
        f"{name} ({group})": study.complier_mean((codes == code).astype(np.float64), group)
        for group in _GROUPS
        for code, name in enumerate(names)
    }
    estimates, errors = np.array([(mean.estimate, mean.std_error) for mean in means.values()]).T
    margins = -ndtri(alpha / 2) * errors
    low, high = estimates - margins, estimates + margins
    outside = pd.array((high < -_ROUNDING) | (low > 1 + _ROUNDING), dtype="boolean")
    outside[np.isnan(estimates)] = pd.NA
    frame = pd.DataFrame(
        {"estimate": estimates, "std_error": errors, "conf_low": low, "conf_high": high, "outside": outside},
        index=pd.MultiIndex.from_product([_GROUPS, names], names=["compliers", "outcome"]),
    )
    shares = "Each estimate is the share of the treated or untreated compliers that have this outcome. It is "
    shares += f"estimated by UJIVE on {len(codes):,} rows, as in {SOURCE}."
    bounds = (
        "Under average monotonicity each share lies in [0, 1]. The intervals have {coverage} coverage one by "
    )
    bounds += "one, and are not adjusted for their number."
    notes = (
        Note("complier_shares", shares),
        Note("share_bounds", bounds, coverage=percent(alpha, complement=True)),
    )
    frame.attrs.update(
        notes=(*notes, *study.notes(means)), data_columns=study.problem.description.data_columns
    )
    return frame


def check_bins(bins: Any) -> int | Floats:
    """The number of bins, or the points between them."""
    if bins is None:
        return _USUAL_BINS
    error = InputError(
        f"bins must be a number of at least 2, or a list of finite, increasing cut points, not {bins!r}."
    )
    try:
        cuts = np.asarray(bins)
    except ValueError:
        raise error from None
    if cuts.dtype.kind not in "iuf" or cuts.ndim > 1 or not cuts.size or not np.isfinite(cuts).all():
        raise error
    if cuts.ndim == 0 and cuts >= 2:
        return check_count(cuts.item(), "bins")
    if cuts.ndim == 0 or (np.diff(cuts.astype(np.float64)) <= 0).any():
        raise error
    return cuts.astype(np.float64)


def cut(outcome: Floats, bins: int | Floats, name: str) -> tuple[Ints, list[str]]:
    """Each row's bin, and the names of the bins. A bin holds its upper end."""
    if not isinstance(bins, int):
        cuts, ends = bins, [format_exact(point) for point in bins.tolist()]
    elif len(levels := np.unique(outcome)) <= bins:
        return np.searchsorted(levels, outcome), _short(levels)
    else:
        quantiles = np.quantile(outcome, np.arange(1, bins) / bins, method="inverted_cdf")
        cuts = np.unique(np.minimum(quantiles, levels[-2]))  # so that many rows at the top get their own bin
        ends = _short(cuts)
    names = [f"up to {ends[0]}", *(f"({low}, {high}]" for low, high in itertools.pairwise(ends))]
    names.append(f"above {ends[-1]}")
    codes = np.searchsorted(cuts, outcome)
    for empty in np.flatnonzero(np.bincount(codes, minlength=len(names)) == 0).tolist():
        raise InputError(
            f'No row has {name} in the bin "{names[empty]}".',
            f"Give bins only the points between bins; {name} runs from {outcome.min():g} to "
            f"{outcome.max():g}.",
        )
    return codes, names


def _short(points: Floats) -> list[str]:
    """Each number exactly if that is no longer than rounding it."""
    rounded = format_distinct(points.tolist())
    return [min(format_exact(point), text, key=len) for point, text in zip(points, rounded, strict=True)]

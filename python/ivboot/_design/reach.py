"""Finding the variables that vary only in rows where no instrument does, as when one group has none.

Every test is blind to such a variable. What the arithmetic makes of it is rounding error, which a large
enough coefficient would turn into an apparent signal. So it is found here, once, and no test sees it.

A variable can also come close to that, as when an outlier lies in a group without instruments. The tests then
need coordinates that follow the instruments' rows (docs/algebra.md), or they would lose their digits.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular, svdvals

from ivboot._design import rank
from ivboot._design.design import Design, Reach, Sample
from ivboot._errors import InputError
from ivboot._input.problem import Description
from ivboot._runtime.matrices import outcome_last_qr
from ivboot._runtime.wording import listed
from ivboot._typing import Floats

_UNSEEN = 1e-7
"""The share of a variable's length, in the rows of the instruments, below which it is rounding."""
_DWARFED = 1e-2
"""Below this ratio of the least share to the largest, a form of degree four would lose eight digits."""


def with_reach(design: Design, sample: Sample, triangle: Floats, description: Description) -> Sample:
    """The sample with its `reach` and `emphasis`. `triangle` is the R factor of the regressors and y."""
    weights = design.probe[:, None] * np.sqrt(design.n_rows)
    seen = outcome_last_qr(weights * sample.partialled)[1]
    reach = _find_reach(sample, seen, triangle, description)
    tested = [*(range(len(seen) - 1) if reach is None else reach.kept), -1]
    whole = np.asarray(np.linalg.qr(triangle[:, tested], mode="r"))
    shares = svdvals(solve_triangular(whole, seen[:, tested].T, trans="T"))
    is_dwarfed = shares[-1] < _DWARFED * shares[0]
    return replace(sample, reach=reach, emphasis=weights if is_dwarfed else None)


def _find_reach(sample: Sample, seen: Floats, triangle: Floats, description: Description) -> Reach | None:
    """None if the instruments reach every regressor. `seen` is `triangle` for the instruments' rows."""
    raw = np.roll(np.sqrt(rank.squared_lengths(sample.raw)), -1)
    n_regressors, kept = len(raw) - 1, list[int]()
    folding = np.zeros((n_regressors, n_regressors))
    for column in range(n_regressors + 1):
        mix = np.zeros(n_regressors + 1)
        mix[column], mix[kept] = (
            1,
            -np.linalg.lstsq(seen[:, kept] / raw[kept], seen[:, column], rcond=None)[0] / raw[kept],
        )
        least = max(_UNSEEN * np.linalg.norm(triangle @ mix), rank.ROUNDING * np.abs(mix) @ raw)
        is_reached = bool(np.linalg.norm(seen @ mix) > least)
        if column == n_regressors:
            _require_something_to_test(description, kept, is_reached)
        elif is_reached:
            kept.append(column)
            folding[column, column] = 1
        else:
            is_real = np.abs(mix[kept]) * np.linalg.norm(seen[:, kept], axis=0) > least
            folding[kept, column] = -mix[kept] * is_real
    return None if len(kept) == n_regressors else Reach(kept, folding[kept])


def _require_something_to_test(description: Description, kept: list[int], is_outcome_reached: bool) -> None:
    advice = "Check that the instruments and {} vary in the same rows or groups."
    if not kept:
        names = listed(description.endogenous)
        raise InputError(
            f"In the rows where the instruments vary, {names} does not, once the controls and fixed effects "
            "are removed. So the test would be the same at every value.",
            advice.format(names),
        )
    if not is_outcome_reached:
        raise InputError(
            f"In the rows where the instruments vary, {description.outcome} is constant or an exact linear "
            "function of the regressors and controls, so there is no error to test against.",
            advice.format(description.outcome),
        )

"""Whether a few rows or clusters carry an estimate, although none of them is large."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ivboot._errors import attempt
from ivboot._estimators.regression.regressions import Regressions

_MOST_UNITS, _LARGEST_SHARE = 4, 0.03
"""With normal scores it takes an eighth of the units to make half of the variance."""


def dominant_units(regressions: Regressions) -> Iterator[dict[str, Any]]:
    """The fields of "3 of the 147 clusters of state", for units with half the variance of 2SLS."""
    if isinstance(solution := attempt(regressions.k_class.tsls), str):
        return
    for (units, column), by_unit in regressions.model.design.dependence.unit_scores(solution.scores).items():
        squares = np.square(by_unit).sum(axis=1)
        most = min(_MOST_UNITS, int(_LARGEST_SHARE * len(squares)))
        largest = -np.sort(np.partition(-squares, most)[:most])
        if 2 * largest.sum() > squares.sum():
            count = 1 + np.searchsorted(2 * largest.cumsum(), squares.sum())
            named = {"column": column} if column else {}
            yield {"count": count, "n_units": len(squares), "units": units, **named}

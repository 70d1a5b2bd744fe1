"""Which coefficients have a variance that the residuals can estimate.

A coefficient that rests on a single row, cluster or period fits that unit's score exactly. Its estimated
variance is then near zero whatever the true one is, as with one treated state or a dummy for one period.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ivboot._dependence.base import Dependence
from ivboot._estimators.base import Solution
from ivboot._typing import Bools, Floats

_LEAST_SHARE = 0.2
"""With one treated cluster in six, the residuals keep a sixth of the variance. With two they keep half."""
_CLEAR_SHARE = 0.5
_FEWEST_PROBES, _MOST_PROBES, _PROBE_ENTRIES = 8, 32, 20_000_000


def estimable(
    solution: Solution, dependence: Dependence, factor: float, residuals_of: Callable[[int], Floats]
) -> Bools:
    """Estimate each variance from independent errors of variance one, for which the true one is known.

    `residuals_of` gives the regression's residuals of a numbered set of such errors. One set clears nearly
    all coefficients, and the others get more.
    """
    truth = np.einsum("ij,ij->i", solution.axes @ solution.inverse_bread, solution.axes)

    def shares(probe: int, which: Bools) -> Floats:
        scores = replace(solution.scores, residuals=residuals_of(probe))
        found = dependence.sandwich(scores, solution.inverse_bread, solution.axes[which])
        return factor * found.diagonal() / truth[which]

    verdicts = np.ones(len(truth), dtype=bool)
    if dependence.allows_differing_effects and (doubtful := shares(0, verdicts) < _CLEAR_SHARE).any():
        count = np.clip(_PROBE_ENTRIES // (dependence.n_rows * doubtful.sum()), _FEWEST_PROBES, _MOST_PROBES)
        verdicts[doubtful] = (
            np.mean([shares(1 + probe, doubtful) for probe in range(count)], axis=0) >= _LEAST_SHARE
        )
    return verdicts

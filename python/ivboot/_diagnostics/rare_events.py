"""Whether a skewed outcome meets skewed instruments, as a rare event does a rare treatment.

The estimated variance is then small just when the sum of the scores is far from zero. With one instrument and
independent rows, the harm depends on n over the squared product of the two skewnesses. For two rare dummies
that is the number of events that are expected among the treated.
"""

from __future__ import annotations

import math

import numpy as np

from ivboot._design.support import Support
from ivboot._runtime.matrices import group_sums
from ivboot._typing import Floats

_SKEWED_ROWS, _SKEWED_GROUPS = 1.0, 4.0
"""Lesser squared skewnesses are harmless, or are what chance gives a few groups."""
_SHARED = 2.0
"""Groups count as units if their sums have so many times the variance that independent rows would give."""


def expected_events(support: Support, residuals: Floats, *, is_pooled: bool) -> float:
    """That number, for rows or for the groups that share their errors, whichever is less.

    Several instruments have the skewness of Mardia (1970). A test that `is_pooled` estimates one variance
    from the events of them all, which helps more than where each has a variance of its own.
    """
    design, found = support.design, math.inf
    weight = support.n_directions ** (1.0 if is_pooled else 1.5)
    roots = design.roots
    errors = residuals / roots
    if (skewness := _squared_skewness(errors)) > _SKEWED_ROWS:
        found = 1 / (skewness * weight * _third_moments(support.probes() * roots[:, None]))
    for groups in design.dependence.summed_groups:
        sums, sizes = np.bincount(groups.codes, errors), np.bincount(groups.codes)
        is_shared = sums @ sums > _SHARED * (errors @ errors)
        if is_shared and (skewness := _squared_skewness(sums / sizes)) > _SKEWED_GROUPS:
            scores = support.probes() * roots[:, None]
            if np.linalg.norm(totals := group_sums(groups.codes, scores)) > np.linalg.norm(scores):
                found = min(found, 1 / (skewness * weight * _third_moments(totals)))
    return found


def _squared_skewness(values: Floats) -> float:
    centred = values - values.mean()
    centred /= max(float(np.abs(centred).max()), 1e-300)
    squares = centred * centred
    return float(len(values) * (squares @ centred) ** 2 / max(squares.sum() ** 3, 1e-300))


def _third_moments(probes: Floats) -> float:
    """The mean squared third moment of three combinations of the instruments, each of length one."""
    probes = probes / np.maximum(np.linalg.norm(probes, axis=0), 1e-300)
    moments = np.einsum("ij,ij,ij->j", probes, np.roll(probes, 1, axis=1), np.roll(probes, 2, axis=1))
    return max(float(np.mean(moments**2)), 1e-300)

"""The p-value of a bootstrap test."""

from __future__ import annotations

import math

import numpy as np

from ivboot._errors import InputError
from ivboot._typing import Floats, Ints

TIE = 1e-11
"""A draw within this share of the draws' typical size of the statistic counts as equal to it."""


def plus_one_pvalues(counts: Ints | Floats, draws: int) -> Floats:
    """The p-values, given how many draws reach the statistic. The statistic counts as one more draw."""
    return (1.0 + counts) / (draws + 1)


def least_count(alpha: float, draws: int) -> int:
    """How many draws must reach the statistic for the p-value to exceed `alpha`."""
    guess = math.floor(alpha * (draws + 1))
    count = next(c for c in range(max(guess - 2, 0), guess + 2) if (1 + c) / (draws + 1) > alpha)
    if count == 0:
        raise InputError(
            f"With {draws:,} draws the smallest p-value is {1 / (draws + 1):.3g}, so nothing can be "
            f"rejected at alpha = {alpha:g}.",
            f"Use at least {math.ceil(1 / alpha) - 1:,} draws; more is better.",
        )
    return count


def critical_draw(draws: Floats, alpha: float) -> float:
    """The draw that the statistic must exceed to be rejected."""
    return float(np.sort(draws)[-least_count(alpha, len(draws))])

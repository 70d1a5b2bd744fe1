"""What a test provides once it has seen its sample, and the distributions that give its p-value."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from scipy.special import chdtrc, chdtri

from ivboot._errors import InputError
from ivboot._runtime.wording import Note
from ivboot._typing import Floats, Interval, Ints

TIE = 1e-11
"""A draw within this share of the draws' typical size of the statistic counts as equal to it."""


class Decision(NamedTuple):
    """The test rejects exactly when `pvalue <= alpha`, and then `statistic > critical_value`."""

    statistic: float
    critical_value: float
    pvalue: float


class Null(Protocol):
    """The distribution that a statistic is compared with. Large values reject."""

    def pvalues(self, statistics: Floats) -> Floats: ...

    def critical_value(self, alpha: float) -> float: ...


class ChiSquared(NamedTuple):
    degrees: int

    def pvalues(self, statistics: Floats) -> Floats:
        return chdtrc(self.degrees, np.maximum(statistics, 0))

    def critical_value(self, alpha: float) -> float:
        return float(chdtri(self.degrees, alpha))


class Inference(ABC):
    """One test on one sample, ready for any hypothesised value. Instances pickle."""

    is_costly: ClassVar[bool] = False
    """Whether each p-value takes a noticeable time."""

    draws: int | None = None
    """The number of bootstrap draws, if there are any."""
    counted_draws: int | None = None
    """The number of draws, but only if the p-value counts those that reach the statistic."""
    notes: tuple[Note, ...] = ()
    """Sentences for the summary that depend on the sample."""

    @abstractmethod
    def pvalues(self, values: Floats) -> Floats:
        """The p-value at each row of the k-by-p array `values`; NaN where the test is undefined."""

    @abstractmethod
    def compare(self, value: Floats, alpha: float) -> tuple[float, float]:
        """The statistic and its critical value at a p-vector `value` where the test is defined."""

    @abstractmethod
    def intervals(self, alpha: float) -> list[Interval]:
        """The values that are not rejected, as sorted, disjoint, closed intervals."""

    def decide(self, value: Floats, alpha: float) -> Decision:
        """Test the p-vector `value`; all NaN where the test is undefined, which is no rejection."""
        if math.isnan(pvalue := float(self.pvalues(value[None])[0])):
            return Decision(math.nan, math.nan, math.nan)
        statistic, critical = self.compare(value, alpha)
        # At a tie the p-value decides, and the critical value moves by rounding to agree with it.
        if pvalue <= alpha:
            return Decision(statistic, min(critical, math.nextafter(statistic, -math.inf)), pvalue)
        return Decision(statistic, max(critical, statistic), pvalue)

    def rough_intervals(self, alpha: float) -> list[Interval]:
        """`intervals`, or a cheaper version whose ends serve to measure the Monte Carlo error."""
        return self.intervals(alpha)

    def of(self, weights: Floats) -> Inference:
        """The test of the coefficients' sum with these weights."""
        return self if weights[0] == 1 else Scaled(self, float(weights[0]))


class Scaled(Inference):
    """The test of a multiple of one coefficient."""

    def __init__(self, inner: Inference, factor: float) -> None:
        self._inner, self._factor = inner, factor
        self.draws, self.counted_draws = inner.draws, inner.counted_draws

    def pvalues(self, values: Floats) -> Floats:
        return self._inner.pvalues(values / self._factor)

    def compare(self, value: Floats, alpha: float) -> tuple[float, float]:
        return self._inner.compare(value / self._factor, alpha)

    def intervals(self, alpha: float) -> list[Interval]:
        ends = sorted(end * self._factor for piece in self._inner.intervals(alpha) for end in piece)
        return list(zip(ends[::2], ends[1::2], strict=True))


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

"""What a test provides once it has seen its sample."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from ivboot._runtime.wording import Note
from ivboot._typing import Floats, Interval


class Decision(NamedTuple):
    """The test rejects exactly when `pvalue <= alpha`, and then `statistic > critical_value`."""

    statistic: float
    critical_value: float
    pvalue: float

    @classmethod
    def at_level(cls, statistic: float, critical_value: float, pvalue: float, alpha: float) -> Decision:
        """At a tie the p-value decides, and the critical value moves by rounding to agree with it."""
        if pvalue <= alpha:
            return cls(statistic, min(critical_value, math.nextafter(statistic, -math.inf)), pvalue)
        return cls(statistic, max(critical_value, statistic), pvalue)


class Inference(ABC):
    """One test on one sample, ready for any hypothesised value. Instances pickle."""

    is_costly: ClassVar[bool] = False
    """Whether each p-value takes a noticeable time."""

    draws: int | None = None
    """The number of bootstrap draws, if there are any."""
    counted_draws: int | None = None
    """The same, if the p-value counts the draws that reach the statistic."""
    notes: tuple[Note, ...] = ()
    """Sentences for the summary that depend on the sample."""

    @abstractmethod
    def pvalues(self, values: Floats) -> Floats:
        """The p-value at each row of the k-by-p array `values`; NaN where the test is undefined."""

    @abstractmethod
    def decide(self, value: Floats, alpha: float) -> Decision:
        """Test the p-vector `value`; all NaN where the test is undefined, which is no rejection."""

    @abstractmethod
    def intervals(self, alpha: float) -> list[Interval]:
        """The values that are not rejected, as sorted, disjoint, closed intervals."""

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

    def decide(self, value: Floats, alpha: float) -> Decision:
        return self._inner.decide(value / self._factor, alpha)

    def intervals(self, alpha: float) -> list[Interval]:
        ends = sorted(end * self._factor for piece in self._inner.intervals(alpha) for end in piece)
        return list(zip(ends[::2], ends[1::2], strict=True))

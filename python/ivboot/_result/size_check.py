"""The result of `Fit.check_size`."""

from __future__ import annotations

from dataclasses import dataclass

from ivboot._result.sets import binomial_error

_TOLERATED_EXCESS = 0.5
"""A rate up to this share above the nominal level is called close to it."""


@dataclass(frozen=True, repr=False)
class SizeCheck:
    """How often the test rejected a true null on the fit's own design.

    Attributes:
        rates: The rejection rate for each kind of error.
        alpha: The nominal level.
        replications: Simulated samples for each kind of error.
        seed: The seed that repeats this check.
    """

    rates: dict[str, float]
    alpha: float
    replications: int
    seed: int

    @property
    def standard_errors(self) -> dict[str, float]:
        """The simulation error of each rate."""
        return {kind: binomial_error(rate, self.replications) for kind, rate in self.rates.items()}

    def __repr__(self) -> str:
        errors, width = self.standard_errors, max(map(len, self.rates))
        lines = [
            f"Rejections of a true null at alpha = {self.alpha:g} "
            f"({self.replications:,} replications, seed {self.seed})",
            f"  {'errors':<{width}}   rate  std. error",
            *(f"  {kind:<{width}}  {rate:.3f}  {errors[kind]:10.3f}" for kind, rate in self.rates.items()),
        ]
        return "\n".join([*lines, self._verdict()])

    def _verdict(self) -> str:
        noise, bound = 2 * binomial_error(self.alpha, self.replications), self.alpha * _TOLERATED_EXCESS
        worst = max(self.rates, key=self.rates.__getitem__)
        excess = self.rates[worst] - self.alpha
        if excess > max(noise, bound):
            return f"The test over-rejects on this design ({worst}): its confidence sets may be too short."
        if noise > bound:
            return "There are too few replications for a verdict."
        if excess > noise:
            return f"The test over-rejects mildly on this design ({worst})."
        return "No rate exceeds the nominal level by more than simulation error."

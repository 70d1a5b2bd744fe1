"""The distribution of sum_l w_l chi2(1) / (chi2(df) / df), for independent terms and weights of sum 1."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import chdtri, expit

from ivboot._errors import IVBootError
from ivboot._runtime.wording import use_method
from ivboot._typing import Floats

_SHARES = expit(np.linspace(-8.0, 12.0, 41))
_REACHES = np.geomspace(1.0, 100.0, 41)
_NEGLIGIBLE = 1e-14
_AGREEMENT = 1e-10
_MAX_HALVINGS = 16


def upper_tail(value: float, weights: Floats, df: int) -> float:
    """The probability of at least `value`, to about ten digits, also far in the tail.

    That is the chance that X = sum_l w_l chi2(1) - value chi2(df) / df is positive, which is the integral
    of E exp(zX) / (2 pi i z) up a vertical line. The line is put near the saddle point, where little
    cancels, and the trapezoid rule converges geometrically.
    """
    if value <= 0:
        return 1.0
    weights = weights[weights > 0]
    scales = np.append(2 * weights, -2 * value / df)
    halves = np.append(np.full(len(weights), 0.5), df / 2)
    trials = _SHARES / scales.max()
    heights = -np.log1p(-np.outer(trials, scales)) @ halves - np.log(trials)
    line = trials[heights.argmin()]
    # Along z = line + i t, the integrand is its value at t = 0 times the product of (1 - i rate t)^-half.
    rates = np.append(scales / (1 - scales * line), -1 / line)
    halves = np.append(halves, 1.0)
    width = 1 / math.sqrt(halves @ rates**2)

    def moduli(steps: Floats) -> tuple[Floats, Floats]:
        slopes = np.outer(width * np.sinh(steps), rates)
        return np.exp(-0.5 * np.log1p(slopes**2) @ halves) * np.cosh(steps), slopes

    def total(steps: Floats) -> float:
        modulus, slopes = moduli(steps)
        return float(modulus @ np.cos(np.arctan(slopes) @ halves))

    reach = _REACHES[min(int(np.sum(moduli(_REACHES)[0] > _NEGLIGIBLE)), len(_REACHES) - 1)]
    count = math.ceil(4 * reach)
    integral = (0.5 + total(np.arange(1, count) * reach / count)) * reach / count
    for _ in range(_MAX_HALVINGS):
        coarse, step = integral, reach / count
        integral = (coarse + step * total((np.arange(count) + 0.5) * step)) / 2
        count *= 2
        if abs(integral - coarse) <= _AGREEMENT * abs(integral):
            return min(1.0, math.exp(heights.min()) * width * integral / math.pi)
    raise IVBootError(
        f"The weighted F integral did not converge at {value} with {df} degrees of freedom.",
        use_method(),
    )


def upper_quantile(probability: float, weights: Floats, df: int) -> float:
    """The value whose upper tail is `probability`."""
    from scipy.optimize import brentq

    high = float(chdtri(1, probability)) + 1
    while upper_tail(high, weights, df) > probability:
        high *= 4
    return float(brentq(lambda value: upper_tail(value, weights, df) - probability, 0.0, high, rtol=1e-12))

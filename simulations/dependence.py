"""The size of the tests under serial, spatial and shift-share dependence, beside that of ignoring it.

The instrument and the errors have the same dependence, since otherwise ignoring it does no harm.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from joblib import Parallel, delayed
from numpy.random import Generator
from scipy.signal import lfilter

import ivboot
from ivboot import vcov
from simulations.arguments import parse
from simulations.pages import FOLDER, write_table

PAGE = FOLDER / "dependence.md"
Draw: TypeAlias = tuple[Any, Any]
"""A row each for the instrument and the two errors, and the covariance that suits them."""


def autoregressive(random: Generator, *shape: int) -> Any:
    """The last axis is time, and the coefficient is one half."""
    return lfilter([0.75**0.5], [1, -0.5], random.normal(size=(*shape[:-1], shape[-1] + 30)))[..., 30:]


def series(units: int, periods: int, lags: int, random: Generator) -> Draw:
    unit, time = np.divmod(np.arange(units * periods), periods)
    chosen = vcov.NeweyWest(lags, time, unit if units > 1 else None)
    return autoregressive(random, 3, units, periods).reshape(3, -1), chosen


def common_shocks(periods: int, lags: int, random: Generator) -> Draw:
    time = np.arange(20 * periods) % periods
    shocks = autoregressive(random, 3, periods)[:, time] + random.normal(size=(3, len(time)))
    return shocks / 2**0.5, vcov.DriscollKraay(lags, time)


@cache
def region(side: float) -> tuple[Any, Any]:
    """800 places in a square on the equator, and the mean of a place's neighbours within 50 km."""
    kilometres = np.random.default_rng(0).uniform(0, side, (800, 2))
    is_near = np.linalg.norm(kilometres[:, None] - kilometres, axis=2) < 50
    return kilometres / 111.3, is_near / np.sqrt(is_near.sum(axis=0))


def places(side: float, cutoff: float, kernel: Any, random: Generator) -> Draw:
    degrees, smoother = region(side)
    chosen = vcov.Conley(cutoff, latitude=degrees[:, 0], longitude=degrees[:, 1], kernel=kernel)
    return random.normal(size=(3, len(degrees))) @ smoother, chosen


@cache
def exposure(n_sectors: int, spread: float) -> Any:
    """Each of 500 regions has a few large sectors. With a `spread`, some sectors are larger everywhere."""
    random = np.random.default_rng(0)
    shares = random.gamma(3 / n_sectors, size=(500, n_sectors)) * random.lognormal(0, spread, n_sectors)
    return shares / shares.sum(axis=1, keepdims=True)


def sectors(n_sectors: int, spread: float, has_shifts: bool, random: Generator) -> Draw:
    shares = exposure(n_sectors, spread)
    shifts = random.normal(size=(3, n_sectors))
    shocks = 1.5 * shifts @ shares.T + np.array([[0], [0.5], [0.5]]) * random.normal(size=(3, len(shares)))
    return shocks, vcov.ShiftShare(shares, shifts=shifts[0] if has_shifts else None)


DESIGNS: dict[str, Callable[[Generator], Draw]] = {
    "Newey-West: 50 periods, 3 lags": partial(series, 1, 50, 3),
    "Newey-West: 200 periods, 6 lags": partial(series, 1, 200, 6),
    "Newey-West: 1,000 periods, 12 lags": partial(series, 1, 1000, 12),
    "Newey-West: 100 units, 5 periods, 2 lags": partial(series, 100, 5, 2),
    "Newey-West: 30 units, 40 periods, 6 lags": partial(series, 30, 40, 6),
    "Driscoll-Kraay: 15 periods, 2 lags": partial(common_shocks, 15, 2),
    "Driscoll-Kraay: 50 periods, 3 lags": partial(common_shocks, 50, 3),
    "Driscoll-Kraay: 200 periods, 6 lags": partial(common_shocks, 200, 6),
    "Conley: side 400 km, cutoff 100 km": partial(places, 400, 100, "uniform"),
    "Conley: side 1,000 km, cutoff 100 km": partial(places, 1000, 100, "uniform"),
    "Conley: side 2,000 km, cutoff 100 km": partial(places, 2000, 100, "uniform"),
    "Conley: side 2,000 km, Bartlett to 200 km": partial(places, 2000, 200, "bartlett"),
    "AKM: 15 sectors": partial(sectors, 15, 0, False),
    "AKM: 100 sectors": partial(sectors, 100, 0, False),
    "AKM: 100 sectors of very unequal size": partial(sectors, 100, 3, False),
    "BHJ: 100 sectors": partial(sectors, 100, 0, True),
    "BHJ: 1,000 sectors": partial(sectors, 1000, 0, True),
}


def outcomes(name: str, seed: int) -> list[bool]:
    """Whether each test rejects the true coefficient of zero, and whether the fit warns."""
    (z, error, other), chosen = DESIGNS[name](np.random.default_rng([list(DESIGNS).index(name), seed]))
    x = z + 0.5 * error + 0.75**0.5 * other
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = ivboot.fit_arrays(error, x, z, vcov=chosen, threads=1)
    ignoring = ivboot.fit_arrays(error, x, z, method="robust_ar", threads=1)
    wald = fit.regression().tidy().pvalue.iloc[-1]
    return [fit.test().reject, bool(wald < 0.05), ignoring.test().reject, bool(caught)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    arguments, rows = parse(parser, replications=2000), []
    for name in DESIGNS:
        found = Parallel(arguments.jobs)(
            delayed(outcomes)(name, seed) for seed in range(arguments.replications)
        )
        *rates, warned = np.mean(found, axis=0)
        rows.append([name, *(f"{rate:.3f}" for rate in rates), "yes" if warned > 0.5 else "no"])
        print(*rows[-1], sep="  ", flush=True)
    headings = ["design", "`robust_ar`", "t test of 2SLS", "`robust_ar`, ignoring it", "the fit warns"]
    write_table(PAGE, "dependence", headings, rows)


if __name__ == "__main__":
    main()

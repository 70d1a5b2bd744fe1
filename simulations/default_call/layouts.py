"""How the rows of a simulated study depend on each other.

The errors here are not those that `calibrated_ar` simulates: series are autoregressive, and places have a
correlation that fades smoothly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import lfilter

from ivboot import vcov

Array: TypeAlias = NDArray[Any]
Shocks: TypeAlias = Callable[[int], Array]
"""From a count, so many rows of independent shocks, with one column for each sample."""
_KILOMETRES_PER_DEGREE, _BURN_IN = 111.3, 60


@dataclass(frozen=True)
class Layout:
    n_obs: int
    options: dict[str, Any]
    """The `cluster` or `vcov` that suits these rows."""
    errors: Callable[[Shocks], Array]
    """Makes variables of variance one that have this dependence."""
    groups: dict[str, Array] = field(default_factory=dict)
    """The columns that can be fixed effects. The first holds the units that a policy would treat."""


def rows(_: Generator, n_obs: int, is_classical: bool = False) -> Layout:
    return Layout(n_obs, {"vcov": "iid"} if is_classical else {}, lambda shocks: shocks(n_obs))


def shared_by(*groups: Array) -> Callable[[Shocks], Array]:
    """Half of the variance is common to the groups."""

    def errors(shocks: Shocks) -> Array:
        common = sum(shocks(codes.max() + 1)[codes] for codes in groups) / len(groups) ** 0.5
        return (shocks(len(groups[0])) + common) / 2**0.5

    return errors


def _sizes(random: Generator, count: int, spread: float) -> Array:
    """Shares that are log-normal, so that a `spread` of one makes a few groups hold most rows."""
    shares = random.lognormal(0, spread, count)
    return shares / shares.sum()


def clusters(random: Generator, count: int, n_obs: int, spread: float = 0.2) -> Layout:
    sizes = 2 + random.multinomial(n_obs - 2 * count, _sizes(random, count, spread))
    unit = np.repeat(np.arange(count), sizes)
    period = np.concatenate([np.arange(size) % 10 for size in sizes])
    return Layout(n_obs, {"cluster": unit}, shared_by(unit), {"unit": unit, "period": period})


def two_way(random: Generator, units: int, periods: int, spread: float = 0.0) -> Layout:
    """A balanced panel or, with a `spread`, as many rows in units and periods of unequal size."""
    unit, period = np.divmod(np.arange(units * periods), periods)
    if spread:
        unit, period = (
            np.unique(random.choice(count, len(unit), p=_sizes(random, count, spread)), return_inverse=True)[
                1
            ]
            for count in (units, periods)
        )
    groups = {"unit": unit, "period": period}
    return Layout(len(unit), {"cluster": [unit, period]}, shared_by(unit, period), groups)


def autoregressive(shocks: Shocks, units: int, periods: int, memory: float) -> Array:
    innovations = shocks(units * (_BURN_IN + periods)).reshape(units, _BURN_IN + periods, -1)
    series = lfilter([(1 - memory**2) ** 0.5], [1, -memory], innovations, axis=1)
    return series[:, _BURN_IN:].reshape(units * periods, -1)


def series(_: Generator, units: int, periods: int, lags: int, memory: float = 0.5) -> Layout:
    unit, period = np.divmod(np.arange(units * periods), periods)
    chosen = vcov.NeweyWest(lags, period, unit if units > 1 else None)
    groups = {"unit": unit} if units > 1 else {}
    return Layout(
        len(unit), {"vcov": chosen}, lambda shocks: autoregressive(shocks, units, periods, memory), groups
    )


def common_shocks(_: Generator, units: int, periods: int, lags: int, memory: float = 0.5) -> Layout:
    unit, period = np.divmod(np.arange(units * periods), periods)

    def errors(shocks: Shocks) -> Array:
        return (autoregressive(shocks, 1, periods, memory)[period] + shocks(len(unit))) / 2**0.5

    return Layout(len(unit), {"vcov": vcov.DriscollKraay(lags, period)}, errors, {"unit": unit})


def places(random: Generator, count: int, side: float, cutoff: float, kernel: Any, towns: int = 0) -> Layout:
    """In a square on the equator, evenly or around a few towns. The correlation is 0.01 at 100 km."""
    points = random.uniform(0, side, (count, 2))
    if towns:
        points = points[random.choice(towns, count, p=_sizes(random, towns, 1))] + random.normal(
            0, 40, (count, 2)
        )
    smoother = np.exp(-np.square(np.linalg.norm(points[:, None] - points, axis=2) / 35))
    smoother /= np.linalg.norm(smoother, axis=1, keepdims=True)
    latitude, longitude = points.T / _KILOMETRES_PER_DEGREE
    chosen = vcov.Conley(cutoff, latitude=latitude, longitude=longitude, kernel=kernel)
    region = np.unique((points // (side / 5)) @ [1, 100], return_inverse=True)[1]

    def errors(shocks: Shocks) -> Array:
        return (smoother @ shocks(count) + shocks(count)) / 2**0.5

    return Layout(count, {"vcov": chosen}, errors, {"unit": region})

"""Simulated studies: a layout of rows, its instruments and controls, and one feature that makes it hard."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtri

from ivboot.vcov import ShiftShare
from simulations.default_call.layouts import Array, Layout

FEATURES = {
    "plain": "normal errors of one variance",
    "uneven": "the errors' variance rises with the square of the first instrument",
    "weights": "log-normal weights, with errors of one variance",
    "populations": "log-normal weights, with errors whose variance is partly their inverse",
    "leverage": "log-normal instruments and controls, and a variance that rises with the first instrument",
    "heavy tails": "shocks from a t distribution with three degrees of freedom",
    "skewed": "exponential shocks",
    "rare": "an outcome that is one in 2% of the rows, and dummy instruments that are one in 10%",
    "rare outcome": "that outcome, with continuous instruments",
    "judges": "the instruments are the dummies of judges, whose errors differ in variance",
    "treated": "the instrument is a dummy for three units, whose errors are twice as large",
    "independent": "errors that are in fact independent, beside instruments that are not",
    "effects": "fixed effects for the units, and for the periods of clustered panels",
    "two regressors": "a second regressor",
    "interaction": "a second regressor and further instruments, which are the first ones times an age",
}


@dataclass(frozen=True)
class Study:
    """A design that stays fixed while its errors are drawn again and again."""

    data: pd.DataFrame
    formula: str
    """Without the outcome. The regressors are x and, if there are two, x2."""
    options: dict[str, Any]
    errors: Callable[[Generator, int], Array]
    """So many samples of the outcome's error, each of variance about one."""
    noise: Callable[[Generator, int], Array]
    """The same for the first stage's error."""
    signals: Array
    """A combination of the instruments for x, and one for x2 unless it has a `multiplier`."""
    multiplier: Array | None = None
    """If x2 is x times a variable, that variable."""


def make_study(layout: Layout, n_instruments: int, n_controls: int, feature: str, random: Generator) -> Study:
    """The instruments and controls have the dependence of the errors, since otherwise it would do no harm."""
    n = layout.n_obs

    def normals(source: Generator, width: int) -> Array:
        return layout.errors(lambda count: source.standard_normal((count, width)))

    z, w = normals(random, n_instruments), normals(random, n_controls)
    if n_instruments > n / 2:  # Without a common factor, so many instruments would span nothing but noise.
        z += normals(random, 1)
    scale, options, age = np.ones(n), dict(layout.options), random.uniform(20, 64, n)
    if feature == "leverage":
        z, w = np.exp(z), np.exp(w)
        scale = np.sqrt(1 + z[:, 0])
    elif feature == "uneven":
        scale = np.sqrt(1 + z[:, 0] ** 2)
    elif feature in ("weights", "populations"):
        options["weights"] = random.lognormal(0, 1, n)
        scale = np.sqrt(1 + 1 / options["weights"]) if feature == "populations" else scale
    elif feature == "rare":
        z = 1.0 * (z > np.quantile(z, 0.9, axis=0))
    elif feature == "judges":
        judge = random.integers(0, n_instruments + 1, n)
        z, scale = np.eye(n_instruments + 1)[judge][:, 1:], random.uniform(0.6, 1.4, n_instruments + 1)[judge]
    elif feature == "treated":
        z = 1.0 * (layout.groups.get("unit", np.arange(n)) < 3)[:, None]
        scale = 1 + z[:, 0]
    signals = (
        z.sum(axis=1, keepdims=True) if feature != "judges" else z @ random.normal(size=(n_instruments, 1))
    )
    if feature == "two regressors":
        signals = np.column_stack([z[:, ::2].sum(axis=1), z[:, 1::2].sum(axis=1)])
    elif feature == "interaction":
        z, w = np.hstack([z, z * age[:, None]]), np.column_stack([w, age])

    def errors(source: Generator, width: int) -> Array:
        if feature.startswith("rare"):
            return ((normals(source, width) > ndtri(0.98)) - 0.02) / 0.14
        if feature == "independent":
            return source.standard_normal((n, width))
        shocks: dict[str, Callable[[int], Array]] = {
            "heavy tails": lambda count: source.standard_t(3, (count, width)) / 3**0.5,
            "skewed": lambda count: source.exponential(size=(count, width)) - 1,
        }
        found = layout.errors(shocks[feature]) if feature in shocks else normals(source, width)
        return found * (scale / np.sqrt(np.mean(scale**2)))[:, None]

    columns = [pd.DataFrame(z).add_prefix("z"), pd.DataFrame(w).add_prefix("w"), pd.DataFrame(layout.groups)]
    regressors = "x + x2" if feature in ("two regressors", "interaction") else "x"
    effects = f" | {' + '.join(layout.groups)}" if feature == "effects" else ""
    formula = f'~ cols("w*") + [{regressors} ~ cols("z*")]{effects}'
    multiplier = age if feature == "interaction" else None
    return Study(pd.concat(columns, axis=1), formula, options, errors, normals, signals, multiplier)


def shift_share(random: Generator, n_sectors: int, has_shifts: bool, has_regions: bool) -> Study:
    """600 places with a few large sectors each. With regions, their shares are alike within each of 30."""
    region = np.arange(600) % 30
    shares = random.gamma(3 / n_sectors, size=(600, n_sectors)) + 1e-4
    if has_regions:
        shares = random.gamma(0.5, size=(30, n_sectors))[region] * random.lognormal(0, 0.2, shares.shape)
    shares /= shares.sum(axis=1, keepdims=True)
    shifts, spread = random.normal(size=n_sectors), np.sqrt(np.mean(np.square(shares).sum(axis=1)))

    def errors(source: Generator, width: int) -> Array:
        common = shares @ source.normal(size=(n_sectors, width)) / spread
        return (common + source.normal(size=(600, width))) / 2**0.5

    data = pd.DataFrame({"z": shares @ shifts, "region": region})
    options = {"vcov": ShiftShare(shares, shifts=shifts if has_shifts else None)}
    return Study(
        data, "~ [x ~ z]" + " | region" * has_regions, options, errors, errors, data[["z"]].to_numpy()
    )

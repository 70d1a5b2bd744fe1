"""Designs of the size and the shape of real studies, each beside pyfixest's 2SLS."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from timing import Results, figures, peak_memory, race, solved

import ivboot

_TRAITS = [
    *("black", "white", "male", "age", "priorCases", "priorWI5", "prior_felChar", "prior_guilt"),
    *("fel", "mis", "robbery", "possess", "drugSell", "aggAss", "DUI1st"),
]


class Study(NamedTuple):
    data: Any
    formula: str
    peer: Callable[[], tuple[str, Any]] | None = None
    """pyfixest's formula and data, where it cannot take these."""
    weights: str | None = None
    small_sample: bool = False


def _with_outcomes(random: np.random.Generator, data: Any, signal: Any) -> Any:
    error, other = random.standard_normal((2, len(data)))
    data["x"] = signal + error + other
    data["y"] = 0.5 * data["x"] + error
    return data


def bail(_: int) -> Study:
    """Stevenson (2018): 331,971 cases, with eight judges times six periods and times 15 traits."""
    import pandas as pd

    data = pd.read_csv(Path(os.environ["IVBOOT_DATA_DIR"]) / "stevenson.csv.gz")
    data["day2"], data["day3"], traits = (data.day / 365) ** 2, (data.day / 365) ** 3, " + ".join(_TRAITS)
    start = f"guilt ~ {traits} + day + day2 + day3 | t + trial_time_of_day | jail3 ~ "

    def peer() -> tuple[str, Any]:
        """It needs independent columns, so the first judge is left out."""
        factors = data[_TRAITS].join(pd.get_dummies(data.t, prefix="t")).astype(float)
        parts = [
            factors.mul(data.judge_pre == judge, axis=0).add_suffix(f"_{judge}") for judge in range(2, 9)
        ]
        products = pd.concat([part.loc[:, part.any()] for part in parts], axis=1)
        return start + " + ".join(products.columns), data.join(products)

    return Study(data, f"{start}C(judge_pre):C(t) + C(judge_pre):({traits})", peer)


def survey(share: int) -> Study:
    """Five million people in 51 states and 30 years, with one instrument and one control."""
    import pandas as pd

    random, n = np.random.default_rng(1), 5_000_000 // share
    ranges = {"age": (18, 65), "state": (0, 51), "year": (1990, 2020)}
    data = pd.DataFrame({name: random.integers(*ends, n) for name, ends in ranges.items()})
    data["z"] = random.standard_normal(n)
    return Study(_with_outcomes(random, data, 0.05 * data.z), "y ~ age | state + year | x ~ z")


def examiners(share: int) -> Study:
    """500,000 claims before 2,000 examiners, 20 to an office, from 5,000 postcodes that cross the offices."""
    import pandas as pd

    random, n = np.random.default_rng(2), 500_000 // share
    counts = {"examiner": 2000 // share, "postcode": 5000 // share, "month": 60}
    data = pd.DataFrame({name: random.integers(0, count, n) for name, count in counts.items()})
    data["office"], data["age"] = data.examiner // 20, random.standard_normal(n)
    data["lenience"] = 0.1 * random.standard_normal(counts["examiner"])[data.examiner]
    start = "y ~ age | office^month | x ~ "
    return Study(
        _with_outcomes(random, data, data.lenience), start + "C(examiner)", lambda: (start + "lenience", data)
    )


def genotypes(share: int) -> Study:
    """300,000 people with 500 variants in int8, and ten principal components."""
    import pandas as pd

    random, n = np.random.default_rng(3), 300_000 // share
    frequencies = random.uniform(0.05, 0.5, 500)
    variants = pd.DataFrame(
        {f"rs{j}": random.binomial(2, p, n).astype(np.int8) for j, p in enumerate(frequencies)}
    )
    components = pd.DataFrame(random.standard_normal((n, 10))).add_prefix("pc")
    data = _with_outcomes(
        random, pd.concat([variants, components], axis=1).copy(), 0.01 * variants.sum(axis=1)
    )
    return Study(data, f"y ~ {' + '.join(components.columns)} | x ~ {' + '.join(variants.columns)}")


def long_panel(n_units: int, n_periods: int, is_varied: bool = False) -> Study:
    """Unit and period effects, one control and one instrument.

    The variant has three instruments, weights and `small_sample`, and lacks a tenth of its rows.
    """
    import pandas as pd

    random, (unit, period) = np.random.default_rng(4), np.divmod(np.arange(n_units * n_periods), n_periods)
    names = ["w", "z", *["z2", "z3"] * is_varied]
    data = pd.DataFrame(
        {"unit": unit, "period": period} | {name: random.normal(size=len(unit)) for name in names}
    )
    data, formula = (
        _with_outcomes(random, data, 0.1 * data.z),
        "y ~ w | unit + period | x ~ " + " + ".join(names[1:]),
    )
    if not is_varied:
        return Study(data, formula)
    data["weight"] = random.lognormal(0, 0.5, n_units)[unit] * random.uniform(0.5, 2, len(unit))
    return Study(data[random.random(len(unit)) > 0.1], formula, weights="weight", small_sample=True)


def wind(share: int) -> Study:
    """After Deryugina and others (2019): 900 counties by day, and four directions at 100 monitors."""
    import pandas as pd

    random, (day, county) = np.random.default_rng(5), np.divmod(np.arange(2_000_000 // share), 900)
    direction = random.integers(0, 4, (day.max() + 1, 100))[day, county // 9]
    data = pd.DataFrame(
        {"county": county, "group": county // 9, "state": county // 18, "direction": direction}
    )
    data = data.assign(month=day // 30, season=day // 30 % 12, weather=random.integers(0, 300, len(day)))
    data = _with_outcomes(random, data, random.normal(0, 0.3, (100, 4))[county // 9, direction])
    return Study(data, "y ~ 1 | county + state^season + month + weather | x ~ C(group):C(direction)")


STUDIES: dict[str, Callable[[int], Study]] = {
    **{one.__name__: one for one in (bail, survey, examiners, genotypes, wind)},
    "months": lambda share: long_panel(3000 // share, 360),
    "days": lambda share: long_panel(500, 2500 // share),
    "months, varied": lambda share: long_panel(3000 // share, 360, True),
    "days, varied": lambda share: long_panel(500, 2500 // share, True),
}


def study(name: str, cluster: str, share: str = "1", method: str = "") -> Results:
    """ivboot's fit and then its printing, on one in `share` of the rows."""
    data, formula, _, weights, small_sample = STUDIES[name](int(share))
    options: dict[str, Any] = {"cluster": cluster or None, "weights": weights, "seed": 1}
    options |= ({"small_sample": True} if small_sample else {}) | ({"method": method} if method else {})
    ivboot.fit(
        "y ~ [x ~ z]", dict(zip("yxz", np.random.default_rng(0).random((3, 50)), strict=True))
    )  # loads it
    times, answers = race(1, ivboot=lambda: solved(ivboot.fit(formula, data, **options)))
    memory = peak_memory()
    return (
        times
        | race(1, printing=answers["ivboot"].summary)[0]
        | figures(answers["ivboot"])
        | {"memory": memory}
    )


def study_peer(name: str, cluster: str) -> Results:
    """pyfixest's 2SLS. Building its columns is not timed."""
    import pyfixest

    found = STUDIES[name](1)
    formula, data = found.peer() if found.peer else (found.formula, found.data)
    with warnings.catch_warnings(action="ignore"):  # of collinear columns
        pyfixest.feols(formula, data.sample(20_000, random_state=0))  # compiles its kernels
        times, fits = race(
            1,
            baseline=lambda: pyfixest.feols(
                formula, data, {"CRV1": cluster} if cluster else "hetero", weights=found.weights
            ),
        )
    return times | {"tsls": float(fits["baseline"].coef()["jail3" if name == "bail" else "x"])}

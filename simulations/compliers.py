"""The coverage of the compliers' Wald intervals, and the false alarms of the test of monotonicity.

A case is treated if its risk, which is uniform, is below its judge's rate. The characteristic is twice the
risk plus noise, so its mean among the compliers is known exactly from the judges' rates.
"""

from __future__ import annotations

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ivboot
from simulations.arguments import parse
from simulations.pages import FOLDER, write_table

PAGE = FOLDER / "compliers.md"
ROWS = 2000
GROUPS = ["treated", "untreated", "pooled"]


class Cell(NamedTuple):
    n_judges: int
    spread: float
    """The judges' rates run from one half less this to one half plus this."""
    n_days: int
    """The number of fixed effects."""
    docket: int
    """The cases that are assigned together. They share their judge, their day and part of their noise."""


CELLS = [
    Cell(10, 0.3, 5, 1),
    Cell(100, 0.3, 5, 1),
    Cell(100, 0.3, 400, 1),
    Cell(20, 0.3, 5, 5),
    Cell(100, 0.12, 5, 1),
]


def replicate(cell: Cell, seed: int) -> list[float]:
    random, docket = np.random.default_rng([CELLS.index(cell), seed]), np.arange(ROWS) // cell.docket
    judge, day = (random.integers(0, count, ROWS)[docket] for count in (cell.n_judges, cell.n_days))
    rates, risk = 0.5 + cell.spread * np.linspace(-1, 1, cell.n_judges), random.random(ROWS)
    x, noise = risk < rates[judge], random.normal(size=ROWS) + random.normal(size=ROWS)[docket]
    columns = {"x": x, "v": 2 * risk + 0.3 * noise, "y": x + 4 * risk + 0.3 * noise}
    data = pd.DataFrame(columns | {"judge": judge, "day": day, "docket": docket})
    truth = np.cov(rates**2, rates)[0, 1] / rates.var(ddof=1)
    model, cluster = "y ~ [x ~ C(judge)] | day", "docket" if cell.docket > 1 else None
    with warnings.catch_warnings(action="ignore", category=ivboot.IVBootWarning):
        row = ivboot.judges.compliers(model, data, ["v"], cluster=cluster, threads=1).loc["v"]
        shares = ivboot.judges.monotonicity(model, data, bins=5, cluster=cluster, threads=1)
    misses = np.array([abs(row[group] - truth) / row[f"{group}_std_error"] for group in GROUPS])
    return [
        *np.where(np.isnan(misses), np.nan, misses < 1.96),
        np.isnan(misses).mean(),
        float(shares.outside.any()),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    arguments, rows = parse(parser, replications=200), []
    for cell in CELLS:
        found = Parallel(arguments.jobs)(
            delayed(replicate)(cell, seed) for seed in range(arguments.replications)
        )
        design = [cell.n_judges, f"{0.5 - cell.spread:g} to {0.5 + cell.spread:g}", cell.n_days, cell.docket]
        rows.append([*map(str, design), *(f"{rate:.3f}" for rate in np.nanmean(found, axis=0))])
    headings = [
        "judges",
        "their rates",
        "fixed effects",
        "cases in a cluster",
        *GROUPS,
        "blank",
        "false alarm",
    ]
    write_table(PAGE, "compliers", headings, rows)


if __name__ == "__main__":
    main()

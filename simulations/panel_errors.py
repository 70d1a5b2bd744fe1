"""The coverage of Wald intervals in short panels with firm effects and no clusters.

It sets the standard errors that summaries and tables show beside the uncorrected ones of `estimates()`.
"""

from __future__ import annotations

import argparse
import io
import itertools
import warnings
from typing import Final

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

import ivboot
from simulations.arguments import parse
from simulations.pages import FOLDER, write_table

PAGE = FOLDER / "panel_errors.md"
ROWS = 600
JACKKNIVES: Final = ("ujive", "debiased_jive")
CELLS = list(itertools.product((2, 3, 10), (1, 10)))
"""Periods and instruments."""


def covers(periods: int, n_instruments: int, seed: int) -> list[bool]:
    random = np.random.default_rng([periods, n_instruments, seed])
    z, (u, v) = random.normal(size=(ROWS, n_instruments)), random.normal(size=(2, ROWS))
    u *= np.sqrt(0.5 + 0.5 * z[:, 0] ** 2)
    data = pd.DataFrame(z).add_prefix("z").assign(firm=np.arange(ROWS) // periods, x=1.5 * z[:, 0] + u + v)
    warnings.simplefilter("ignore", ivboot.IVBootWarning)  # they are about the test, which is not used
    fit = ivboot.fit('y ~ [x ~ cols("z*")] | firm', data.assign(y=data.x + u), ridge=0, draws=19, threads=1)
    released = fit.estimates(["tsls", "ujive"])
    tsls = fit.regression("tsls").tidy().query("term == 'x'").iloc[0]
    shown = pd.read_csv(io.StringIO(ivboot.export(fit, format="csv", estimators=JACKKNIVES))).iloc[0]
    t_ratios = [(shown[f"{name}_estimate"] - 1) / shown[f"{name}_table_std_error"] for name in JACKKNIVES]
    return [
        tsls.conf_low < 1 < tsls.conf_high,
        *(np.abs(np.asarray_chkfinite(t_ratios)) < norm.isf(0.025)),
        *((released.conf_low < 1) & (released.conf_high > 1)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    arguments, rows = parse(parser, replications=2000), []
    for cell in CELLS:
        found = Parallel(arguments.jobs)(
            delayed(covers)(*cell, seed) for seed in range(arguments.replications)
        )
        rows.append([*map(str, cell), *(f"{rate:.3f}" for rate in np.mean(found, axis=0))])
    headings = ["periods", "K", "2SLS", "UJIVE", "debiased JIVE", "2SLS, uncorrected", "UJIVE, uncorrected"]
    write_table(PAGE, "short panels", headings, rows)


if __name__ == "__main__":
    main()

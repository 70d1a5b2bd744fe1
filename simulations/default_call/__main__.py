"""The evidence for the default call: `python -m simulations.default_call`.

It rewrites results.csv beside this file, and results/default_call.md. The published designs need the data
that IVBOOT_DATA_DIR names.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from simulations.arguments import parse
from simulations.default_call.designs import designs
from simulations.default_call.measure import BATCHES, measure
from simulations.default_call.tables import write_tables

RESULTS = Path(__file__).with_name("results.csv")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="TEXT", help="run the designs whose name has this text")
    arguments, every = parse(parser, replications=2000, designs=BATCHES), list(designs())
    rows = {}
    if RESULTS.exists():
        rows = {(row["family"], row["design"]): row for row in pd.read_csv(RESULTS).to_dict("records")}
    chosen = [design for design in every if arguments.only in design.name]
    tasks = (delayed(measure)(design, arguments.replications) for design in chosen)
    for row in tqdm(Parallel(arguments.jobs, return_as="generator")(tasks), total=len(chosen), disable=None):
        rows[row["family"], row["design"]] = row
        table = pd.DataFrame([rows[key] for one in every if (key := (one.family, one.label)) in rows])
        table.to_csv(RESULTS, index=False, float_format="%.4f")
    write_tables(pd.read_csv(RESULTS))


if __name__ == "__main__":
    main()

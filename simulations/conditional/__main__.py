"""Simulate the conditional likelihood-ratio tests beside the AR and score tests.

Each figure goes to results.csv as soon as it is known, and a second run takes up where the first stopped.
At the end the tables of results/conditional.md are rewritten. Designs of outside data need IVBOOT_DATA_DIR.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from simulations.conditional.designs import CELLS, Cell
from simulations.conditional.measure import TESTS, measure
from simulations.conditional.tables import write_tables
from simulations.pages import FOLDER

RESULTS = Path(__file__).with_name("results.csv")
PAGE = FOLDER / "conditional.md"


def _measure(cell: Cell, test: str, replications: int) -> dict[str, Any] | None:
    try:
        return measure(cell, test, replications)
    except FileNotFoundError as error:
        print(f"Skipped {cell.name}: IVBOOT_DATA_DIR does not hold {Path(error.filename).name}.")
        return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=3000, help="samples per design")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes; all cores by default")
    parser.add_argument("--tests", nargs="+", choices=TESTS, default=TESTS, help="just these")
    parser.add_argument("--again", action="store_true", help="also repeat what the results already hold")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the file of results")
    parser.add_argument("--page", type=Path, default=PAGE, help="the page whose tables are rewritten")
    arguments = parser.parse_args()
    known = pd.read_csv(arguments.results).to_dict("records") if arguments.results.exists() else []
    records: dict[tuple[str, str], Any] = {(record["design"], record["test"]): record for record in known}
    tasks = [
        delayed(_measure)(cell, test, arguments.replications)
        for test in arguments.tests
        for cell in CELLS
        if arguments.again or records.get((cell.name, test), {}).get("samples") != arguments.replications
    ]
    finished = Parallel(arguments.jobs, return_as="generator")(tasks)
    for record in filter(None, tqdm(finished, total=len(tasks), disable=None)):
        records[record["design"], record["test"]] = record
        pd.DataFrame(records.values()).to_csv(arguments.results, index=False, float_format="%.5g")
    write_tables(arguments.page, records)


if __name__ == "__main__":
    main()

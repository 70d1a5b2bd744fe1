"""The evidence for the default call: `python -m simulations.default_call`.

It rewrites the two CSV files beside this file, and results/default_call.md. The published designs need the
data that IVBOOT_DATA_DIR names.
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from simulations.arguments import parse
from simulations.default_call import one_coefficient
from simulations.default_call.designs import Design, designs
from simulations.default_call.measure import BATCHES, measure
from simulations.default_call.tables import write_tables

RESULTS, SUBVECTOR = (Path(__file__).with_name(name) for name in ("results.csv", "subvector.csv"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="PATTERN", help="run the designs whose name matches")
    arguments = parse(parser, replications=2000, designs=BATCHES)
    sizes = _update(SUBVECTOR, list(one_coefficient.designs()), one_coefficient.measure, arguments)
    write_tables(_update(RESULTS, list(designs()), measure, arguments), sizes)


def _update(path: Path, every: list[Design], run: Callable[..., Any], arguments: Any) -> pd.DataFrame:
    """The file is saved after each design, and keeps the rows of those that are not run."""
    known = pd.read_csv(path).to_dict("records") if path.exists() else []
    rows = {(row["family"], row["design"]): row for row in known}
    chosen = [design for design in every if re.search(arguments.only, design.name)]
    tasks = (delayed(run)(design, arguments.replications) for design in chosen)
    for row in tqdm(Parallel(arguments.jobs, return_as="generator")(tasks), total=len(chosen), disable=None):
        rows[row["family"], row["design"]] = row
        table = pd.DataFrame([rows[key] for one in every if (key := (one.family, one.label)) in rows])
        table.to_csv(path, index=False, float_format="%.4f")
    return pd.read_csv(path)


if __name__ == "__main__":
    main()

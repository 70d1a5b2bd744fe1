"""Time `read_table` against pandas and R: `python benchmarks/reading.py [CASE ...]`.

Each read runs in a new process, after its imports. The CPU time is the least of a few runs, and the memory
is what the read adds to the process at its peak. The output is a Markdown table.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

ROWS = 300_000
MOST_RATIO = 2.5
MOST_SECONDS_FOR_R = 3.0
_R_FRAME = f"""
n <- {ROWS}; set.seed(1)
d <- data.frame(matrix(rnorm(15 * n), n), count = rpois(n, 9), married = runif(n) < 0.5,
                state = factor(sample(state.name, n, TRUE)), city = sample(state.abb, n, TRUE),
                person = paste0("p", seq_len(n)))
saveRDS(d, commandArgs(TRUE))
"""


class Case(NamedTuple):
    about: str
    table: Callable[[], pd.DataFrame]
    options: tuple[tuple[str, str], ...] = ()
    """Those that pandas needs to write the file and to read it."""
    suffix: str = ".csv"
    has_target: bool = False


class Cost(NamedTuple):
    seconds: float
    memory: float


class Reading(NamedTuple):
    about: str
    ours: Cost
    baseline: Cost
    target: str = ""
    is_met: bool = True

    def __str__(self) -> str:
        ours, other = self.ours, self.baseline
        times = f"{ours.seconds:.2f} s | {other.seconds:.2f} s | {ours.seconds / other.seconds:.2f}"
        ratio = f"{ours.memory / other.memory:.2f}" if other.memory else ""
        verdict = self.target and f"{self.target}: {'met' if self.is_met else 'not met'}"
        return f"| {self.about} | {times} | {ours.memory / 1e6:.0f} MB | {ratio} | {verdict} |"


def normal(n_rows: int = ROWS, width: int = 20) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(1).normal(size=(n_rows, width))).add_prefix("v")


def wide() -> pd.DataFrame:
    """As text already, which pandas writes ten times as fast."""
    cells = np.array([f"{hundredths / 100:.2f}" for hundredths in range(-400, 401)], dtype=object)
    chosen = cells[(100 * normal(5_000, 5_000).to_numpy()).round().clip(-400, 400).astype(int) + 400]
    return pd.DataFrame(chosen, dtype=object).add_prefix("v")


def with_gaps() -> pd.DataFrame:
    table = normal().round(2)
    return table.mask(np.random.default_rng(2).random(table.shape) < 0.05)


def with_labels() -> pd.DataFrame:
    rng = np.random.default_rng(2)
    labels = ["Bern", "Zürich", "Basel, city", 'The "Valley"']
    return normal(width=15).round(2).assign(**{f"g{k}": rng.choice(labels, ROWS) for k in range(5)})


def with_identifiers() -> pd.DataFrame:
    return normal(width=19).round(2).assign(person=[f"p{row}" for row in range(ROWS)])


CASES = {
    "tall": Case("300,000 by 20, two decimals", lambda: normal().round(2), has_target=True),
    "wide": Case("5,000 by 5,000, two decimals", wide, has_target=True),
    "digits": Case("300,000 by 20, 17 digits", normal),
    "gaps": Case("300,000 by 20, 5% missing", with_gaps),
    "labels": Case("300,000 by 20, five of quoted labels", with_labels, has_target=True),
    "identifiers": Case("300,000 by 20, one of distinct labels", with_identifiers, has_target=True),
    "commas": Case(
        "300,000 by 20, decimal commas", lambda: normal().round(2), (("sep", ";"), ("decimal", ","))
    ),
    "gzip": Case("300,000 by 20, gzip", lambda: normal().round(2), suffix=".csv.gz"),
}


def _resident(field: str) -> float:
    """Linux's own peak, since that of getrusage starts from the parent's."""
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return 1024.0 * int(found[1]) if found else float("nan")


def _read_once(reader: str, path: str, options: str) -> None:
    from ivboot import read_table

    before, start = _resident("VmRSS"), time.process_time()
    frame = read_table(path) if reader == "ivboot" else pd.read_csv(path, **json.loads(options))
    print(json.dumps([time.process_time() - start, _resident("VmHWM") - before, len(frame)]))


def _cost(reader: str, path: Path, options: dict[str, Any]) -> Cost:
    command = [sys.executable, __file__, "--read", reader, str(path), json.dumps(options)]
    return Cost(*json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)[:2])


def _against_pandas(about: str, path: Path, options: dict[str, Any], runs: int) -> Reading:
    pairs = [(_cost("ivboot", path, {}), _cost("pandas", path, options)) for _ in range(runs)]
    return Reading(about, min(ours for ours, _ in pairs), min(other for _, other in pairs))


def _text(case: Case, folder: Path, runs: int) -> Reading:
    path = folder / f"data{case.suffix}"
    options: dict[str, Any] = dict(case.options)
    case.table().to_csv(path, index=False, **options)
    found = _against_pandas(case.about, path, options, runs)
    is_met = all(ours <= MOST_RATIO * other for ours, other in zip(found.ours, found.baseline, strict=True))
    return found._replace(target=f"both at most {MOST_RATIO:g}", is_met=is_met) if case.has_target else found


def _rds(folder: Path, runs: int) -> Reading:
    path = folder / "data.rds"
    subprocess.run(["Rscript", "-e", " ".join(_R_FRAME.replace(")\n", ");").split()), path], check=True)
    timing = ["Rscript", "-e", "cat(system.time(readRDS(commandArgs(TRUE)))[[3]])", str(path)]
    in_r = min(float(subprocess.run(timing, check=True, stdout=subprocess.PIPE).stdout) for _ in range(runs))
    ours = min(_cost("ivboot", path, {}) for _ in range(runs))
    target, is_met = f"at most {MOST_SECONDS_FOR_R:g} s", ours.seconds <= MOST_SECONDS_FOR_R
    return Reading(".rds, 300,000 by 20, against R", ours, Cost(in_r, 0), target, is_met)


def readings(names: list[str], runs: int = 3) -> Iterator[Reading]:
    """`names` are keys of `CASES`, "rds", or "data" for the CSV files in IVBOOT_DATA_DIR."""
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            if name in CASES:
                yield _text(CASES[name], Path(folder), runs)
            elif name == "rds" and shutil.which("Rscript"):
                yield _rds(Path(folder), runs)
            elif name == "data" and (data := os.environ.get("IVBOOT_DATA_DIR")):
                yield from (_against_pandas(p.name, p, {}, runs) for p in sorted(Path(data).glob("*.csv*")))
            else:
                need = "Rscript" if name == "rds" else "IVBOOT_DATA_DIR"
                print(f"Skipped {name}: it needs {need}.", file=sys.stderr)


def main() -> int:
    known = [*CASES, "rds", "data"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(known)} (default: all)")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--read", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.read:
        _read_once(*arguments.read)
        return 0
    if unknown := set(arguments.cases) - set(known):
        parser.error(f"unknown case: {', '.join(sorted(unknown))}")
    print("| File | ivboot | Baseline | Time ratio | Memory | Memory ratio | Target |\n" + "|---" * 7 + "|")
    is_met = True
    for reading in readings(arguments.cases or known, arguments.runs):
        print(reading, flush=True)
        is_met &= reading.is_met
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())

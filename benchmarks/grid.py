"""Look for slow designs among ordinary ones: `python benchmarks/grid.py [WORD ...]`.

Only the cells whose description holds every word are run. The table lists the slowest first. A fit that
announces that it will take minutes is not waited for, unless the limit is two minutes or more.
"""

from __future__ import annotations

import _thread
import argparse
import functools
import itertools
import math
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import designs
from peers import fixest_estimate
from timing import figures, race, solved

import ivboot

EFFECTS = {
    "no effects": "",
    "one effect": "worker",
    "nested effects": "worker + state:year",
    "crossed effects": "worker + year",
    "effects with movers": "worker + firm",
    "three effects": "worker + firm + year",
}
CLUSTERS = {"no clusters": None} | {f"by {name}": name for name in ("worker", "state", "zone", "day")}
INSTRUMENTS = {
    "2 instruments": "z1 + z2",
    "100 instruments": " + ".join(f"z{index}" for index in range(1, 101)),
    "500 dummies": "C(judge)",
}


class Cell(NamedTuple):
    instruments: str
    effects: str
    clusters: str
    balance: str
    weighting: str

    @property
    def formula(self) -> str:
        effects = EFFECTS[self.effects]
        return f"y ~ {designs.CONTROLS} + [x ~ {INSTRUMENTS[self.instruments]}]" + (
            effects and f" | {effects}"
        )

    @property
    def options(self) -> dict[str, Any]:
        return {
            "cluster": CLUSTERS[self.clusters],
            "weights": "weight" if self.weighting == "weighted" else None,
        }


def cells() -> list[Cell]:
    """Weights alternate, so that each level of each other factor occurs with and without them."""
    factors = [list(INSTRUMENTS), list(EFFECTS), list(CLUSTERS), ["balanced", "with gaps"]]
    return [
        Cell._make([*(levels[index] for levels, index in zip(factors, indices, strict=True)), weighting])
        for indices in itertools.product(*(range(len(levels)) for levels in factors))
        for weighting in [("no weights", "weighted")[sum(indices) % 2]]
    ]


@functools.cache
def workforce(balance: str) -> Any:
    return designs.workforce(balance == "balanced")


@functools.cache
def peer(balance: str, effects: str, **options: str | None) -> tuple[float, float]:
    """pyfixest's seconds and estimate."""
    frame = workforce(balance)
    times, estimates = race(1, peer=lambda: fixest_estimate(frame, effects, **options))
    return times["peer"], estimates["peer"]


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Stops the work as Ctrl-C does, and raises `TimeoutError`."""
    timer, start = threading.Timer(seconds, _thread.interrupt_main), time.monotonic()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    timer.start()
    try:
        yield
    except KeyboardInterrupt:
        if time.monotonic() - start < seconds:
            raise
        raise TimeoutError from None
    finally:
        timer.cancel()


def measure(cell: Cell, limit: float) -> tuple[float, str]:
    """The time against pyfixest's with two instruments, and a row of the table."""
    frame, formula, options = workforce(cell.balance), cell.formula, cell.options
    seconds, estimate = peer(cell.balance, EFFECTS[cell.effects], **options)

    def row(ours: str, ratio: str = "") -> str:
        return f"| {', '.join(cell)} | {ours} | {seconds:.2g} s | {ratio} |"

    try:
        with time_limit(limit), warnings.catch_warnings():
            warnings.filterwarnings("error" if limit < 120 else "default", ".*roughly .* minutes")
            times, fits = race(1, ours=lambda: solved(ivboot.fit(formula, frame, seed=1, **options)))
    except ivboot.IVBootWarning as notice:
        return math.inf, row("announces " + re.findall(r"\d+ minutes", str(notice))[0])
    except MemoryError:
        return math.inf, row("refused")
    except TimeoutError:
        return math.inf, row(f"over {limit:g} s")
    is_same_model = cell.instruments == "2 instruments"
    if is_same_model and not math.isclose(figures(fits["ours"])["tsls"], estimate, rel_tol=1e-5):
        raise SystemExit(f"2SLS differs from pyfixest's on {cell}")
    return times["ours"] / seconds, row(f"{times['ours']:.3g} s", f"{times['ours'] / seconds:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--limit", type=float, default=30, help="seconds after which a fit is stopped")
    arguments, rows = parser.parse_args(), []
    peer("balanced", "year")  # loads pyfixest
    for cell in cells():
        if all(word in ", ".join(cell) for word in arguments.words):
            rows.append(measure(cell, arguments.limit))
            print(rows[-1][1], file=sys.stderr, flush=True)
    print("| design | ivboot | pyfixest, 2 instruments | ratio |\n|---|---|---|---|")
    print("\n".join(row for _, row in sorted(rows, reverse=True)))


if __name__ == "__main__":
    main()

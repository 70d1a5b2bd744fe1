"""Time every path on designs that can take it: `python benchmarks/paths.py [WORD ...]`.

Only the designs whose description holds every word are run. The last column is the time of the path that
ivboot chooses, over that of the best one. `--grid` runs the cells of `grid.py` in place of the designs here.
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple, get_args
from unittest import mock

import designs
import grid
import large
import numpy as np
from timing import race, solved

import ivboot
from ivboot._api import pipeline
from ivboot._design.build import build_design
from ivboot._design.plan import Storage
from ivboot._design.units import build
from ivboot._design.units.blocks import UnitBlocks
from ivboot._design.units.crossed.few import FewCrossedUnits
from ivboot._design.units.crossed.many import ManyCrossedUnits
from ivboot._design.units.implicit.kinds import LowRankUnits, PassingUnits
from ivboot._design.units.work import Blocks

HOLDING = [kind.name for kind in (UnitBlocks, FewCrossedUnits, ManyCrossedUnits, LowRankUnits, PassingUnits)]


class Design(NamedTuple):
    formula: str
    data: Callable[[], Any]
    cluster: str | None = None
    weights: str | None = None

    def fit(self, data: Any) -> ivboot.Fit:
        with warnings.catch_warnings(action="ignore"):
            return solved(ivboot.fit(self.formula, data, cluster=self.cluster, weights=self.weights, seed=1))


def _workers() -> Any:
    """A third of the grid's balanced panel, with some coarse groupings."""
    data = grid.workforce("balanced").query("worker < 3000")
    return data.assign(
        court=data.judge % 40, male=data.worker % 2, old=1 * (data.w1 > 0), firm=data.firm // 4
    )


def _repeated() -> Any:
    """1,000 instruments that take one value in each of 200 places."""
    data = _workers()[["y", "x", "judge"]]
    values = np.random.default_rng(1).standard_normal((200, 1000))[data.judge % 200]
    return {"y": data.y.to_numpy(), "x": data.x.to_numpy()} | {f"v{j}": one for j, one in enumerate(values.T)}


def _on_workers(
    instruments: str, effects: str = "", cluster: str | None = None, controls: str = designs.CONTROLS
) -> Design:
    return Design(f"y ~ {controls} + [x ~ {instruments}]" + (effects and f" | {effects}"), _workers, cluster)


def _smaller(name: str, share: int, cluster: str | None) -> Design:
    formula = large.STUDIES[name](100).formula
    return Design(formula, lambda: large.STUDIES[name](share).data, cluster)


_TWO, _HUNDRED = grid.INSTRUMENTS["2 instruments"], grid.INSTRUMENTS["100 instruments"]
DESIGNS = {
    "100 instruments, one effect": _on_workers(_HUNDRED, "worker"),
    "2 instruments, effects with movers": _on_workers(_TWO, "worker + firm"),
    "40 dummies": _on_workers("C(court)"),
    "500 dummies, one effect": _on_workers("C(judge)", "state"),
    "dummies times traits": _on_workers("C(year):(male + old + z1 + z2 + z3)", "state"),
    "dummies on repeated rows": Design(
        "y ~ [x ~ C(year):C(age // 8)] | year + state", lambda: large.survey(10).data
    ),
    "wide, on repeated rows": Design(f"y ~ [x ~ {' + '.join(f'v{j}' for j in range(1000))}]", _repeated),
    "a tenth of the survey": _smaller("survey", 10, None),
    "a tenth of the survey, by state": _smaller("survey", 10, "state"),
    "a tenth of the examiners": _smaller("examiners", 10, None),
    "a tenth of the examiners, by postcode": _smaller("examiners", 10, "postcode"),
    "a tenth of the months, by unit": _smaller("months", 10, "unit"),
    "a tenth of the wind, by county": _smaller("wind", 10, "county"),
    "2 instruments, by worker": _on_workers(_TWO, "worker + year", "worker"),
    "2 instruments, by zone": _on_workers(_TWO, "worker", "zone"),
    "2 instruments, by judge": _on_workers(_TWO, "worker + year", "judge"),
    "2 instruments, by day": _on_workers(_TWO, "worker", "day"),
    "100 instruments, by judge": _on_workers(_HUNDRED, "worker", "judge"),
    "500 dummies, by day": _on_workers("C(judge)", "worker", "day"),
    "2 instruments, movers, by zone": _on_workers(_TWO, "worker + firm", "zone"),
    "2 instruments, movers, by day": _on_workers(_TWO, "worker + firm", "day"),
    "100 instruments, by zone": _on_workers(_HUNDRED, "worker", "zone"),
    "100 instruments, movers, by state": _on_workers(_HUNDRED, "worker + firm", "state"),
    "500 dummies, movers, by day": _on_workers("C(judge)", "worker + firm", "day"),
    "500 dummies, by state": _on_workers("C(judge)", "state", "state"),
}


@contextmanager
def forced(storage: Storage | None, holding: str | None = None) -> Iterator[None]:
    """None leaves that choice to ivboot. Clusters that cannot have the `holding` get stored blocks."""

    def only(counts: Callable[[Any], dict[Any, Any]], given: Any) -> dict[Any, Any]:
        return {kind: work for kind, work in counts(given).items() if kind.name == holding}

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(pipeline, "build_design", partial(build_design, path=storage)))
        if holding:
            stack.enter_context(mock.patch.object(Blocks, "operations", return_value=1e30))
            for name in ("crossed_work", "implicit_work"):
                stack.enter_context(mock.patch.object(build, name, partial(only, getattr(build, name))))
        yield


def timed(design: Design, data: Any, limit: float) -> tuple[float, str]:
    """The seconds, and the path that was taken. A fit that is refused or stopped takes for ever."""
    try:
        with grid.time_limit(limit):
            times, fits = race(1, fit=lambda: design.fit(data))
    except (MemoryError, TimeoutError):
        return math.inf, ""
    return times["fit"], fits["fit"].diagnostics.path


def compare(name: str, design: Design, limit: float, patience: float) -> str:
    """Each storage with the holding that ivboot picks, and each holding with the storage that it picks.

    Those are stopped once they have taken `patience` times as long as the chosen path.
    """
    data = design.data()
    own, path = timed(design, data, limit)
    if not path:
        return f"| {name} | refused or stopped | | |"
    own = min(own, timed(design, data, limit)[0]) if own < 2 else own  # the first run may load modules
    times = {path: own}
    ways = [(storage, None) for storage in get_args(Storage) if not path.startswith(storage)]
    for storage, holding in ways + [(None, one) for one in HOLDING if design.cluster and one not in path]:
        with forced(storage, holding):
            seconds, taken = timed(design, data, min(limit, patience * own + 0.2))
        times[taken] = min(times.get(taken, math.inf), seconds)
    others = [f"{taken}: {seconds:.2g} s" for taken, seconds in times.items() if taken and taken != path]
    rest = "; ".join(others) or "none"
    return f"| {name} | {path}: {own:.2g} s | {rest} | {times[path] / min(times.values()):.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--grid", action="store_true")
    parser.add_argument("--limit", type=float, default=60, help="seconds after which a fit is stopped")
    parser.add_argument(
        "--patience", type=float, default=2, help="the same, as a multiple of the chosen path"
    )
    arguments, chosen = parser.parse_args(), DESIGNS
    if arguments.grid:
        chosen = {
            ", ".join(cell): Design(cell.formula, partial(grid.workforce, cell.balance), **cell.options)
            for cell in grid.cells()
        }
    print("| design | chosen | others that finished | chosen over best |\n|---|---|---|---|")
    for name, design in chosen.items():
        if all(word in name for word in arguments.words):
            print(compare(name, design, arguments.limit, arguments.patience), flush=True)


if __name__ == "__main__":
    main()

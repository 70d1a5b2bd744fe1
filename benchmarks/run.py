"""Time ivboot against baselines and peers: `python benchmarks/run.py [GROUP ...]`.

Each workload runs in a new process, so that its peak memory is its own. The output is a Markdown table.
"""

from __future__ import annotations

import argparse
import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

THREADS = 2
_SLOWING_VARIABLES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Row(NamedTuple):
    """Every ratio is ivboot's figure over the other, so smaller is better."""

    work: str
    ours: str
    other: str
    ratio: float
    most: float = math.inf

    def __str__(self) -> str:
        verdict = "met" if self.ratio <= self.most else "not met"
        target = f"at most {self.most:.3g} | {verdict}" if self.most < math.inf else " | "
        return f"| {self.work} | {self.ours} | {self.other} | {self.ratio:.3g} | {target} |"


def measure(*arguments: object, threads: int = THREADS) -> dict[str, Any]:
    environment = {name: value for name, value in os.environ.items() if name not in _SLOWING_VARIABLES}
    environment |= dict.fromkeys(_THREAD_VARIABLES, str(threads))
    command = [sys.executable, str(Path(__file__).with_name("workloads.py")), *map(str, arguments)]
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def seconds(value: float) -> str:
    return f"{value:.3g} s"


def gigabytes(value: float) -> str:
    return f"{value / 1e9:.2f} GB"


def multiple(work: str, ours: float, other: float, name: str, most: float = math.inf) -> Row:
    return Row(f"{work}", seconds(ours), f"{name}, {seconds(other)}", ours / other, most=most)


def memory(work: str, ours: float, other: float, name: str, most: float = math.inf) -> Row:
    return Row(f"{work}: memory", gigabytes(ours), f"{name}, {gigabytes(other)}", ours / other, most=most)


def growth(work: str, small: dict[str, Any], large: dict[str, Any], most: float = 12) -> Iterator[Row]:
    yield multiple(work, large["ivboot"], small["ivboot"], "a tenth of the rows", most)
    yield memory(work, large["memory"], small["memory"], "a tenth of the rows", 12)


def clr(work: str, design: str) -> Row:
    found = measure("clr", design)
    return multiple(f"{work}, `bootstrap_clr`", found["ivboot"], found["baseline"], "`small_sample`", 1.5)


def core() -> Iterator[Row]:
    for threads, label in ((1, "one thread"), (2, "two threads")):
        found = measure("kernel", threads=threads)
        yield multiple(f"Kernel, {label}", found["ivboot"], found["baseline"], "dgemm", 1 / 5)
        for path, time in list(found["paths"].items())[1:] if threads == 1 else []:
            yield multiple(f"Kernel on its {path} path, {label}", time, found["baseline"], "dgemm")
        found = measure("whole_fit", threads=threads)
        yield multiple(f"Whole fit, {label}", found["ivboot"], found["baseline"], "NumPy", 1 / 4)
    found = measure("scaling")
    yield multiple("Whole fit, two threads", found["ivboot"], found["baseline"], "one thread", 1 / 1.7)
    yield clr("Whole fit", "dense")


def card() -> Iterator[Row]:
    found = measure("card")
    yield multiple("Card, K = 342", found["ivboot"], found["baseline"], "the paper's recipe", 1 / 100)


def dense() -> Iterator[Row]:
    ours, numpy = measure("dense", 1_000_000, 50, 2), measure("dense_baseline", 1_000_000, 50)
    if not math.isclose(ours["statistic"], numpy["statistic"], rel_tol=1e-8):
        raise SystemExit(f"The statistics differ: {ours['statistic']} and {numpy['statistic']}")
    yield multiple("Dense, n = 1,000,000", ours["ivboot"], numpy["baseline"], "NumPy", 1 / 4)
    yield memory("Dense, n = 1,000,000", ours["memory"], ours["input"], "the input", 3)
    yield from growth("Dense, n = 1,000,000", measure("dense", 100_000, 50, 3), ours)


def wide() -> Iterator[Row]:
    found = measure("wide")
    yield multiple("Wide, K = 100,000", found["ivboot"], found["baseline"], "Z Z'", 3)


def census() -> Iterator[Row]:
    peer, ours = measure("census_peer", "ivmodels"), measure("census", "180")
    yield multiple("Census, rank 180", ours["ivboot"], peer["baseline"], "ivmodels", 1 / 10)
    yield memory("Census, rank 180", ours["memory"], peer["memory"], "ivmodels", 0.25)
    other = measure("census_peer", "linearmodels")
    yield multiple("Census, rank 180", ours["ivboot"], other["baseline"], "linearmodels")
    yield memory("Census, rank 180", ours["memory"], other["memory"], "linearmodels")
    yield from growth("Census, rank 180", measure("census", "180", "", 10), ours)
    found = measure("census", "1523")
    yield multiple("Census, rank 1,523", found["ivboot"], peer["baseline"], "ivmodels at rank 180", 1 / 3)
    yield memory("Census, rank 1,523", found["memory"], 1e9, "the limit", 1)
    for name, label, most in (
        ("controls", "further controls", 1),
        ("continuous", "a continuous control, weights", math.inf),
    ):
        yield multiple(
            f"Census, {label}", measure("census", name)["ivboot"], peer["baseline"], "ivmodels without", most
        )
    for cluster in ("yob:sob", "sob"):
        found = measure("census", "180", cluster)
        yield multiple(f"Census, clustered by `{cluster}`", found["ivboot"], ours["ivboot"], "unclustered", 5)
    yield from leaving_out("Census, clustered by `sob`", "census")
    yield clr("Census, rank 180", "ak80.csv.gz")
    yield from extras("Census, rank 180", "ak80.csv.gz")


def examiners() -> Iterator[Row]:
    ours = measure("examiners")
    yield multiple("Patent examiners", ours["ivboot"], measure("eigh")["baseline"], "one `eigh`", 0.15)
    yield memory("Patent examiners", ours["memory"], 0.6e9, "the limit", 1)
    found = measure("outcomes")
    yield multiple("Patent examiners, six outcomes", found["ivboot"], found["baseline"], "one", 2)
    yield clr("Patent examiners", "fhl.csv.gz")
    yield from extras("Patent examiners", "fhl.csv.gz")
    yield from tables("Patent examiners", "examiners")


def large(name: str, work: str, goals: dict[str, tuple[float, float]]) -> Iterator[Row]:
    """`goals` has the time ratio and the gigabytes for each cluster, where "" is none."""
    for cluster, (most, limit) in goals.items():
        ours, peer = measure("study", name, cluster), measure("study_peer", name, cluster)
        if name != "examiners" and not math.isclose(ours["tsls"], peer["tsls"], rel_tol=1e-4):
            raise SystemExit(f"2SLS differs from pyfixest's on {name}: {ours['tsls']} and {peer['tsls']}")
        label = work + (cluster and f", by `{cluster}`")
        if cluster == "postcode":
            yield multiple(label, ours["ivboot"], measure("study", name, "")["ivboot"], "no clusters", most)
        else:
            yield multiple(label, ours["ivboot"], peer["baseline"], "pyfixest", most)
        yield memory(label, ours["memory"], limit * 1e9, "the limit", 1)
        yield multiple(f"{label}, printing", ours["printing"], ours["ivboot"], "the fit", 0.2)
        if name in ("survey", "examiners"):
            yield from growth(label, measure("study", name, cluster, 10), ours)


def long_panels() -> Iterator[Row]:
    """A tenth of `months` has a tenth of the units, and a tenth of `days` a tenth of the periods."""
    for name, most in (("months", 2), ("days", 2), ("months, varied", 4), ("days, varied", 4)):
        ours, peer, work = (
            measure("study", name, "unit"),
            measure("study_peer", name, "unit"),
            f"Long panel, {name}",
        )
        if not math.isclose(ours["tsls"], peer["tsls"], rel_tol=1e-4):
            raise SystemExit(f"2SLS differs from pyfixest's on {name}: {ours['tsls']} and {peer['tsls']}")
        yield multiple(work, ours["ivboot"], peer["baseline"], "pyfixest", most)
        yield memory(work, ours["memory"], 1.5e9, "the limit", 1)
        yield multiple(f"{work}, printing", ours["printing"], ours["ivboot"], "the fit")
        yield from growth(work, measure("study", name, "unit", 10), ours, 20)


def wind() -> Iterator[Row]:
    plain = measure("study", "wind", "")["ivboot"]
    for work, method, most in (
        ("Wind, by county", "", 4),
        ("Wind, by county, `robust_ar`", "robust_ar", math.inf),
    ):
        ours = measure("study", "wind", "county", 1, method)
        yield multiple(work, ours["ivboot"], plain, "no clusters", most)
        yield memory(work, ours["memory"], 4e9, "the limit", 1)
        yield multiple(f"{work}, printing", ours["printing"], ours["ivboot"], "the fit")


def tables(work: str, design: str) -> Iterator[Row]:
    found = measure("tables", design)
    fit = min(found["fit"], found["again"])
    yield multiple(f"{work}, a table of four panels", found["table"], fit, "the fit", 0.5)
    yield multiple(f"{work}, four whole regressions", found["regressions"], fit, "the fit", 0.5)


def leaving_out(work: str, design: str) -> Iterator[Row]:
    found = measure("leaving_out", design)
    for name in ("influence", "jackknife"):
        yield multiple(f"{work}, {name}", found[name], min(found["fit"], found["again"]), "the fit", 5)


def extras(work: str, data: str) -> Iterator[Row]:
    found = measure("estimates", data)
    fit = min(found["fit"], found["again"])
    yield multiple(f"{work}, printing", found["printing"], fit, "the fit", 0.5)
    yield multiple(f"{work}, all estimates", found["estimates"], fit, "the fit", 1)


def panels() -> Iterator[Row]:
    two = "firm + industry:year"
    for work, arguments, most in (
        ("Panel, clustered", (20_000, 50, "firm", "firm"), 2),
        ("Panel", (20_000, 50, "firm", ""), 4),
        ("Panel, two effects, clustered", (20_000, 50, two, "firm"), 5),
        ("Panel, two effects", (20_000, 50, two, ""), 8),
        ("Large panel, two effects, clustered", (100_000, 300, two, "firm"), 8),
    ):
        found = measure("panel", *arguments)
        yield multiple(work, found["ivboot"], found["baseline"], "pyfixest", most)
    yield memory(work, found["memory"], 3e9, "the limit", 1)
    yield from tables("Panel, clustered", "panel")
    yield from leaving_out("Panel, clustered", "panel")
    yield clr("Panel, clustered", "panel")


def courts() -> Iterator[Row]:
    small, peer = measure("courts", 100_000, 2000, 20, 3), measure("panel", 20_000, 50, "firm", "firm")
    yield multiple("2,000 judges", small["ivboot"], peer["baseline"], "pyfixest on the clustered panel", 5)
    large = measure("courts", 1_000_000, 20_000, 200, 1)
    yield multiple("20,000 judges", large["ivboot"], small["ivboot"], "2,000 judges", 15)
    yield memory("20,000 judges", large["memory"], 4e9, "the limit", 1)


def dependence() -> Iterator[Row]:
    for work, kind in (("Newey-West", "NW"), ("Driscoll-Kraay", "DK")):
        found = measure("serial", kind, 10_000)
        yield multiple(work, found["ivboot"], found["baseline"], "pyfixest", 2)
        yield memory(work, found["memory"], 2e9, "the limit", 1)
        yield from growth(work, measure("serial", kind, 1000), found)
    found = measure("spatial", 100_000, "fixest")
    if "baseline" in found:
        yield multiple("Conley", found["ivboot"], found["baseline"], "fixest", 2)
    else:
        print("| Conley against fixest: skipped, since Rscript is not on the path | | | | | |")
    yield memory("Conley", found["memory"], 2e9, "the limit", 1)
    yield from growth("Conley", measure("spatial", 10_000), found)


def calibrated() -> Iterator[Row]:
    found = measure("calibrated_series")
    yield multiple("Calibrated, 500 periods", found["ivboot"], found["baseline"], "`bootstrap_ar`", 50)
    for kind, effects in itertools.product(("two-way", "DK"), ("firm", "firm + year")):
        found, work = measure("calibrated_panel", kind, effects), f"Calibrated, {kind}, effects `{effects}`"
        yield multiple(work, found["ivboot"], found["baseline"], "pyfixest", 5)
        yield memory(work, found["memory"], 2e9, "the limit", 1)
    found = measure("calibrated_judges")
    yield multiple("Calibrated, 300 judges", found["ivboot"], found["baseline"], "`robust_ar`")
    yield memory("Calibrated, 300 judges", found["memory"], 2e9, "the limit", 1)


def coefficients() -> Iterator[Row]:
    found = measure("printing", 12)
    yield multiple("Printing 12 regressors", found["ivboot"], found["baseline"], "two regressors", 10)
    for vcov, target in (("iid", 2), ("robust", 20)):
        found = measure("subvector", vcov)
        yield multiple(f"Subvector set, {vcov}", found["ivboot"], found["baseline"], "ivmodels, iid", target)


def engine() -> Iterator[Row]:
    """The files take about 3 GB."""
    with tempfile.TemporaryDirectory() as parent:
        measure("write_claims", 200_000_000, folder := Path(parent, "claims"))
        found, work = measure("claims", folder), "200 million rows of Parquet"
    yield multiple(work, found["ivboot"], found["baseline"], "GROUP BY and the small fit", 3)
    yield memory(work, found["memory"], 2e9, "the limit", 1)


def billion() -> Iterator[Row]:
    tenth, found = (measure("generated_claims", count) for count in (10**8, 10**9))
    yield from growth("A billion generated rows", tenth, found)


GROUPS: dict[str, tuple[Callable[[], Iterator[Row]], str | None]] = {
    "core": (core, None),
    "card": (card, "input_card.dta"),
    "dense": (dense, None),
    "wide": (wide, None),
    "panels": (panels, None),
    "long": (long_panels, None),
    "wind": (wind, None),
    "engine": (engine, None),
    "billion": (billion, None),
    "courts": (courts, None),
    "dependence": (dependence, None),
    "calibrated": (calibrated, None),
    "coefficients": (coefficients, None),
    "census": (census, "ak80.csv.gz"),
    "patents": (examiners, "fhl.csv.gz"),
    "bail": (partial(large, "bail", "Bail", {"": (1, 2), "bailDate": (1, 2)}), "stevenson.csv.gz"),
    "survey": (partial(large, "survey", "Survey", {"": (2, 2.5), "state": (1, 2.5)}), None),
    "examiners": (partial(large, "examiners", "2,000 examiners", {"": (2.5, 2), "postcode": (4, 2)}), None),
    "genotypes": (partial(large, "genotypes", "Genotypes", {"": (0.7, 2)}), None),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "groups", nargs="*", metavar="GROUP", help=f"some of {', '.join(GROUPS)}; all by default"
    )
    names = parser.parse_args().groups or list(GROUPS)
    if unknown := set(names) - set(GROUPS):
        parser.error(f"no such group: {', '.join(sorted(unknown))}")
    session = measure("session")
    if not session["release"]:
        raise SystemExit("This is a debug build of ivboot. Benchmark a release build: pip install .")
    print(", ".join(f"{name} {value}" for name, value in session["info"].items()), end="\n\n")
    print("| work | ivboot | against | ratio | target | |\n|---|---|---|---|---|---|")
    for name in names:
        rows, data = GROUPS[name]
        if data and not (Path(os.environ.get("IVBOOT_DATA_DIR", "")) / data).is_file():
            print(f"| {name}: skipped, since IVBOOT_DATA_DIR does not hold {data} | | | | | |")
            continue
        for row in rows():
            print(row, flush=True)


if __name__ == "__main__":
    main()

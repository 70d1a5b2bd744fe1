"""Rerun the tables and figures of Lim, Wang and Zhang: python replication/run.py"""

from __future__ import annotations

import argparse
import json
import sys
from importlib import metadata
from pathlib import Path

HERE = Path(__file__).resolve().parent
if not __package__:
    sys.path[0] = str(HERE.parent)

import ivboot  # noqa: E402
from ivboot import InputError, IVBootError  # noqa: E402
from ivboot._options.checks import check_count  # noqa: E402
from ivboot._runtime.threads import default_threads  # noqa: E402

try:
    from replication import (
        card,
        card_clr,
        card_data,
        card_estimates,
        plan,
        power_curves,
        sensitivity,
        size_table,
        study,
    )
except ModuleNotFoundError as missing:
    sys.exit(f"The package {missing.name} is missing. Run: pip install -r replication/requirements.txt")

RESULTS = HERE / "results"
_QUICK_DRAWS = 4_999


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Rerun the tables and figures of Lim, Wang and Zhang.")
    parser.add_argument("--part", choices=["card", "simulation"], help="run only this part")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="a rough run of every step")
    mode.add_argument(
        "--thorough", action="store_true", help="give the slow tests all replications and draws"
    )
    mode.add_argument(
        "--check", action="store_true", help="fail if the Card tables differ from the committed ones"
    )
    parser.add_argument("--data", type=Path, help=f"{card_data.FILE_NAME}, or its folder")
    parser.add_argument("--output", type=Path, help="the folder to write to")
    parser.add_argument(
        "--checkpoints", type=Path, default=HERE / "checkpoints", help="the folder to resume from"
    )
    parser.add_argument("--workers", type=int, help="local processes; by default one a core")
    parser.add_argument(
        "--dask",
        nargs="?",
        const=study.LOCAL_CLUSTER,
        metavar="ADDRESS",
        help="simulate on the Dask scheduler at this address, or on a local cluster",
    )
    return parser.parse_args(arguments)


def check(data: Path | None) -> int:
    path = card_data.locate(data)
    found = card.differences(card.tabulate(card.fit_all(path)), RESULTS / "card.csv")
    found += card.differences(card_estimates.tabulate(path), RESULTS / "card_estimates.csv")
    found += card.differences(card_clr.tabulate(path), RESULTS / "card_clr.csv")
    print("\n".join(found) or "The Card tables equal the committed ones.")
    return 1 if found else 0


def replicate(options: argparse.Namespace) -> None:
    if options.workers is not None and options.dask not in (None, study.LOCAL_CLUSTER):
        raise InputError("--workers cannot change a running Dask cluster. Omit it.")
    workers = default_threads() if options.workers is None else check_count(options.workers, "--workers")
    data = None if options.part == "simulation" else card_data.locate(options.data)
    folder = options.output or (HERE / "quick" if options.quick else RESULTS)
    folder.mkdir(parents=True, exist_ok=True)
    if data is not None:
        print("Fitting the Card (2009) models", file=sys.stderr)
        draws = _QUICK_DRAWS if options.quick else card.DRAWS
        card.write(card.fit_all(data, draws), folder)
        card_estimates.write(data, folder, draws)
        card_clr.write(data, folder, draws)
        _record_session(folder / "card_session.json")
    if options.part != "card":
        chosen = plan.QUICK if options.quick else plan.THOROUGH if options.thorough else plan.FULL
        results = study.run_study(chosen, options.checkpoints, workers=workers, dask=options.dask)
        size_table.write(results, chosen, folder)
        power_curves.write(results, folder)
        sensitivity.write(results, chosen, folder)
        _record_session(folder / "simulation_session.json")
    print(f"The results are in {folder}")


def main(arguments: list[str] | None = None) -> int:
    options = parse(arguments)
    try:
        if options.check:
            if options.part == "simulation" or options.output or options.dask or options.workers:
                raise InputError(
                    "--check reruns only the Card tables and writes nothing. Give it only --data."
                )
            return check(options.data)
        replicate(options)
    except (IVBootError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from the last finished design.", file=sys.stderr)
        return 130
    return 0


def _record_session(path: Path) -> None:
    session = ivboot.session_info() | {"scikit-learn": metadata.version("scikit-learn")}
    path.write_text(json.dumps(session, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    sys.exit(main())

"""The goals of the default call, and the tables that say where it meets them."""

from __future__ import annotations

from typing import Any

import pandas as pd

from simulations.pages import FOLDER, write_table

PAGE = FOLDER / "default_call.md"
FINE_SIZE, NINE_IN_TEN, MOST_LOSS = 0.065, 0.9, 0.12


def misses(results: pd.DataFrame) -> pd.DataFrame:
    """For each goal that is judged design by design, whether each design misses it."""
    loss = results.released_power - results.power
    return pd.DataFrame(
        {
            "size": (results["size"] > FINE_SIZE) & (results.warned_if_rejected < NINE_IN_TEN),
            "bounded": results.bounded + results.explained < NINE_IN_TEN,
            "power": (results.released_size <= FINE_SIZE) & (loss > MOST_LOSS),
        }
    )


def _text(value: Any) -> str:
    return "" if pd.isna(value) else value if isinstance(value, str) else f"{value:.3f}"


def write_tables(results: pd.DataFrame, subvector: pd.DataFrame) -> None:
    missed, is_fine = misses(results), results["size"] <= FINE_SIZE
    is_compared = results.released_size <= FINE_SIZE
    goals = [
        (f"Size over {FINE_SIZE}", ~is_fine, len(results)),
        ("That, and a warning in under nine of ten samples that reject", missed["size"], len(results)),
        ("A fine size, and a warning in most samples", is_fine & (results.warned > 0.5), is_fine.sum()),
        ("Very strong instruments, and sets unbounded with no reason given", missed.bounded, len(results)),
        (
            f"A new choice that loses over {MOST_LOSS} of a valid test's power",
            missed.power,
            is_compared.sum(),
        ),
    ]
    write_table(
        PAGE, "goals", ["", "designs", "of"], [[name, str(some.sum()), str(of)] for name, some, of in goals]
    )
    table = results.assign(missed=[", ".join(row.index[row]) for _, row in missed.iterrows()])
    for key, frame in {"designs": table, "subvector": subvector}.items():
        headings = [str(name).replace("_", " ") for name in frame]
        write_table(PAGE, key, headings, [list(map(_text, row)) for row in frame.itertuples(index=False)])

"""The workloads on claims that stay in DuckDB: 3,000 counties over ten years, clustered by county."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

from timing import Results, peak_memory, race, solved

import ivboot

_FORMULA = "y ~ w + [x ~ z] | county + year"


def _claims(n_rows: str) -> Any:
    """A relation that makes them. Each number is a hash of the row, so a second scan sees the same data."""
    import duckdb

    z, w, u, v = (
        f"(hash(i + {k * int(n_rows)}) % 10000)::DOUBLE / 5000 - 1 AS {c}" for k, c in enumerate("zwuv", 1)
    )
    return duckdb.sql(f"""
        SELECT (hash(i) % 3000)::INT AS county, (i * 10 // {n_rows})::INT AS year, z, w,
            0.1 * z + u + v AS x, 0.5 * x + w + u + county / 3000 AS y
        FROM (SELECT i, {z}, {w}, {u}, {v} FROM range({n_rows}) AS rows(i))
    """)


def write_claims(n_rows: str, folder: str) -> Results:
    _claims(n_rows).write_parquet(folder, per_thread_output=True, file_size_bytes=200_000_000)
    return {}


def claims(folder: str) -> Results:
    """Beside DuckDB's own GROUP BY of the same sums, and the fit of five rows from each group."""
    import duckdb

    fit = partial(ivboot.fit, _FORMULA, cluster="county", seed=1)
    found, answers = race(1, ivboot=lambda: solved(fit(folder)))
    assert abs(answers["ivboot"].estimates(["tsls"]).estimate[0] - 0.5) < 0.02
    found["memory"] = peak_memory()
    sums = ["count(*)", *(f"sum({c})" for c in "yxzw")]
    sums += [f"sum({a} * {b})" for a, b in itertools.combinations_with_replacement("yxzw", 2)]
    rows = duckdb.read_parquet(f"{folder}/*").aggregate(", ".join(["county", "year", *sums]))
    small = _claims("150000").df()
    parts = race(1, grouping=rows.df, small=lambda: solved(fit(small)))[0]
    return found | {"baseline": sum(parts.values())}


def generated_claims(n_rows: str) -> Results:
    """The time includes making the rows, which are never stored."""
    fit = partial(ivboot.fit, _FORMULA, _claims(n_rows), cluster="county", seed=1)
    found, answers = race(1, ivboot=lambda: solved(fit()))
    assert answers["ivboot"].diagnostics.n_obs == int(n_rows)
    return found

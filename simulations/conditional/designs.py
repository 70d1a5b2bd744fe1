"""The designs. They were fixed before any was run; a design is added at the end of its table, never removed.

Each is one draw of instruments, controls and a first stage, which its samples then share.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import ndtri

from ivboot._dependence.factor import Factor
from ivboot._design.build import build_design
from ivboot._input.arrays import problem_from_arrays
from ivboot._input.formula.build import problem_from_formula
from ivboot._input.problem import Problem
from ivboot._ridge.choice import trace_ridge
from ivboot._typing import Floats
from replication.card_data import FILE_NAME, build_model
from simulations.effects import Setting, judges, papers_design

STRENGTHS = {"strong": 50.0, "weak": 5.0, "irrelevant": 0.0}
"""The concentration parameter over the root of the instruments' rank."""
_SHOCKS: dict[str, Callable[[np.random.Generator, tuple[int, int]], Floats]] = {
    "t(3)": lambda random, shape: random.standard_t(3, shape) / math.sqrt(3),
    "skewed": lambda random, shape: (random.chisquare(1, shape) - 1) / math.sqrt(2),
}
_CORRELATIONS = {"correlation 0.99": 0.99, "correlation of either sign": 0.97}


class Cell(NamedTuple):
    table: str
    label: str
    strength: str
    make: Callable[[int], Setting]
    """From a seed."""

    @property
    def name(self) -> str:
        return f"{self.label}; {self.strength}"


def with_errors(problem: Problem, strength: str, errors: str) -> Setting:
    """Simulated y and x, with a coefficient of zero, on a problem's instruments, controls and clusters.

    The first stage has equal coefficients on the standardised instruments, and the two errors have a
    correlation of 0.5. The variance of y's error rises with the square of the first instrument. With clusters
    half of each variance is common to a cluster. `errors` names a departure from all that.
    """
    design, n = build_design(problem), problem.n_obs
    root = np.ones(n) if design.root_weights is None else design.root_weights
    instruments = design.sample(csr_array(problem.instruments.values).toarray()).partialled
    spreads = np.sqrt(np.mean(instruments**2, axis=0))
    instruments = instruments[:, spreads > 1e-9 * spreads.max()] / spreads[spreads > 1e-9 * spreads.max()]
    signal = instruments.sum(axis=1)
    signal *= math.sqrt(STRENGTHS[strength] * math.sqrt(design.rank) / (signal @ signal))
    scales = np.sqrt([(1 + instruments[:, 0] ** 2) / 2, np.ones(n)])
    correlation = np.full(n, _CORRELATIONS.get(errors, 0.5))
    if errors == "correlation 0.99":
        scales[1] = scales[0]
    elif errors == "correlation of either sign":  # by the instrument that is largest in the row
        correlation *= (-1) ** np.abs(instruments).argmax(axis=1)
    elif errors == "variance tied to leverage":
        leverage = design.projection_diagonal(trace_ridge(design))
        scales[:] = np.sqrt(leverage / leverage.mean())
    elif errors == "effects differ by row":
        signal = signal + 1
    shocks, cluster = _SHOCKS.get(errors, np.random.Generator.standard_normal), design.cluster

    def sample(seed: int) -> tuple[Floats, Floats]:
        source = np.random.default_rng(seed)
        drawn = shocks(source, (2, n))
        if cluster is not None:
            drawn = (drawn + shocks(source, (2, cluster.n_levels))[:, cluster.codes]) / math.sqrt(2)
        x = signal + scales[1] * (correlation * drawn[0] + np.sqrt(1 - correlation**2) * drawn[1])
        effect = source.standard_normal(n) if errors == "effects differ by row" else 0.0
        return (effect * x + scales[0] * drawn[0]) / root, x / root

    return Setting(problem, sample, 0.0)


def _problem(instruments: Any, controls: Any = None, **rows: Any) -> Problem:
    y, x = np.random.default_rng(0).standard_normal((2, instruments.shape[0]))  # stand-ins, never used
    return problem_from_arrays(y, x, instruments, controls, **rows)


def _absorbing(problem: Problem, codes: Any) -> Problem:
    return replace(problem, absorbed=(Factor("effect", codes, int(codes.max()) + 1),))


def rows(k: int, strength: str, errors: str = "", instruments: str = "", d: int = 5) -> Cell:
    """300 independent rows."""

    def make(seed: int) -> Setting:
        random, n = np.random.default_rng(seed), 300
        z = random.standard_normal((n, k))
        if instruments == "correlated":
            z = (z + random.standard_normal((n, 1))) / math.sqrt(2)
        elif instruments == "lognormal":
            z = np.exp(z)
        problem = _problem(z, random.standard_normal((n, d - 1)))
        if instruments == "two-period panel":
            problem = _absorbing(problem, np.arange(n) // 2)
        return with_errors(problem, strength, errors)

    parts = [f"K = {k}", instruments, f"{d} controls" if d != 5 else "", errors]
    table = "differing" if errors == "effects differ by row" else "rows"
    return Cell(table, ", ".join(filter(None, parts)), strength, make)


def clusters(count: int, k: int, strength: str, feature: str = "") -> Cell:
    """600 rows. Half of the variance of each instrument and control is common to a cluster."""

    def make(seed: int) -> Setting:
        random, n = np.random.default_rng(seed), 600
        shares = random.lognormal(0, 1, count) if feature == "unequal sizes" else random.uniform(1, 3, count)
        extra = random.multinomial(n - 2 * count, shares / shares.sum())
        codes = np.repeat(np.arange(count), 2 + extra)
        columns = random.standard_normal((n, k + 4)) + random.standard_normal((count, k + 4))[codes]
        problem = _problem(columns[:, :k], columns[:, k:], cluster=codes)
        problem = _absorbing(problem, codes) if feature == "cluster effects" else problem
        return with_errors(problem, strength, feature)

    return Cell("clusters", ", ".join(filter(None, [f"{count} clusters, K = {k}", feature])), strength, make)


def courts(count: int, strength: str, is_clustered: bool = False, effects: str = "constant") -> Cell:
    """The judge designs of `simulations.effects`."""
    parts = [f"{count} judges", "clustered" * is_clustered, "effects differ by judge" * (effects == "differ")]
    return Cell(
        "differing" if effects == "differ" else "judges",
        ", ".join(filter(None, parts)),
        strength,
        lambda seed: judges(is_clustered, count, strength, effects, seed),
    )


def marginal_effects(count: int) -> Cell:
    """Judges with 50 cases each treat from 20% to 80%. The effect falls with the resistance to treatment."""

    def make(seed: int) -> Setting:
        judge = np.arange(50 * count) % count
        share, n = np.linspace(0.2, 0.8, count)[judge], len(judge)

        def sample(sample_seed: int) -> tuple[Floats, Floats]:
            resistance, noise = np.random.default_rng(sample_seed).standard_normal((2, n))
            x = (resistance < ndtri(share)).astype(np.float64)
            return (1 - resistance) * x + 0.4 * noise - 0.5 * resistance, x

        mean = share + np.exp(-(ndtri(share) ** 2) / 2) / math.sqrt(2 * math.pi)
        dummies = csr_array((np.ones(n), (np.arange(n), judge)))
        return Setting(_problem(dummies), sample, 1.0, np.column_stack([mean, share]))

    return Cell("differing", f"{count} judges, effects differ by resistance", "strong", make)


def paper(k: int) -> Cell:
    return Cell("judges", f"The paper's, K = {k}", "as there", lambda seed: papers_design(15, k, seed))


def data_path(name: str) -> Path:
    """Raises `FileNotFoundError` unless IVBOOT_DATA_DIR holds the file."""
    return Path(os.environ.get("IVBOOT_DATA_DIR", ""), name).resolve(strict=True)


def study(label: str, strength: str, file: str, formula: str, query: str = "", **options: str) -> Cell:
    """A published study's instruments, controls, weights and clusters."""

    def make(seed: int) -> Setting:
        frame = pd.read_csv(data_path(f"{file}.csv.gz"))
        problem = problem_from_formula(formula, frame.query(query) if query else frame, **options)  # type: ignore[arg-type]
        return with_errors(problem, strength, "variance tied to leverage")

    return Cell("studies", label, strength, make)


def card(k: int, strength: str) -> Cell:
    def make(seed: int) -> Setting:
        model = build_model(pd.read_stata(data_path(FILE_NAME)), "high school", k)
        problem = _problem(model.instruments, model.controls)
        return with_errors(problem, strength, "variance tied to leverage")

    return Cell("studies", f"Card (2009), K = {k}", strength, make)


_LEVERAGE, _NEAR_ONE, _EITHER = "variance tied to leverage", *_CORRELATIONS
CELLS = [
    *(rows(k, strength) for k in (1, 3, 10, 50) for strength in ("irrelevant", "weak", "strong")),
    rows(10, "strong", instruments="correlated"),
    rows(150, "weak"),
    rows(150, "strong"),
    rows(600, "irrelevant", instruments="correlated"),
    rows(600, "strong", instruments="correlated"),
    *(rows(k, "weak", _NEAR_ONE) for k in (1, 3, 10, 50)),
    rows(10, "irrelevant", _NEAR_ONE),
    rows(600, "irrelevant", _NEAR_ONE, "correlated"),
    rows(6, "weak", _EITHER),
    rows(50, "irrelevant", _EITHER),
    rows(1, "weak", _LEVERAGE, "lognormal"),
    rows(10, "strong", _LEVERAGE, "lognormal"),
    rows(50, "weak", _LEVERAGE, "lognormal"),
    rows(3, "weak", "t(3)"),
    rows(50, "strong", "t(3)"),
    rows(10, "irrelevant", "skewed"),
    rows(10, "strong", "skewed"),
    rows(2, "weak", d=100),
    rows(10, "strong", d=100),
    rows(50, "weak", d=100),
    rows(5, "weak", instruments="two-period panel"),
    *(clusters(g, *more) for g in (15, 40, 200) for more in ((1, "weak"), (5, "strong"), (60, "weak"))),
    clusters(15, 5, "irrelevant", _NEAR_ONE),
    clusters(40, 5, "weak", "unequal sizes"),
    clusters(40, 10, "strong", "cluster effects"),
    clusters(200, 20, "strong"),
    courts(10, "strong"),
    courts(30, "weak"),
    courts(120, "irrelevant"),
    courts(120, "strong"),
    courts(30, "strong", is_clustered=True),
    courts(120, "weak", is_clustered=True),
    *(paper(k) for k in (10, 40, 300)),
    study("Acemoglu, Johnson and Robinson, K = 1", "weak", "ajr", "logpgp95 ~ [avexpr ~ logem4]"),
    study("Yogo, USA, K = 4", "weak", "yogo", "dc ~ [rrf ~ z1 + z2 + z3 + z4]", "country == 'USA'"),
    study(
        "Berry, Levinsohn and Pakes, K = 10",
        "strong",
        "blp",
        'y ~ hpwt + air + mpd + space + [price ~ cols("sum_*")]',
    ),
    study("Eminent domain, K = 140", "weak", "eminent_logGDP", 'y ~ cols("x*") + [d ~ cols("z*")]'),
    study(
        "Autor, Dorn and Hanson, K = 1, 48 clusters",
        "strong",
        "adh_akm",
        'd_sh_empl_mfg ~ t2 + cols("l_*") + C(division) + [shock ~ IV]',
        weights="weights",
        cluster="statefip",
    ),
    card(38, "weak"),
    card(342, "strong"),
    rows(10, "strong", "effects differ by row"),
    rows(50, "weak", "effects differ by row"),
    marginal_effects(10),
    marginal_effects(50),
    courts(10, "strong", effects="differ"),
    courts(30, "weak", effects="differ"),
    courts(120, "strong", effects="differ"),
    courts(30, "strong", True, "differ"),
]

"""The debiased score test beside the AR test and the Wald intervals: `python -m simulations.effects`.

It rewrites results/effects.md. Each replication has its own seed, so workers change nothing.
"""

from __future__ import annotations

import argparse
import itertools
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.sparse import csr_array
from scipy.special import ndtri
from tqdm import tqdm

from ivboot._dependence.factor import Factor
from ivboot._design.build import build_design
from ivboot._design.design import Model
from ivboot._estimators.registry import Estimators
from ivboot._input.arrays import problem_from_arrays
from ivboot._input.problem import Problem
from ivboot._methods.bootstrap.bootstrap_ar import BootstrapAR
from ivboot._methods.debiased_score import DebiasedScore
from ivboot._options.declared import check_options
from ivboot._typing import Floats
from ivboot.simulate import draw_design
from simulations.arguments import parse
from simulations.pages import FOLDER, write_table

PAGE = FOLDER / "effects.md"
ALPHA, DRAWS, DESIGNS = 0.05, 199, 20
OFFSETS = np.array([0.0, -1.0, -0.5, 0.5, 1.0])
"""From the true average effect: the first gives the size, and the others the power."""
CASES_PER_JUDGE = {3: 96, 10: 40, 30: 20, 120: 20, 500: 12}
STRENGTHS = {"strong": 20.0, "weak": 5.0, "irrelevant": 0.0}
"""The concentration parameter over the root of the number of judges."""
WALD = ("ujive", "debiased_jive", "tsls", "liml")


@dataclass(frozen=True)
class Setting:
    problem: Problem
    sample: Callable[[int], tuple[Floats, Floats]]
    truth: float
    means: Floats | None = None
    """Of y and x, where the average effect depends on how an estimator weighs the judges."""


def judges(is_clustered: bool, n_judges: int, strength: str, effects: str, seed: int) -> Setting:
    random, n_shifts = np.random.default_rng(seed), n_judges * CASES_PER_JUDGE[n_judges] // 4
    loads = random.uniform(1, 3, n_judges)
    extra = random.choice(n_judges, n_shifts - 2 * n_judges, p=loads / loads.sum())
    judge = np.repeat(np.r_[np.arange(2 * n_judges) // 2, extra], 4)
    n, court = len(judge), judge // 10
    shift = np.arange(n) // 4 if is_clustered else np.arange(n)
    lean = random.permutation(np.linspace(-1, 1, n_judges))[judge]
    lean -= (np.bincount(court, lean) / np.bincount(court))[court]
    share = np.clip(
        0.5 + lean * math.sqrt(STRENGTHS[strength] * n_judges**0.5 / 4 / (lean @ lean)), 0.02, 0.98
    )
    effect = 1 + (effects == "differ") * 0.5 * random.standard_normal(n_judges)[judge]

    def sample(sample_seed: int) -> tuple[Floats, Floats]:
        source = np.random.default_rng(sample_seed)
        merit, noise = (source.standard_normal((2, n)) + source.standard_normal((2, n))[:, shift]) / 2**0.5
        x = (merit < ndtri(share)).astype(np.float64)
        return effect * x + (0.4 * noise - 0.5 * merit) * (0.5 + share), x

    dummies = csr_array((np.ones(n), (np.arange(n), judge)))
    problem = problem_from_arrays(*sample(seed), dummies, cluster=shift if is_clustered else None)
    problem = replace(problem, absorbed=(Factor("court", court, int(court.max()) + 1),))
    weighed = effects == "differ" and strength != "irrelevant"
    return Setting(problem, sample, 1.0, np.column_stack([effect * share, share]) if weighed else None)


def papers_design(n_controls: int, n_instruments: int, seed: int) -> Setting:
    design = draw_design(n_instruments, n_controls=n_controls, seed=seed)
    problem = problem_from_arrays(*design.sample(0.0, seed), design.instruments, design.controls)
    return Setting(problem, partial(design.sample, 0.0), 0.0)


def rates(make: Callable[[int], Setting], key: list[int], replications: int) -> tuple[float, Floats]:
    """On one drawn design: nu, and the rejection rates of the two tests and of `WALD`, by `OFFSETS`."""
    design_seed, *seeds = np.random.SeedSequence(key).generate_state(1 + replications).tolist()
    setting, options = make(design_seed), check_options(draws=DRAWS, threads=1)
    design = build_design(setting.problem)
    score, anderson_rubin = DebiasedScore(design, options), BootstrapAR(design, options)

    def estimators(variables: Floats) -> tuple[Model, Estimators]:
        model = Model(setting.problem, design, design.sample(variables))
        return model, Estimators(model, options, score.matrix)

    # With no diagonal blocks in G, E[y'Gx] / E[x'Gx] is the estimator applied to the means.
    targets = dict.fromkeys(WALD, setting.truth)
    if setting.means is not None:
        at_means: Any = estimators(setting.means)[1]
        targets = {name: at_means[name if name in WALD[:2] else "ujive"].coefficients[0] for name in WALD}
    rejections: list[Any] = []
    found = None
    for seed in seeds:
        earlier, (model, found) = found, estimators(np.column_stack(setting.sample(seed)))
        values = (targets["debiased_jive"] + OFFSETS)[:, None]
        rows = [test.run(model.sample, seed).pvalues(values) <= ALPHA for test in (score, anderson_rubin)]
        rejections.append([*rows, *(_wald(found, name, targets[name] + OFFSETS) for name in WALD)])
        del earlier  # kept until here, so that its set-up of UJIVE is shared
    return score.n_directions, np.mean(rejections, axis=0)


def _wald(estimators: Estimators, name: str, values: Floats) -> Floats:
    if isinstance(found := estimators[name], str):
        return np.full(len(values), np.nan)
    return (np.abs(found.coefficients - values) > -ndtri(ALPHA / 2) * found.general.std_errors).astype(
        np.float64
    )


def row(make: Callable[..., Setting], cell: tuple[Any, ...], replications: int, jobs: int) -> list[str]:
    key = zlib.crc32(repr(cell).encode())
    tasks = (delayed(rates)(partial(make, *cell), [key, i], replications // DESIGNS) for i in range(DESIGNS))
    directions, found = (np.mean(part, axis=0) for part in zip(*Parallel(jobs)(tasks), strict=True))
    figures = [*found[:3, 0], *found[:3, 1:].mean(axis=1), *(1 - found[3:, 0])]
    return [f"{directions:.0f}", *("" if math.isnan(figure) else f"{figure:.3f}" for figure in figures)]


_JUDGE_CELLS = list(itertools.product(CASES_PER_JUDGE, STRENGTHS, ("constant", "differ")))
TABLES: dict[str, tuple[list[str], Callable[..., Setting], list[Any]]] = {
    "judges": (["judges", "instruments", "effects"], partial(judges, False), _JUDGE_CELLS),
    "clustered": (["judges", "instruments", "effects"], partial(judges, True), _JUDGE_CELLS),
    "paper": (["d", "K"], papers_design, list(itertools.product((15, 60), (2, 10, 40, 160, 300)))),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=TABLES, help="just this one")
    parser.add_argument("--page", type=Path, default=PAGE, help="the page whose tables are rewritten")
    arguments = parse(parser, replications=2000, designs=DESIGNS)
    figures = [f"{kind}, {test}" for kind in ("size", "power") for test in ("score", "AR", "UJIVE")]
    figures += [f"coverage, {name}" for name in ("debiased JIVE", "2SLS", "LIML")]
    for name in [arguments.table] if arguments.table else TABLES:
        headings, make, cells = TABLES[name]
        rows = [
            [*map(str, cell), *row(make, cell, arguments.replications, arguments.jobs)]
            for cell in tqdm(cells, name, disable=None)
        ]
        write_table(arguments.page, name, [*headings, "nu", *figures], rows)


if __name__ == "__main__":
    main()

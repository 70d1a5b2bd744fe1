"""The size and power evidence for the package's extensions: `python -m simulations.evidence`.

It rewrites results/evidence.md. Each replication has its own seed, so workers change nothing.
"""

from __future__ import annotations

import argparse
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias
from unittest import mock

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

import ivboot
from ivboot._methods.base import DebiasedMethod
from ivboot._typing import Floats, Ints
from ivboot.simulate import draw_design
from simulations.arguments import parse
from simulations.pages import FOLDER, write_table

PAGE = FOLDER / "evidence.md"
ALPHA, DRAWS, DESIGNS = 0.05, 199, 50
HYPOTHESES = np.array([0.0, -1.0, -0.5, -0.25, 0.25, 0.5, 1.0])
"""The true coefficient is zero: the first gives the size, and the others the power."""


@dataclass(frozen=True)
class Setting:
    instruments: Floats
    controls: Floats
    sample: Callable[[int], tuple[Floats, Floats]]
    cluster: Ints | None = None


@dataclass(frozen=True)
class Variant:
    label: str
    options: dict[str, Any] = field(default_factory=dict)
    ignores_clusters: bool = False
    leverage_share: float = DebiasedMethod.leverage_share
    """Zero divides residuals by the root of M_ii: a rival of `small_sample`, which no option gives."""


Maker: TypeAlias = Callable[[int], Setting]
DEFAULT, SMALL_SAMPLE = Variant("default"), Variant("`small_sample`", {"small_sample": True})
PUBLISHED, IGNORED = Variant("`published`", {"ridge": "published"}), Variant("clusters ignored", {}, True)
PLAIN = Variant("plain rescaling", SMALL_SAMPLE.options, leverage_share=0.0)


def papers_design(n_controls: int, n_instruments: int, seed: int) -> Setting:
    design = draw_design(n_instruments, n_controls=n_controls, seed=seed)
    return Setting(design.instruments, design.controls, partial(design.sample, 0.0))


def clustered_design(
    n_clusters: int, n_instruments: int, n_controls: int, effects: bool, seed: int
) -> Setting:
    rng, n = np.random.default_rng(seed), 360
    shares = rng.uniform(1, 3, n_clusters)
    cluster = np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(n) + 0.5) / n)

    def correlated(source: np.random.Generator, width: int) -> Floats:
        return (
            source.standard_normal((n_clusters, width))[cluster] + source.standard_normal((n, width))
        ) / 2**0.5

    z, w = correlated(rng, n_instruments), correlated(rng, n_controls - 1)

    def sample(sample_seed: int) -> tuple[Floats, Floats]:
        error, other = correlated(np.random.default_rng(sample_seed), 2).T
        return error * np.sqrt(0.5 + 0.5 * z[:, 0] ** 2), z.sum(
            axis=1
        ) * 0.5 / n_instruments**0.5 + error / 2 + other

    return Setting(z, np.hstack([w, np.eye(n_clusters)[cluster]]) if effects else w, sample, cluster)


def judge_design(n_courts: int, judges_per_court: int, seed: int) -> Setting:
    rng, n, n_judges = np.random.default_rng(seed), 600, n_courts * judges_per_court
    caseloads = rng.uniform(1, 3, n_judges)
    judge, leniency = rng.choice(n_judges, n, p=caseloads / caseloads.sum()), rng.uniform(0.2, 0.8, n_judges)

    def sample(sample_seed: int) -> tuple[Floats, Floats]:
        source = np.random.default_rng(sample_seed)
        merit = source.random(n)
        error = (0.5 - merit + 0.4 * source.standard_normal(n)) * (0.5 + leniency[judge])
        return error, (merit < leniency[judge]).astype(float)

    return Setting(np.eye(n_judges)[judge], np.eye(n_courts)[judge // judges_per_court], sample)


def rejections(make: Maker, variants: Sequence[Variant], key: list[int], replications: int) -> Floats:
    """On one drawn design: variants by hypotheses. All variants see the same samples."""
    design_seed, *seeds = np.random.SeedSequence(key).generate_state(1 + replications).tolist()
    setting = make(design_seed)
    rates = []
    for variant in variants:
        options: dict[str, Any] = {"method": "bootstrap_ar", "draws": DRAWS, "threads": 1} | variant.options
        options["cluster"] = None if variant.ignores_clusters else setting.cluster
        columns, pvalues = (setting.instruments, setting.controls), []
        with (
            warnings.catch_warnings(action="ignore", category=ivboot.IVBootWarning),
            mock.patch.object(DebiasedMethod, "leverage_share", variant.leverage_share),
        ):
            # Ignoring the clusters fails so badly that a tenth of the samples shows it.
            for seed in seeds[:: 10 if variant.ignores_clusters else 1]:
                fit = ivboot.fit_arrays(*setting.sample(seed), *columns, seed=seed, **options)
                pvalues.append(fit.pvalue(HYPOTHESES))
        rates.append(np.mean(np.array(pvalues) <= ALPHA, axis=0))
    return np.array(rates)


@dataclass(frozen=True)
class Table:
    name: str
    headings: Sequence[str]
    make: Callable[..., Setting]
    cells: Sequence[tuple[Any, ...]]
    variants: Sequence[Variant]

    def rates(self, cell: tuple[Any, ...], replications: int, jobs: int) -> Floats:
        """Designs by variants by hypotheses."""
        key, make = zlib.crc32(repr((self.make.__name__, cell)).encode()), partial(self.make, *cell)
        tasks = (
            delayed(rejections)(make, self.variants, [key, i], replications // DESIGNS)
            for i in range(DESIGNS)
        )
        return np.array(Parallel(jobs)(tasks))

    def write(self, page: Path, replications: int, jobs: int) -> None:
        powered = [index for index, variant in enumerate(self.variants) if not variant.ignores_clusters]
        headings = [*self.headings, *(f"size, {variant.label}" for variant in self.variants)]
        headings += [f"power, {self.variants[index].label}" for index in powered]
        rows = []
        for cell in tqdm(self.cells, self.name, disable=None):
            rates = self.rates(cell, replications, jobs)
            sizes = [
                f"{size.mean():.4f} ({size.std(ddof=1) / DESIGNS**0.5:.4f})" for size in rates[:, :, 0].T
            ]
            labels = [("no", "yes")[entry] if isinstance(entry, bool) else str(entry) for entry in cell]
            rows.append([*labels, *sizes, *(f"{rates[:, index, 1:].mean():.3f}" for index in powered)])
        write_table(page, self.name, headings, rows)


_INSTRUMENTS = (2, 10, 40, 160, 300)
_CLUSTERED = [(clusters, k, 5, False) for clusters in (10, 30, 60) for k in (1, 40)]
_CLUSTERED += [(30, 500, 5, False), (60, 40, 30, False), (30, 40, 5, True)]
TABLES = [
    Table(
        "controls",
        ["d", "K"],
        papers_design,
        [(d, k) for d in (15, 60, 90) for k in _INSTRUMENTS],
        [DEFAULT, SMALL_SAMPLE],
    ),
    Table("plain", ["d", "K"], papers_design, [(d, 2) for d in (15, 60, 90)], [PLAIN]),
    Table("ridge", ["d", "K"], papers_design, [(15, k) for k in _INSTRUMENTS], [PUBLISHED]),
    Table(
        "clusters",
        ["clusters", "K", "d", "cluster effects"],
        clustered_design,
        _CLUSTERED,
        [IGNORED, DEFAULT, SMALL_SAMPLE],
    ),
    Table(
        "judges",
        ["courts", "judges per court"],
        judge_design,
        [(5, 4), (10, 10), (60, 3)],
        [DEFAULT, SMALL_SAMPLE],
    ),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=[table.name for table in TABLES], help="just this one")
    parser.add_argument("--page", type=Path, default=PAGE, help="the page whose tables are rewritten")
    arguments = parse(parser, replications=10_000, designs=DESIGNS)
    for table in (table for table in TABLES if arguments.table in (None, table.name)):
        table.write(arguments.page, arguments.replications, arguments.jobs)


if __name__ == "__main__":
    main()

"""One test on one design: its size, and the length and place of its sets."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ivboot import NotApplicableError
from ivboot._design.build import build_design
from ivboot._design.design import Design
from ivboot._inversion.base import Inference
from ivboot._methods.base import Method
from ivboot._methods.bootstrap.bootstrap_clr import ConditionalBootstrap
from ivboot._methods.registry import METHODS
from ivboot._options.declared import check_options
from ivboot._runtime.threads import blas_threads_for
from simulations.conditional.designs import Cell
from simulations.effects import Setting

ALPHA, DRAWS = 0.05, 199
TESTS = ("bootstrap_clr", "bootstrap_ar", "debiased_score", "robust_clr", "robust_lm")
WITH_SETS = TESTS[:3]
_SHARE_WITH_SETS = 0.1


def measure(cell: Cell, test: str, replications: int) -> dict[str, Any]:
    """All tests see the same samples. One that refuses the design has no figures."""
    key = np.random.SeedSequence(zlib.crc32(cell.name.encode()))
    design_seed, *seeds = key.generate_state(1 + replications).tolist()
    setting, record = cell.make(design_seed), {"design": cell.name, "test": test, "samples": replications}
    with blas_threads_for(0):
        design = build_design(setting.problem, METHODS[test].needs)
        options = {"small_sample": True} if test == "bootstrap_ar" else {}
        try:
            method = METHODS[test](design, check_options(draws=DRAWS, threads=1, **options))
            return record | _figures(setting, design, method, seeds)
        except NotApplicableError:
            return record


def _inferences(setting: Setting, method: Method, seeds: list[int]) -> Iterator[Inference]:
    """The score test's draws only estimate a variance, so its samples can share them, which is faster."""
    size = 20 if method.name == "debiased_score" else 1
    for batch in (seeds[start : start + size] for start in range(0, len(seeds), size)):
        samples = [method.design.sample(np.column_stack(setting.sample(seed))) for seed in batch]
        yield from method.run_each(samples, batch[0])


def _figures(setting: Setting, design: Design, method: Method, seeds: list[int]) -> dict[str, Any]:
    truth = setting.truth
    if setting.means is not None:  # the average effect, with the weights of the test's own G
        if method.matrix is None:
            return {}
        gram = method.matrix.gram(design.sample(setting.means).partialled)
        truth = gram[0, 1] / gram[1, 1]
    n_sets = math.ceil(_SHARE_WITH_SETS * len(seeds)) if method.name in WITH_SETS else 0
    rejections, sets, overidentified = [], [], []
    for index, inference in enumerate(_inferences(setting, method, seeds)):
        rejections.append(inference.pvalues(np.array([[truth]]))[0] <= ALPHA)
        if index < n_sets:
            sets.append(inference.intervals(ALPHA))
            if isinstance(inference, ConditionalBootstrap):
                overidentified.append(inference.anderson_rubin.largest_pvalue() <= ALPHA)
    figures = {
        "rank": design.rank,
        "truth": truth,
        "size": np.mean(rejections),
        "warns": len(method.cautions),
    }
    if sets:
        middles = [(s[0][0] + s[-1][1]) / 2 for s in sets if s and math.isfinite(s[-1][1] - s[0][0])]
        figures |= {
            "length": np.median([sum(high - low for low, high in pieces) for pieces in sets]),
            "empty": np.mean([not pieces for pieces in sets]),
            "middle": np.median(middles) if middles else math.nan,
        }
    return figures | ({"overidentification": np.mean(overidentified)} if overidentified else {})

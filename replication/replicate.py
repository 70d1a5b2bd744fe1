"""All replications on one drawn design: the unit of work of the Monte Carlo study."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import cast

import numpy as np
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from ivboot import NotApplicableError
from ivboot._design.build import build_design
from ivboot._design.design import Design, Needs, Sample
from ivboot._input.arrays import problem_from_arrays
from ivboot._inversion.base import Inference
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.line.normal_ratio import RatioInference
from ivboot._inversion.line.polynomials import evaluate
from ivboot._methods.base import Method
from ivboot._methods.bootstrap.bootstrap_ar import BootstrapAR
from ivboot._methods.registry import IN_THE_PAPERS_ORDER
from ivboot._options.declared import check_options
from ivboot._typing import Floats
from ivboot.simulate import draw_design
from replication.plan import BETAS, BOUNDS, NULL, SENSITIVITY, SENSITIVITY_COUNTS, Effort, Plan


def run_design(plan: Plan, n_instruments: int, index: int) -> dict[str, Floats]:
    """The p-values of beta = 0 by method, replications by true beta, with NaN where none was computed.

    "ridges" holds lambda, theta_max and RJAR's gamma. The sensitivity arrays have a first axis for `BOUNDS`.
    """
    with threadpool_limits(1):
        drawn = draw_design(n_instruments, seed=derive_seed(plan.seed, n_instruments, index))
        seeds = [derive_seed(plan.seed, n_instruments, index, count) for count in range(plan.replications)]
        variables = [np.column_stack(drawn.sample(0.0, seed)) for seed in seeds]
        problem = problem_from_arrays(
            variables[0][:, 0], variables[0][:, 1], drawn.instruments, drawn.controls
        )
        design = build_design(problem, Needs.INSTRUMENTS)
        samples = [(design.sample(columns), seed) for columns, seed in zip(variables, seeds, strict=True)]

        results, ridges = {}, {}
        for method_type in IN_THE_PAPERS_ORDER:
            name, method = method_type.name, None
            effort = plan.effort(name, n_instruments)
            with suppress(NotApplicableError):
                method = method_type(design, check_options(draws=effort.draws, threads=1))
            if method is not None:
                results[name], ridges[name] = _replicate(method, samples, effort), method.ridge
        results["ridges"] = np.array(
            [ridges["bootstrap_ar"], design.largest_eigenvalue, ridges["ridge_jackknife_ar"]]
        )
        if n_instruments in SENSITIVITY_COUNTS:
            results |= _vary_bounds(design, samples, plan.effort(SENSITIVITY, n_instruments))
        return results


def derive_seed(study_seed: int, *place: int) -> int:
    """A seed that depends only on the place of a design or replication in the study."""
    return int(np.random.SeedSequence(study_seed, spawn_key=place).generate_state(1, np.uint64)[0])


def floored_pvalues(inference: RatioInference, values: Floats, design: Design) -> Floats:
    """JAR_cf with the paper's floor of 1 / sqrt(n log n) under its variance, in the units of the study."""
    directions = inference.plane.directions(values)
    numerators, (variances,) = (
        evaluate(one, directions) for one in (inference.numerator, inference.variances)
    )
    floor = design.rank / math.sqrt(design.n_obs * math.log(design.n_obs))
    lengths = residual_lengths(inference.plane, values)
    return ndtr(-numerators / np.sqrt(np.maximum(variances, floor / lengths**4)))


def residual_lengths(plane: Plane, values: Floats) -> Floats:
    """The length of y - x b at each value b. The package's forms are those of a residual of length one."""
    return plane.x_length * np.hypot(plane.scale, values - plane.centre)


def _pvalues(method: Method, inference: Inference, values: Floats) -> Floats:
    if method.name == "crossfit_ar":
        return floored_pvalues(cast(RatioInference, inference), values, method.design)
    return np.nan_to_num(inference.pvalues(values[:, None]), nan=1.0)  # undefined is no rejection


def _replicate(method: Method, samples: list[tuple[Sample, int]], effort: Effort) -> Floats:
    """Testing 0 when the truth is beta is testing -beta when it is 0, so one run gives the whole curve."""
    pvalues = np.full((effort.size, len(BETAS)), np.nan)
    for count, (sample, seed) in enumerate(samples[: effort.size]):
        columns = np.flatnonzero(np.isin(BETAS, effort.betas)) if count < effort.power else np.array([NULL])
        pvalues[count, columns] = _pvalues(method, method.run(sample, seed), -np.array(BETAS)[columns])
    return pvalues


def _vary_bounds(design: Design, samples: list[tuple[Sample, int]], effort: Effort) -> dict[str, Floats]:
    """The bounds act only through lambda, so those that give the same lambda share their runs."""
    methods = [
        BootstrapAR(design, check_options(c1=c1, c2=c2, draws=effort.draws, threads=1)) for c1, c2 in BOUNDS
    ]
    distinct = {method.ridge: method for method in methods}
    pvalues = {ridge: _replicate(method, samples, effort) for ridge, method in distinct.items()}
    return {
        SENSITIVITY: np.array([pvalues[method.ridge] for method in methods]),
        "sensitivity_ridges": np.array([(method.ridge, method.matrix.choice.feasible) for method in methods]),
    }

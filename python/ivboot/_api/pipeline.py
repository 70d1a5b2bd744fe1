"""The steps from a problem to a fit, which every public function shares."""

from __future__ import annotations

import inspect
import math
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ivboot._api.choice import Choice
from ivboot._design.build import build_design
from ivboot._design.design import Model, Needs
from ivboot._design.plan import dense_operations
from ivboot._design.sample import checked_model
from ivboot._diagnostics.checks import Checks
from ivboot._diagnostics.doubts import doubts_of
from ivboot._errors import InputError
from ivboot._input.problem import Problem
from ivboot._methods.base import Method
from ivboot._methods.cautions import dependence_cautions
from ivboot._options.declared import Options
from ivboot._result.fit import Fit
from ivboot._runtime.progress import progress_bar
from ivboot._runtime.threads import blas_threads_for
from ivboot._runtime.wording import warn


def callers_names(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The variables of the code that called the public function, overridden by its `context`."""
    if not isinstance(context, Mapping | None):
        raise InputError(f"context is a {type(context).__name__}.", 'Give a dict, such as {"cutoff": 8}.')
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame.f_back if frame else None
    return ChainMap(dict(context or {}), *((dict(frame.f_locals), frame.f_globals) if frame else ()))


def needs_of(method: type[Method], problem: Problem, options: Options) -> Needs:
    """A sparse factorisation loses its digits at a penalty that is extreme beside the number of rows."""
    ridge = options.ridge
    is_extreme = not isinstance(ridge, str) and ridge > 0 and not 1e-8 <= ridge / problem.n_obs <= 1e4
    return max(method.needs, Needs.BASIS if is_extreme else Needs.INTERFACE)


def prepare(problem: Problem, needs: Needs, options: Options) -> Model:
    """Partial and decompose, once for any number of methods."""
    with progress_bar("Decomposing", options.progress):
        design = build_design(problem, needs, options.threads)
    dependence_cautions(design)  # refuses a dependence under which no variance can be estimated
    return checked_model(design, problem)


def run_on_each(models: Sequence[Model], choice: Choice, method: type[Method], options: Options) -> list[Fit]:
    """The models share their design and their regressors."""
    # A factorisation has no large dense products, and idle BLAS threads would spin on its cores.
    with blas_threads_for(0 if models[0].design.path == "factorised" else math.inf):
        with progress_bar(f"Preparing {method.name}", options.progress):
            prepared, reasons = choice.prepare(models[0], method, options)
        with progress_bar(prepared.name, options.progress) as report:
            inferences = prepared.run_each([model.sample for model in models], options.seed, report)
        return [
            Fit(Checks(model, prepared, inference), inference, doubts_of(model, prepared, inference), reasons)
            for model, inference in zip(models, inferences, strict=True)
        ]


def warn_of_doubts(fits: Iterable[Fit]) -> None:
    """Give each warning once, however many of the fits it concerns."""
    for doubt in dict.fromkeys(doubt for fit in fits for doubt in fit._doubts):
        warn(doubt)


def fit_problems(problems: Mapping[str, Problem], choice: Choice) -> dict[str, Fit]:
    # Two kinds of cluster can nest in the rows of one outcome alone. All outcomes then start from one test.
    method, options = choice.settle(max(problems.values(), key=lambda one: not one.dependence.has_partition))
    groups: dict[int, dict[str, Problem]] = {}
    for name, problem in problems.items():
        groups.setdefault(id(problem.instruments), {})[name] = problem
    fits: dict[str, Fit] = {}
    for group in groups.values():
        first, *others = group.values()
        with blas_threads_for(dense_operations(first)):
            models = [prepare(first, needs_of(method, first, options), options)]
            models += [checked_model(models[0].design, problem) for problem in others]
            fits.update(zip(group, run_on_each(models, choice, method, options), strict=True))
    warn_of_doubts(fits.values())
    return {name: fits[name] for name in problems}


def fit_problem(problem: Problem, choice: Choice) -> Fit:
    return fit_problems({"": problem}, choice)[""]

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
from ivboot._options import Options
from ivboot._result.fit import Fit
from ivboot._runtime.progress import elapsed_clock, progress_bar
from ivboot._runtime.threads import blas_threads_for
from ivboot._runtime.wording import warn
from ivboot._typing import Data


def callers_names(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The variables of the code that called the public function, overridden by its `context`."""
    if not isinstance(context, Mapping | None):
        raise InputError(f"context is a {type(context).__name__}.", 'Give a dict, such as {"cutoff": 8}.')
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame.f_back if frame else None
    return ChainMap(dict(context or {}), *((dict(frame.f_locals), frame.f_globals) if frame else ()))


def read_problem(formula: str, data: Data, rows: Mapping[str, Any], context: Mapping[str, Any]) -> Problem:
    # Imported here because pandas and formulaic take longer to load than a small fit takes.
    from ivboot._engine.problems import SummedProblems
    from ivboot._input.formula import problem_from_formula

    found = summed_or_frame(load(data), [formula], rows, context)
    return (
        next(iter(found))
        if isinstance(found, SummedProblems)
        else problem_from_formula(formula, found, **rows, context=context)
    )


def load(data: Data) -> Any:
    """A frame, or data whose columns are read once the model is known."""
    from ivboot._engine.tables import engine_table
    from ivboot._input.data.unread import opened

    return engine_table(data) or opened(data)


def summed_or_frame(
    data: Any, formulas: Sequence[str], rows: Mapping[str, Any], context: Mapping[str, Any]
) -> Any:
    """From what `load` gave: `SummedProblems` if an engine can sum the rows, and otherwise a frame."""
    from ivboot._engine.problems import summed_or_read
    from ivboot._engine.tables import EngineTable
    from ivboot._input.formula import collected

    return (summed_or_read if isinstance(data, EngineTable) else collected)(data, formulas, rows, context)


def needs_of(method: type[Method], problem: Problem, options: Options) -> Needs:
    """A sparse factorisation loses its digits at a penalty that is extreme beside the number of rows."""
    ridge = options.ridge
    is_extreme = not isinstance(ridge, str) and ridge > 0 and not 1e-8 <= ridge / problem.n_obs <= 1e4
    return max(method.needs, Needs.BASIS if is_extreme else Needs.INTERFACE)


def prepare(problem: Problem, needs: Needs, options: Options) -> Model:
    """Partial and decompose, once for any number of methods."""
    with elapsed_clock("Decomposing", options.progress):
        design = build_design(problem, needs, options.threads)
    dependence_cautions(design)  # refuses a dependence under which no variance can be estimated
    return checked_model(design, problem)


def run_method(model: Model, method: type[Method], options: Options) -> Fit:
    return run_on_each([model], Choice(method.name, {}), method, options)[0]


def run_on_each(models: Sequence[Model], choice: Choice, method: type[Method], options: Options) -> list[Fit]:
    """The models share their design and their regressors."""
    # A factorisation has no large dense products, and idle BLAS threads would spin on its cores.
    with blas_threads_for(0 if models[0].design.path == "factorised" else math.inf):
        with elapsed_clock(f"Preparing {method.name}", options.progress):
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


def fit_problem(problem: Problem, choice: Choice) -> Fit:
    method, options = choice.settle(problem)
    with blas_threads_for(dense_operations(problem)):
        model = prepare(problem, needs_of(method, problem, options), options)
        fits = run_on_each([model], choice, method, options)
    warn_of_doubts(fits)
    return fits[0]

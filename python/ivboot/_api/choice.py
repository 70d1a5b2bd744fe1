"""Which test a fit runs, and whether a test can honour the model and the options."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ivboot._dependence.base import Dependence
from ivboot._dependence.one_variance import OneVariance
from ivboot._errors import refusal
from ivboot._input.problem import Problem
from ivboot._methods.base import Method
from ivboot._methods.registry import DEFAULT_METHOD, METHODS
from ivboot._methods.robust_ar import RobustAR
from ivboot._options import Options, check_options, unknown_name
from ivboot._runtime.wording import Note, listed, option, use_method


class _Unnamed(str):
    """The name of the default test, in a form that shows that the caller did not give it."""


DEFAULT_TEST: Any = _Unnamed(DEFAULT_METHOD)


@dataclass(frozen=True)
class Choice:
    """A test and its options as the caller gave them. They are checked before the data is read."""

    name: Any
    """`DEFAULT_TEST` or None leaves the test to `settle`."""
    arguments: Mapping[str, Any]

    def __post_init__(self) -> None:
        if self.name is not None and not (isinstance(self.name, str) and self.name in METHODS):
            raise unknown_name(self.name, "method", list(METHODS))
        check_options(**self.arguments)

    def settle(self, problems: Sequence[Problem]) -> tuple[list[Problem], type[Method], Options]:
        """One test for all the problems. If it is not the default, and none was named, they get a note."""
        method, problems = METHODS[self.name or DEFAULT_METHOD], list(problems)
        beyond = next((one.dependence for one in problems if _needs_vcov(one.dependence)), None)
        if isinstance(self.name, _Unnamed | None) and beyond is not None:
            method = RobustAR
            note = Note(
                "method_chosen",
                "The test is {method}, since the bootstrap cannot honour {dependence}.",
                method=method.name,
                dependence=_named(beyond),
            )
            problems = [_noted(problem, note) for problem in problems]
        options = options_for([method], self.arguments)
        for problem in problems:
            check_supported(method, problem, options)
        return problems, method, options


def _needs_vcov(dependence: Dependence) -> bool:
    """Whether only a test that estimates the covariance of the instruments' scores can honour it."""
    return not dependence.has_partition or isinstance(dependence, OneVariance)


def _named(dependence: Dependence) -> str:
    return "the option vcov" if isinstance(dependence, OneVariance) else dependence.name


def _noted(problem: Problem, note: Note) -> Problem:
    description = problem.description
    return replace(problem, description=replace(description, notes=(note, *description.notes)))


def check_supported(method: type[Method], problem: Problem, options: Options) -> None:
    """Refuse what the method would otherwise have to ignore."""
    dependence = problem.dependence
    if problem.variables.shape[1] > 2 and "several_endogenous" not in method.supported_options:
        advice = f"{use_method()[:-1]}, with independent rows or one-way clusters."
        raise refusal(
            method.name,
            "takes one endogenous regressor.",
            advice if _needs_vcov(dependence) else use_method(),
        )
    if _needs_vcov(dependence) and not method.takes("vcov", None):
        other = "cluster one way" if dependence.clusterings else f"omit {option('vcov')}"
        raise refusal(
            method.name,
            f"cannot honour {_named(dependence)}.",
            f"{use_method(RobustAR.name)[:-1]}, or {other}.",
        )
    described = {"weights": problem.weights is not None, "cluster": bool(dependence.clusterings)}
    used = {name for name, is_used in described.items() if is_used}
    for name in sorted(options.given | used):
        value = getattr(options, name, None)
        if not method.takes(name, value):
            takers = [other.name for other in METHODS.values() if other.takes(name, value)]
            what = option(name, value) if name in method.supported_options else f"the option {name}"
            raise refusal(method.name, f"cannot honour {what}.", f"Omit it, or use one of: {listed(takers)}.")


def options_for(methods: Iterable[type[Method]], arguments: Mapping[str, Any]) -> Options:
    """Tests that draw nothing get the seed 0 unless one is given, so that all their output repeats."""
    if arguments.get("seed") is None and not any(method.is_random for method in methods):
        arguments = {**arguments, "seed": 0}
    return check_options(**arguments)

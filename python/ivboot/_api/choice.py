"""Which test a fit runs, and whether a test can honour the model and the options."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ivboot._api.default import default_test
from ivboot._dependence.base import Dependence
from ivboot._dependence.independent import OneVariance
from ivboot._design.design import Model
from ivboot._errors import refusal
from ivboot._input.problem import Problem
from ivboot._methods.base import Method
from ivboot._methods.calibrated_ar import CalibratedAR
from ivboot._methods.registry import DEFAULT_METHOD, METHODS
from ivboot._methods.robust_ar import RobustAR
from ivboot._options.checks import unknown_name
from ivboot._options.declared import Options, check_options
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

    @property
    def _declines_correction(self) -> bool:
        """Saying `small_sample=False` keeps the test that the choice starts from, as naming it does."""
        return (value := self.arguments.get("small_sample")) is not None and not value

    def settle(self, problem: Problem) -> tuple[type[Method], Options]:
        """The named test, or else the one that `default_test` starts from."""
        method, options = METHODS[self.name or DEFAULT_METHOD], check_options(**self.arguments)
        if isinstance(self.name, _Unnamed | None) and needs_vcov(problem.dependence):
            # Of the two, only the calibrated test has options.
            is_tuned = options.given and not problem.dependence.is_for_instrument_alone
            method = CalibratedAR if is_tuned else RobustAR
        check_supported(method, problem, options)
        return method, options_for([method], self.arguments)

    def prepare(self, model: Model, method: type[Method], options: Options) -> tuple[Method, list[Note]]:
        """The test on this design, with notes on what was chosen and why."""
        design, n_regressors = model.design, len(model.description.endogenous)
        if not isinstance(self.name, _Unnamed | None):
            return method(design, options), []
        if method is CalibratedAR or self._declines_correction:
            prepared, notes = method(design, options), list[Note]()
        else:
            prepared, notes = default_test(design, method, options, n_regressors)
        if not notes and needs_vcov(design.dependence):
            cause = "The test is {method}, since the bootstrap cannot honour {dependence}."
            notes = [Note("method_chosen", cause, method=method.name, dependence=_named(design.dependence))]
        return prepared, notes


def needs_vcov(dependence: Dependence) -> bool:
    """Whether only a test that estimates the covariance of the instruments' scores can honour it."""
    return not dependence.has_partition or isinstance(dependence, OneVariance)


def _named(dependence: Dependence) -> str:
    return "the option vcov" if isinstance(dependence, OneVariance) else dependence.name


def check_supported(method: type[Method], problem: Problem, options: Options) -> None:
    """Refuse what the method would otherwise have to ignore."""
    dependence = problem.dependence
    if problem.variables.shape[1] > 2 and "several_endogenous" not in method.supported_options:
        other = RobustAR.name if needs_vcov(dependence) else DEFAULT_METHOD
        raise refusal(method.name, "takes one endogenous regressor.", use_method(other))
    if needs_vcov(dependence) and not method.takes("vcov", None):
        advice = (
            f"Use {option('method', RobustAR.name)} or {option('method', CalibratedAR.name)}, or name none."
        )
        raise refusal(method.name, f"cannot honour {_named(dependence)}.", advice)
    described = {"weights": problem.weights is not None, "cluster": bool(dependence.clusterings)}
    used = {name for name, is_used in described.items() if is_used}
    for name in sorted(options.given | used):
        value = getattr(options, name, None)
        if not method.takes(name, value):
            takers = [other.name for other in METHODS.values() if other.takes(name, value)]
            what = option(name, value) if name in method.supported_options else f"the option {name}"
            raise refusal(method.name, f"cannot honour {what}.", f"Omit it, or use one of: {listed(takers)}.")


def options_for(methods: Iterable[type[Method]], arguments: Mapping[str, Any]) -> Options:
    """Only the bootstraps take a new seed if none is given. The other tests' output repeats."""
    if arguments.get("seed") is None and all(method.default_seed is not None for method in methods):
        arguments = {**arguments, "seed": 0}
    return check_options(**arguments)

"""The keyword options that the public functions share."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict, TypeVar

from numpy.typing import ArrayLike

from ivboot._options.declared import ROW_OPTIONS, TEST_OPTIONS
from ivboot._typing import ClusterIds, MultiplierKind, RidgeRule
from ivboot.vcov import Conley, DriscollKraay, NeweyWest, ShiftShare

Function = TypeVar("Function", bound=Callable[..., Any])


class Keywords(TypedDict, total=False):
    """The types of the declared options, for editors and type checkers."""

    ridge: RidgeRule | float | None
    c1: float | None
    c2: float | None
    draws: float | None
    multipliers: MultiplierKind | ArrayLike | None
    seed: int | None
    weights: str | ArrayLike | None
    frequency: str | ArrayLike | None
    cluster: ClusterIds | None
    vcov: Literal["iid"] | NeweyWest | DriscollKraay | Conley | ShiftShare | None
    drop_singletons: bool
    small_sample: bool
    threads: int | None
    progress: bool | None


class JudgeKeywords(TypedDict, total=False):
    """Those that `ivboot.judges` takes."""

    weights: str | ArrayLike | None
    frequency: str | ArrayLike | None
    cluster: ClusterIds | None
    drop_singletons: bool
    threads: int | None
    progress: bool | None


def spell_out_options(keywords: Any = Keywords, without: str = "") -> Callable[[Function], Function]:
    """Show each option in a function's signature, in place of `**options` and before any `context`."""

    def decorate(function: Function) -> Function:
        signature, declared = inspect.signature(function), TEST_OPTIONS | ROW_OPTIONS
        (*own, _), kind = signature.parameters.values(), inspect.Parameter.KEYWORD_ONLY
        shared = [
            inspect.Parameter(name, kind, default=declared[name].unset, annotation=hint.__forward_arg__)
            for name, hint in keywords.__annotations__.items()
            if name != without
        ]
        parameters = sorted([*own, *shared], key=lambda parameter: parameter.name == "context")
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        return function

    return decorate


def split_options(function: Callable[..., Any], options: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
    """The options of the test, and those of the rows. Any other keyword is the usual `TypeError`."""
    for name in options.keys() - inspect.signature(function).parameters.keys():
        raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
    return tuple(
        {name: options[name] for name in kind if name in options} for kind in (TEST_OPTIONS, ROW_OPTIONS)
    )

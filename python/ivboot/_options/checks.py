"""Checks of single arguments. Each returns the value in its plain type, or says what is wrong with it."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Collection, Mapping, Sequence, Set
from typing import Any, get_args

import numpy as np

from ivboot._errors import InputError
from ivboot._runtime.wording import either, listed
from ivboot._typing import Floats, MultiplierKind, RidgeRule

_SEED_LIMIT = 2**64
_LARGEST_RIDGE = 1e100
_MOST_CHOICES = 40


def check_seed(seed: Any, name: str = "seed") -> int:
    if not is_whole(seed) or not 0 <= seed < _SEED_LIMIT:
        raise InputError(f"{name} must be a whole number from 0 to 2**64 - 1, not {seed!r}.")
    return int(seed)


def check_count(value: Any, name: str, most: float = math.inf) -> int:
    """A float that is whole, such as 1e4, counts."""
    if not (is_whole(value) or (is_real(value) and value == int(value))) or not 1 <= value <= most:
        bound = "at least 1" if most == math.inf else f"from 1 to {most}"
        raise InputError(f"{name} must be a whole number, {bound}, not {value!r}.")
    return int(value)


def check_names(names: Any, argument: str, known: Sequence[str] | None = None) -> list[str]:
    """A list of different names, all among `known` if that is given."""
    example = f", such as {list(known[:2])}" if known else ""
    is_list = isinstance(names, Collection) and not isinstance(names, str | bytes | Mapping | Set)
    if not is_list or not len(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument} must be a list of names{example}, not {names!r}.")
    names = [str(name) for name in names]
    for name in names:
        if known is not None and name not in known:
            raise unknown_name(name, argument.removesuffix("s"), known)
        if names.count(name) > 1:
            raise InputError(f"{argument} has {name} twice.", "Give each once.")
    return names


def unknown_name(name: object, kind: str, known: Sequence[str]) -> InputError:
    nearest = difflib.get_close_matches(str(name), known, n=1)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(
        f"There is no {kind} {name!r}.", f"{hint}The {kind}s are {listed(known, _MOST_CHOICES)}."
    )


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_alpha(alpha: Any) -> float:
    if not is_real(alpha) or not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05 for a 95% set, not {alpha!r}.")
    return float(alpha)


def is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def check_positive(value: Any, name: str) -> float:
    if not is_real(value) or value <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_ridge(ridge: Any, name: str) -> str | float:
    if isinstance(ridge, str) and ridge in get_args(RidgeRule):
        return ridge
    if not is_real(ridge) or ridge < 0:
        subject, rules = either(name, f"--{name}"), '"auto", "published", "trace"'
        raise InputError(f"{subject} must be {rules} or a number of at least 0, not {ridge!r}.")
    if ridge > _LARGEST_RIDGE:
        raise InputError(f"ridge is too large: {ridge:g}.", "Any value far above n K gives the same test.")
    return float(ridge)


def check_multipliers(multipliers: Any, name: str) -> str | Floats:
    if isinstance(multipliers, str) and multipliers in get_args(MultiplierKind):
        return multipliers
    expected = f'{name} must be "rademacher", "normal" or a numeric array with one row per draw'
    if isinstance(multipliers, str):
        raise InputError(f"{expected}, not {multipliers!r}.")
    try:
        array = np.asarray(multipliers)
    except ValueError as error:
        raise InputError(f"{expected}; its rows differ in length.") from error
    if array.dtype.kind not in "iuf" or array.ndim != 2 or array.size == 0:
        raise InputError(f"{expected}; got shape {array.shape} and type {array.dtype}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.", "Give finite numbers of mean 0 and variance 1.")
    return np.array(array, dtype=np.float64, order="C")

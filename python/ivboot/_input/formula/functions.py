"""What a transform can call, and arithmetic that treats truth values as R and Stata do."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

FITTED = ("bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize")
"""These take their means, knots and coefficients from the rows of the fit."""
_FROM_NUMPY = ("abs", "exp", "exp2", "log", "log10", "log1p", "log2", "sqrt")

FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("I", *FITTED)},
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    "exp10": lambda x: np.power(10.0, x),
}

_WRITE_C = "Write C(g) for a factor, and C(g):x for its interaction with a number."
TRANSLATIONS = (
    'For the syntax of other programs, see "From Stata and R" in the manual (docs/translations.md).'
)
_LAGS = "Make the lag a column first: a formula knows neither the panel nor the order of time."
ADVICE = {
    "C": "C() must be the outermost call of its term, as in C(age // 10).",
    "cols": 'cols() stands on its own or in an interaction, as in cols("z*"):w, not inside a transform.',
    "factor": _WRITE_C,
    "i": _WRITE_C,
    "hashed": "Write C(g): a factor with many levels stays sparse.",
    **dict.fromkeys(("lag", "lead", "diff", "shift", "L", "D", "F", "l", "d"), _LAGS),
    "ln": "Write log() for the natural logarithm.",
    "ifelse": "Write np.where(condition, a, b).",
}
"""For calls that other formula languages allow."""


def as_number(value: Any) -> Any:
    """An operand of arithmetic. In NumPy, True + True is True and whole numbers overflow."""
    if isinstance(value, np.ndarray | pd.Series) and value.dtype.kind in "biuf" and not _is_narrow(value):
        return value if value.dtype == np.float64 else value.astype(np.float64)
    return value


def _is_narrow(value: Any) -> bool:
    return isinstance(value, np.ndarray | pd.Series) and value.dtype in (np.float16, np.float32)


def arithmetic(operation: Any, left: Any, right: Any) -> Any:
    """Columns arrive in float32 only to be computed as pandas would, so those are not widened."""
    if _is_narrow(left) or _is_narrow(right):
        return operation(left, right)
    return operation(as_number(left), as_number(right))


def as_truth(value: Any) -> Any:
    """An operand of &, | or ~. Boolean columns arrive as zeros and ones."""
    if isinstance(value, np.ndarray | pd.Series) and value.dtype.kind in "iuf":
        if not np.isin(value, (0, 1)).all():
            raise ValueError("& and | join conditions, each in its own parentheses, as in (a > 1) & (b < 2)")
        return value.astype(bool)
    return value


def call(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """Call a function. Given truth values, NumPy's own would compute in half precision."""
    if isinstance(function, np.ufunc) and any(kinds.startswith("d") for kinds in function.types):
        arguments = tuple(map(as_number, arguments))
    return function(*arguments, **keywords)

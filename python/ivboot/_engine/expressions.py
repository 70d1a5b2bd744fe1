"""A formula's transforms as expressions of the engine, with the meaning that they have in NumPy.

The transform's own code is run on stand-ins for its columns. They offer only operations on single rows, so
code that looks at other rows fails on them.
"""

from __future__ import annotations

import datetime
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from types import SimpleNamespace
from typing import Any, Literal

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin

from ivboot._engine.tables import EngineTable
from ivboot._input.formula.syntax.atoms import Atom
from ivboot._input.formula.syntax.binding import column_variable

_CLOCK = "%Y-%m-%d %H:%M:%S"


class UnsummableError(Exception):
    """Its arguments are why the rows cannot be summed, and what would mend that."""


def _divide(a: nw.Expr, b: nw.Expr) -> nw.Expr:
    return nw.when(b == 0).then(a * math.inf).otherwise(a / b)  # Spark would give null


def _remainder(a: nw.Expr, b: nw.Expr) -> nw.Expr:
    """It has the sign of b, where SQL's has that of a."""
    left = nw.when(b == 0).then(math.nan).otherwise(a % b)
    return nw.when(left * b < 0).then(left + b).otherwise(left)


def _larger(a: nw.Expr, b: nw.Expr) -> nw.Expr:
    return nw.when(a > b).then(a).otherwise(b)


_SMOOTH: dict[str, Callable[..., nw.Expr]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": _divide,
    "power": operator.pow,
    "square": lambda a: a * a,
    "negative": lambda a: 0 - a,
    "absolute": nw.Expr.abs,
    "sqrt": nw.Expr.sqrt,
    "exp": nw.Expr.exp,
    "exp2": lambda a: 2**a,
    "log": nw.Expr.log,
    "log2": lambda a: a.log(2),
    "log10": lambda a: a.log(10),
    "log1p": lambda a: (1 + a).log(),
    "maximum": _larger,
    "minimum": lambda a, b: 0 - _larger(0 - a, 0 - b),
}
_STEPS: dict[str, Callable[..., nw.Expr]] = {
    "remainder": _remainder,
    "floor_divide": lambda a, b: _divide(a - _remainder(a, b), b).round(),
    "floor": lambda a: (a - _remainder(a, nw.lit(1.0))).round(),
}
_COMPARISONS: dict[str, Callable[..., nw.Expr]] = {
    "equal": operator.eq,
    "not_equal": operator.ne,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
}
_LOGIC: dict[str, Callable[..., nw.Expr]] = {
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "invert": operator.inv,
}


@dataclass(frozen=True, eq=False)
class Operand(NDArrayOperatorsMixin):
    """The mixin sends every operator to `__array_ufunc__`. What is not offered raises an error."""

    expression: nw.Expr
    kind: Literal["number", "truth", "text", "time", "other"]
    float32: Literal["no", "stored", "computed"] = "no"

    @classmethod
    def of_column(cls, table: EngineTable, name: str) -> Operand:
        column, dtype = nw.col(table.alias(name)), table.types[name]
        if dtype.is_numeric():
            return cls(column.cast(nw.Float64), "number", "stored" if dtype == nw.Float32 else "no")
        if dtype in (nw.String, nw.Categorical, nw.Enum):
            return cls(column.cast(nw.String), "text")
        is_time = dtype in (nw.Date, nw.Datetime)
        return cls(column, "truth" if dtype == nw.Boolean else "time" if is_time else "other")

    @property
    def number(self) -> nw.Expr:
        return {"number": self.expression, "truth": self.expression.cast(nw.Float64)}[self.kind]

    @property
    def is_missing(self) -> nw.Expr:
        """NaN and blank text count, as they do in a frame."""
        value = self.expression
        if self.kind == "number":
            return value.is_null() | value.is_nan()
        return value.is_null() | (value.str.strip_chars() == "") if self.kind == "text" else value.is_null()

    @property
    def dt(self) -> SimpleNamespace:
        times = {"time": self.expression.dt}[self.kind]
        parts = {"year": times.year(), "month": times.month(), "day": times.day()}
        found = {name: Operand(part.cast(nw.Float64), "number") for name, part in parts.items()}
        return SimpleNamespace(**found, quarter=(found["month"] + 2) // 3)

    def isin(self, values: Any) -> Operand:
        return Operand(
            nw.any_horizontal(*((self == one).expression for one in values), ignore_nulls=False), "truth"
        )

    def astype(self, dtype: Any) -> Operand:
        return {"truth": Operand(self.number, "number")}[self.kind] if dtype in (int, float) else _refuse()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Operand:
        name, operands = ufunc.__name__, [self._beside(one, ufunc.__name__) for one in inputs]
        if method != "__call__" or keywords:
            _refuse()
        if name in _LOGIC:
            return Operand(_LOGIC[name](*({"truth": one.expression}[one.kind] for one in operands)), "truth")
        precision = {one.float32 for one in operands}
        # Which side of a threshold a float32 falls on depends on the precision that it is computed in.
        if name in _COMPARISONS and "computed" not in precision:
            return Operand(_compare(name, *operands), "truth")
        function = (_SMOOTH | _STEPS if precision == {"no"} else _SMOOTH)[name]
        numbers = (one.number for one in operands)
        return Operand(function(*numbers), "number", "no" if precision == {"no"} else "computed")

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Operand:
        condition, first, second = map(self._beside, arguments) if function is np.where else _refuse()
        chosen = nw.when(condition.number != 0).then(first.number).otherwise(second.number)
        return Operand(chosen, "number", "no" if first.float32 == second.float32 == "no" else "computed")

    def __array__(self, *arguments: Any, **keywords: Any) -> Any:
        _refuse()

    def __bool__(self) -> bool:
        return _refuse()

    def _beside(self, value: Any, operation: str = "") -> Operand:
        """A constant takes the type of the column that it is compared with."""
        if isinstance(value, Operand):
            return value
        if self.kind == "time" and isinstance(value, str | datetime.date) and not pd.Timestamp(value).tz:
            # As text, so that the engine reads it in the column's time zone.
            return Operand(nw.lit(pd.Timestamp(value).strftime(_CLOCK)).str.to_datetime(_CLOCK), "time")
        if isinstance(value, str):
            return Operand(nw.lit(value), "text")
        is_rounded = self.float32 == "stored" and operation in _COMPARISONS
        number = float(np.float32(value) if is_rounded else value) if isinstance(value, Real) else _refuse()
        return Operand(nw.lit(number, nw.Float64), "number")


def _refuse() -> Any:
    raise TypeError("the engine does not offer this")


def _compare(name: str, left: Operand, right: Operand) -> nw.Expr:
    if left.kind == right.kind == "time" or (
        left.kind == right.kind == "text" and name in ("equal", "not_equal")
    ):
        return _COMPARISONS[name](left.expression, right.expression)
    # In SQL, NaN equals itself and exceeds every number.
    return _COMPARISONS[name](left.number.fill_nan(None), right.number.fill_nan(None)).fill_null(
        name == "not_equal"
    )


def operand_of(atom: Atom, table: EngineTable) -> Operand:
    columns = [Operand.of_column(table, name) for name in atom.columns]
    if atom.transform is None:
        return columns[0]
    scope = {**atom.transform.scope, **{column_variable(place): one for place, one in enumerate(columns)}}
    try:
        found = eval(atom.transform.code, scope)
    except Exception:  # on the rows, the same code either runs or gets its own error
        found = None
    if not isinstance(found, Operand) or found.kind not in ("number", "truth"):
        raise UnsummableError(
            f"{atom.text} is not arithmetic on single rows", f"Make it a column in {table.engine} first."
        )
    return found

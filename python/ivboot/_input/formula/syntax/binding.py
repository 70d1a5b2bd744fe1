"""Binding the names in a transform to columns, functions and the caller's variables.

Its arithmetic treats truth values as R and Stata do.
"""

from __future__ import annotations

import ast
import builtins
import operator
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ivboot._errors import InputError
from ivboot._input.data.quoting import Masked
from ivboot._input.data.source import Source
from ivboot._runtime.wording import Aside, Note, either

_OPERATIONS: dict[type[ast.operator], Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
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


def column_variable(number: int) -> str:
    return f"_column{number}_"


class Namespace:
    """The columns and the caller's variables that a formula can name, and notes on which it was given."""

    def __init__(self, masked: Masked, source: Source, context: Mapping[str, Any]) -> None:
        self.masked = masked
        self.source = source
        self.context = context
        self.notes: list[Note] = []


class Binder(ast.NodeTransformer):
    """Settles what each name in an expression means, and routes its operands through `functions`."""

    def __init__(self, names: Namespace, shown: str) -> None:
        self._names = names
        self._shown = shown
        self._local: set[str] = set()
        self.columns: list[str] = []
        self.scope: dict[str, Any] = {}
        self.own_code: list[object] = []
        """The caller's functions, and objects that may have some."""

    def column_of(self, node: ast.AST) -> str | None:
        """The column that a node of the unbound expression stands for."""
        if isinstance(node, ast.Call) and calls(node) == "Q" and node.args:
            return self._names.source.find(str(getattr(node.args[0], "value", "")))
        if not isinstance(node, ast.Name | ast.Attribute):
            return None
        text = ast.unparse(node)
        return self._names.source.find(self._names.masked.backticked(text) or text)

    def _column(self, name: str) -> ast.Name:
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(column_variable(self.columns.index(name)), ast.Load())

    def _constant(self, value: Any) -> ast.Name:
        name = f"_value{len(self.scope)}_"
        self.scope[name] = value
        return ast.Name(name, ast.Load())

    def _through(self, function: Any, *operands: ast.expr) -> ast.Call:
        return ast.Call(self._constant(function), list(operands), [])

    def _named_column(self, name: str) -> ast.Name:
        column = self._names.source.find(name)
        if column is None:
            raise self._names.source.unknown(name)
        return self._column(column)

    def visit(self, node: ast.AST) -> Any:
        for inner in ast.walk(node) if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp) else ():
            if isinstance(inner, ast.arg):
                self._local.add(inner.arg)
            elif isinstance(inner, ast.Name) and isinstance(inner.ctx, ast.Store):
                self._local.add(inner.id)
        return super().visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        names, name = self._names, node.id
        if name in self._local:
            return node
        if (backticked := names.masked.backticked(name)) is not None:
            return self._named_column(backticked)
        if (column := names.source.find(name)) and not self._hides_index_level(name):
            return self._column(column)
        if name in names.context:
            return self._constant(self._from_caller(name))
        if name in FUNCTIONS or name in ("bool", "float", "int", "str"):
            return self._constant(FUNCTIONS.get(name) or getattr(builtins, name))
        error = names.source.unknown(name)
        raise InputError(error.cause, _context_advice() + error.advice)

    def _hides_index_level(self, name: str) -> bool:
        """A variable of the caller's comes before an index level, unless it cannot be what was meant."""
        names = self._names
        if not names.source.is_index_level(name) or name not in names.context:
            return False
        value = names.context[name]
        if callable(value) or isinstance(value, ModuleType) or self._has_rows(value):
            return False
        names.notes.append(
            Aside(
                "hidden_index_level",
                "For the index level {column} in {term}, write `{column}` in backticks.",
                column=name,
                term=self._shown,
            )
        )
        return True

    def _has_rows(self, value: Any) -> bool:
        shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
        n_rows = self._names.source.n_rows
        return isinstance(shape, tuple) and n_rows > 0 and shape[:1] == (n_rows,)

    def _from_caller(self, name: str) -> Any:
        value = self._names.context[name]
        if self._has_rows(value):
            raise InputError(
                f'The term {self._shown} uses "{name}", which is not a column of the data, so its rows '
                "cannot be matched with the data's.",
                "Make it a column first.",
            )
        if not np.isscalar(value) and not _is_data_or_library(value):
            self.own_code.append(value)
        if not callable(value) and not isinstance(value, ModuleType):
            setting = f" = {value!s}" if np.isscalar(value) else ""
            self._names.notes.append(
                Aside(
                    "python_variable",
                    f"In {self._shown}, {name}{setting} is a Python variable, not a column.",
                )
            )
        return value

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if column := self._names.source.find(ast.unparse(node)):  # a name with dots, as is usual in R
            return self._column(column)
        if isinstance(node.value, ast.Name) and node.value.id == "np":
            return ast.Attribute(self._constant(np), node.attr, ast.Load())
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = calls(node)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._named_column(str(node.args[0].value))
        is_named = name is not None and name not in self._local
        function = self._constant(self._function(str(name))) if is_named else self.visit(node.func)
        result = self._through(call, function, *map(self.visit, node.args))
        result.keywords = [self.visit(keyword) for keyword in node.keywords]
        return result

    def _function(self, name: str) -> Any:
        own = self._names.context.get(name)
        if name in FUNCTIONS:
            if callable(own) and own is not FUNCTIONS[name]:
                self._names.notes.append(
                    Aside(
                        "formula_function",
                        "{name}() is the formula's own function, not the caller's.",
                        name=name,
                    )
                )
            return FUNCTIONS[name]
        if callable(own) and name not in ("C", "cols"):
            self.own_code.append(own)
            return own
        if name in ADVICE:
            raise InputError(f"Cannot use {name}() in the term {self._shown}.", ADVICE[name])
        if callable(getattr(builtins, name, None)):
            return getattr(builtins, name)
        fix = f"Write np.{name}()." if hasattr(np, name) else f"These are built in: {', '.join(FUNCTIONS)}."
        called = self._names.masked.show(name)
        raise InputError(
            f"The term {self._shown} calls {called}(), which is not defined.", _context_advice() + fix
        )

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.BitXor):
            raise InputError(
                "In a transform, a power is written **.", f"Write {self._shown.replace('^', '**')}."
            )
        if operation := _OPERATIONS.get(type(node.op)):
            return self._through(
                arithmetic, self._constant(operation), self.visit(node.left), self.visit(node.right)
            )
        convert = as_truth if isinstance(node.op, ast.BitAnd | ast.BitOr) else as_number
        left, right = (self._through(convert, self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        convert = as_truth if isinstance(node.op, ast.Invert) else as_number
        return ast.UnaryOp(node.op, self._through(convert, self.visit(node.operand)))


def calls(node: ast.expr) -> str | None:
    """The name of the function that `node` calls, if it is a call of a plain name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _is_data_or_library(value: Any) -> bool:
    if isinstance(value, ModuleType):
        return value.__name__ in ("math", "numpy", "pandas")
    return isinstance(value, list | tuple | set | dict | range | np.ndarray)


def _context_advice() -> str:
    return either("If it is from your own code, pass it in context=. ", "")


def as_number(value: Any) -> Any:
    """An operand of arithmetic. In NumPy, True + True is True and whole numbers overflow."""
    if (
        isinstance(value, np.ndarray | pd.Series)
        and value.dtype.kind in "biuf"
        and not _is_short_float(value)
    ):
        return value if value.dtype == np.float64 else value.astype(np.float64)
    return value


def _is_short_float(value: Any) -> bool:
    return isinstance(value, np.ndarray | pd.Series) and value.dtype in (np.float16, np.float32)


def arithmetic(operation: Any, left: Any, right: Any) -> Any:
    """Columns arrive in float32 only to be computed as pandas would, so those are not widened."""
    if _is_short_float(left) or _is_short_float(right):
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

"""What a transform's code shows before it is run: the rows it reads, and the missing values it handles."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ivboot._input.formula.syntax.binding import FITTED, FUNCTIONS

_FILLS_GAPS = {"backfill", "bfill", "ffill", "interpolate"}
_READS_NEIGHBOURS = _FILLS_GAPS | {
    *("cumcount", "cummax", "cummin", "cumprod", "cumsum", "nancumprod", "nancumsum", "accumulate"),
    *("diff", "ediff1d", "gradient", "pct_change", "roll", "shift"),
    *("convolve", "ewm", "expanding", "rolling"),
}
_HANDLES_MISSING = _FILLS_GAPS | {
    *("isfinite", "isna", "isnan", "isnat", "isnull", "notna", "notnull"),
    *("combine_first", "fillna", "fmax", "fmin", "nan_to_num"),
}
_MISSING = {"nan", "NA", "NaT"}
_MISSING_KEYWORDS = {"dummy_na", "fill_value", "na", "na_value"}
_COMPARES_ROWS = {"groupby", "rank", "rankdata", "qcut", "value_counts", "duplicated", "unique", "factorize"}
_CHOOSES = {"where", "mask", "select"}
_TAKES_FUNCTION = {"apply", "combine", "pipe", "transform", "map"}
Dated: TypeAlias = tuple[str, int]
"""A column, and how many rows before the current one it is read."""
_SHIFTS, _DIFFERENCES = {"shift"}, {"diff", "pct_change"}


@dataclass(frozen=True)
class Traits:
    """In each of these, "it" is the code of one transform."""

    is_plain: bool
    """It is only arithmetic, comparisons and the formula's own functions."""
    is_fitted: bool
    """It calls `center`, a spline or another function that is defined on the rows of the fit."""
    is_opaque: bool
    """It calls code that the formula does not show."""
    reads_neighbours: bool
    compares_rows: bool
    """It uses groups or ranks."""
    grouped_by: frozenset[str]
    """The columns that it gives to `groupby` as they are."""
    has_comparison: bool
    guarded: frozenset[str]
    """The columns whose missing values it sees to itself."""
    hides_handling: bool
    """A function of the caller's is known to look for missing values."""


def traits_of(tree: ast.expr, column_of: Callable[[ast.AST], str | None], called: Iterable[object]) -> Traits:
    """`column_of` names the column that a node stands for, and `called` holds the caller's own functions."""
    nodes, called = list(ast.walk(tree)), list(called)
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    names = set(map(_name, calls))

    def columns(*parts: ast.AST) -> set[str]:
        return {name for part in parts for node in ast.walk(part) if (name := column_of(node))}

    guarded = columns(*(node for node in nodes if _guards(node)))
    # A column that only supplies values to np.where() is not needed in the rows where it is not chosen.
    branches = [part for node in calls for part in _branches(node)]
    chosen = {id(node) for part in branches for node in ast.walk(part)}
    guarded |= columns(*branches) - {name for n in nodes if id(n) not in chosen and (name := column_of(n))}
    inner = {name for f in called for name in getattr(getattr(f, "__code__", None), "co_names", ())}
    return Traits(
        is_plain=all(map(_is_plain, calls)) and not any(isinstance(node, ast.Subscript) for node in nodes),
        is_fitted=any(isinstance(node.func, ast.Name) and node.func.id in FITTED for node in calls),
        is_opaque=bool(called) or any(map(_passes_code, calls)),
        reads_neighbours=bool(names & _READS_NEIGHBOURS),
        compares_rows=bool((names | inner) & _COMPARES_ROWS),
        grouped_by=frozenset(name for node in calls for key in _keys(node) if (name := column_of(key))),
        has_comparison=any(isinstance(node, ast.Compare) for node in nodes),
        guarded=frozenset(guarded),
        hides_handling=bool(inner & _HANDLES_MISSING),
    )


def _name(call: ast.Call) -> str:
    """The method or library function that is called. A plain name may be anything of the caller's."""
    return call.func.attr if isinstance(call.func, ast.Attribute) else ""


def _is_numpy(call: ast.Call) -> bool:
    return isinstance(call.func, ast.Attribute) and ast.unparse(call.func.value) in ("np", "numpy")


def _is_plain(call: ast.Call) -> bool:
    if isinstance(call.func, ast.Name):
        return call.func.id in (*FUNCTIONS, "Q")
    return _is_numpy(call) and isinstance(getattr(np, _name(call), None), np.ufunc)


def _passes_code(call: ast.Call) -> bool:
    return _name(call) in _TAKES_FUNCTION and any(isinstance(part, ast.Lambda) for part in call.args)


def _guards(node: ast.AST) -> bool:
    """Whether a node can give a value where its columns have none, and is meant to."""
    if isinstance(node, ast.Compare):  # NaN alone differs from itself
        return ast.dump(node.left) == ast.dump(node.comparators[0])
    if not isinstance(node, ast.Call):
        return False
    name, keywords = _name(node), {keyword.arg for keyword in node.keywords}
    inside = {getattr(part, "attr", None) for argument in node.args for part in ast.walk(argument)}
    return bool(
        name in _HANDLES_MISSING | _READS_NEIGHBOURS
        or keywords & _MISSING_KEYWORDS
        or (name in ("replace", "map", "isin") and inside & _MISSING)
        or (name in _TAKES_FUNCTION and inside & (_HANDLES_MISSING | _READS_NEIGHBOURS))
        or ("axis" in keywords and (name.startswith("nan") or not _is_numpy(node)))
    )


def _keys(call: ast.Call) -> Iterator[ast.expr]:
    if _name(call) == "groupby":
        for key in [*call.args[:1], *(keyword.value for keyword in call.keywords if keyword.arg == "by")]:
            yield from key.elts if isinstance(key, ast.List | ast.Tuple) else [key]


def _branches(call: ast.Call) -> Iterator[ast.expr]:
    if isinstance(call.func, ast.Attribute) and call.func.attr in _CHOOSES:
        yield from [*call.args[1:], *(keyword.value for keyword in call.keywords if keyword.arg != "cond")]
        if not _is_numpy(call):
            yield call.func.value


def dated_columns(
    tree: ast.AST, column_of: Callable[[ast.AST], str | None], variables: Mapping[str, Any]
) -> frozenset[Dated]:
    """The columns that a transform reads, each with its lag. A shifted column is another variable.

    `variables` are the caller's. A shift that is not a plain whole number counts as none.
    """

    def count(call: ast.Call) -> int:
        given = [*call.args[:1], *(one.value for one in call.keywords if one.arg in ("periods", "window"))]
        if not given:
            return 1
        try:
            return int(eval(compile(ast.Expression(given[0]), "<formula>", "eval"), {}, variables))
        except (NameError, TypeError, ValueError, AttributeError):
            return 0

    def lags(call: ast.Call, method: str) -> set[int]:
        if method in _SHIFTS | _DIFFERENCES:
            return {count(call)} | ({0} if method in _DIFFERENCES else set())
        if method == "rolling":
            return set(range(max(count(call), 1)))
        # A function for groups, as in transform(lambda s: s.shift(1)), shifts what it is given.
        for function in (one for one in call.args if isinstance(one, ast.Lambda) and one.args.args):
            inner = dated_columns(function.body, lambda node: getattr(node, "id", None), variables)
            return {lag for name, lag in inner if name == function.args.args[0].arg} or {0}
        return {0}

    def read(node: ast.AST) -> set[Dated]:
        if column := column_of(node):
            return {(column, 0)}
        found = {one for child in ast.iter_child_nodes(node) for one in read(child)}
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            return {(name, lag + more) for more in lags(node, node.func.attr) for name, lag in found}
        return found

    return frozenset(read(tree))

"""The periods in which a transform reads its columns. A shifted column is another variable."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

Dated: TypeAlias = tuple[str, int]
"""A column, and how many rows before the current one it is read."""
_SHIFTS, _DIFFERENCES = {"shift"}, {"diff", "pct_change"}


def dated_columns(
    tree: ast.AST, column_of: Callable[[ast.AST], str | None], variables: Mapping[str, Any]
) -> frozenset[Dated]:
    """`variables` are the caller's. A shift that is not a plain whole number counts as none."""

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

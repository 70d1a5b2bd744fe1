"""Atoms, the things a term multiplies: a column, or a Python expression of columns."""

from __future__ import annotations

import ast
import copy
import fnmatch
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

from ivboot._errors import InputError
from ivboot._input.data.quoting import quote
from ivboot._input.formula.syntax.binding import ADVICE, FUNCTIONS, TRANSLATIONS, Binder, Namespace, calls
from ivboot._input.formula.syntax.traits import Dated, Traits, dated_columns, traits_of
from ivboot._runtime.wording import Aside

_BASE = re.compile(
    r"(?:contrasts=)?(?:contr\.treatment|Treatment)\((?:base=|reference=)?(.+)\)|(?:base|ref)=(.+)"
)
_HANDLES_TEXT = re.compile(r"""["']|\.str\b|\.astype\b|\.map\b|\bto_numeric\b""")


@dataclass(frozen=True)
class Transform:
    """Compiled code. It finds column number i of its atom under the name `column_variable(i)`."""

    code: CodeType
    scope: Mapping[str, Any]
    handles_text: bool
    """Whether the code shows that its author knows of text in the columns."""
    traits: Traits
    dated: frozenset[Dated]


@dataclass(frozen=True)
class Atom:
    """Two atoms are equal when they are written alike, apart from spaces and needless backticks."""

    text: str
    """Without the C() around it."""
    is_factor: bool = False
    """Whether it was written in C()."""
    columns: tuple[str, ...] = field(default=(), compare=False)
    transform: Transform | None = field(default=None, compare=False)
    base: Any = field(default=None, compare=False)
    """The reference level, if the formula chooses one."""

    @property
    def name(self) -> str:
        if self.is_factor:
            return f"C({self.text})"
        return self.text if self.transform else self.columns[0]


class AtomReader(Namespace):
    """Turns the words of a formula into atoms, and notes what it took from outside the data."""

    def from_name(self, word: str) -> Atom:
        name = self.masked.backticked(word)
        shown = self.masked.show(word)
        column = self.source.find(shown if name is None else name)
        if column is not None:
            return Atom(quote(column), columns=(column,))
        if name is None and shown[0] in "\"'":
            raise InputError(f"The formula has the string {shown}.", f"Name a column as `{shown[1:-1]}`.")
        if name is None and self.source.find(shown.partition(".")[2]):  # as in i.region or L.wage
            raise InputError(f'The formula uses "{shown}", which is not a column of the data.', TRANSLATIONS)
        if word == ".":
            raise InputError('The formula has a "." for all other columns.', 'Name them, or use cols("z*").')
        raise self.source.unknown(shown if name is None else name)

    def from_code(self, word: str) -> list[Atom]:
        """One atom, or all those that a `cols()` stands for."""
        shown = self.masked.show(word)
        try:
            node = ast.parse(self.masked.python(word), mode="eval").body
        except (SyntaxError, ValueError) as error:
            fix = ADVICE["factor"] if word.startswith("as.factor") else "Put unusual names in backticks."
            raise InputError(f"The term {shown} is not valid Python.", fix) from error
        if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Name | ast.Tuple | ast.List):
            group = self.masked.show(ast.unparse(node.value))
            if self.source.find(shown) is None and self.source.find(group.strip("`")):
                raise InputError(
                    f"Cannot read {shown} here.",
                    'Slopes by group go after the "|", each as a term of its own, as in: | g^h[t] + year',
                )
        if calls(node) not in (*FUNCTIONS, "C") and self.source.find(shown):
            raise InputError(f"{shown} reads as code.", f"To mean the column, write `{shown}` in backticks.")
        if isinstance(node, ast.Call) and calls(node) == "cols":
            return self._family(node, shown)
        is_factor, base = calls(node) == "C", None
        if isinstance(node, ast.Call) and is_factor:
            base, node = self._base(node, shown), node.args[0]
        text = self.masked.show(ast.unparse(node))
        binder = Binder(self, shown)
        body = binder.visit(copy.deepcopy(node))
        columns = tuple(binder.columns)
        if not columns:
            raise InputError(f"The term {shown} uses no column of the data.", "Make it a column first.")
        if isinstance(body, ast.Name):
            return [Atom(quote(columns[0]), is_factor, columns, base=base)]
        code = compile(ast.fix_missing_locations(ast.Expression(body)), "<formula>", "eval")
        traits = traits_of(node, binder.column_of, binder.own_code)
        dated = dated_columns(node, binder.column_of, self.context)
        transform = Transform(code, binder.scope, bool(_HANDLES_TEXT.search(text)), traits, dated)
        return [Atom(text, is_factor, columns, transform, base)]

    def _base(self, node: ast.Call, shown: str) -> Any:
        """The level that C() is given as in formulaic, in patsy, or as `base=`."""
        others = [*map(ast.unparse, node.args[1:]), *map(ast.unparse, node.keywords)]
        if node.args and not others:
            return None
        found = _BASE.fullmatch(", ".join(others)) if node.args else None
        try:
            return ast.literal_eval((found[1] or found[2]) if found else "")
        except (SyntaxError, ValueError):
            raise InputError(
                f"{shown} takes a column, and at most its reference level.",
                "Write it as C(region) or C(region, base='west').",
            ) from None

    def _family(self, node: ast.Call, shown: str) -> list[Atom]:
        patterns = [a.value for a in node.args if isinstance(a, ast.Constant) and isinstance(a.value, str)]
        if not patterns or len(patterns) < len(node.args) or node.keywords:
            raise InputError(f'{shown} needs patterns in quotes, as in cols("z*").')
        names: dict[str, None] = {}
        for pattern in patterns:
            matches = [name for name in self.source.names if fnmatch.fnmatchcase(name, pattern)]
            if not matches:
                raise InputError(
                    f'The pattern "{pattern}" in cols() matches no column.',
                    "It must match a whole name, with * for any text and ? for one character; case matters.",
                )
            names.update(dict.fromkeys(matches))
        found = list(names)
        listed = ", ".join(found if len(found) <= 4 else [*found[:2], "...", found[-1]])
        cause = "{term} stands for {count} of the columns: {some}."
        self.notes.append(Aside("column_pattern", cause, term=shown, count=len(found), some=listed))
        return [Atom(quote(name), columns=(name,)) for name in found]

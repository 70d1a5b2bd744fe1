"""Expanding one part of a formula into terms.

formulaic reads the operators into a tree. The tree is expanded here, because its own expansion passes
over slips that change the model: it reads `x^2` as `x`, and Stata's range `z1-z9` as `z1`.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import ASTNode, Token

from ivboot._errors import InputError
from ivboot._input.data.quoting import split_outside_brackets
from ivboot._input.formula.syntax.atoms import Atom, AtomReader
from ivboot._input.formula.syntax.binding import TRANSLATIONS
from ivboot._runtime.memory import require_memory

Term: TypeAlias = tuple[Atom, ...]
"""A product of different atoms. The empty product is the constant."""

_OPERATORS = ("+", "-", "+-", "++", ":", "*", "/", "in", "^", "**")
_BYTES_PER_TERM = 400
_SLOPES = re.compile(r"([^\[\]]+?) ?\[ ?(.*?) ?\]")


@dataclass
class Part:
    """The terms of one part of a formula, each once, without the constant."""

    terms: list[Term] = field(default_factory=list)
    constant: bool | None = None
    """True after `+ 1`, False after `+ 0` or `- 1`, and None if the part has neither."""
    alone: set[Atom] = field(default_factory=set)
    """Atoms written as terms of their own, as opposed to those that `a*b` brings along."""


def term_name(term: Term) -> str:
    return ":".join(atom.name for atom in term)


def read_part(text: str, reader: AtomReader, *, caret_joins: bool = False) -> Part:
    """Expand masked text. With `caret_joins`, `a^b` means `a:b`, as in fixest's fixed effects."""
    if not text:
        return Part()
    return _Expander(reader, caret_joins).sum(_parse(text, reader))


def _parse(text: str, reader: AtomReader) -> Any:
    shown = reader.masked.show(text)
    if "#" in text:  # Stata's interaction, which Python would take for a comment
        raise InputError(f'Cannot read "{shown}" in the formula.', TRANSLATIONS)
    try:
        tokens = list(tokenize(text))
        for token in tokens:  # formulaic reads a run such as "*++" as "+"
            if token.kind is Token.Kind.OPERATOR and token.token not in _OPERATORS:
                raise FormulaicError(f'"{token.token}" is not an operator')
        tree = tokens_to_ast(tokens, DefaultOperatorResolver())
    except FormulaicError as error:
        cause = reader.masked.show(str(error).splitlines()[0]).rstrip(".")
        unquoted = [name for name in reader.source.names if name in text and not name.isidentifier()]
        if unquoted:
            fix = f"Write the column's name in backticks: `{max(unquoted, key=len)}`."
        elif wildcard := re.search(r"\w+\*(?= ?(?:\+|$))", text):
            fix = f'For a family of columns, write cols("{reader.masked.show(wildcard[0])}").'
        else:
            fix = "Join terms with +, and put arithmetic and comparisons in I()."
        raise InputError(f'Cannot read "{shown}" in the formula: {cause}.', fix) from error
    if tree is None:
        raise InputError(f'The formula has "{shown}" with no term in it.', "Remove it, or name a column.")
    return tree


class _Expander:
    def __init__(self, reader: AtomReader, caret_joins: bool) -> None:
        self._reader = reader
        self._caret_joins = caret_joins

    def sum(self, node: Any) -> Part:
        part = Part()
        terms: dict[frozenset[Atom], Term] = {}
        for added, summand in _summands(node):
            if _number(summand) in ("0", "1"):
                part.constant = added == (_number(summand) == "1")
                continue
            inner = self.sum(summand) if _symbol(summand) in ("+", "-") else self._product(summand)
            if inner.constant is not None:
                part.constant = added == inner.constant
            if added:
                terms.update(_by_atoms(inner.terms))
                part.alone |= inner.alone
                continue
            removed = [terms.pop(frozenset(term), None) for term in inner.terms]
            if removed and not any(removed):
                raise InputError(
                    f'The formula has "- {term_name(inner.terms[0])}", but no such term comes before it.',
                    'Write I(a - b) for a difference, cols("z*") for a range of columns, and a name with a '
                    "hyphen in backticks.",
                )
        part.terms = list(terms.values())
        part.alone = {atom for atom in part.alone if frozenset([atom]) in terms}
        return part

    def _operand(self, node: Any) -> list[Term]:
        part = self.sum(node)
        if part.constant is False:
            raise InputError('The formula has a "0" or "- 1" in an interaction.', "Put arithmetic in I().")
        terms = [(), *part.terms] if part.constant else part.terms
        if not terms:
            raise InputError("The formula has an interaction with nothing on one side.", "Remove it.")
        return terms

    def _product(self, node: Any) -> Part:
        if isinstance(node, Token):
            atoms = self._atoms(node)
            return Part([(atom,) for atom in atoms], alone=set(atoms))
        symbol = _symbol(node)
        left = self._operand(node.args[0])
        if symbol == "^" and self._caret_joins and _number(node.args[1]) is None:
            symbol = ":"
        if symbol in ("^", "**"):
            terms = self._power(left, node.args[1])
        else:
            terms = self._combine(symbol, left, self._operand(node.args[1]))
        return Part([term for term in terms if term], constant=True if () in terms else None)

    def _combine(self, symbol: str | None, left: list[Term], right: list[Term]) -> list[Term]:
        if len(left) == len(right) == 1 and (shared := set(left[0]) & set(right[0])):
            atom = shared.pop()
            fix = "Write it once." if atom.is_factor else f"For its square, write {_power_of(atom, '2')}."
            raise InputError(f"The formula has {atom.name} twice in one term.", fix)
        if symbol == "in":
            return self._cross(left, [sum(right, ())])
        if symbol == "/":
            return left + self._cross([sum(left, ())], right)
        crossed = self._cross(left, right)
        return crossed if symbol == ":" else left + right + crossed

    def _power(self, base: list[Term], exponent: Any) -> list[Term]:
        degree = _number(exponent) or ""
        if len(base) == 1 or not degree.isdecimal() or int(degree) < 1:
            fix = "Put arithmetic in I(), and join factors with a colon."
            if degree and [len(term) for term in base] == [1] and not base[0][0].is_factor:
                fix = f"Write {_power_of(base[0][0], degree)}."
            raise InputError("Outside I(), a power makes the interactions of a sum of terms.", fix)
        terms = base
        for _ in range(min(int(degree), len(base)) - 1):
            terms = list(_by_atoms(terms + self._cross(terms, base)).values())
        return terms

    def _cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        count = len(left) * len(right)
        n_bytes = count * (_BYTES_PER_TERM + 4 * self._reader.source.n_rows)
        require_memory(n_bytes, f"An interaction of {count:,} terms", "Interact fewer columns.")
        return [tuple(dict.fromkeys(first + second)) for first in left for second in right]

    def _atoms(self, token: Token) -> list[Atom]:
        if token.kind is Token.Kind.PYTHON:
            return self._reader.from_code(token.token)
        if token.kind is Token.Kind.VALUE and token.token != ".":
            raise InputError(
                f"The formula has the number {token.token} as a term.",
                f"Put arithmetic in I(), as in I({token.token} * x); for a column of that name, write "
                f"`{token.token}` in backticks.",
            )
        return [self._reader.from_name(token.token)]


def _power_of(atom: Atom, degree: str) -> str:
    return f"I(({atom.text})**{degree})" if atom.transform else f"I({atom.text}**{degree})"


def _summands(node: Any) -> list[tuple[bool, Any]]:
    """The operands of a chain of + and -, each with whether it is added. Long chains need no recursion."""
    summands = []
    while _symbol(node) in ("+", "-"):
        summands.append((_symbol(node) == "+", node.args[-1]))
        if len(node.args) == 1:
            return summands[::-1]
        node = node.args[0]
    return [(True, node), *summands[::-1]]


def _symbol(node: Any) -> str | None:
    return node.operator.symbol if isinstance(node, ASTNode) else None


def _number(node: Any) -> str | None:
    return node.token if isinstance(node, Token) and node.kind is Token.Kind.VALUE else None


def _by_atoms(terms: Iterable[Term]) -> dict[frozenset[Atom], Term]:
    return {frozenset(term): term for term in terms}


class SlopeTerm(NamedTuple):
    groups: Term
    slope: Term


def read_absorbed(text: str, reader: AtomReader) -> tuple[Part, list[SlopeTerm]]:
    """What follows the bar: the groups that have a constant each, and the slopes of `g[t]` or `g[[t]]`."""
    plain, constants, slopes = [], [], []
    for summand in split_outside_brackets(text, "+"):
        match = _SLOPES.fullmatch(summand)
        groups = _groups(match[1], reader) if match else None
        if match is None or groups is None or reader.source.find(reader.masked.show(summand)):
            plain.append(summand)
            continue
        is_double = match[2].startswith("[") and match[2].endswith("]")
        constants += [] if is_double else [groups]
        for slope in _slopes(match[2][1:-1] if is_double else match[2], summand, reader):
            if set(slope) & set(groups):
                raise InputError(
                    f"{reader.masked.show(summand)} has a slope on its own group.",
                    "Put a variable that changes within the groups in the brackets.",
                )
            slopes.append(SlopeTerm(groups, slope))
    if slopes and not all(plain):
        raise InputError('The formula has a "+" with no term on one side.', "Remove it.")
    part = read_part(" + ".join(plain) if slopes else text, reader, caret_joins=True)
    part.terms = list({frozenset(term): term for term in [*part.terms, *constants]}.values())
    part.alone |= {term[0] for term in constants if len(term) == 1}
    return part, list({tuple(map(frozenset, term)): term for term in slopes}.values())


def _groups(text: str, reader: AtomReader) -> Term | None:
    """None if the text is not a product of groups: `code.str[0]` is a transform, as is `table[code]`."""
    for word in map(str.strip, re.split("[:^]", text)):
        is_code = word in reader.context or not re.fullmatch(r"\w+|C\(\w+\)", word)
        if is_code and reader.source.find(word) is None:
            return None
    return read_part(text, reader, caret_joins=True).terms[0]


def _slopes(text: str, summand: str, reader: AtomReader) -> list[Term]:
    terms = []
    for piece in split_outside_brackets(text, ","):
        is_sum = any(len(split_outside_brackets(piece, sign)) > 1 for sign in "+-*/")
        part = Part() if is_sum else read_part(piece, reader)
        if not part.terms or part.constant is not None:
            raise InputError(
                f"Cannot read the slopes in {reader.masked.show(summand)}.",
                "Put commas between the variables, as in g[t, u], and arithmetic in I().",
            )
        terms += part.terms
    return terms

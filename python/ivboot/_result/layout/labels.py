"""What a table calls a term, given the user's labels for some variables."""

from __future__ import annotations

import re
from collections.abc import Mapping

from ivboot._input.data.quoting import split_outside_brackets

TIMES = " \N{MULTIPLICATION SIGN} "
_NAME = re.compile(r"`([^`]+)`|(?<![\w.'\"])[^\W\d]\w*(?![\w('\"])")


def parts_of(term: str) -> list[str]:
    """The variables of an interaction. A colon within brackets is part of a name."""
    return split_outside_brackets(term, ":")


def plain(term: str) -> str:
    """Without the C() around its columns."""
    return re.sub(r"\bC\(([^()]*)\)", r"\1", term)


def spelling_of(term: str) -> tuple[str, ...]:
    """It is the same for all ways of typing one term: spaces, C() and the order of an interaction aside."""
    return tuple(sorted(re.sub(r"[\s`]", "", plain(part)).replace('"', "'") for part in parts_of(term)))


def variables_in(term: str) -> set[str]:
    return {found[1] or found[0] for found in _NAME.finditer(re.sub(r"\[[^][]*\]", "", term))}


def labelled(term: str, labels: Mapping[str, str]) -> str:
    """A variable's label also reaches its levels, its interactions and its transforms."""
    if term in labels or not labels:
        return labels.get(term, term)
    if (own := next((name for name in labels if spelling_of(name) == spelling_of(term)), None)) is not None:
        return labels[own]
    if len(parts := parts_of(term)) > 1:
        shown = [labelled(part, labels) for part in parts]
        return term if shown == parts else TIMES.join(shown)
    if level := re.fullmatch(r"(.+?)\[([^][]*)\]", term):
        return term if (factor := labelled(level[1], labels)) == level[1] else f"{factor}: {level[2]}"
    if "(" not in term:
        return term
    within = _NAME.sub(lambda found: labels.get(found[1] or found[0], found[0]), term)
    return term if within == term else re.sub(r"^[IC]\((.*)\)$", r"\1", within)

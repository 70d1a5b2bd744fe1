"""The options of `read_table`, checked once."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ivboot._errors import InputError
from ivboot._options.checks import is_whole
from ivboot._runtime.wording import option

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Settings:
    """None, or no markers, leaves the matter to the reader."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: int | None
    sheet: str | int | None
    r_object: str | None
    missing: frozenset[str]
    not_missing: frozenset[str]


def check_settings(*values: Any) -> Settings:
    """The values come in the order of the fields of `Settings`."""
    given = dict(vars(Settings(*values)))
    if isinstance(given["delimiter"], str):
        given["delimiter"] = _DELIMITER_NAMES.get(given["delimiter"], given["delimiter"])
    for name, (is_valid, expected) in _EXPECTED.items():
        if given[name] is not None and not is_valid(given[name]):
            raise InputError(f"{option(name)} must be {expected}, not {given[name]!r}.")
    given |= {name: _markers(given[name], option(name)) for name in ("missing", "not_missing")}
    if both := sorted(given["missing"] & given["not_missing"]):
        raise InputError(
            f"{both[0]!r} is given to both {option('missing')} and {option('not_missing')}.",
            "Keep it in one.",
        )
    return Settings(**given)


def _is_encoding(name: Any) -> bool:
    try:
        return bool("a".encode(name))
    except (LookupError, TypeError, ValueError):
        return False


def _is_position(value: Any) -> bool:
    return is_whole(value) and value >= 1


_EXPECTED: dict[str, tuple[Callable[[Any], bool], str]] = {
    "encoding": (_is_encoding, "a known one, such as utf-8 or cp1252"),
    "delimiter": (
        lambda one: isinstance(one, str) and len(one) == 1 and one not in '"\r\n',
        'one character, "tab" or "space"',
    ),
    "decimal": (lambda one: one in (".", ","), '"." or ","'),
    "header": (_is_position, "the number of the row of names, counted from 1"),
    "sheet": (lambda one: isinstance(one, str) or _is_position(one), "a sheet's name, or its number from 1"),
    "r_object": (lambda one: isinstance(one, str), "the name of a data frame in the file"),
}


def _markers(given: Any, flag: str) -> frozenset[str]:
    if given is None:
        return frozenset()
    markers = list(given) if isinstance(given, Iterable) and not isinstance(given, str | dict) else [given]
    if not all(isinstance(marker, str | numbers.Real) for marker in markers):
        raise InputError(f"{flag} must be a text or number, or a list of them, not {given!r}.")
    return frozenset(str(marker).strip() for marker in markers)

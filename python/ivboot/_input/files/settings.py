"""The options of `read_table`, checked once."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

from ivboot._errors import InputError
from ivboot._runtime.wording import option

_CELL_OPTIONS = {"decimal", "header", "missing", "not_missing"}
_OPTIONS_BY_FORMAT = {
    "csv": {"encoding", "delimiter", *_CELL_OPTIONS},
    "excel": {"sheet", *_CELL_OPTIONS},
    "stata": {"encoding"},
    "spss": {"encoding"},
    "sas": {"encoding"},
    "parquet": set(),
    "feather": set(),
    "r": {"r_object", "encoding"},
}
FORMATS = tuple(_OPTIONS_BY_FORMAT)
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

    def refuse_unused(self, file_format: str) -> None:
        for field in fields(self):
            is_given = getattr(self, field.name) not in (None, frozenset())
            if is_given and field.name not in _OPTIONS_BY_FORMAT[file_format]:
                raise InputError(
                    f"{option(field.name)} does not apply to a file of format {file_format}.", "Leave it out."
                )


def check_settings(
    encoding: Any,
    delimiter: Any,
    decimal: Any,
    header: Any,
    sheet: Any,
    r_object: Any,
    missing: Any,
    not_missing: Any,
) -> Settings:
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{option('encoding')} {encoding!r} is unknown.", "Give one such as utf-8 or cp1252."
            ) from error
    if isinstance(delimiter, str):
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if delimiter is not None and (
        not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'
    ):
        raise InputError(f'{option("delimiter")} must be one character, "tab" or "space", not {delimiter!r}.')
    if decimal not in (None, ".", ","):
        raise InputError(f'{option("decimal")} must be "." or ",", not {decimal!r}.')
    if header is not None and not _is_position(header):
        raise InputError(
            f"{option('header')} must be the number of the row of names, counted from 1, not {header!r}."
        )
    if sheet is not None and not isinstance(sheet, str) and not _is_position(sheet):
        raise InputError(
            f"{option('sheet')} must be a sheet's name, or its number counted from 1, not {sheet!r}."
        )
    if r_object is not None and not isinstance(r_object, str):
        raise InputError(
            f"{option('r_object')} must be the name of a data frame in the file, not {r_object!r}."
        )
    markers, literals = _markers(missing, option("missing")), _markers(not_missing, option("not_missing"))
    if both := sorted(markers & literals):
        raise InputError(
            f"{both[0]!r} is given to both {option('missing')} and {option('not_missing')}.",
            "Keep it in one.",
        )
    return Settings(encoding, delimiter, decimal, header, sheet, r_object, markers, literals)


def _is_position(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 1


def _markers(given: Any, flag: str) -> frozenset[str]:
    if given is None:
        return frozenset()
    markers = list(given) if isinstance(given, Iterable) and not isinstance(given, str | dict) else [given]
    if not all(isinstance(marker, str | numbers.Real) for marker in markers):
        raise InputError(f"{flag} must be a text or number, or a list of them, not {given!r}.")
    return frozenset(str(marker).strip() for marker in markers)

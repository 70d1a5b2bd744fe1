"""Reading Stata files. Labelled values and dates stay the numbers that Stata itself computes with.

pandas reads the formats before Stata 13. The later ones are read here: pandas fails on the long strings that
R writes, and reports text that is not UTF-8 only by a warning, which threads cannot safely catch.
"""

from __future__ import annotations

import io
import re
import struct
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivboot._errors import InputError
from ivboot._input.files.remarks import Remarks, Unusable, frame_from_columns
from ivboot._input.files.settings import Settings
from ivboot._runtime.wording import Note, option

_HEADER = re.compile(rb"<stata_dta><header><release>(\d+)</release><byteorder>(LSF|MSF)</byteorder><K>")
_LONG_STRING, _ALIAS, _BINARY = 32768, 65525, 129
_NUMBERS = {65526: "f8", 65527: "f4", 65528: "i4", 65529: "i2", 65530: "i1"}
_FIRST_MISSING = {"f8": 2.0**1023, "f4": 2.0**127, "i4": 2_147_483_621, "i2": 32_741, "i1": 101}
_VARIABLE_BYTES = {117: (4,), 118: (2,), 119: (3, 2), 120: (2,), 121: (3, 2)}
"""How much of a long string's 8-byte key is its variable. In format 119, R's haven writes the key of 118."""


def read_stata(content: bytes, settings: Settings, remarks: Remarks) -> pd.DataFrame:
    names, columns, n_rows = _tagged(content) if content.startswith(b"<") else _old(content)
    decoder = _Decoder(settings.encoding)
    names = [decoder.text(name) for name in names]
    columns = [decoder.column(column) if _is_text(column) else column for column in columns]
    if decoder.has_guessed:
        remarks.notes.append(
            Note(
                "latin_text",
                "Some text in the file is not UTF-8 and is read as Latin-1.",
                f"If it is in another code page, give {option('encoding')}.",
            )
        )
    return frame_from_columns(names, columns, n_rows, remarks)


def _is_text(column: Any) -> bool:
    return not isinstance(column, Unusable) and column.dtype == object


class _Decoder:
    """A file of any format may hold UTF-8 or a code page, and an appended one may hold both."""

    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding
        self.has_guessed = False

    def text(self, stored: bytes) -> str:
        stored = stored.partition(b"\0")[0]
        try:
            return stored.decode(self._encoding or "utf-8")
        except UnicodeError as error:
            if self._encoding:
                raise InputError(
                    f"Text in the file is not {self._encoding}.", f"Give its {option('encoding')}."
                ) from error
            self.has_guessed = True
            return stored.decode("latin-1")

    def column(self, stored: NDArray[Any]) -> NDArray[Any]:
        """The empty string is Stata's missing one."""
        codes, distinct = pd.factorize(stored)
        return np.array([self.text(cell) or None for cell in distinct], dtype=object)[codes]


def _old(content: bytes) -> tuple[list[Any], list[Any], int]:
    """pandas takes all text for Latin-1, from which the bytes come back unchanged."""
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False, convert_dates=False)
    columns = [
        column.to_numpy()
        if pd.api.types.is_numeric_dtype(column)
        else np.array([cell.encode("latin-1") for cell in column.tolist()], dtype=object)
        for _, column in frame.items()
    ]
    return [name.encode("latin-1") for name in frame.columns], columns, len(frame)


def _tagged(content: bytes) -> tuple[list[Any], list[Any], int]:
    """The names, the columns with their text as bytes, and the number of rows."""
    header = _HEADER.match(content)
    if header is None:
        raise ValueError("it does not start as a Stata file does")
    release, order = int(header[1]), "<" if header[2] == b"LSF" else ">"
    if release not in _VARIABLE_BYTES:
        raise InputError(f"Stata's format {release} is not supported.", "In Stata, write it with saveold.")
    sizes = f"{order}{'I' if release in (119, 121) else 'H'}7x{'I' if release == 117 else 'Q'}"
    width, n_rows = struct.unpack_from(sizes, content, header.end())
    places = struct.unpack_from(f"{order}14Q", content, content.index(b"</header><map>") + 14)

    def section(number: int, tag: bytes) -> int:
        if not content.startswith(tag, places[number]):
            raise ValueError(f"its section {tag.decode()} is not in its place")
        return places[number] + len(tag)

    types = np.frombuffer(content, f"{order}u2", width, section(2, b"<variable_types>")).tolist()
    names = np.frombuffer(content, "S33" if release == 117 else "S129", width, section(3, b"<varnames>"))
    kinds = {**_NUMBERS, _LONG_STRING: "u8", _ALIAS: "V0"}
    record = np.dtype([("", order + kinds.get(code, f"S{code}")) for code in types])
    rows = np.frombuffer(content, record, n_rows, section(9, b"<data>"))
    long_strings = _long_strings(content, section(10, b"<strls>"), order, release)
    columns = []
    for code, key in zip(types, record.names or (), strict=True):
        if code in _NUMBERS:
            columns.append(_numbers(rows[key], _NUMBERS[code]))
        elif code == _LONG_STRING:
            columns.append(_look_up(rows[key].astype(np.uint64), long_strings, order, release))
        elif code == _ALIAS:
            columns.append(Unusable("is an alias of another frame's", "In Stata, copy it with frunalias."))
        else:
            columns.append(rows[key].astype(object))
    return names.tolist(), columns, n_rows


def _numbers(stored: NDArray[Any], kind: str) -> Any:
    """A float stays float32. The largest values of each type stand for . and .a to .z."""
    values = stored.astype(kind)
    is_missing = values >= _FIRST_MISSING[kind]
    if is_missing.any():
        values = values if kind.startswith("f") else values.astype(np.float64)
        values[is_missing] = np.nan
    return values


def _long_strings(content: bytes, place: int, order: str, release: int) -> dict[tuple[int, int], bytes]:
    """The strings by their variable and row. Binary ones are written out, as they may hold NULs."""
    entry = struct.Struct(f"{order}3xI{'I' if release == 117 else 'Q'}BI")
    strings = {(0, 0): b""}
    while content.startswith(b"GSO", place):
        variable, row, kind, length = entry.unpack_from(content, place)
        place += entry.size + length
        stored = content[place - length : place]
        strings[variable, row] = repr(stored).encode() if kind == _BINARY else stored
    return strings


def _look_up(keys: NDArray[Any], strings: dict[tuple[int, int], bytes], order: str, release: int) -> Any:
    codes, distinct = pd.factorize(keys)
    for size in _VARIABLE_BYTES[release]:
        if order == "<":
            pairs = [divmod(key, 256**size)[::-1] for key in distinct.tolist()]
        else:
            pairs = [divmod(key, 256 ** (8 - size)) for key in distinct.tolist()]
        if all(pair in strings for pair in pairs):
            return np.array([strings[pair] for pair in pairs], dtype=object)[codes]
    return Unusable("refers to long strings that are not in the file", "Save it again as a shorter string.")

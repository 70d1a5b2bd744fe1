"""The tree of objects in an R file (R Internals, "Serialization Formats").

Vectors, lists and attributes are kept. Functions, environments and the like are only stepped over.
"""

from __future__ import annotations

import codecs
import re
import struct
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

NA_INTEGER = -(2**31)

Stored: TypeAlias = tuple[int, bytes] | None
"""A string's flags, which tell its encoding, and its bytes. None is NA."""
LOGICAL, INTEGER, DOUBLE, COMPLEX, CHARACTER, LIST, RAW = 10, 13, 14, 15, 16, 19, 24
PAIRLIST, DEFERRED_TEXT, PACKED = 2, -1, -2
_SYMBOL, _ENVIRONMENT, _STRING, _EXPRESSION, _BYTECODE, _POINTER, _WEAK, _S4 = 1, 4, 9, 20, 21, 22, 23, 25
_ALTREP, _SHARED_USE, _SHARED_DEFINITION, _REFERENCE = 238, 243, 244, 255
_PAIRS = {PAIRLIST, 3, 5, 6, 17}  # also closures, promises, calls and dots
_BYTECODE_PAIRS = {PAIRLIST: False, 6: False, 239: True, 240: True}  # and whether they have attributes
_BUILTINS = {7, 8}
_NAMED_ENVIRONMENTS = {247, 248, 249}
_CONSTANTS = {241, 242, 250, 251, 252, 253, 254}  # NULL, the global environment and so on
_ELEMENTS = {LOGICAL: "i4", INTEGER: "i4", DOUBLE: "f8", RAW: "u1"}
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10


class Strings(NamedTuple):
    """A character vector: its distinct strings, and which of them each element is."""

    distinct: list[Stored]
    codes: NDArray[np.intp]


class BinaryStream:
    """The numbers and strings of R's serialisation, in its usual form."""

    def __init__(self, content: bytes, start: int, byte_order: str) -> None:
        self._content, self._place, self._order = content, start, byte_order
        self._integer = struct.Struct(f"{byte_order}i").unpack_from

    def integer(self) -> int:
        self._place += 4
        return self._integer(self._content, self._place - 4)[0]

    def array(self, kind: str, count: int) -> NDArray[Any]:
        """`kind` is "i4", "f8" or "u1"."""
        values = np.frombuffer(self._content, self._order + kind, count, self._place)
        self._place += values.nbytes
        return values.astype(kind)

    def text(self, length: int) -> bytes:
        return self.array("u1", length).tobytes()

    def strings(self, count: int) -> Strings:
        """The one loop that runs per cell, so each record is looked up whole: flags, length and bytes."""
        content, place, integer = self._content, self._place, self._integer
        seen: dict[bytes, int] = {}
        code_of, codes = seen.setdefault, []
        for _ in range(count):
            length = integer(content, place + 4)[0]
            end = place + 8 + length if length > 0 else place + 8
            codes.append(code_of(content[place:end], len(seen)))
            place = end
        if place > len(content):
            raise EOFError("it ends within a string")
        self._place = place
        distinct = [None if integer(key, 4)[0] < 0 else (integer(key)[0], key[8:]) for key in seen]
        return Strings(distinct, np.array(codes, dtype=np.intp))


class AsciiStream:
    """One value per line. White space within a string is escaped, and an empty string is an empty line."""

    def __init__(self, content: bytes, start: int) -> None:
        self._words = (match[0] for match in re.compile(rb"\S+").finditer(content, start))

    def _word(self) -> bytes:
        if (word := next(self._words, None)) is None:
            raise EOFError("it ends within an object")
        return word

    def integer(self) -> int:
        word = self._word()
        return NA_INTEGER if word == b"NA" else int(word)

    def _byte(self) -> int:
        return int(self._word(), 16)

    def _double(self) -> float:
        word = self._word()
        return np.nan if word == b"NA" else float.fromhex(word.decode()) if b"x" in word else float(word)

    def array(self, kind: str, count: int) -> NDArray[Any]:
        read = {"i4": self.integer, "f8": self._double, "u1": self._byte}[kind]
        return np.array([read() for _ in range(count)], dtype=kind)

    def text(self, length: int) -> bytes:
        if not length:
            return b""
        # Of C's escapes, Python lacks only that of the question mark.
        word = re.sub(rb"\\(.)", lambda match: b"?" if match[1] == b"?" else match[0], self._word())
        return codecs.decode(word, "unicode_escape").encode("latin-1")

    def strings(self, count: int) -> Strings:
        seen: dict[Stored, int] = {}
        codes = []
        for _ in range(count):
            flags, length = self.integer(), self.integer()
            codes.append(seen.setdefault(None if length < 0 else (flags, self.text(length)), len(seen)))
        return Strings(list(seen), np.array(codes, dtype=np.intp))


@dataclass
class RObject:
    kind: int
    value: Any = None
    """An array, `Strings`, a list of objects, a symbol's bytes, or a pairlist's (tag, object) pairs.

    For a `PACKED` vector, it is the name of the one package that can unpack it.
    """
    attributes: dict[str, RObject] = field(default_factory=dict)


_Steps: TypeAlias = Generator[Any, Any, Any]
"""A generator that yields the steps for each nested object and is sent that object."""


def read_objects(content: bytes) -> tuple[RObject, str | None]:
    """The file's one object, which for a workspace is a pairlist, and the encoding that it declares."""
    header = re.match(rb"(?:RD[XAB][23]\r?\n)?([XAB])\r?\n", content)
    if header is None:
        raise ValueError("it does not start as an R file does")
    stream = (
        AsciiStream(content, header.end())
        if header[1] == b"A"
        else BinaryStream(content, header.end(), ">" if header[1] == b"X" else "<")
    )
    version, _, _ = (stream.integer() for _ in range(3))
    encoding = stream.text(stream.integer()).decode() if version == 3 else None
    # A saved formula nests as deeply as it has terms, which is too deep for recursion.
    stack, result = [_Parser(stream).item()], None
    while True:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as finished:
            stack.pop()
            result = finished.value
            if not stack:
                return result, encoding


class _Parser:
    def __init__(self, stream: BinaryStream | AsciiStream) -> None:
        self._stream = stream
        self._references: list[RObject] = []

    def item(self, flags: int | None = None) -> _Steps:
        stream = self._stream
        flags = stream.integer() if flags is None else flags
        found = RObject(kind := flags & 0xFF)
        if kind in _CONSTANTS:
            return found
        if kind == _REFERENCE:
            return self._references[(flags >> 8 or stream.integer()) - 1]
        if kind in _PAIRS:
            return (yield self._pairs(flags))
        if kind == _ALTREP:
            about, state, attributes = (yield self.item()), (yield self.item()), (yield self.item())
            form, package = (symbol.value for _, symbol in about.value[:2])
            return RObject(*_expand(form, package, state), _by_tag(attributes))
        if kind in (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK) or kind in _NAMED_ENVIRONMENTS:
            self._references.append(found)
        found.value = yield from self._value(kind)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = _by_tag((yield self.item()))
        return found

    def _value(self, kind: int) -> _Steps:
        stream = self._stream
        if kind in _ELEMENTS:
            return stream.array(_ELEMENTS[kind], self._length())
        if kind == COMPLEX:
            return stream.array("f8", 2 * self._length()).view(np.complex128)
        if kind == CHARACTER:
            return stream.strings(self._length())
        if kind in (LIST, _EXPRESSION):
            return (yield from self._items(self._length()))
        if kind == _SYMBOL:
            return (yield self.item()).value
        if kind == _STRING or kind in _BUILTINS:
            return stream.text(max(stream.integer(), 0))
        if kind == _ENVIRONMENT:
            stream.integer()  # whether it is locked
            yield from self._items(4)
        elif kind in _NAMED_ENVIRONMENTS:
            stream.integer()
            stream.strings(stream.integer())
        elif kind == _POINTER:
            yield from self._items(2)
        elif kind == _BYTECODE:
            stream.integer()  # how many of its calls are shared
            yield self._bytecode()
        elif kind not in (_WEAK, _S4):
            raise ValueError(f"it has an object of the unknown type {kind}")
        return None

    def _length(self) -> int:
        length = self._stream.integer()
        if length == -1:  # a long vector
            length = (self._stream.integer() << 32) + (self._stream.integer() & 0xFFFFFFFF)
        if length < 0:
            raise ValueError("it has a vector of negative length")
        return length

    def _items(self, count: int) -> _Steps:
        items = []
        for _ in range(count):
            items.append((yield self.item()))
        return items

    def _pairs(self, flags: int) -> _Steps:
        """The last pair holds what ends the list, which is usually NULL."""
        found = RObject(flags & 0xFF, [])
        while flags & 0xFF in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tag = (yield self.item()) if flags & _HAS_TAG else None
            found.value.append((tag.value if tag and tag.kind == _SYMBOL else None, (yield self.item())))
            flags = self._stream.integer()
        found.value.append((None, (yield self.item(flags))))
        return found

    def _bytecode(self) -> _Steps:
        yield self.item()
        for _ in range(self._stream.integer()):
            kind = self._stream.integer()
            yield self._bytecode() if kind == _BYTECODE else self._bytecode_constant(kind)

    def _bytecode_constant(self, kind: int) -> _Steps:
        stream = self._stream
        if kind == _SHARED_USE:
            stream.integer()
            return
        if kind == _SHARED_DEFINITION:
            _, kind = stream.integer(), stream.integer()
        if kind not in _BYTECODE_PAIRS:
            yield self.item()
            return
        yield from self._items(1 + _BYTECODE_PAIRS[kind])  # its attributes and its tag
        for _ in ("head", "rest"):
            yield self._bytecode_constant(stream.integer())


def _by_tag(pairs: RObject) -> dict[str, RObject]:
    return {tag.decode("latin-1"): item for tag, item in pairs.value or () if tag is not None}


def _expand(form: bytes, package: bytes, state: RObject) -> tuple[int, Any]:
    """The kind and value of a vector that R keeps in another form (ALTREP), from the state that it saved.

    Most packages, such as vroom and readr, save no state, and R then writes the plain vector. The state of an
    unknown form is never taken for its values, even if it looks like them.
    """
    if package == b"arrow" and form.startswith(b"arrow::array_"):
        return state.kind, state.value
    if form in (b"compact_intseq", b"compact_realseq"):
        count, first, step = map(int, state.value)
        # Left as a range: beside the data there may be a sequence too long for memory.
        return INTEGER if form == b"compact_intseq" else DOUBLE, range(first, first + count * step, step)
    if package == b"base" and form.startswith(b"wrap_"):
        wrapped = state.value[0] if state.kind == LIST else state.value[0][1]
        return wrapped.kind, wrapped.value
    if form == b"deferred_string":
        (_, numbers), (_, penalty) = state.value
        if numbers.kind == PACKED:
            return PACKED, numbers.value
        return DEFERRED_TEXT, (numbers, int(penalty.value[0]))
    return PACKED, package.decode("latin-1")

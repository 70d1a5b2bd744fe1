"""Finding the records of a large text with array operations, before the compiled parser sees them.

That parser pads a short line, skips an empty one and drops a leading zero, all without a trace.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ivboot._input.files.grid.find_table import has_cells
from ivboot._input.files.text.records import records
from ivboot._runtime.threads import default_threads, map_in_threads
from ivboot._typing import Bools, Ints

WIDE = 200
"""From this many cells on, a record is always counted on its own."""
_MOST_THREADS = 6
_PIECE_BYTES = 1 << 20
_LF, _CR, _SPACE, _QUOTE, _ZERO = b'\n\r "0'


class Irregular(Exception):
    """The text needs reading cell by cell."""


class Records(NamedTuple):
    """The records that are not empty."""

    starts: Ints
    ends: Ints
    first_lines: Ints
    last_lines: Ints
    widths: Ints
    """Unless `WIDE`, a short record may be hidden by a long one, but the parser refuses a long one."""


def reading_threads() -> int:
    return min(default_threads(), _MOST_THREADS)


def scan(text: bytes, start: int, line: int, delimiter: str) -> tuple[Records, set[int]]:
    """The records from byte `start`, which is on `line`, and the columns with a cell such as 011."""

    def scan_piece(span: tuple[int, int]) -> tuple[list[Ints], Bools, set[int]]:
        piece = _Piece(text[span[0] : span[1]], delimiter)
        is_filled = piece.is_filled()
        widths = piece.widths(may_average=bool(is_filled.all()))
        parts = [
            span[0] + piece.starts,
            span[0] + piece.ends,
            piece.n_lines.astype("i4"),
            widths.astype("i4"),
        ]
        return parts, is_filled, piece.padded_columns()

    pieces = map_in_threads(scan_piece, list(_spans(text, start)), reading_threads())
    parts, is_filled, padded = zip(*pieces, strict=True)
    starts, ends, n_lines, widths = map(np.concatenate, zip(*parts, strict=True))
    next_lines, kept = line + np.cumsum(n_lines), np.concatenate(is_filled)
    found = (starts, ends, next_lines - n_lines, next_lines - 1, widths)
    return Records(*(found if kept.all() else (part[kept] for part in found))), set().union(*padded)


class _Piece:
    """Some whole records, few enough to stay in the processor's cache."""

    def __init__(self, text: bytes, delimiter: str) -> None:
        self._text = text
        self._delimiter = delimiter
        # With a line end last, the byte before the first, at -1, is a line end too.
        self._bytes = data = np.frombuffer(self._text + b"\n" * (not self._text.endswith(b"\n")), np.uint8)
        if b"\r" in self._text and (data[np.flatnonzero(data == _CR) + 1] != _LF).any():
            raise Irregular
        self._is_quoted = self._find_quoted() if b'"' in self._text else None
        breaks = np.flatnonzero(data == _LF)
        closing = (
            np.arange(len(breaks)) if self._is_quoted is None else np.flatnonzero(~self._is_quoted[breaks])
        )
        self.n_lines = np.diff(closing, prepend=-1)
        self.ends = breaks[closing] + 1
        self.starts = np.append(0, self.ends[:-1])
        if delimiter == " ":  # each run of blanks ends one cell
            if self._is_quoted is not None and (b"\t" in self._text or len(closing) < len(breaks)):
                raise Irregular
            is_blank = _is_among(data, b" \t\r\n")
            self._ends_cell = is_blank & ~np.roll(is_blank, 1)
        else:
            self._ends_cell = data == ord(delimiter)
            self._ends_cell[self.ends - 1] = True
        if self._is_quoted is not None:
            self._ends_cell &= ~self._is_quoted

    def _find_quoted(self) -> Bools:
        """Which bytes are within quotes, provided that quotes stand only around whole cells or doubled."""
        data, edges = self._bytes, self._delimiter.encode() + b'\n\r"'
        quotes = np.flatnonzero(data == _QUOTE)
        before, after = data[quotes[::2] - 1], data[quotes[1::2] + 1]
        is_after_space = (before == _SPACE) & (data[quotes[::2] - 2] == ord(self._delimiter))
        if not (_is_among(before, edges) | is_after_space).all() or not _is_among(after, edges).all():
            raise Irregular
        lengths = np.diff(quotes, prepend=0, append=len(data))
        return np.repeat(np.arange(len(lengths)) & 1 == 1, lengths)

    def widths(self, *, may_average: bool) -> NDArray[Any]:
        first = np.count_nonzero(self._ends_cell[: self.ends[0]])
        if may_average and first < WIDE and np.count_nonzero(self._ends_cell) == first * len(self.ends):
            return np.full(len(self.ends), first)
        is_narrow = (self.ends - self.starts).max() < 1 << 16  # short sums are several times as fast
        return np.add.reduceat(self._ends_cell.view(np.uint8), self.starts, dtype="u2" if is_narrow else "u4")

    def is_filled(self) -> Bools:
        data = self._bytes
        is_filled = self._is_ink(data[self.starts]) | self._is_ink(
            data[np.minimum(self.starts + 1, self.ends - 1)]
        )
        if is_filled.all():
            return is_filled
        is_filled = np.logical_or.reduceat(self._is_ink(data), self.starts)
        for place in np.flatnonzero(~is_filled & (self.ends - self.starts > 1)):
            record = self._text[self.starts[place] : self.ends[place]]
            is_filled[place] = any(has_cells(c) for _, _, c in records(record, self._delimiter, strict=True))
        return is_filled

    def _is_ink(self, data: NDArray[np.uint8]) -> Bools:
        """Bytes that surely make a cell not empty."""
        return (data > _QUOTE) & (data < 0x80) & (data != ord(self._delimiter))

    def padded_columns(self) -> set[int]:
        data = self._bytes
        is_zero = data[:-1] == _ZERO
        is_zero[1:] &= (data[:-2] <= _QUOTE) | self._ends_cell[:-2]
        is_zero &= data[1:] - np.uint8(_ZERO) < 10
        if not is_zero.any():
            return set()
        zeros, cell_ends = np.flatnonzero(is_zero), np.flatnonzero(self._ends_cell)
        line_starts = self.starts[np.searchsorted(self.ends, zeros, side="right")]
        return set((np.searchsorted(cell_ends, zeros) - np.searchsorted(cell_ends, line_starts)).tolist())


def _spans(text: bytes, start: int) -> Iterator[tuple[int, int]]:
    """Cut the text at line ends that are outside quotes."""
    end, n_quotes = start, 0
    while end < len(text):
        further = text.find(b"\n", end + _PIECE_BYTES * (end == start)) + 1 or len(text)
        if text.find(b'"', end, further) >= 0:
            n_quotes += int(np.count_nonzero(np.frombuffer(text, np.uint8, further - end, end) == _QUOTE))
        end = further
        if n_quotes % 2 == 0:
            yield start, end
            start = end
        elif end == len(text) or end - start > 2 * _PIECE_BYTES:
            raise Irregular


def _is_among(data: NDArray[np.uint8], wanted: bytes) -> Bools:
    return np.logical_or.reduce([data == byte for byte in wanted])

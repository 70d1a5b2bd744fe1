"""Handing checked records to pandas' C parser, a block at a time."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivboot._input.files.text.scan import WIDE, Irregular, reading_threads
from ivboot._runtime.memory import require_memory
from ivboot._runtime.threads import map_in_threads
from ivboot._typing import Bools, Floats, Ints

_BLOCK_CELLS = 1 << 19
_LEAST_BLOCK_ROWS = 1250
"""Each block costs a fixed time per column."""
_LEAST_INTEGER = b"-9223372036854775808"
"""Beside a missing value, pandas takes this for another one."""
_IS_RECENT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
"""From then on the parser rounds correctly by default."""


class Columns(NamedTuple):
    numbers: Floats
    """One row per column of the file. Only the rows where `is_number` are set."""
    is_number: Bools
    is_whole: Bools
    texts: dict[int, NDArray[Any]]


class Body(NamedTuple):
    """Records that all have `width` cells."""

    text: bytes
    starts: Ints
    ends: Ints
    width: int
    delimiter: str

    def parse(self, as_text: list[int], decimal: str, markers: list[str]) -> Columns:
        """A column that is not `as_text` and does not turn out to be numbers is left for `texts`."""
        size = f"{len(self.starts):,} rows of {self.width:,} columns"
        require_memory(8 * self.width * len(self.starts), f"Reading {size}", "Save only the columns in use.")
        numbers = np.empty((self.width, len(self.starts)))
        if self.width >= WIDE and not as_text and self.delimiter != " ":
            with contextlib.suppress(Irregular):
                return self._parse_stacked(numbers, decimal, markers)
        texts = self._room_for(as_text)
        others = [place for place in range(self.width) if place not in texts]
        frames = self._frames(
            na_values=dict.fromkeys(others, markers) if as_text else markers,
            dtype=dict.fromkeys(as_text, object) or None,
            decimal=decimal,
        )
        is_number, is_whole = np.ones((2, self.width), dtype=bool)
        for rows, frame in frames:
            kinds = np.array([dtype.kind for dtype in frame.dtypes])
            is_whole &= kinds == "i"
            is_number &= (kinds == "i") | (kinds == "f")
            for place in np.flatnonzero(is_number).tolist():
                numbers[place, rows] = frame[place].to_numpy()
            _keep_texts(frame, rows, texts)
        return Columns(numbers, is_number, is_whole, texts)

    def _parse_stacked(self, numbers: Floats, decimal: str, markers: list[str]) -> Columns:
        """Parse a wide table of numbers as one long column, which saves the parser's cost per column."""

        def read(rows: slice) -> tuple[bytes, pd.DataFrame]:
            # The parser needs a first line that is not empty.
            cells = b"0\n" + self._block(rows).replace(self.delimiter.encode(), b"\n")
            if self.ends[rows.stop - 1] > len(self.text):  # the last line has no end
                cells += b"\n"
            shape = (1 + self.width * (rows.stop - rows.start), 1)
            return cells, self._frame(cells, shape, na_values=markers, decimal=decimal)

        is_whole = np.ones(self.width, dtype=bool)
        blocks = self._slices(max(1, _BLOCK_CELLS // 2 // self.width))
        results = map_in_threads(read, blocks, reading_threads() if _IS_RECENT else 1)
        for rows, (cells, frame) in zip(blocks, results, strict=True):
            values = frame.to_numpy()[1:].reshape(-1, self.width)
            if values.dtype.kind not in "if":
                raise Irregular
            numbers[:, rows] = values.T
            if values.dtype.kind == "f" and is_whole.any():
                is_whole &= (values == np.floor(values)).all(axis=0)
                if is_whole.any():
                    is_whole &= _are_written_whole(cells, decimal)[1:].reshape(values.shape).all(axis=0)
        return Columns(numbers, np.ones(self.width, dtype=bool), is_whole, {})

    def texts(self, places: list[int]) -> dict[int, NDArray[Any]]:
        """The cells of some columns as they are written."""
        texts = self._room_for(places)
        for rows, frame in self._frames(usecols=places, dtype=object, na_filter=False) if places else ():
            _keep_texts(frame, rows, texts)
        return texts

    def _room_for(self, places: list[int]) -> dict[int, NDArray[Any]]:
        return {place: np.empty(len(self.starts), dtype=object) for place in places}

    def _frames(self, **options: Any) -> Iterator[tuple[slice, pd.DataFrame]]:
        def read(rows: slice) -> pd.DataFrame:
            shape = (rows.stop - rows.start, len(options.get("usecols", range(self.width))))
            return self._frame(self._block(rows), shape, **options)

        blocks = self._slices(max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // self.width))
        # Given types, the parser saves and restores the warning filters, which two threads must not do.
        is_shared = _IS_RECENT and options["dtype"] is None
        return zip(blocks, map_in_threads(read, blocks, reading_threads() if is_shared else 1), strict=True)

    def _slices(self, size: int) -> list[slice]:
        n_rows = len(self.starts)
        return [slice(first, min(first + size, n_rows)) for first in range(0, n_rows, size)]

    def _block(self, rows: slice) -> bytes:
        """Some records, without the empty lines between them."""
        starts, ends, view = self.starts[rows], self.ends[rows], memoryview(self.text)
        is_gap = starts[1:] != ends[:-1]
        runs = zip(starts[np.append(True, is_gap)], ends[np.append(is_gap, True)], strict=True)
        return b"".join(view[start:end] for start, end in runs)

    def _frame(self, block: bytes, shape: tuple[int, int], **options: Any) -> pd.DataFrame:
        if "decimal" in options:
            if _LEAST_INTEGER in block:
                raise Irregular
            if not _IS_RECENT and not _has_only_short_numbers(block, options["decimal"]):
                options["float_precision"] = "round_trip"
        try:
            frame: pd.DataFrame = pd.read_csv(
                io.BytesIO(block),
                sep=r"\s+" if self.delimiter == " " else self.delimiter,
                header=None,
                engine="c",
                skipinitialspace=b" " in block,
                skip_blank_lines=False,
                keep_default_na=False,
                low_memory=False,
                **options,
            )
        except (ValueError, OverflowError) as error:
            raise Irregular from error
        if frame.shape != shape:
            raise Irregular
        return frame


def _keep_texts(frame: pd.DataFrame, rows: slice, texts: dict[int, NDArray[Any]]) -> None:
    for place, cells in texts.items():
        cells[rows] = frame[place].to_numpy()


def _are_written_whole(cells: bytes, decimal: str) -> Bools:
    """Of numbers on lines of their own, which have neither a decimal mark nor a letter."""
    data = np.frombuffer(cells, np.uint8)
    starts = np.append(0, np.flatnonzero(data[:-1] == ord("\n")) + 1)
    return ~np.logical_or.reduceat((data == ord(decimal)) | (data > ord("9")), starts)


def _has_only_short_numbers(block: bytes, decimal: str) -> bool:
    """Before version 3.1, pandas' quick conversion is exact only up to 15 digits and with no exponent."""
    data = np.frombuffer(block, np.uint8)
    is_run = (data - np.uint8(ord("0")) < 10) | (data == ord(decimal))
    if (is_run[:-1] & (data[1:] | 0x20 == ord("e"))).any():
        return False
    for length in (1, 2, 4, 8):
        is_run = is_run[:-length] & is_run[length:]
    return not is_run.any()

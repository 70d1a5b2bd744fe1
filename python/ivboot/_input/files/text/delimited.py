"""Reading delimited text."""

from __future__ import annotations

import contextlib
import csv
import re

import pandas as pd

from ivboot._errors import InputError
from ivboot._input.files.grid.column_types import to_frame
from ivboot._input.files.grid.find_table import find_table
from ivboot._input.files.remarks import Remarks
from ivboot._input.files.settings import Settings
from ivboot._input.files.text.bulk import read_in_bulk
from ivboot._input.files.text.decoding import to_utf8
from ivboot._input.files.text.records import detect_delimiter, numbered_rows, opening

_LEAST_BYTES_IN_BULK = 1 << 15


def read_delimited(content: bytes, settings: Settings, remarks: Remarks) -> pd.DataFrame:
    text = to_utf8(content, settings.encoding, remarks)
    start = opening(text)
    if re.match(r'\s*(?:<[?!a-zA-Z]\w*[\s>]|\[\s*\{|\{\s*")', start):
        raise InputError("The file holds HTML, XML or JSON, not a delimited table.", "Save the data as CSV.")
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', start, re.IGNORECASE)  # a line meant for Excel
    if declared:
        text = text[len(declared[0].encode()) :]
    if text.startswith(b"```"):  # a Markdown code fence; blanked, so that lines keep their numbers
        text = re.sub(rb"(?m)^```\w*", b"", text)
    delimiter = settings.delimiter or (declared[1] if declared else detect_delimiter(text))
    try:
        return _read(text, delimiter, settings, remarks, strict=True)
    except (csv.Error, InputError) as error:
        if b'\\"' in text:  # how R's write.table puts a quote within a text
            with contextlib.suppress(csv.Error, InputError):
                return _read(text.replace(b'\\"', b'""'), delimiter, settings, remarks, strict=True)
        if isinstance(error, InputError):
            raise
    return _read(text, delimiter, settings, remarks, strict=False)


def _read(text: bytes, delimiter: str, settings: Settings, remarks: Remarks, *, strict: bool) -> pd.DataFrame:
    """An attempt that fails leaves no notes."""
    if strict and len(text) >= _LEAST_BYTES_IN_BULK:
        frame = read_in_bulk(text, delimiter, settings, remarks)
        if frame is not None:
            return frame
    layout = Remarks()
    rows = numbered_rows(text, delimiter, layout, strict=strict)
    table = find_table(rows, settings, layout, delimiter, opening(text))
    remarks.notes += layout.notes
    return to_frame(table, settings, remarks)

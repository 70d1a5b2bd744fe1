"""Reading delimited text, from its bytes on."""

from __future__ import annotations

import codecs
import contextlib
import csv
import re

import pandas as pd

from ivboot._errors import InputError
from ivboot._input.files.grid.column_types import to_frame
from ivboot._input.files.grid.find_table import find_header, gather_body
from ivboot._input.files.remarks import Remarks
from ivboot._input.files.settings import Settings
from ivboot._input.files.text.bulk import read_in_bulk
from ivboot._input.files.text.records import detect_delimiter, numbered_rows, opening
from ivboot._runtime.wording import Aside, option

_LEAST_BYTES_IN_BULK = 1 << 15
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_CODE_PAGES = [f"cp{number}" for number in (1252, 1251, 1253, 1255, 1256, 874, 932, 949, 950)] + ["gb18030"]
"""Those of Windows. Only one is Latin, since a few labels cannot tell the Latin ones apart."""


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
    table = gather_body(*find_header(rows, settings, layout, delimiter, opening(text)), layout, delimiter)
    remarks.notes += layout.notes
    return to_frame(table, settings, remarks)


def to_utf8(content: bytes, encoding: str | None, remarks: Remarks) -> bytes:
    """The text, without byte-order marks or NUL padding. A guessed code page is noted."""
    try:
        if encoding is None and b"\0" in content[:100]:
            encoding = _best_of(_WIDE, content)
        decoded = "" if encoding is None and content.isascii() else content.decode(encoding or "utf-8")
        text = content if encoding is None else decoded.encode()
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"The file is not valid {encoding}.", f"Give its {option('encoding')}."
            ) from error
        text = _from_code_page(content, remarks).encode()
    if 100 * len(re.findall(rb"[\x01-\x08\x0e-\x19]", sample := text[: 1 << 16])) > len(sample):
        raise InputError(
            "The file is neither text nor of a known format.",
            f"Give its {option('format')} or {option('encoding')}.",
        )
    for unwanted in (codecs.BOM_UTF8, b"\x00"):
        if unwanted[:1] in text:  # one byte is much the quickest to look for
            text = text.replace(unwanted, b"")
    return text.removesuffix(b"\x1a")


def _best_of(encodings: list[str], sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    match = from_bytes(sample, cp_isolation=encodings).best()
    return None if match is None else match.encoding


def _from_code_page(content: bytes, remarks: Remarks) -> str:
    """A byte that the code page lacks is written as an escape, so that no two labels merge."""
    valid = content.decode("utf-8", "ignore")
    if len(valid) - len(valid.encode("ascii", "ignore")) >= len(content) - len(valid.encode()):
        raise InputError(
            "The file mixes UTF-8 with another encoding, so one label could be read as two.",
            f"Save it again as UTF-8, or give {option('encoding')} to read all of it in one.",
        )
    # The library misreads a few accents among many numbers. It is shown only the cells that are not ASCII,
    # and offered other scripts only if most such bytes come in runs of three, which accents do not.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", content)]
    offered = _CODE_PAGES if 2 * sum(run for run in runs if run > 2) >= sum(runs) else _CODE_PAGES[:1]
    cells = dict.fromkeys(cell for cell in re.split(rb'[,;\t\r\n"]', content) if not cell.isascii())
    encoding = _best_of(offered, b" ".join(list(cells)[:2000])) or _CODE_PAGES[0]
    cause = "The file is not UTF-8 and is read as {encoding}; {option} sets another."
    remarks.notes.append(Aside("guessed_encoding", cause, encoding=encoding, option=option("encoding")))
    return content.decode(encoding, "backslashreplace")

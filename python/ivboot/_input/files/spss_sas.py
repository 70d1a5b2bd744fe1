"""Reading SPSS and SAS files. Labelled values and dates stay the numbers that those programs compute with."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from ivboot._errors import InputError
from ivboot._input.files.remarks import Remarks, declared_missing, frame_from_columns
from ivboot._input.files.settings import Settings
from ivboot._runtime.extras import require
from ivboot._runtime.wording import option

_TRANSPORT = b"HEADER RECORD*******"
_TRANSPORT_RECORD = 80


def read_spss(content: bytes, settings: Settings, remarks: Remarks) -> pd.DataFrame:
    readstat = require("pyreadstat", extra="spss", purpose="Reading an SPSS file")
    frame, about = _read(readstat.read_sav, content, settings, user_missing=True)
    columns = []
    for name in frame.columns:
        is_declared = np.zeros(len(frame), dtype=bool)
        for span in about.missing_ranges.get(name, ()):
            is_declared |= frame[name].between(span["lo"], span["hi"]).to_numpy(dtype=bool)
        columns.append(declared_missing(name, _without_blanks(frame[name]), is_declared, remarks))
    return frame_from_columns(list(frame.columns), columns, len(frame), remarks)


def read_sas(content: bytes, settings: Settings, remarks: Remarks) -> pd.DataFrame:
    if content.startswith(b"**COMPRESSED**"):
        raise InputError(
            "The file was written by PROC CPORT, whose format only SAS reads.",
            "In SAS, save the data as .sas7bdat, or with the XPORT engine.",
        )
    readstat = require("pyreadstat", extra="sas", purpose="Reading a SAS file")
    is_transport = content.startswith(_TRANSPORT)
    if is_transport:
        _check_transport(content)
    frame, _ = _read(readstat.read_xport if is_transport else readstat.read_sas7bdat, content, settings)
    columns = [_without_blanks(frame[name]) for name in frame.columns]
    return frame_from_columns(list(frame.columns), columns, len(frame), remarks)


def _check_transport(content: bytes) -> None:
    """The format states no number of rows, so pyreadstat would read whatever follows as further rows."""
    members = re.finditer(re.escape(_TRANSPORT) + b"MEMB", content)
    if (count := sum(member.start() % _TRANSPORT_RECORD == 0 for member in members)) > 1:
        raise InputError(f"The transport file holds {count} data sets.", "In SAS, export one of them alone.")
    if len(content) % _TRANSPORT_RECORD:
        raise InputError("The transport file ends within a record.", "Copy or export it again.")


def _read(reader: Any, content: bytes, settings: Settings, **options: Any) -> tuple[pd.DataFrame, Any]:
    try:
        return reader(
            io.BytesIO(content), encoding=settings.encoding, disable_datetime_conversion=True, **options
        )
    except Exception as error:  # pyreadstat has one class for every failure
        if not isinstance(error, UnicodeError) and not re.search("encoding|character set", str(error)):
            raise
        expected = settings.encoding or "in the encoding that it states"
        raise InputError(
            f"Text in the file is not {expected}.", f"Give its {option('encoding')}, such as cp1252."
        ) from error


def _without_blanks(column: pd.Series[Any]) -> pd.Series[Any]:
    return column if pd.api.types.is_numeric_dtype(column) else column.mask(column == "")

"""The one entry to every file format: it unpacks a file, tells its format and calls that format's reader."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ivboot._errors import InputError, IVBootError
from ivboot._input.files.arrow import read_feather, read_parquet, read_some_parquet
from ivboot._input.files.r.frames import read_r
from ivboot._input.files.remarks import Remarks
from ivboot._input.files.settings import Settings, check_settings
from ivboot._input.files.spss_sas import read_sas, read_spss
from ivboot._input.files.stata import read_stata
from ivboot._input.files.text.delimited import read_delimited
from ivboot._input.files.workbook.excel import read_excel
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import option, why_not_opened


class _Format(NamedTuple):
    read: Callable[[bytes, Settings, Remarks], pd.DataFrame]
    options: str
    suffixes: str
    signature: bytes
    """A pattern for the start of such a file."""


_CELL_OPTIONS = "decimal header missing not_missing"
_SAS_SIGNATURE = rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*"
_R_SIGNATURE = rb"RD[XAB][23]\r?\n|[XB]\n[\x00\x02\x03]\x00|A\r?\n[23]\r?\n\d{6}"
FORMATS = {
    "csv": _Format(read_delimited, f"encoding delimiter {_CELL_OPTIONS}", "", b""),
    "excel": _Format(read_excel, f"sheet {_CELL_OPTIONS}", ".xlsx", rb"PK\x03\x04|\xd0\xcf\x11\xe0"),
    "stata": _Format(read_stata, "encoding", ".dta", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"),
    "spss": _Format(read_spss, "encoding", ".sav .zsav", rb"\$FL[23]@\(#\)"),
    "sas": _Format(read_sas, "encoding", ".sas7bdat .xpt", _SAS_SIGNATURE),
    "parquet": _Format(read_parquet, "", ".parquet", rb"PAR1[\x00-\x1f]"),
    "feather": _Format(read_feather, "", ".feather .arrow", rb"ARROW1\x00\x00|FEA1\x00|\xff\xff\xff\xff"),
    "r": _Format(read_r, "r_object encoding", ".rds .rda .rdata", _R_SIGNATURE),
}

_turn = threading.RLock()
"""Files are read one at a time. pandas saves and restores the warning filters as it builds a frame, and
where two threads overlap in that, one restores the other's for good."""
KINDS_OF_FILE = "CSV, Excel, Stata, SPSS, SAS, Parquet, Feather or R data"
_BYTES_NEEDED_PER_BYTE = 4
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_UNSUPPORTED = (
    ".docx .fst .h5 .json .jsonl .mat .npy .npz .numbers .ods .orc .pdf .pickle .pkl .por .qs .qs2 "
    ".sas7bcat .spv .xlsb .zst"
)


def _renew_turn() -> None:
    """A forked child does not inherit the thread that holds the lock."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_turn)


def read_table(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    r_object: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    not_missing: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, Excel, Stata, SPSS, SAS, Parquet, Feather or R file, compressed or not, as a frame.

    Most files need no option. Where a file could be read in two ways, the error names the option that
    settles it.

    Args:
        path: A file on this computer.
        format: "csv" (any delimited text), "excel", "stata", "spss", "sas", "parquet", "feather" or "r".
            By default the contents decide.
        encoding: The encoding of a text, Stata, SPSS, SAS or R file, such as "cp1250".
        delimiter: The character between the cells of a text file, or "tab" or "space".
        decimal: The decimal mark, "." or ",". The other one may then separate thousands.
        header: The line or row that holds the column names, counted from 1. All above it is skipped.
        sheet: A workbook's sheet: its name, or its number counted from 1.
        r_object: The name of a data frame in an R file that holds several. One within a list is
            "outer$inner", or just "inner" if no other has that name.
        missing: Further markers of a missing value, such as `["-", -99]`. Empty cells, "." and "NA" are
            among the usual ones.
        not_missing: Usual markers that are real values in this file, such as "NA" for Namibia.

    Returns:
        A frame whose `attrs["ivboot_notes"]` lists what the reader decided; a fit prints that in its summary.
        A numeric column with a stray or ambiguous cell stays text. It is an error, naming the cell, only in
        a model that uses it. Likewise a column that cannot be read, such as an R list, is left empty.

    Raises:
        InputError: If the file cannot be read, or an option does not apply to its format.

    Examples:
        >>> import ivboot, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "wages.csv")
        ...     _ = path.write_text("wage;years\\n12,5;11\\n-;16\\n")
        ...     data = ivboot.read_table(path, missing="-")
        >>> data.wage.tolist()
        [12.5, nan]
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not {type(path).__name__}.")
    if format is not None and format not in list(FORMATS):
        raise InputError(f"{option('format')} must be one of {', '.join(FORMATS)}, not {format!r}.")
    settings = check_settings(encoding, delimiter, decimal, header, sheet, r_object, missing, not_missing)
    file = Path(os.path.expanduser(path))
    content = load_bytes(file)
    file_format = format or detect_format(content, file)
    for name, value in vars(settings).items():
        if value not in (None, frozenset()) and name not in FORMATS[file_format].options.split():
            raise InputError(
                f"{option(name)} does not apply to a file of format {file_format}.", "Leave it out."
            )
    return _read(partial(FORMATS[file_format].read, content, settings), file, file_format)


def read_parquet_columns(path: str, names: Sequence[str]) -> pd.DataFrame:
    return _read(partial(read_some_parquet, path, names), Path(path), "parquet")


def _read(reader: Callable[[Remarks], pd.DataFrame], file: Path, file_format: str) -> pd.DataFrame:
    remarks = Remarks()
    try:
        with _turn:
            frame = reader(remarks)
    except (IVBootError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways of failing
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(
            f'Cannot read "{file.name}" as format {file_format}: {cause}.',
            f"If it has another format, give {option('format')}. If not, copy it again or save it as CSV.",
        ) from error
    names = list(frame.columns)
    taken = set(names)
    for place, name in enumerate(names):
        if name.strip() not in taken:
            names[place] = name.strip()
            remarks.rename(name, name.strip())
    frame.columns = pd.Index(names)
    remarks.attach(frame)
    return frame


def load_bytes(path: Path) -> bytes:
    """The contents of a file, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    try:
        _require_room(path, path.stat().st_size)
        content = path.read_bytes()
    except (OSError, ValueError) as error:
        is_address = re.match(r"(?:https?|ftp|s3):", str(path))  # Windows calls that an invalid name
        if is_address or isinstance(error, FileNotFoundError):
            fix = "Download it first." if is_address else "Check the path."
            raise InputError(f'There is no file "{path}".', fix) from error
        cause = why_not_opened(path, error)
        raise InputError(f'Cannot open "{path}": {cause}.', "Give the path of a data file.") from error
    if path.suffix.lower() in _UNSUPPORTED.split():
        return content
    try:
        content = _unpack(content, path)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f'Cannot unpack "{path.name}": {error}.', "Copy or save it again.") from error
    if not content or content.isspace():
        raise InputError(f'"{path.name}" is empty.', "Export or copy it again.")
    _require_room(path, len(content))
    return content


def _require_room(path: Path, size: int) -> None:
    require_memory(_BYTES_NEEDED_PER_BYTE * size, f'Reading "{path.name}"', "Save only the columns in use.")


def _unpack(content: bytes, path: Path, layers: int = 2) -> bytes:
    if not layers:
        return content
    for signature, decompress in _DECOMPRESSORS.items():
        if re.match(signature, content):
            # R compresses its files itself, so a compressed copy of one has two layers.
            return _unpack(decompress(content), path, layers - 1)
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        raise InputError(f'"{path.name}" is compressed with Zstandard.', "Unpack it, or save it with gzip.")
    if not content.startswith(b"PK\x03\x04"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "[Content_Types].xml" in archive.namelist():  # a workbook
            return content
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX/")]
        if len(members) != 1:
            raise InputError(
                f'"{path.name}" is a zip of {len(members)} files.', "Unpack the one with the data."
            )
        _require_room(path, members[0].file_size)
        return _unpack(archive.read(members[0]), path, layers - 1)


def detect_format(content: bytes, path: Path) -> str:
    """The contents decide; the name matters only where they have no signature."""
    suffix = path.suffix.lower()
    if suffix in _UNSUPPORTED.split():
        raise InputError(
            f"Files of type {suffix} are not supported.",
            f"Save the data as {KINDS_OF_FILE}, or give {option('format')} if it is one of those.",
        )
    signed = (name for name, one in FORMATS.items() if one.signature and re.match(one.signature, content))
    return next(signed, "") or next(
        (name for name in FORMATS if suffix in FORMATS[name].suffixes.split()), "csv"
    )

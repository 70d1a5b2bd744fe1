"""Getting a file's bytes out of its compression, and telling its format from them."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

from ivboot._errors import InputError
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import option, why_not_opened

KINDS_OF_FILE = "CSV, Excel, Stata, SPSS, SAS, Parquet, Feather or R data"
_BYTES_NEEDED_PER_BYTE = 4
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_SIGNATURES = {
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x1f]",
    "feather": rb"ARROW1\x00\x00|FEA1\x00|\xff\xff\xff\xff",
    "spss": rb"\$FL[23]@\(#\)",
    "sas": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "r": rb"RD[XAB][23]\r?\n|[XB]\n[\x00\x02\x03]\x00|A\r?\n[23]\r?\n\d{6}",
}
_SUFFIXES = {
    ".xlsx": "excel",
    ".dta": "stata",
    ".parquet": "parquet",
    ".feather": "feather",
    ".arrow": "feather",
    ".sav": "spss",
    ".zsav": "spss",
    ".sas7bdat": "sas",
    ".xpt": "sas",
    ".rds": "r",
    ".rda": "r",
    ".rdata": "r",
}
_UNSUPPORTED = (
    ".docx .fst .h5 .json .jsonl .mat .npy .npz .numbers .ods .orc .pdf .pickle .pkl .por .qs .qs2 "
    ".sas7bcat .spv .xlsb .zst"
)


def load(path: Path) -> bytes:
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
    for file_format, signature in _SIGNATURES.items():
        if re.match(signature, content):
            return file_format
    return _SUFFIXES.get(suffix, "csv")

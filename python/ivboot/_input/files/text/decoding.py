"""From the bytes of a text file to UTF-8."""

from __future__ import annotations

import codecs
import re

from ivboot._errors import InputError
from ivboot._input.files.remarks import Remarks
from ivboot._runtime.wording import Aside, option

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WINDOWS_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
_SAMPLE_BYTES = 1 << 16
_UNDECODED = re.compile("[\udc80-\udcff]")


def to_utf8(content: bytes, encoding: str | None, remarks: Remarks) -> bytes:
    """The text, without byte-order marks or NUL padding. A guessed encoding is noted."""
    known = encoding or _wide_encoding(content)
    text = content if known is None and _is_utf8(content) else _decode(content, known, remarks).encode()
    sample = text[:_SAMPLE_BYTES]
    if 100 * len(re.findall(rb"[\x01-\x08\x0e-\x19]", sample)) > len(sample):
        raise InputError(
            "The file is neither text nor of a known format.",
            f"Give its {option('format')} or {option('encoding')}.",
        )
    for unwanted in (codecs.BOM_UTF8, b"\x00"):
        if unwanted[:1] in text:  # one byte is much the quickest to look for
            text = text.replace(unwanted, b"")
    return text.removesuffix(b"\x1a")


def _is_utf8(content: bytes) -> bool:
    """Checked in pieces, so that a large file is not held twice."""
    if content.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(content), _SAMPLE_BYTES):
            decoder.decode(content[start : start + _SAMPLE_BYTES])
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _decode(content: bytes, known: str | None, remarks: Remarks) -> str:
    try:
        return content.decode(known or "utf-8")
    except UnicodeError as error:
        if known:
            place = f" at byte {error.start:,}" if isinstance(error, UnicodeDecodeError) else ""
            raise InputError(
                f"The file is not valid {known}{place}.", f"Give its {option('encoding')}."
            ) from error
        return _decode_legacy(content, remarks)


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with every digit and delimiter.
    sample = content[:_SAMPLE_BYTES]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if 4 * max(even, odd) > len(sample) > 20 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_legacy(content: bytes, remarks: Remarks) -> str:
    text = content.decode("utf-8", "surrogateescape")
    n_undecoded = len(_UNDECODED.findall(text))
    n_decoded = len(text) - len(text.encode("ascii", "ignore")) - n_undecoded
    if n_decoded >= n_undecoded:
        reading = "UTF-8 with some bytes of cp1252"
        text = _UNDECODED.sub(_as_western, text)
    elif (code_page := _guess_code_page(content)) is not None:
        reading, text = code_page, content.decode(code_page)
    else:
        reading = "cp1252"
        text = _UNDECODED.sub(_as_western, content.decode("ascii", "surrogateescape"))
    remarks.notes.append(
        Aside(
            "guessed_encoding",
            "The file is not UTF-8 and is read as {encoding}; {option} sets another.",
            encoding=reading,
            option=option("encoding"),
        )
    )
    return text


def _as_western(match: re.Match[str]) -> str:
    """A byte as Windows reads it in cp1252. No two bytes give one letter, so no two labels merge."""
    byte = bytes([ord(match[0]) - 0xDC00])
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def _guess_code_page(content: bytes) -> str | None:
    """The code page of a text in another script than the Latin one, or None."""
    runs = re.findall(rb"[\x80-\xff]+", content)
    # Accents come one or two at a time. Detectors tell Latin code pages apart poorly on a few labels.
    if 2 * sum(len(run) for run in runs if len(run) > 2) < sum(map(len, runs)):
        return None
    from charset_normalizer import from_bytes

    words = dict.fromkeys(word for word in re.split(rb'[,;\t\r\n"]', content) if not word.isascii())
    for match in from_bytes(b" ".join(list(words)[:2000]), cp_isolation=_WINDOWS_CODE_PAGES):
        try:
            content.decode(match.encoding)
        except UnicodeError:
            continue
        return match.encoding
    return None

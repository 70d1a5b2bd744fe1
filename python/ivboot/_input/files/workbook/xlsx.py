"""The sheets of an .xlsx workbook, transitional or strict.

openpyxl converts the dates. Its own reader knows no strict workbook, and warns of everything that it could
not write back, which threads cannot safely silence.
"""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ivboot._errors import InputError
from ivboot._input.files.grid.find_table import Row
from ivboot._input.files.workbook.sheet import BUILT_IN_DATES, Merge, Sheet, shows_date
from ivboot._runtime.extras import require

_MERGE = re.compile(rb"""mergeCell\s[^>]*?ref=["']\$?([A-Z]+)\$?(\d+):\$?[A-Z]+\$?(\d+)""")
_ESCAPE = re.compile(r"_x(00[0-9A-Fa-f]{2})_")


class Workbook:
    def __init__(self, content: bytes) -> None:
        self._formats, self._dates, self._places = (
            require(f"openpyxl.{module}", extra="excel", purpose="Reading an Excel workbook")
            for module in ("styles.numbers", "utils.datetime", "utils.cell")
        )
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        self._members = {name.replace("\\", "/").lower(): name for name in self._archive.namelist()}
        main = dict(self._links("").values()).get("officeDocument", "xl/workbook.xml")
        if not re.search(r"workbook[^/]*\.xml$", main, re.IGNORECASE):
            raise InputError(
                "The file is an Office document, but not an .xlsx workbook.", "Save the data as .xlsx or CSV."
            )
        book, links = self._tree(main), self._links(main)
        parts = dict(links.values())
        self._strings = list(map(_text, self._tree(parts.get("sharedStrings")).iterfind("{*}si")))
        self._date_styles = self._find_date_styles(self._tree(parts.get("styles")))
        is_1904 = any(part.get("date1904") in ("1", "true") for part in book.iterfind("{*}workbookPr"))
        self._epoch = self._dates.CALENDAR_MAC_1904 if is_1904 else self._dates.CALENDAR_WINDOWS_1900
        self.sheets = []
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            kind, path = links.get(link, ("", ""))
            if kind == "worksheet":
                is_visible = sheet.get("state", "visible") == "visible"
                rows, merges = partial(self._rows, path), partial(self._merges, path)
                self.sheets.append(Sheet(sheet.get("name", ""), is_visible, rows, merges))

    def _read(self, path: str) -> bytes:
        return self._archive.read(self._members[path.lower()])

    def _tree(self, path: str | None) -> Element:
        """An empty element for a part that the workbook lacks."""
        if path is None or path.lower() not in self._members:
            return Element("absent")
        return ElementTree.fromstring(self._read(path))

    def _links(self, path: str) -> dict[str, tuple[str, str]]:
        """The kind and the path of each part that the one at `path` refers to."""
        folder, name = posixpath.split(path)
        return {
            link.attrib["Id"]: (
                link.attrib["Type"].rpartition("/")[2],
                posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in self._tree(posixpath.join(folder, "_rels", f"{name}.rels"))
        }

    def _find_date_styles(self, styles: Element) -> dict[str, bool]:
        """The styles that show a number as a date or time, and whether each shows it as a duration."""
        built_in = self._formats.BUILTIN_FORMATS | BUILT_IN_DATES
        codes = {str(number): code for number, code in built_in.items()}
        for own in styles.iterfind("{*}numFmts/{*}numFmt"):
            codes[own.attrib["numFmtId"]] = own.get("formatCode")
        shown = (codes.get(style.get("numFmtId", "0")) for style in styles.iterfind("{*}cellXfs/{*}xf"))
        return {
            str(number): self._formats.is_timedelta_format(code)
            for number, code in enumerate(shown)
            if self._formats.is_date_format(code) or shows_date(code)
        }

    def _merges(self, path: str) -> list[Merge]:
        return [
            Merge(int(top), int(bottom), self._places.column_index_from_string(letters.decode()) - 1)
            for letters, top, bottom in _MERGE.findall(self._read(path))
        ]

    def _rows(self, path: str) -> Iterator[Row]:
        """Rows and cells that state no place follow the one before."""
        number = 0
        for _, row in ElementTree.iterparse(io.BytesIO(self._read(path))):
            if not row.tag.endswith("}row") or "spreadsheetml" not in row.tag:
                continue
            space = row.tag.removesuffix("row")
            number = int(float(row.get("r", number + 1)))
            cells: list[Any] = []
            place = 0
            for cell in row.iterfind(f"{space}c"):
                letters = cell.get("r", "").rstrip("0123456789")
                place = self._places.column_index_from_string(letters) if letters else place + 1
                cells += [""] * (place - len(cells))
                cells[place - 1] = self._value(cell, space)
            row.clear()
            yield number, cells

    def _value(self, cell: Element, space: str) -> Any:
        kind = cell.get("t", "n")
        if kind == "inlineStr":
            return "".join(map(_text, cell.iterfind(f"{space}is")))
        if not (text := cell.findtext(f"{space}v")):
            return ""
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return text in ("1", "true")
        if kind == "d":
            return self._dates.from_ISO8601(text)
        if kind != "n":  # the text of a formula, or an error
            return text
        number = int(text) if text.lstrip("-").isdecimal() else float(text)
        if (style := cell.get("s", "0")) not in self._date_styles:
            return number
        try:
            return self._dates.from_excel(number, self._epoch, timedelta=self._date_styles[style])
        except (OverflowError, ValueError):
            return "#VALUE!"


def _text(string: Element) -> str:
    """A string's runs, without its phonetic guide."""
    text = "".join(run.text or "" for path in ("{*}t", "{*}r/{*}t") for run in string.iterfind(path))
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)

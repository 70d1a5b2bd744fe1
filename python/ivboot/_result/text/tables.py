"""Tables as plain text, HTML, Markdown and CSV. Whatever a cell holds stays text."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import sys
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ivboot._result.text.numbers import format_exact, join_ends

WIDTH = 100


class Math(str):
    """A number or a set as `numbers` writes it. Only such cells are typeset as mathematics."""

    __slots__ = ()


class Heading(str):
    """The title of a panel, alone in its row."""

    __slots__ = ()


@dataclass(frozen=True)
class Table:
    """An empty row separates groups of rows."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    notes: Sequence[str] = ()
    heading: Sequence[str] = ()
    """A title, then any lines under it. Markdown and LaTeX leave captions to the author."""


class Printed(ABC):
    """A result that shows its table as text when it is printed, and as HTML in a notebook."""

    @abstractmethod
    def _table(self) -> Table: ...

    def __repr__(self) -> str:
        return as_text(self._table())

    def _repr_html_(self) -> str:
        return as_html(self._table())


def printable(text: str) -> str:
    """The text on one line, with control characters spelt out."""
    flat = re.sub(r"\s*[\n\r\t]\s*", " ", text)
    return "".join(
        letter if letter.isprintable() or unicodedata.category(letter) == "Zs" else ascii(letter)[1:-1]
        for letter in flat
    )


def for_stdout(text: str, errors: str = "backslashreplace") -> str:
    """The text with escapes for the letters that `print` could not write, so that printing never fails.

    On Windows, redirected output has a code page such as cp1252, which lacks Greek and Chinese letters.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        return text if text.isascii() else text.encode(encoding, errors).decode(encoding)
    except (LookupError, TypeError):  # a stand-in for the stream, which names no real encoding
        return text


class Exported(str):
    """The exact text of a table. Only printing it replaces the letters that the output lacks."""

    errors = "backslashreplace"

    def __str__(self) -> str:
        return for_stdout(super().__str__(), self.errors)


class ExportedMarkdown(Exported):
    """Markdown shows an entity as the letter itself."""

    errors = "xmlcharrefreplace"


def padded(rows: Sequence[Sequence[str]]) -> list[list[str]]:
    """Rows of one cell are headings, which may be wider than the first column."""
    widths = [max(map(len, column)) for column in zip(*(row for row in rows if len(row) > 1), strict=True)]
    return [
        [cell.ljust(width) for cell, width in zip(row, widths, strict=False)] if len(row) > 1 else list(row)
        for row in rows
    ]


def cells_of(table: Table, convert: Callable[[str], str]) -> list[list[str]]:
    rows = [table.header, *table.rows] if table.header else table.rows
    return [[convert(cell) for cell in row] for row in rows]


def _plain(text: str) -> str:
    return for_stdout(printable(text))


def _wrapped(text: str, first: str) -> str:
    wrapper = textwrap.TextWrapper(WIDTH, first, "  ", break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(_plain(text))


def as_text(table: Table) -> str:
    parts = [
        [_wrapped(line, "") for line in table.heading],
        ["   ".join(row).rstrip() for row in padded(cells_of(table, _plain))],
        [_wrapped(note, "- ") for note in table.notes],
    ]
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def _symbols(cell: str) -> str:
    """As entities, since a file that Python opens on Windows cannot by default hold these symbols."""
    return cell.replace("inf", "&infin;").replace(" U ", " &cup; ")


def _html(cell: str) -> str:
    return _symbols(html.escape(cell)) if isinstance(cell, Math) else html.escape(printable(cell))


def as_html(table: Table) -> str:
    # The classes stop a notebook from typesetting what stands between two dollar signs in a name.
    lines = ['<div class="ivboot tex2jax_ignore mathjax_ignore">']
    if table.heading:
        title, *others = map(_html, table.heading)
        lines.append("<p>" + "<br>".join([f"<strong>{title}</strong>", *others]) + "</p>")
    lines.append("<table>")
    for index, row in enumerate(cells_of(table, _html)):
        tag = "th" if table.header and index == 0 else "td"
        cells = "".join(
            f'<{tag} style="text-align: left; white-space: pre-wrap">{cell}</{tag}>' for cell in row
        )
        lines.append(f"<tr>{cells or '<td></td>'}</tr>")
    lines.append("</table>")
    if table.notes:
        lines += ["<ul>", *(f"<li>{_html(note)}</li>" for note in table.notes), "</ul>"]
    return "\n".join([*lines, "</div>"])


# Entities serve where not every dialect of Markdown honours a backslash.
_MARKDOWN = {letter: f"\\{letter}" for letter in "\\`*_[]{}#"} | {
    letter: f"&#{ord(letter)};" for letter in "&<>|$~^@"
}


def _markdown(cell: str) -> str:
    if isinstance(cell, Math):
        return _symbols(cell).replace("*", "\\*")
    text = printable(cell).translate(str.maketrans(_MARKDOWN))
    return f"*{text}*" if isinstance(cell, Heading) else text


def as_markdown(table: Table) -> str:
    header, *rows = padded(
        [row + [""] * (len(table.header) - len(row)) for row in cells_of(table, _markdown) if row]
    )
    rule = [":" + "-" * max(len(cell) - 1, 2) for cell in header]
    grid = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
    notes = "\n".join(map(_markdown, table.notes))  # one paragraph, with a line for each note
    return "\n\n".join(filter(None, [grid, notes])) + "\n"


def _csv(value: Any) -> str:
    if isinstance(value, tuple):
        return join_ends([format_exact(end) for interval in value for end in interval])
    if isinstance(value, float):
        return "" if math.isnan(value) else format_exact(value)
    if isinstance(value, str):
        text = printable(value)
        # A spreadsheet runs a cell that starts like a formula, also after a semicolon where that separates.
        return re.sub(r"(^|;)(?=\s*[-=+@])", r"\1'", text)
    return "" if value is None else str(value)


def as_grid(records: Sequence[dict[str, Any]]) -> list[list[Any]]:
    return [list(records[0]), *(list(record.values()) for record in records)]


def as_csv(rows: Sequence[Sequence[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_csv, row) for row in rows)
    return buffer.getvalue()

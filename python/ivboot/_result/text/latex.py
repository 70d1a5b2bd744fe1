"""Tables as LaTeX that pdflatex compiles, whatever the labels hold. The output is plain ASCII."""

from __future__ import annotations

import re
import textwrap
from functools import cache
from typing import Any

from ivboot._result.text.tables import Heading, Math, Table, cells_of, padded, printable
from ivboot._runtime.wording import Note, option, warn

_RAW = {ord(letter): f"{{{letter}}}" for letter in "[]*"}  # after the end of a line, these are commands
_RAW |= {ord("|"): r"\textbar", ord("`"): r"\textasciigrave", ord('"'): r"\texttt{\char34}"}
_RAW[ord("\N{SUPERSCRIPT TWO}")] = r"\textsuperscript{2}"
"""What pylatexenc leaves as it is, or takes from another font."""
_HEADER_WIDTH = 15
_NEEDS_T1 = re.compile(r"\\(k|th|dh|dj|ng|guil\w+|quote\w+base)\b", re.IGNORECASE)
"""The commands that LaTeX's default encoding lacks."""
_OTHER_LETTERS = r'\providecommand\ivbootchar[1]{\ifdefined\Umathchar\char"#1 \else[U+#1]\fi}'
"""XeLaTeX and LuaLaTeX print the letter with this code, and pdflatex prints the code."""


def as_latex(table: Table) -> str:
    width = len(table.header)
    grid = [list(map(_stacked, table.header)), *cells_of(table, _cell)[1:]]
    header, *rows = (_row(row, width) for row in padded(grid))
    lines = [
        rf"\begin{{tabular}}{{l{'c' * (width - 1)}}}",
        *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"),
    ]
    if table.notes:  # in a box, so that the notes are as wide as the table
        lines = [
            r"\begingroup\setbox0\hbox{%",
            *lines[:-1],
            lines[-1] + "}%",
            r"\begin{minipage}{\wd0}\box0\par\smallskip",
        ]
        lines += [r"{\footnotesize\textit{Notes:}", *map(_text, table.notes), r"\par}\end{minipage}\endgroup"]
    text = "\n".join(lines)
    if foreign := [f"U+{code}" for code in dict.fromkeys(re.findall(r"\\ivbootchar\{(\w+)\}", text))]:
        cause = "pdflatex has no letters for {codes}, and prints these codes in their place."
        advice = "Compile the table with XeLaTeX and a font that has them, or give other names with "
        warn(Note("foreign_letters", cause, f"{advice}{option('labels')}.", codes=foreign))
    return "\n".join([r"% Needs \usepackage{booktabs}", *[_OTHER_LETTERS] * bool(foreign), text]) + "\n"


def _row(cells: list[str], width: int) -> str:
    if not cells:
        return r"\midrule"
    return (
        " & ".join(cells) if len(cells) == width else rf"\multicolumn{{{width}}}{{l}}{{{cells[0]}}}"
    ) + r" \\"


def _stacked(heading: str) -> str:
    """A long heading is broken into lines, so that it does not widen its column."""
    lines = [_text(line) for line in textwrap.wrap(heading, _HEADER_WIDTH, break_long_words=False)]
    return r"\shortstack{" + r"\\ ".join(lines) + "}" if len(lines) > 1 else _text(heading)


def _cell(cell: str) -> str:
    if isinstance(cell, Heading):
        return rf"\textit{{{_text(cell)}}}"
    if not isinstance(cell, Math) or cell in ("empty", "undefined"):
        return r"\quad " * cell.startswith("  ") + _text(cell.removeprefix("  "))
    formula = re.sub(r"e([-+]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", cell)
    formula = re.sub(r"\*+", lambda stars: rf"\rlap{{$^{{{stars[0]}}}$}}", formula)
    formula = formula.replace("undefined", r"\mbox{undefined}")
    return "$" + formula.replace("inf", r"\infty").replace(" U ", r" \cup ") + "$"


def _text(text: str) -> str:
    spelt = _encoder().unicode_to_latex(printable(text))
    return re.sub(r"(?<=[-'])(?=[-'])", "{}", spelt)  # in pairs these would be ligatures


@cache
def _encoder() -> Any:
    from pylatexenc import latexencode

    # Cyrillic has commands only with a package that the user's paper may not load.
    known = latexencode.get_builtin_uni2latex_dict()
    known = {code: command for code, command in known.items() if not 0x400 <= code < 0x530}
    return latexencode.UnicodeToLatexEncoder(
        conversion_rules=[latexencode.UnicodeToLatexConversionRule(latexencode.RULE_DICT, known | _RAW)],
        replacement_latex_protection=_protected,
        unknown_char_policy=lambda letter: rf"\ivbootchar{{{ord(letter):04X}}}",
        unknown_char_warning=False,
    )


def _protected(command: str) -> str:
    if _NEEDS_T1.match(command):
        return rf"{{\fontencoding{{T1}}\selectfont{command}}}"
    return command + "{}" * command[-1].isalpha()

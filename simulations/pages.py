"""Writing a simulation's tables into its page of results, which the manual's page of evidence sums up."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

FOLDER = Path(__file__).parent / "results"


def write_table(page: Path, name: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a Markdown table, and put it between the page's comments `name` and `end`."""
    text = "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["--:"] * len(headings), *rows))
    print(text, end="\n\n", flush=True)
    between = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page.write_text(between.sub(rf"\1\n{text}\n\n\2", page.read_text(encoding="utf-8")), encoding="utf-8")

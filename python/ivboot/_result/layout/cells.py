"""A table of fits as named figures: one list for each fit, set side by side.

Every format is made from these lists, so Markdown, LaTeX and CSV carry the same figures.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ivboot._result.layout.labels import parts_of
from ivboot._result.text.numbers import join_ends, probability, row_format
from ivboot._result.text.tables import Heading, Math
from ivboot._typing import Interval

_SAME_SCALE = 100
_STARS = (0.1, 0.05, 0.01)
STARS_NOTE = "One, two and three stars mark t tests that reject at 10%, 5% and 1%."


class Key(NamedTuple):
    """Figures of different fits stand in one row if they have the same key."""

    panel: str
    """The name of the panel, or of an untitled group of rows."""
    term: str
    figure: str


@dataclass(frozen=True)
class Cell:
    key: Key
    label: str
    value: float | int | str | tuple[Interval, ...] | None
    """None is a figure that is not available."""
    style: Literal["text", "count", "number", "estimate", "error", "set", "pvalue"] = "text"
    pvalue: float = math.nan
    """For the stars of an estimate."""
    tested: float = math.nan
    """The value that a set's ends must be told from, or the level that a p-value must."""
    otherwise: str = ""
    """What the row shows for a fit that lacks it."""


Row = tuple[Key, str, list[Cell | None]]


def rows_of(
    columns: Sequence[Sequence[Cell]], label: Callable[[str], str], order: Sequence[str]
) -> list[Row]:
    """Each figure once, with the kinds of panel in this `order`.

    A figure that only a later fit has goes after those that come before it in that fit. Terms that read the
    same share a row, unless some fit has both.
    """

    def shown(key: Key) -> Key:
        kind, _, regressor = key.panel.partition(":")
        term, of = (repr(sorted(map(label, parts_of(name)))) for name in (key.term, regressor))
        return Key(f"{kind}:{of}", term, key.figure)

    counts = (Counter(map(shown, {cell.key for cell in column})) for column in columns)
    clashes = {key for own in counts for key, count in own.items() if count > 1}
    by_key = [
        {cell.key if shown(cell.key) in clashes else shown(cell.key): cell for cell in column}
        for column in columns
    ]
    keys: list[Key] = []
    for column in by_key:
        place = 0
        for key in column:
            if key not in keys:
                while place < len(keys) and keys[place] not in column and _stays_before(keys, place, key):
                    place += 1
                keys.insert(place, key)
            place = keys.index(key) + 1
    rows, names = [], dict[str, str]()
    for key in keys:
        first = next(filter(None, cells := [column.get(key) for column in by_key]))
        rows.append(
            (first.key._replace(panel=names.setdefault(key.panel, first.key.panel)), first.label, cells)
        )
    panels = list(dict.fromkeys(key.panel for key, _, _ in rows))
    return sorted(
        rows, key=lambda row: (order.index(row[0].panel.partition(":")[0]), panels.index(row[0].panel))
    )


def _stays_before(keys: Sequence[Key], place: int, new: Key) -> bool:
    """A new term follows the terms of earlier fits, but a new figure of a known term stays with it."""
    return not (place and keys[place - 1][:2] == new[:2]) or keys[place][:2] == new[:2]


def as_rows(rows: Sequence[Row], titles: Mapping[str, str], digits: int, stars: bool) -> list[list[str]]:
    """The text of a table's body.

    The estimates, errors and sets of a term share one number format, unless the columns differ much in scale.
    """
    scaled: dict[tuple[str, ...], list[list[Cell]]] = {}
    for key, _, cells in rows:
        for place, cell in enumerate(cells):
            if cell:
                scaled.setdefault(key if cell.style == "number" else key[:2], [[] for _ in cells])[
                    place
                ].append(cell)
    body: list[list[str]] = []
    for index, (key, label, cells) in enumerate(rows):
        if not index or key.panel != rows[index - 1][0].panel:
            body += [[]] if index else []
            body += [[Heading(titles[key.panel])]] if key.panel in titles else []
        first = next(filter(None, cells))
        groups = scaled[key if first.style == "number" else key[:2]]
        sizes = [size for own in groups for size in _sizes(own)[0] if 0 < size < math.inf]
        if max(sizes, default=0) <= _SAME_SCALE * min(sizes, default=0):
            groups = [[cell for own in groups for cell in own]] * len(cells)
        pairs = zip(cells, groups, strict=True)
        body.append(
            [label, *(_text(cell, own, digits, stars) if cell else first.otherwise for cell, own in pairs)]
        )
    return body


def _text(cell: Cell, group: Sequence[Cell], digits: int, stars: bool) -> str:
    value: Any = cell.value
    if value is None:
        return "not available"
    if cell.style in ("text", "count"):
        return f"{value:,}" if cell.style == "count" else str(value)
    if cell.style == "pvalue":
        return Math(probability(value, cell.tested, tiny=True))
    sizes, fine = _sizes(group)
    number = row_format(sizes, digits, fine)
    if cell.style == "set":
        return Math(join_ends([number(end) for piece in value for end in piece]))
    if cell.style == "error":
        return Math(f"({number(value)})")
    return Math(number(value) + "*" * sum(stars and cell.pvalue < level for level in _STARS))


def _sizes(group: Sequence[Cell]) -> tuple[list[float], list[float]]:
    """Those of the figures, and those of their errors and of the gaps between the ends of their sets."""
    by_style: dict[str, list[Any]] = {style: [] for style in ("number", "estimate", "error", "set")}
    for cell in group:
        if cell.style in by_style and cell.value is not None:
            by_style[cell.style].append(cell)
    errors = [cell.value for cell in by_style["error"]]
    sizes = [abs(cell.value) for cell in by_style["number"]]
    sizes += [max(abs(cell.value), error) for cell, error in zip(by_style["estimate"], errors, strict=False)]
    ends = [
        sorted({*(end for piece in cell.value for end in piece), cell.tested}) for cell in by_style["set"]
    ]
    if not sizes:
        sizes = [max((abs(end) for end in own if math.isfinite(end)), default=0.0) for own in ends]
    gaps = [high - low for own in ends for low, high in itertools.pairwise(own)]
    return sizes, [*errors, *gaps]


def as_records(rows: Sequence[Row], stars: bool) -> list[list[Any]]:
    """For CSV: a record for each row of the table, unrounded, and with `stars` the p-values behind them."""
    records: list[list[Any]] = []
    for key, label, cells in rows:
        first = next(filter(None, cells))
        values = [cell.value if cell else first.otherwise for cell in cells]
        records.append([key.panel, key.term, key.figure, label, *values])
        if stars and first.style == "estimate":
            records.append(
                [key.panel, key.term, "wald_pvalue", "", *(cell and cell.pvalue for cell in cells)]
            )
    return records

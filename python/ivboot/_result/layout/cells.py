"""A table of fits as named figures: one list for each fit, set side by side.

Every format is made from these lists, so Markdown, LaTeX and CSV carry the same figures.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from ivboot._result.layout.labels import parts_of
from ivboot._result.text.numbers import finite_ends, join_ends, probability, row_format
from ivboot._result.text.tables import Heading, Math

Style: TypeAlias = Literal["text", "count", "number", "estimate", "error", "set", "pvalue"]
_SAME_SCALE = 100
_STARS = (0.1, 0.05, 0.01)


class Key(NamedTuple):
    """Figures of different fits stand in one row if they have the same key."""

    panel: str
    """The name of the panel, or of an untitled group of rows. That of a first stage ends in ":regressor"."""
    term: str
    figure: str


@dataclass(frozen=True)
class Cell:
    key: Key
    label: str
    value: Any
    """A number, a text, the intervals of a set, or None for a figure that is not available."""
    style: Style = "text"
    pvalue: float = math.nan
    """For the stars of an estimate."""
    tested: float = math.nan
    """The value that a set's ends must be told from, or the level that a p-value must."""
    otherwise: str = ""
    """What the row shows for a fit that lacks it."""


class FigureRow(NamedTuple):
    key: Key
    first: Cell
    """That of the first fit that has the figure. It gives the row its label and style."""
    cells: list[Cell | None]

    @property
    def scale(self) -> tuple[str, ...]:
        """It is the same for rows that share a number format."""
        return self.key if self.first.style == "number" else self.key[:2]


def matched_rows(
    columns: Sequence[Sequence[Cell]], label: Callable[[str], str], order: Sequence[str]
) -> list[FigureRow]:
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
            FigureRow(first.key._replace(panel=names.setdefault(key.panel, first.key.panel)), first, cells)
        )
    panels = sorted(names.values(), key=lambda panel: order.index(panel.partition(":")[0]))
    return sorted(rows, key=lambda row: panels.index(row.key.panel))


def _stays_before(keys: Sequence[Key], place: int, new: Key) -> bool:
    """A new term follows the terms of earlier fits, but a new figure of a known term stays with it."""
    return not (place and keys[place - 1][:2] == new[:2]) or keys[place][:2] == new[:2]


def as_rows(
    rows: Sequence[FigureRow], titles: Mapping[str, str], digits: int, stars: bool
) -> list[list[str]]:
    """The text of a table's body.

    The estimates, errors and sets of a term share one number format, unless the columns differ much in scale.
    """
    scaled: dict[tuple[str, ...], list[list[Cell | None]]] = {}
    for row in rows:
        scaled.setdefault(row.scale, []).append(row.cells)
    body: list[list[str]] = []
    for panel, own in itertools.groupby(rows, lambda row: row.key.panel):
        body += [[], [Heading(titles[panel])]] if panel in titles else [[]]
        for row in own:
            groups = [list(filter(None, column)) for column in zip(*scaled[row.scale], strict=True)]
            sizes = [size for group in groups for size in _sizes(group)[0] if 0 < size < math.inf]
            if max(sizes, default=0) <= _SAME_SCALE * min(sizes, default=0):
                groups = [[cell for group in groups for cell in group]] * len(groups)
            pairs = zip(row.cells, groups, strict=True)
            texts = (_text(one, group, digits, stars) if one else row.first.otherwise for one, group in pairs)
            body.append([row.first.label, *texts])
    return body[1:]


def _text(cell: Cell, group: Sequence[Cell], digits: int, stars: bool) -> str:
    if (value := cell.value) is None:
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
    numbers, estimates, errors, sets = (
        [cell for cell in group if cell.style == style and cell.value is not None]
        for style in ("number", "estimate", "error", "set")
    )
    sizes = [abs(cell.value) for cell in numbers]
    sizes += [max(abs(cell.value), error.value) for cell, error in zip(estimates, errors, strict=False)]
    ends = [sorted({*finite_ends(cell.value), cell.tested}) for cell in sets]
    gaps = [high - low for own in ends for low, high in itertools.pairwise(own)]
    return sizes or [max(map(abs, own)) for own in ends], [*(error.value for error in errors), *gaps]


def as_records(rows: Sequence[FigureRow], stars: bool) -> Iterator[list[Any]]:
    """For CSV: a record for each row of the table, unrounded, and with `stars` the p-values behind them."""
    for key, first, cells in rows:
        yield [*key, first.label, *(cell.value if cell else first.otherwise for cell in cells)]
        if stars and first.style == "estimate":
            yield [key.panel, key.term, "wald_pvalue", "", *(cell and cell.pvalue for cell in cells)]

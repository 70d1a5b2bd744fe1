"""Numbers and sets as text, with enough digits that none misleads."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from decimal import Decimal

from ivboot._runtime.wording import counted
from ivboot._typing import Interval

DIGITS = 4
_ALL_DIGITS = 17
_ROUNDING_SHARE = 0.05
"""Rounding may move a number by this share of the distance to a neighbour that it is read against."""
_NARROW_SHARE = 0.05
_MOST_PIECES = 4


def format_number(value: float, digits: int = DIGITS) -> str:
    """At least `digits` significant digits, with an exponent only for tiny and huge values."""
    if value == 0 or not math.isfinite(value):
        return "undefined" if math.isnan(value) else f"{value + 0.0:g}"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    return f"{value:.{max(digits - 1 - exponent, 0)}f}" if -5 < exponent < 7 else scientific


def format_exact(value: float) -> str:
    """The shortest text that reads back as `value`."""
    return repr(float(value) + 0.0).removesuffix(".0")


def format_distinct(values: Sequence[float], digits: int = DIGITS, beside: Iterable[float] = ()) -> list[str]:
    """Each value with the digits that it takes to tell it from the others, and from those `beside`."""
    ordered = sorted({value for value in (*values, *beside) if math.isfinite(value)})
    room = dict.fromkeys(ordered, math.inf)
    for low, high in itertools.pairwise(ordered):
        room[low], room[high] = min(room[low], high - low), high - low
    return [_within(value, room.get(value, math.inf), digits) for value in values]


def _within(value: float, distance: float, digits: int) -> str:
    """The last digit counts, not the luck of rounding, so that neighbours get equally many."""
    if value != 0 and math.isfinite(distance):
        needed = math.floor(math.log10(abs(value))) - math.log10(2 * _ROUNDING_SHARE) - math.log10(distance)
        digits = max(digits, math.ceil(needed) + 1)
    return format_number(value, min(digits, _ALL_DIGITS))


def row_format(sizes: Iterable[float], digits: int, fine: Iterable[float] = ()) -> Callable[[float], str]:
    """One format for all the numbers of a table's row.

    The least of `sizes` gets `digits` significant digits, and the least of `fine`, such as a standard error
    or the width of a set, at least two. Only a row of tiny or huge numbers has exponents.
    """
    exponents, finest = (
        [math.floor(math.log10(value)) for value in values if 0 < value < math.inf]
        for values in (sizes, fine)
    )
    exponents = exponents or finest or [0]
    places = max([digits - 1 - min(exponents), *(min(digits, 2) - 1 - exponent for exponent in finest)])
    style = f"z.{min(max(places, 0), _ALL_DIGITS - max(exponents))}f"
    if min(exponents) < -5 or max(exponents) > 9:
        style = f"z.{min(max(digits - 1, places + min(exponents)), _ALL_DIGITS)}e"
    return lambda value: format(value, style) if math.isfinite(value) else format_number(value)


def probability(pvalue: float, alpha: float, *, tiny: bool = False) -> str:
    """A p-value that reads as being on its true side of `alpha`, and never as zero.

    With `tiny`, as in a row of a table, one that would need an exponent is only said to be below 0.0001.
    """
    if math.isnan(pvalue):
        return "undefined"
    if tiny and pvalue < 1e-4 <= alpha:
        return "< 0.0001"
    if pvalue < 1e-300:
        return "< 1e-300"
    styles = (f".{places}f" if pvalue >= 1e-4 else f".{places - 3}e" for places in range(4, 24))
    return next(
        text for style in styles if (float(text := format(pvalue, style)) <= alpha) == (pvalue <= alpha)
    )


def percent(share: float, *, complement: bool = False) -> str:
    """A level or a coverage, without the rounding error of binary fractions."""
    decimal = Decimal(repr(float(share)))
    return f"{(100 * (1 - decimal if complement else decimal)).normalize():f}%"


def format_set(intervals: Sequence[Interval], digits: int = DIGITS, beside: Iterable[float] = ()) -> str:
    """Intervals as in "(-inf, -1.250] U [3.000, inf)"."""
    return join_ends(format_distinct([end for interval in intervals for end in interval], digits, beside))


def join_ends(ends: Sequence[str]) -> str:
    pieces = (
        f"{'(' if low == '-inf' else '['}{low}, {high}{')' if high == 'inf' else ']'}"
        for low, high in zip(ends[::2], ends[1::2], strict=True)
    )
    return " U ".join(pieces) or "empty"


def finite_ends(intervals: Iterable[Interval]) -> list[float]:
    return [end for interval in intervals for end in interval if math.isfinite(end)]


def gaps_of(intervals: Sequence[Interval]) -> list[Interval]:
    return [(left[1], right[0]) for left, right in itertools.pairwise(intervals)]


def narrow_gaps(intervals: Sequence[Interval]) -> list[Interval]:
    """The gaps that are small beside the distance between the outermost finite ends."""
    ends = finite_ends(intervals)
    return [
        (low, high) for low, high in gaps_of(intervals) if high - low <= _NARROW_SHARE * (ends[-1] - ends[0])
    ]


def close(intervals: Sequence[Interval], gaps: Collection[Interval]) -> tuple[Interval, ...]:
    if not intervals:
        return ()
    inner = (end for gap in gaps_of(intervals) if gap not in gaps for end in gap)
    ends = [intervals[0][0], *inner, intervals[-1][1]]
    return tuple(zip(ends[::2], ends[1::2], strict=True))


def one_line(
    intervals: Sequence[Interval],
    *,
    without: Iterable[Interval] = (),
    beside: Iterable[float] = (),
    digits: int = DIGITS,
) -> str:
    """A set in a few pieces. The gaps `without`, and the narrowest of too many, are counted instead."""
    widest_first = sorted(gaps_of(intervals), key=lambda gap: gap[0] - gap[1])
    closed = {*without, *widest_first[_MOST_PIECES - 1 :]}
    text = format_set(close(intervals, closed), digits, beside)
    if not closed:
        return text
    total = math.fsum(high - low for low, high in closed)
    return f"{text} less {counted(len(closed), 'gap')} of total length {format_number(total, 2)}"

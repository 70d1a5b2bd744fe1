"""Progress bars for long runs."""

from __future__ import annotations

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from importlib.util import find_spec
from typing import TypeAlias

Report: TypeAlias = Callable[[float], None]
"""Receives the share of the work that is done, from 0 to 1."""

_DELAY_SECONDS, _TICK_SECONDS = 1.0, 0.25
_expected: ContextVar[list[float]] = ContextVar("expected")


def silent(share: float) -> None:
    """A `Report` that shows nothing."""


def part_of(report: Report, index: int, count: int) -> Report:
    """The `Report` of one of `count` equal steps."""
    return lambda share: report((index + share) / count)


@contextmanager
def progress_bar(label: str, show: bool | None) -> Iterator[Report]:
    """Yield a `Report`. A step that reports nothing shows its time, beside any that it is expected to take.

    With `show=None` the bar appears after a second, on a terminal or in a notebook only.
    """
    is_notebook = "ipykernel" in sys.modules
    if show is False or not (show or is_notebook or (sys.stderr is not None and sys.stderr.isatty())):
        yield silent
        return
    # `tqdm.auto` would warn in a notebook without widgets.
    tqdm = import_module("tqdm.notebook" if is_notebook and find_spec("ipywidgets") else "tqdm").tqdm
    done, shares, expected, start = threading.Event(), deque[float](maxlen=1), list[float](), time.monotonic()

    def draw() -> None:
        if show or not done.wait(_DELAY_SECONDS):
            with tqdm(total=1.0, desc=label, leave=False, bar_format="{desc}: {elapsed}") as bar:
                while not done.wait(_TICK_SECONDS):
                    if shares:
                        bar.bar_format, bar.n = (
                            "{desc}: {percentage:3.0f}%|{bar}| {remaining} left",
                            shares[0],
                        )
                    elif expected:
                        bar.bar_format = "{desc}: |{bar}| {elapsed} of roughly " + duration(expected[-1])
                        bar.n = min((time.monotonic() - start) / expected[-1], 0.99)
                    bar.refresh()

    clock, token = threading.Thread(target=draw, daemon=True), _expected.set(expected)
    clock.start()
    try:
        yield shares.append
    finally:
        _expected.reset(token)
        done.set()
        clock.join()


def expect(seconds: float) -> None:
    """Tell the running `progress_bar`, if there is one, roughly how long its step will take."""
    _expected.get([]).append(seconds)


def duration(seconds: float) -> str:
    """A time in words, to one digit, since it is an estimate."""
    value, unit = (seconds, "seconds") if seconds < 95 else (seconds / 60, "minutes")
    return f"{float(f'{value:.1g}'):,.0f} {unit}"

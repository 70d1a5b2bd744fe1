"""Progress bars for long runs."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeAlias

Report: TypeAlias = Callable[[float], None]
"""Receives the share of the work that is done, from 0 to 1."""

_DELAY_SECONDS = 1.0
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
_expected: ContextVar[list[float]] = ContextVar("expected")


def silent(share: float) -> None:
    """A `Report` that shows nothing."""


def part_of(report: Report, index: int, count: int) -> Report:
    """The `Report` of one of `count` equal steps."""
    return lambda share: report((index + share) / count)


@contextmanager
def progress_bar(label: str, show: bool | None) -> Iterator[Report]:
    """Yield a `Report`. With `show=None` a bar appears after a second, on a terminal or notebook only."""
    if show is False or (show is None and not _is_watched()):
        yield silent
        return
    due = time.monotonic() + (0.0 if show else _DELAY_SECONDS)
    bar = None

    def report(share: float) -> None:
        nonlocal bar
        if bar is None and time.monotonic() >= due:
            bar = _open_bar(label, share)
        if bar is not None:
            bar.update(share - bar.n)

    try:
        report(0.0)
        yield report
    finally:
        if bar is not None:
            bar.close()


def expect(seconds: float) -> None:
    """Tell the running `elapsed_clock`, if there is one, roughly how long its step will take."""
    _expected.get([]).append(seconds)


def duration(seconds: float) -> str:
    """A time in words, to one digit, since it is an estimate."""
    value, unit = (seconds, "seconds") if seconds < 95 else (seconds / 60, "minutes")
    return f"{float(f'{value:.1g}'):,.0f} {unit}"


@contextmanager
def elapsed_clock(label: str, show: bool | None) -> Iterator[None]:
    """Where `progress_bar` would show a bar, show a long step's time and its share of any estimate."""
    if show is False or (show is None and not _is_watched()):
        yield
        return
    done, expected, start = threading.Event(), list[float](), time.monotonic()

    def tick() -> None:
        if not done.wait(_DELAY_SECONDS):
            with _open_bar(label, 0.0, "{desc}: {elapsed}") as bar:
                while not done.wait(_DELAY_SECONDS):
                    if expected:
                        bar.bar_format = "{desc}: |{bar}| {elapsed} of roughly " + duration(expected[-1])
                        bar.n = min((time.monotonic() - start) / expected[-1], 0.99)
                    bar.refresh()

    clock, token = threading.Thread(target=tick, daemon=True), _expected.set(expected)
    clock.start()
    try:
        yield
    finally:
        _expected.reset(token)
        done.set()
        clock.join()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _open_bar(label: str, share: float, layout: str = _BAR) -> Any:
    # `tqdm.auto` would warn in a notebook without widgets.
    has_widgets = "ipykernel" in sys.modules and find_spec("ipywidgets") is not None
    tqdm = import_module("tqdm.notebook" if has_widgets else "tqdm").tqdm
    return tqdm(total=1.0, initial=share, desc=label, leave=False, bar_format=layout)

"""Keeping Ctrl-C alive during LAPACK calls, which cannot be stopped halfway."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")

_BRIEF_OPERATIONS = 2e9
_POLL_SECONDS = 0.1


def interruptible(work: Callable[[], T], operations: float) -> T:
    """Return `work()`. A long call runs on a thread of its own, which Ctrl-C leaves to finish unheeded."""
    if operations < _BRIEF_OPERATIONS:
        return work()
    pool = ThreadPoolExecutor(1)  # whose thread is no daemon: BLAS must not be unloaded under a running call
    future = pool.submit(work)
    pool.shutdown(wait=False)
    while not wait([future], _POLL_SECONDS).done:
        pass
    return future.result()

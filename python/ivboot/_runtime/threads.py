"""How many threads the Rust core and BLAS use, and sharing work in Python among them."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Piece = TypeVar("_Piece")

SMALL_OPERATIONS = 2e9
"""Work of up to so many operations keeps BLAS on one thread."""

_limiting, _controller = threading.Lock(), cache(ThreadpoolController)
T = TypeVar("T")

_BRIEF_OPERATIONS = 2e9
_POLL_SECONDS = 0.1


def default_threads() -> int:
    """The cores that this process may use, or fewer where OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(limit)) if limit.isdecimal() and int(limit) > 0 else cores


def map_in_threads(work: Callable[[_Piece], T], pieces: Sequence[_Piece], threads: int) -> Iterator[T]:
    """The results in order. After an error or Ctrl-C, no further piece is begun."""
    if min(threads, len(pieces)) < 2:
        yield from map(work, pieces)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(work, pieces)


@contextmanager
def blas_threads_for(operations: float) -> Iterator[None]:
    """Keep BLAS on one thread during small work.

    Its threads gain nothing on small matrices, and after each call they spin on cores that the bootstrap
    needs. The choice depends on the size of the work alone, so `threads` still changes no bit. Apple's
    Accelerate is beyond the reach of threadpoolctl, and keeps its own number of threads.
    """
    # The limit may be global to the process, and only the thread that set it can lift it. So one fit at a
    # time sets it, and fits that overlap with that one leave it alone.
    if operations > SMALL_OPERATIONS or not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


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

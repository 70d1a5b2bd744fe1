"""Refusing work that would not fit in memory, before any of it is allocated."""

from __future__ import annotations

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from ivboot._errors import InputError, TooLargeError

GIGABYTE = 1e9
LIMIT_VARIABLE = "IVBOOT_MEMORY_LIMIT_GB"
DEFAULT_LIMIT_GB = 32.0
# Requests this small skip the look at the system, which costs more than a small fit.
_ALWAYS_GRANTED = 32e6
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_V1, _CGROUP_V2 = ("memory", "memory.limit_in_bytes", "total_rss"), ("", "memory.max", "anon")
_WORTH_RELEASING = 2e8


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise `TooLargeError` unless `n_bytes` more can be allocated for `what`."""
    limit = _stated_limit()
    if n_bytes > limit:
        ceiling = f"the limit is {limit / GIGABYTE:.3g} GB (set {LIMIT_VARIABLE} to change it)"
    elif n_bytes > _ALWAYS_GRANTED and n_bytes > (free := _available()):
        ceiling = f"only {free / GIGABYTE:.3g} GB is available"
    else:
        return
    raise TooLargeError(f"{what} would need about {n_bytes / GIGABYTE:,.3g} GB, and {ceiling}.", advice)


def memory_room() -> float:
    """The most bytes that `require_memory` would grant."""
    return min(_stated_limit(), max(_available(), _ALWAYS_GRANTED))


def _stated_limit() -> float:
    text = os.environ.get(LIMIT_VARIABLE, str(DEFAULT_LIMIT_GB))
    try:
        limit = float(text)
    except ValueError:
        limit = math.nan
    if not limit > 0:
        raise InputError(f"{LIMIT_VARIABLE} is {text!r}; set it to a positive number of gigabytes.")
    return limit * GIGABYTE


def _available() -> float:
    """Free memory, within any address-space cap (ulimit -v) or container limit."""
    room = [float(psutil.virtual_memory().available)]
    if sys.platform == "linux":
        process = psutil.Process()
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            room.append(cap - process.memory_info().vms)
        room.extend(_cgroup_rooms())
    return max(min(room), 0.0)


def _cgroup_rooms() -> Iterator[float]:
    """The room under this process's control group and each one above it; Slurm limits a parent."""
    for membership in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controllers, path = membership.split(":", 2)
        top, limit_file, used = _CGROUP_V1 if controllers else _CGROUP_V2
        own = Path(path.lstrip("/") if not controllers or "memory" in controllers else "")
        for group in (own, *own.parents):
            with suppress(OSError, ValueError, KeyError):  # no such group, or its limit is "max"
                folder = _CGROUP_ROOT / top / group
                usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                yield int((folder / limit_file).read_text()) - int(usage[used])


def release_freed(n_bytes: float) -> None:
    """After work on `n_bytes` in many small arrays, have glibc give their memory back to the system.

    It would keep that memory for other small arrays, and the large ones that follow cannot use it.
    """
    if n_bytes > _WORTH_RELEASING and sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)

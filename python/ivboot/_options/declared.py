"""Every option of a fit: its check, its default and its flag.

The public functions and the command line are made from these declarations, so neither can lack an option or
ignore one.
"""

from __future__ import annotations

import secrets
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ivboot._errors import InputError
from ivboot._options import checks
from ivboot._runtime.threads import default_threads
from ivboot._typing import Floats

DEFAULT_DRAWS = 9999
_MAX_THREADS = 1024


@dataclass(frozen=True)
class Options:
    """The checked options of a test, with their defaults. Build them with `check_options`."""

    ridge: str | float = "auto"
    c1: float = 0.1
    c2: float = 1.0
    draws: int = DEFAULT_DRAWS
    multipliers: str | Floats | None = None
    """None leaves the choice to the method."""
    small_sample: bool = False
    seed: int = field(default_factory=lambda: secrets.randbelow(10**9))  # short enough to copy from a summary
    threads: int = field(default_factory=default_threads)
    progress: bool | None = None
    given: frozenset[str] = frozenset()
    """Which of `TUNING_OPTIONS` the caller set."""


class Declaration(NamedTuple):
    metavar: str | None
    """What `--help` calls the flag's value; None for a switch."""
    help: str
    check: Any = None
    """Takes the value and the option's name. Options that describe the rows are checked with the data."""
    unset: Any = None
    """The value that stands for "not given" in a signature."""


_TUNING = {
    "ridge": Declaration(
        "RULE",
        "auto (the default), trace (that of bootstrap_clr and calibrated_ar), published, or a penalty",
        checks.check_ridge,
    ),
    "c1": Declaration("C", "the bound on the leverage criterion (default: 0.1)", checks.check_positive),
    "c2": Declaration("C", "the bound on the row share, times root n (default: 1)", checks.check_positive),
    "draws": Declaration(
        "N",
        f"bootstrap draws (default: {DEFAULT_DRAWS}; fewer for calibrated_ar on large designs)",
        checks.check_count,
    ),
    "multipliers": Declaration(
        "KIND",
        "rademacher (the default) or normal; regularized_ar also takes residual",
        checks.check_multipliers,
    ),
    "small_sample": Declaration(
        None,
        "correct for many controls, an extension (default: where clusters need it and no method is named)",
        checks.check_flag,
        unset=False,
    ),
}
TUNING_OPTIONS = frozenset(_TUNING)
"""Only some tests have these."""

TEST_OPTIONS = _TUNING | {
    "seed": Declaration(
        "N", "fixes the draws (default: a new one, which is reported; 0 for calibrated_ar)", checks.check_seed
    ),
    "threads": Declaration(
        "N",
        "they do not change the result (default: all cores)",
        partial(checks.check_count, most=_MAX_THREADS),
    ),
    "progress": Declaration(None, "by default long runs show a bar on a terminal", checks.check_flag),
}
ROW_OPTIONS = {
    "weights": Declaration("COLUMN", "weights of the rows"),
    "frequency": Declaration("COLUMN", "how many times each row counts"),
    "cluster": Declaration("COLUMN", "cluster IDs; a:b for combinations, or a,b for two-way clusters"),
    "vcov": Declaration(
        "KIND",
        "iid, or one of 'NeweyWest(4, time=t, unit=i)', 'DriscollKraay(2, time=t)', "
        "'Conley(200, latitude=lat, longitude=lon)' and 'ShiftShare(\"share*\")'",
    ),
    "drop_singletons": Declaration(None, "drop rows that are alone in a fixed-effect group", unset=False),
}
"""These describe the rows, and go to the input layer by name."""


def check_options(**arguments: Any) -> Options:
    """Check the user's options of a test, and fill in the defaults of the others."""
    checked = {
        name: TEST_OPTIONS[name].check(one, name) for name, one in arguments.items() if one is not None
    }
    given = frozenset(name for name in TUNING_OPTIONS if checked.get(name, False) is not False)
    if isinstance(multipliers := checked.get("multipliers"), np.ndarray):
        count = len(multipliers)
        if checked.setdefault("draws", count) != count:
            raise InputError(f"draws is {checked['draws']}, but multipliers has {count} rows.", "Omit draws.")
    return Options(**checked, given=given)

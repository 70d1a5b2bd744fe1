"""Every option of a fit: its check, its default and its flag.

The public functions and the command line are made from these declarations, so neither can lack an option or
ignore one.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ivboot._errors import InputError
from ivboot._options import checks
from ivboot._runtime.threads import default_threads
from ivboot._typing import Floats

DEFAULT_DRAWS = 9999
_MAX_THREADS = 1024


class Declaration(NamedTuple):
    help: str
    """What `--help` says of the flag."""
    metavar: str | None
    """What it calls the flag's value; None for a switch."""
    check: Callable[[Any, str], Any] | None = None
    """Takes the value and the option's name. Options that describe the rows are checked with the data."""
    unset: Any = None
    """The value that stands for "not given" in a signature."""
    is_tuning: bool = False
    """Whether only some tests have the option."""


def _declare(*parts: Any, default: Callable[[], Any] = lambda: None, **more: Any) -> Any:
    return field(default_factory=default, metadata={"declaration": Declaration(*parts, **more)})


@dataclass(frozen=True)
class Options:
    """The checked options of a test. Build them with `check_options`."""

    ridge: str | float = _declare(
        "auto (the default), trace (that of bootstrap_clr and calibrated_ar), published, or a penalty",
        "RULE",
        checks.check_ridge,
        default=lambda: "auto",
        is_tuning=True,
    )
    c1: float = _declare(
        "the bound on the leverage criterion (default: 0.1)",
        "C",
        checks.check_positive,
        default=lambda: 0.1,
        is_tuning=True,
    )
    c2: float = _declare(
        "the bound on the row share, times the root of n (default: 1)",
        "C",
        checks.check_positive,
        default=lambda: 1.0,
        is_tuning=True,
    )
    draws: int = _declare(
        f"bootstrap draws (default: {DEFAULT_DRAWS}; fewer for calibrated_ar on large designs)",
        "N",
        checks.check_count,
        default=lambda: DEFAULT_DRAWS,
        is_tuning=True,
    )
    multipliers: str | Floats | None = _declare(  # noqa: RUF009
        "rademacher (the default) or normal; regularized_ar also takes residual",
        "KIND",
        checks.check_multipliers,
        is_tuning=True,
    )
    """None leaves the choice to the method."""
    small_sample: bool = _declare(
        "correct for many controls, an extension (default: where clusters need it and no method is named)",
        None,
        checks.check_flag,
        default=bool,
        unset=False,
        is_tuning=True,
    )
    seed: int = _declare(
        "fixes the draws (default: a new one, which is reported; 0 for calibrated_ar)",
        "N",
        checks.check_seed,
        default=lambda: secrets.randbelow(10**9),  # short enough to copy from a summary
    )
    threads: int = _declare(
        "they do not change the result (default: all cores)",
        "N",
        partial(checks.check_count, most=_MAX_THREADS),
        default=default_threads,
    )
    progress: bool | None = _declare("by default long runs show a bar on a terminal", None, checks.check_flag)
    given: frozenset[str] = frozenset()
    """Which of `TUNING_OPTIONS` the caller set."""


TEST_OPTIONS: dict[str, Declaration] = {
    one.name: one.metadata["declaration"] for one in fields(Options) if one.metadata
}
ROW_OPTIONS = {
    "weights": Declaration("weights of the rows", "COLUMN"),
    "frequency": Declaration("how many times each row counts", "COLUMN"),
    "cluster": Declaration("cluster IDs; a:b for combinations, or a,b for two-way clusters", "COLUMN"),
    "vcov": Declaration(
        "iid, or one of 'NeweyWest(4, time=t, unit=i)', 'DriscollKraay(2, time=t)', "
        "'Conley(200, latitude=lat, longitude=lon)' and 'ShiftShare(\"share*\")'",
        "KIND",
    ),
    "drop_singletons": Declaration("drop rows that are alone in a fixed-effect group", None, unset=False),
}
"""These describe the rows, and go to the input layer by name."""
TUNING_OPTIONS = frozenset(name for name, declared in TEST_OPTIONS.items() if declared.is_tuning)


def check_options(**arguments: Any) -> Options:
    """Check the user's options of a test, and fill in the defaults of the others."""
    checked = {}
    for name, value in arguments.items():
        declared = TEST_OPTIONS[name]
        assert declared.check is not None
        if value is not None:
            checked[name] = declared.check(value, name)
    given = frozenset(name for name in TUNING_OPTIONS if checked.get(name, False) is not False)
    if isinstance(multipliers := checked.get("multipliers"), np.ndarray):
        count = len(multipliers)
        if checked.setdefault("draws", count) != count:
            raise InputError(f"draws is {checked['draws']}, but multipliers has {count} rows.", "Omit draws.")
    return Options(**checked, given=given)

"""Errors that may be correlated between nearby periods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d

from ivboot._dependence.factor import Factor
from ivboot._dependence.kernel import Kernel
from ivboot._runtime.wording import Note, counted, option
from ivboot._typing import Floats, Ints

_FEW_PERIODS = 30
_FEW_WINDOWS = 15
"""Of lags + 1 periods. The simulations in the manual reject too often with fewer."""


@dataclass(frozen=True, eq=False)
class Serial(Kernel):
    """The covariance of Newey and West (1987) within units.

    Without units it sums the rows of each period, which is the covariance of Driscoll and Kraay (1998).
    """

    lags: int
    time: Factor
    """Its codes are in the order of time."""
    unit: Factor | None

    name = "serial correlation"

    @property
    def short_label(self) -> str:
        return "Driscoll-Kraay" if self.summed_groups else "Newey-West"

    @property
    def label(self) -> str:
        within = "" if self.unit is None else f" within {self.unit.name}"
        return f"{self.short_label} with {counted(self.lags, 'lag')} of {self.time.name}{within}"

    @property
    def cell_label(self) -> str:
        return f"{self.short_label}, {counted(self.lags, 'lag')}"

    @property
    def summed_groups(self) -> tuple[Factor, ...]:
        return (self.time,) if self.unit is None and self.time.joins_rows else ()

    @property
    def unit_name(self) -> str:
        return "periods" if self.unit is None else "rows"

    @property
    def counts(self) -> dict[str, int]:
        return {"Periods": self.time.n_levels} | ({} if self.unit is None else {"Units": self.unit.n_levels})

    @property
    def _reach(self) -> int:
        return min(self.lags, self.time.n_levels - 1)

    @cached_property
    def _sites(self) -> Ints:
        """The units lie end to end on one line. Longer gaps are cut to just beyond the last lag."""
        if self.unit is None:
            return self.time.codes
        keys = self.unit.codes * (self.time.n_levels + self._reach) + self.time.codes
        order, sites = np.argsort(keys, kind="stable"), np.empty_like(keys)
        sites[order] = np.r_[0, np.minimum(np.diff(keys[order]), self._reach + 1).cumsum()]
        return sites

    def _smooth(self, values: Floats) -> Floats:
        weights = 1 - np.abs(np.arange(-self._reach, self._reach + 1)) / (self.lags + 1)
        return convolve1d(values, weights, axis=0, mode="constant")

    def factor(self, n_parameters: int) -> float:
        n_periods = self.time.n_levels
        return (self.n_obs - 1) / (self.n_obs - n_parameters) * n_periods / (n_periods - 1)

    def degrees_of_freedom(self, n_parameters: int) -> float:
        return self.time.n_levels - 1

    def cautions(self, weights: Floats | None) -> tuple[Note, ...]:
        n_periods = self.time.n_levels
        few, name = "{column} has only {count:,} periods", self.time.name
        n_windows = (1 if self.unit is None else self.unit.n_levels) * max(n_periods / (self.lags + 1), 1)
        if self.unit is not None and n_periods < _FEW_PERIODS:
            cause = few + ", and Newey-West errors need a long series."
            advice = f"With many units, use {option('cluster', self.unit.name)} instead."
            return (Note("short_panel", cause, advice, column=name, count=n_periods),)
        if n_periods < _FEW_PERIODS or n_windows < _FEW_WINDOWS:
            cause = few + ". With so few, the standard errors can be far too small."
            return (Note("few_periods", cause, column=name, count=n_periods),)
        return ()

"""Errors that may be correlated between nearby periods."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import dia_array

from ivboot._dependence.base import Dependence
from ivboot._dependence.factor import Factor
from ivboot._dependence.scores import Layer, ScorePair, Scores
from ivboot._runtime.matrices import group_sums
from ivboot._runtime.wording import Doubt, Note, counted, option
from ivboot._typing import Floats, Ints

_FEW_PERIODS = 30
_FEW_WINDOWS = 15
"""Of lags + 1 periods. The simulations in the manual reject too often with fewer."""


@dataclass(frozen=True, eq=False)
class Serial(Dependence):
    """The covariance of Newey and West (1987) within units.

    Without units it sums the rows of each period, which is the covariance of Driscoll and Kraay (1998).
    """

    lags: int
    time: Factor
    """Its codes are in the order of time."""
    unit: Factor | None

    name = "serial correlation"

    @property
    def _authors(self) -> str:
        return "Driscoll-Kraay" if self.summed_groups else "Newey-West"

    @property
    def label(self) -> str:
        within = "" if self.unit is None else f" within {self.unit.name}"
        return f"{self._authors} with {counted(self.lags, 'lag')} of {self.time.name}{within}"

    @property
    def short_label(self) -> str:
        return f"{self._authors}, {counted(self.lags, 'lag')}"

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

    @property
    def _weights(self) -> Floats:
        return 1 - np.abs(np.arange(-self._reach, self._reach + 1)) / (self.lags + 1)

    def _terms(self, left: Scores, right: Scores) -> Iterator[ScorePair]:
        def smooth(sums: Floats) -> Floats:
            return np.array([np.convolve(one, self._weights)[self._reach :][: len(one)] for one in sums.T]).T

        yield Layer(1.0, self._sites, int(self._sites.max()) + 1).term(left, right, smooth)

    @property
    def pair_layers(self) -> tuple[Layer, ...]:
        return (self._band(1.0, self._weights, -self._reach, 0),)

    @property
    def shared_layers(self) -> tuple[Layer, ...]:
        return (self._band((self._reach + 1) ** -0.5, np.ones(self._reach + 1), 0, self._reach),)

    def _band(self, factor: float, weights: Floats, first: int, n_further: int) -> Layer:
        """Each site has these weights in consecutive columns, from its own number plus `first` on."""
        count = int(self._sites.max()) + 1
        diagonals = np.broadcast_to(weights[:, None], (len(weights), count + n_further))
        matrix = dia_array((diagonals, first + np.arange(len(weights))), shape=(count, count + n_further))
        return Layer(factor, self._sites, count, matrix)

    def autocorrelation(self, scores: Floats) -> float:
        """That of the columns' sums from one period to the next."""
        sums = group_sums(self._sites, scores)
        return float(np.vdot(sums[1:], sums[:-1])) / max(float(np.vdot(sums, sums)), 1e-300)

    def truncation(self, autocorrelation: float) -> float:
        """The share of the variance that the lags miss, if the scores are autoregressive."""
        rho, width = min(max(autocorrelation, 0.0), 0.999), self.lags + 1
        return 2 * rho * (1 - rho**width) / (width * (1 - rho**2))

    def missed_share(self, instruments: Callable[[], Floats]) -> float:
        memory = self.autocorrelation(instruments() * self.root_copies)
        return self.truncation(memory * abs(memory))

    def factor(self, n_parameters: int) -> float:
        n_periods = self.time.n_levels
        return (self.n_obs - 1) / (self.n_obs - n_parameters) * n_periods / (n_periods - 1)

    def degrees_of_freedom(self, n_parameters: int) -> float:
        return self.time.n_levels - 1

    def cautions(self, weights: Floats | None) -> tuple[Note, ...]:
        n_periods, name = self.time.n_levels, self.time.name
        few = "{column} has only {count:,} periods"
        n_windows = (1 if self.unit is None else self.unit.n_levels) * max(n_periods / (self.lags + 1), 1)
        if self.unit is not None and self.lags and (step := self._usual_step) > 1:
            cause = (
                "A unit's rows are usually {step:,} or more periods apart, since every distinct {column} "
                "counts as a period. So {lags:# lag} join few of its rows, or none."
            )
            advice = "Give a time that all units share, such as the year."
            return (Doubt("lags_join_few_rows", cause, advice, column=name, step=step, lags=self.lags),)
        if self.unit is not None and n_periods < _FEW_PERIODS:
            cause = few + ", and Newey-West errors need a long series."
            advice = f"With many units, use {option('cluster', self.unit.name)} instead."
            return (Note("short_panel", cause, advice, column=name, count=n_periods),)
        if n_periods < _FEW_PERIODS or n_windows < _FEW_WINDOWS:
            cause = few + " for {lags:# lag}. With so few, standard errors can be far too small."
            return (Note("few_periods", cause, column=name, count=n_periods, lags=self.lags),)
        return ()

    @cached_property
    def _usual_step(self) -> int:
        """The median number of periods between a unit's consecutive rows, up to one beyond the last lag."""
        assert self.unit is not None
        steps = np.diff(np.flatnonzero(np.bincount(self._sites)))
        within = np.sort(steps)[: self.n_rows - self.unit.n_levels]  # the longest lead from unit to unit
        return int(np.median(within)) if len(within) else self._reach + 1

"""How well a design's rows support an estimate of the variance of the instruments' scores.

Everything here comes from the design alone. It decides the default test, and whether a test is in doubt.
"""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np
from scipy.special import betaincc, betainccinv, chdtri, fdtrc

from ivboot._dependence.factor import Factor
from ivboot._dependence.independent import OneVariance
from ivboot._dependence.scores import Layer, Scores
from ivboot._design import rank
from ivboot._design.design import Design, Sample
from ivboot._design.lanczos import noise_columns
from ivboot._runtime.sharing import shared
from ivboot._typing import Floats

NOTABLE_SHORTFALL = 0.07
"""A variance that is too small by this share takes the bootstrap test from 5% to about 6%."""
NOTABLE_SIZE = 0.063
"""Of `Support.robust_size`, which is for errors as dependent as the instruments."""
_PROBE_ENTRIES, _FEWEST_PROBES, _BATCH_PROBES = 100_000, 3, 64
_MOST_ENTRIES, _MOST_PROBES, _PRECISION = 5_000_000, 256, 0.008
_LARGE_ROWS = 50_000
"""With more rows, a precise `shortfall` would take far longer than the fit, so a rougher one must do."""


def support_of(design: Design, ridge: float) -> Support:
    return shared(design, (Support, ridge), lambda: Support(design, ridge))


def is_left(errors: Sample) -> bool:
    """Whether the controls and fixed effects leave anything of these errors."""
    left, raw = errors.partialled, errors.raw
    return not rank.is_negligible(np.vdot(left, left) / np.vdot(raw, raw))


class Support:
    """Averages over the instruments come from *probes*: combinations of them, the same in every run."""

    def __init__(self, design: Design, ridge: float) -> None:
        self.design, self._ridge = design, ridge
        self._n_probes = min(max(_PROBE_ENTRIES // design.n_rows, _FEWEST_PROBES), _BATCH_PROBES)
        self._is_large = design.n_rows > _LARGE_ROWS
        self._shares_within: dict[tuple[str, int], float] = {}

    @cached_property
    def _leverage(self) -> Floats:
        """The diagonal of P, whose largest eigenvalue is scaled to one."""
        return self.design.projection_diagonal(self._ridge) * self.design.relative_penalty(self._ridge).scale

    @property
    def n_directions(self) -> float:
        """The rank of the instruments, less what the ridge shrinks."""
        return float(self._leverage.sum())

    @cached_property
    def effective_units(self) -> float:
        """So many independent units of equal leverage would tell as much about the variance."""
        return 1 / self._variance(self._leverage[:, None] / self.n_directions)

    @property
    def is_concentrated(self) -> bool:
        """Whether uneven leverage does more to lower `effective_units` than the links between units do."""
        shares = self.design.dependence.unit_scores(Scores.of(self._leverage[:, None] / self.n_directions))
        unlinked = 1 / max(float(np.square(one).sum()) for one in shares.values())
        return unlinked**2 < self.effective_units * self.design.n_units

    def probes(self) -> Floats:
        """Columns of length one. With one instrument they are all the same."""
        return self._first_probes

    @cached_property
    def _first_probes(self) -> Floats:
        return self._draw_probes(0, self._n_probes)

    def _draw_probes(self, batch: int, count: int) -> Floats:
        design = self.design
        if design.rank == 1:
            return np.broadcast_to(design.probe[:, None], (design.n_rows, count))
        noise = noise_columns(design.n_rows, count, batch, "rademacher" if self._is_large else "normal")
        found = design.project(noise, self._ridge)
        found /= np.abs(found).max()
        return found / np.linalg.norm(found, axis=0)

    def _variance(self, scores: Floats) -> float:
        """The sum of the estimated variances of the columns' totals."""
        return self.design.dependence.trace(Scores.of(scores))

    @cached_property
    def shortfall(self) -> float:
        """The share by which residuals understate the variance, because the controls fit part of the errors.

        It is the larger of that for independent errors, and that for errors that are half shared.
        """
        return self._shortfall(NOTABLE_SHORTFALL)

    def _shortfall(self, threshold: float) -> float:
        """More probes are drawn until it is precise, or clearly on one side of `threshold`."""
        design, units = self.design, self.effective_units
        count, margin = (1, 1) if self._is_large else (self._n_probes, 8)
        if design.n_controls < threshold / (2 + margin) * units:  # each fits one unit at the most
            return design.n_controls / units
        layers = dict(enumerate([Layer(1.0, None, design.n_rows), *design.dependence.shared_layers]))
        sums, most = np.zeros((len(layers), 3)), np.clip(_MOST_ENTRIES // design.n_rows, 6, _MOST_PROBES)
        for batch in range(math.ceil(most / count)):
            probes = self._draw_probes(batch, count) if batch else self.probes()[:, :count]
            for index, layer in list(layers.items()):
                seed = 1 + batch * len(sums) + index
                shocks = layer.times(noise_columns(layer.n_columns, count, seed, "rademacher"))
                errors = design.sample(shocks if index else shocks / design.dependence.root_copies)
                if index and not is_left(errors):
                    del layers[index]
                    continue
                parts = errors.raw, errors.partialled, errors.raw - errors.partialled
                sums[index] += [self._variance(probes * part) for part in parts]
            totals = np.array([sums[0], sums.sum(axis=0)])
            shares = totals[:, 1:] / np.maximum(totals[:, :1], 1e-300)
            found = float(1 - shares[:, 0].min())
            error = 2 * math.sqrt(max(abs(found), *shares[:, 1]) / (units * count * (batch + 1)))
            if error < max(_PRECISION, abs(found - threshold) / margin):
                break
        return min(max(found, 0.0), 1.0)

    @cached_property
    def robust_size(self) -> float:
        """About how often a 5% test rejects a true value, if it compares the scores with chi-squared.

        With G independent units the statistic is about G times a beta variable, over the share of the
        variance that is estimated. In simulations, three quarters of `effective_units` serve best as G.
        """
        design, critical = self.design, float(chdtri(self.design.rank, 0.05))
        if isinstance(design.dependence, OneVariance):
            return float(fdtrc(design.rank, design.residual_df, critical / design.rank))
        if (units := 0.75 * self.effective_units) <= design.rank:
            return 0.0
        shape = design.rank / 2, (units - design.rank) / 2
        bound = critical / units * (1 - design.dependence.missed_share(self.probes))
        notable = 1 - float(betainccinv(*shape, NOTABLE_SIZE)) / bound
        shortfall = self._shortfall(notable) if self._is_large else self.shortfall
        return float(betaincc(*shape, min(bound * (1 - shortfall), 1.0)))

    def share_within(self, groups: Factor) -> float:
        """How much of the instruments stays among them when the signs of whole groups are flipped at random.

        It is one if each instrument, or combination of them, varies in one group alone.
        """
        if (key := (groups.name, groups.n_levels)) not in self._shares_within:
            probes, project = self.probes(), partial(self.design.project, ridge=self._ridge)
            signs = noise_columns(groups.n_levels, self._n_probes, kind="rademacher")
            flipped = project(probes * signs[groups.codes])
            whole = np.linalg.norm(project(probes) if self._ridge else probes)
            self._shares_within[key] = float(np.linalg.norm(flipped) / whole) ** 2
        return self._shares_within[key]

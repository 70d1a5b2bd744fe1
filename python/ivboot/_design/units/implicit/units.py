"""What both kinds of implicit blocks share: all that needs only products of the blocks with vectors."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ivboot._design.lanczos import Operator, apply_function, fixed_noise
from ivboot._design.native import Draws
from ivboot._design.units import base
from ivboot._design.units.base import BlockMap, Debiasing, LeaveOut, ScaledRidge, Units, Wanted
from ivboot._design.units.forms import factored_draws
from ivboot._design.units.implicit.columns import ClusterColumns
from ivboot._design.units.implicit.grams import Middle
from ivboot._design.units.implicit.series import Series
from ivboot._design.units.spectrum import reciprocal
from ivboot._runtime.matrices import group_sums
from ivboot._runtime.progress import Report
from ivboot._typing import Floats

_FUNCTION_TOLERANCE = 1e-8


@dataclass(eq=False, kw_only=True)
class ImplicitUnits(Units):
    """The coordinates are the rows of the layout."""

    columns: ClusterColumns
    _latest: dict[float, tuple[Floats, Middle]] = field(default_factory=dict)

    @property
    def eigenvalues(self) -> Floats:
        """Those of Z'Z."""
        return self.layout.eigenvalues

    @abstractmethod
    def _scores(self, vector: Floats) -> Floats:
        """U_g' times the vector, with a row for each cluster g."""

    @abstractmethod
    def _from_scores(self, scores: Floats) -> Floats:
        """The adjoint of `_scores`."""

    @abstractmethod
    def _traces(self, weights: Floats) -> tuple[Floats, Middle]:
        """Where P has the eigenvalues `weights`: four traces of each block, and the middle of P_W D P_W.

        They are the traces of D, of D^2, of P^2, and of the other terms in "Row sums" in docs/algebra.md.
        """

    @abstractmethod
    def _first_guess(self, weights: Floats, order: int) -> Middle:
        """The middle of P_W V P_W, where V sums the series for D alone to this `order`."""

    @cached_property  # type: ignore[misc]
    def control_factor(self) -> float:  # type: ignore[override]
        assert self.is_one_row is not None
        n_alone = self.is_one_row[np.unique(self.columns.nested_owners)].sum()
        return 1 + float(self.columns.grams.squares(self.columns.inverse).sum() + n_alone)

    @cached_property
    def series(self) -> Series:
        return Series(self.columns, self._mixed())

    def _mixed(self) -> Floats:
        """U times noise."""
        return self._from_scores(np.tile(fixed_noise(len(self.eigenvalues)), (self.columns.shape[0], 1)))

    def sums(self, values: Floats) -> Floats:
        return group_sums(self.columns.owners, values)

    def _project(self, weights: Floats, vector: Floats) -> Floats:
        return self._from_scores(self._scores(vector) * weights)

    def _by_column(self, work: Operator, values: Floats) -> Floats:
        return np.array(self.columns.map(lambda column: work(self.columns.swept(column)), list(values.T))).T

    def _at(self, penalty: ScaledRidge) -> tuple[Floats, Middle, float]:
        """`_traces` where P's largest eigenvalue is one, and that eigenvalue. The last ones are kept."""
        weights = penalty.shrinkage(self.eigenvalues)
        if penalty.ridge not in self._latest:
            self._latest = {penalty.ridge: self._traces(weights / weights.max())}
        return *self._latest[penalty.ridge], float(weights.max())

    def xi_sums(self, penalty: ScaledRidge, wanted: Wanted) -> list[float]:
        traces, _, scale = self._at(penalty)
        _, own, whole, rest = scale**2 * traces
        return base.largest_sums(own, whole - own + rest, whole)

    def debiasing(self, penalty: ScaledRidge) -> Debiasing:
        (traces, middle, scale), weights = self._at(penalty), penalty.shrinkage(self.eigenvalues)
        projection, spread = partial(self._project, weights), scale * math.sqrt((traces[2] - traces[1]).sum())
        own, first_guess = scale * traces[0], partial(self._first_guess, weights)
        found = self.series.solve(projection, first_guess, float(own.sum()), spread)
        return Debiasing(
            projection=partial(self._by_column, projection),
            traces=own,
            removed=partial(self._by_column, found) if found else self.removed_by_fallback(penalty),
            draw_grams=partial(self._draw_grams, weights, middle, scale),
        )

    def _draw_grams(
        self, weights: Floats, middle: Middle, scale: float, draws: Draws, report: Report
    ) -> Floats:
        """The first formula of "Xi without its entries", with the sums of each cluster in a row."""
        columns = self.columns

        def factors(vector: Floats) -> Floats:
            scores, sums = self._scores(vector), columns.sums(vector)
            through = columns.inverse(columns.sums(self._from_scores(scores * weights)))
            through = through - scale / 2 * middle(sums)
            return np.array([np.hstack([scores, sums]), np.hstack([scores * weights / 2, through])])

        found = columns.map(lambda vector: factors(columns.swept(vector)), list(draws.values.T))
        return factored_draws(found, draws, self.layout.threads, report)

    def whitening(self, variances: Floats | None = None) -> BlockMap:
        return partial(self._whiten, variances)

    def _whiten(self, variances: Floats | None, values: Floats) -> Floats:
        columns = self.columns
        if variances is not None:
            raw = columns.matrix.T @ (sparse.diags_array(variances[columns.owners]) @ columns.matrix)
            weighted = columns.on_nested * variances[columns.nested_owners, None]
            swept = Middle.of(weighted, columns.nested_fit, columns.kind)

        def blocks(vector: Floats) -> Floats:
            fitted = columns.inverse(columns.sums(vector))
            if variances is not None:
                fitted = 2 * fitted - columns.inverse(fitted @ raw - swept(fitted)) / variances[:, None]
            return vector - columns.spread(fitted)

        inverse_root = partial(_function_of, blocks, lambda found: np.sqrt(reciprocal(found)))
        return self._by_column(inverse_root, values)

    def leave_out(self) -> LeaveOut:
        projection = partial(self._project, np.ones(len(self.eigenvalues)))

        def left(vector: Floats) -> Floats:
            return vector - self.columns.leverage(vector) - projection(vector)

        inverse = partial(_function_of, left, partial(reciprocal, least=base.CANNOT_LEAVE_OUT))
        mixed = self._mixed()
        exact_share = float(np.square(mixed - left(inverse(mixed))).sum())
        return LeaveOut(partial(self._by_column, projection), partial(self._by_column, inverse), exact_share)


def _function_of(blocks: Operator, function: Operator, vector: Floats) -> Floats:
    return apply_function(function, lambda rows: blocks(rows[0])[None], vector[None], _FUNCTION_TOLERANCE)[0]

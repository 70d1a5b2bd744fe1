"""The diagonal blocks of M, P and Xi, where a block belongs to a unit: a row or a cluster."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ivboot import _core
from ivboot._design import tuning
from ivboot._design.invariants import check_converged, check_leverages
from ivboot._design.native import Draws, NativeDesign
from ivboot._design.rank import NO_RESIDUAL
from ivboot._design.units.base import (
    CANNOT_LEAVE_OUT,
    BlockMap,
    Debiasing,
    LeaveOut,
    RowMap,
    ScaledRidge,
    Units,
)
from ivboot._design.units.layout import Layout
from ivboot._design.units.spectrum import Spectrum, reciprocal
from ivboot._runtime.matrices import ranges
from ivboot._runtime.progress import Report
from ivboot._typing import Bools, Floats, Ints

_DEBIASING_TOLERANCE = 1e-5
"""Relative to D. A residual of this size moves the statistic's mean by about as much. Most end near 1e-12."""
_WORTH_ANOTHER_TRY = 1e-7
_LOST_IN_SQUARES = 1e-6
"""The debiasing squares M. Below this the square is mostly rounding, which can derail the solver."""


class UnitBlocks(Units):
    """Block-diagonal matrices are stored flat, with one block per unit."""

    def __init__(self, layout: Layout, frame: RowMap, is_one_row: Bools | None = None) -> None:
        """`layout` is in the coordinates of the `frame`."""
        self._layout, self._threads, self.frame = layout, layout.threads, frame
        self.control_leverage = _core.control_leverage(self.native, self._threads)
        """The blocks of the projection on the controls."""
        spectrum = self._spectrum(self.control_leverage)
        check_leverages(spectrum.values, "the controls")
        counts = (
            True if is_one_row is None else is_one_row[spectrum.units] | (1 - spectrum.values > NO_RESIDUAL)
        )
        self.control_factor = 1 + float((spectrum.values**2).sum(where=counts))
        self._residual_blocks_pinv = spectrum.compose(reciprocal(1 - spectrum.values))
        self._residual_inverse_root = spectrum.compose(np.sqrt(reciprocal(1 - spectrum.values)))

    @cached_property
    def native(self) -> NativeDesign:
        return self._layout.native()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "native"}

    @property
    def is_clustered(self) -> bool:
        return self._layout.cluster_sizes is not None

    @property
    def sizes(self) -> Ints:
        sizes = self._layout.cluster_sizes
        return np.ones(len(self.control_leverage), dtype=np.int64) if sizes is None else sizes

    def product_lengths(self, values: Floats) -> Floats:
        return self._layout.product_lengths(values)

    def apply(self, blocks: Floats, values: Floats) -> Floats:
        return (
            _core.apply_blocks(self.native, blocks, values) if self.is_clustered else values * blocks[:, None]
        )

    def _diagonal(self) -> Ints:
        """Where the diagonal entries lie in a block-diagonal matrix."""
        sizes = self.sizes
        within = ranges(np.zeros_like(sizes), sizes)
        return np.repeat(np.cumsum(sizes**2) - sizes**2, sizes) + within * np.repeat(sizes + 1, sizes)

    def _diagonal_blocks(self, entries: Floats) -> Floats:
        """The matrix whose diagonal has one number per unit."""
        if not self.is_clustered:
            return entries
        blocks = np.zeros_like(self.control_leverage)
        blocks[self._diagonal()] = np.repeat(entries, self.sizes)
        return blocks

    def outer(self, vector: Floats) -> Floats:
        """The blocks of v v', for a vector in coordinates."""
        sizes = self.sizes
        widths = np.repeat(sizes, sizes)
        return np.repeat(vector, widths) * vector[ranges(np.repeat(np.cumsum(sizes) - sizes, sizes), widths)]

    def _spectrum(self, blocks: Floats) -> Spectrum:
        return Spectrum(blocks, self.sizes if self.is_clustered else None, self._threads)

    def whitening(self, variances: Floats | None = None) -> BlockMap:
        if variances is None:
            return partial(self.apply, self._residual_inverse_root)
        errors = self._diagonal_blocks(variances)
        residuals = _core.residual_blocks(self.native, self.control_leverage, errors, self._threads)
        spectrum = self._spectrum(residuals / np.repeat(variances, self.sizes**2))
        return partial(self.apply, spectrum.compose(np.sqrt(reciprocal(spectrum.values))))

    def projection_blocks(self, middle: Floats | None = None) -> Floats:
        """The blocks of P without a penalty or, on a factorised design, of P `middle` P."""
        return _core.projection_blocks(self.native, self.control_leverage, middle, self._threads)

    def leave_out(self) -> LeaveOut:
        projection = self.projection_blocks()
        identity = self._diagonal_blocks(np.ones(len(self.sizes)))
        spare = self._spectrum(identity - self.control_leverage - projection)
        check_leverages(1 - spare.values, "the instruments and controls")
        inverse = spare.compose(reciprocal(spare.values, CANNOT_LEAVE_OUT))
        exact = spare.compose(np.where(spare.values > CANNOT_LEAVE_OUT, 0.0, 1.0))
        return LeaveOut(
            partial(self.apply, projection), partial(self.apply, inverse), float(exact @ projection)
        )

    def xi_sums(
        self, penalties: Sequence[ScaledRidge], *, rows: bool, projection_rows: bool
    ) -> list[list[float]]:
        leverage, sums = self.control_leverage, []
        step = max(1, tuning.PENALTY_BATCH_ENTRIES // len(leverage))
        is_brief = 0 < len(leverage) * len(self._layout.eigenvalues) < tuning.ONE_THREAD_ENTRIES
        threads = 1 if is_brief else self._threads
        for start in range(0, len(penalties), step):
            batch = list(penalties[start : start + step])
            sums += _core.xi_sums(self.native, leverage, batch, rows, projection_rows, threads)
        return sums

    def debiasing(self, penalty: ScaledRidge) -> Debiasing:
        projection, bias, removed = self._solve(penalty)
        diagonal = projection[self._diagonal()] if self.is_clustered else projection
        check_leverages(diagonal / penalty.scale, "the instruments")
        return Debiasing(
            projection=partial(self.apply, projection),
            traces=self.sums(diagonal),
            removed=removed,
            draw_grams=partial(self._draw_grams, penalty, [projection, projection + bias]),
        )

    def _solve(self, penalty: ScaledRidge) -> tuple[Floats, Floats, BlockMap]:
        """D, A and D + S."""
        leverage, threads = self.control_leverage, self._threads
        found = _core.xi_blocks(self.native, leverage, self._residual_blocks_pinv, penalty, threads)
        if not found[1] <= _WORTH_ANOTHER_TRY:
            spectrum = self._spectrum(leverage)
            inverse = spectrum.compose(reciprocal(1 - spectrum.values, _LOST_IN_SQUARES))
            again = _core.xi_blocks(self.native, leverage, inverse, penalty, threads)
            found = found if found[1] < again[1] else again
        (projection, bias, debiasing), residual = found
        check_converged(residual, _DEBIASING_TOLERANCE, "the correction for the controls")
        return projection, bias, partial(self.apply, projection + debiasing)

    def _draw_grams(
        self, penalty: ScaledRidge, diagonals: list[Floats], draws: Draws, report: Report
    ) -> Floats:
        # A factorisation gives P as the difference of two larger projections.
        n_cancelled = 0 if self._layout.joint is None else self._layout.absorbed.columns.n_columns + 1
        if n_cancelled * penalty.scale**2 > tuning.MOST_CANCELLED_CONTROLS:
            draws = replace(draws, single_precision=False)
        return _core.bootstrap_grams(self.native, penalty, diagonals, draws, self._threads, report)

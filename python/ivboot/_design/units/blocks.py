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
from ivboot._design.units.spectrum import Spectrum, diagonal_blocks, diagonal_places, reciprocal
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

    name = "stored blocks"

    def __init__(self, layout: Layout, row_map: RowMap, is_one_row: Bools | None = None) -> None:
        """`layout` is in the coordinates that `row_map` leads to."""
        self._layout, self._threads, self.row_map = layout, layout.threads, row_map
        self.control_leverage = _core.control_leverage(self.native, self._threads)
        """The blocks of the projection on the controls."""
        spectrum = self._spectrum(self.control_leverage)
        check_leverages(spectrum.values, "the controls")
        counts = (
            True if is_one_row is None else is_one_row[spectrum.units] | (1 - spectrum.values > NO_RESIDUAL)
        )
        self.control_factor = 1 + float((spectrum.values**2).sum(where=counts))
        self._control_spectrum = spectrum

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
            _core.apply_blocks(self.sizes, blocks, values) if self.is_clustered else values * blocks[:, None]
        )

    def outer(self, vector: Floats) -> Floats:
        """The blocks of v v', for a vector in coordinates."""
        sizes = self.sizes
        widths = np.repeat(sizes, sizes)
        return np.repeat(vector, widths) * vector[ranges(np.repeat(np.cumsum(sizes) - sizes, sizes), widths)]

    def _spectrum(self, blocks: Floats) -> Spectrum:
        return Spectrum(blocks, self.sizes if self.is_clustered else None, self._threads)

    @cached_property
    def _residual_inverse_root(self) -> Floats:
        return self._control_spectrum.compose(np.sqrt(reciprocal(1 - self._control_spectrum.values)))

    def whitening(self, variances: Floats | None = None) -> BlockMap:
        if variances is None:
            return partial(self.apply, self._residual_inverse_root)
        errors = diagonal_blocks(variances, self.sizes)
        residuals = _core.residual_blocks(self.native, self.control_leverage, errors, self._threads)
        spectrum = self._spectrum(residuals / np.repeat(variances, self.sizes**2))
        return partial(self.apply, spectrum.compose(np.sqrt(reciprocal(spectrum.values))))

    def projection_blocks(self, middle: Floats | None = None) -> Floats:
        """The blocks of P without a penalty or, on a factorised design, of P `middle` P."""
        return _core.projection_blocks(self.native, self.control_leverage, middle, self._threads)

    def leave_out(self) -> LeaveOut:
        projection = self.projection_blocks()
        identity = diagonal_blocks(np.ones(len(self.sizes)), self.sizes)
        spare = self._spectrum(identity - self.control_leverage - projection)
        check_leverages(1 - spare.values, "the instruments and controls")
        inverse = spare.compose(reciprocal(spare.values, CANNOT_LEAVE_OUT))
        exact = spare.compose(np.where(spare.values > CANNOT_LEAVE_OUT, 0.0, 1.0))
        return LeaveOut(
            partial(self.apply, projection), partial(self.apply, inverse), float(exact @ projection)
        )

    def xi_sums(
        self, penalties: Sequence[ScaledRidge], *, rows: bool, projection_rows: bool, in_search: bool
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
        projection, bias = _core.xi_blocks(self.native, self.control_leverage, penalty, self._threads)
        diagonal = projection[diagonal_places(self.sizes)] if self.is_clustered else projection
        check_leverages(diagonal / penalty.scale, "the instruments")
        removed = self._solve(bias, float(np.linalg.norm(projection)))
        removed += projection
        bias += projection
        return Debiasing(
            projection=partial(self.apply, projection),
            traces=self.sums(diagonal),
            removed=partial(self.apply, removed),
            draw_grams=partial(self._draw_grams, penalty, [projection, bias]),
        )

    def _solve(self, bias: Floats, scale: float) -> Floats:
        """S with blocks(M S M) = A. See "The debiasing always has a solution" in docs/algebra.md."""
        spectrum, leverage = self._control_spectrum, self.control_leverage

        def attempt(wanted: Floats, least: float) -> tuple[Floats, float]:
            inverse = spectrum.compose(reciprocal(1 - spectrum.values, least))
            return _core.solve_debiasing(self.native, [leverage, inverse, wanted], scale, self._threads)

        solution, residual = attempt(bias, NO_RESIDUAL)
        if not residual <= _WORTH_ANOTHER_TRY:
            solution = min(attempt(bias, _LOST_IN_SQUARES), (solution, residual), key=lambda found: found[1])[
                0
            ]
            # Rounding can stall the solver on a nearly singular system, and a restart then helps.
            step, residual = attempt(
                bias - _core.residual_blocks(self.native, leverage, solution, self._threads), NO_RESIDUAL
            )
            solution += step
        check_converged(residual, _DEBIASING_TOLERANCE, "the correction for the controls")
        return solution

    def _draw_grams(
        self, penalty: ScaledRidge, diagonals: list[Floats], draws: Draws, report: Report
    ) -> Floats:
        draws = self._layout.precise_enough(draws, penalty.scale)
        design = self.native
        if joint := self._layout.joint:
            # What the dense controls add to H is drawn as a basis that the ridge does not shrink.
            added = joint.matrix @ joint.dense_root(penalty.ridge)
            design = replace(design, basis=((added, None), None), eigenvalues=np.full(joint.n_dense, 1e300))
        return _core.bootstrap_grams(design, penalty, diagonals, draws, self._threads, report)

"""Stored diagonal blocks of M, P and Xi, where a block belongs to a unit: a row or a cluster.

See "Xi without its entries" in docs/algebra.md.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ivboot import _core
from ivboot._design.invariants import check_converged, check_leverages
from ivboot._design.native import Draws, NativeDesign
from ivboot._design.rank import NO_RESIDUAL
from ivboot._design.units.base import (
    CANNOT_LEAVE_OUT,
    BlockMap,
    Debiasing,
    LeaveOut,
    ScaledRidge,
    Units,
    Wanted,
)
from ivboot._design.units.spectrum import Spectrum, diagonal_blocks, diagonal_places, reciprocal
from ivboot._runtime.matrices import ranges
from ivboot._runtime.progress import Report
from ivboot._typing import Floats

_DEBIASING_TOLERANCE = 1e-5
"""Relative to D. A residual of this size moves the statistic's mean by about as much. Most end near 1e-12."""
_WORTH_ANOTHER_TRY = 1e-7
_LOST_IN_SQUARES = 1e-6
"""The debiasing squares M. Below this the square is mostly rounding, which can derail the solver."""


class StoredXi(Units):
    """Most fits use the penalty that they tried last, so the blocks of that one are kept until then."""

    control_leverage: Floats | None = None
    """The blocks of h, the projection on the controls. Crossing clusters do without them."""

    @cached_property
    def native(self) -> NativeDesign:
        return self.layout.native()

    @cached_property
    def _latest(self) -> dict[float, tuple[float, list[Floats]]]:
        """Under the last ridge: the scale of P, and the blocks of D and of A."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("native", "_latest")}

    def xi_sums(self, penalty: ScaledRidge, wanted: Wanted) -> list[float]:
        self._latest.clear()
        sums, (_, *blocks) = _core.xi_parts(
            self.native, self.control_leverage, penalty, *wanted[:2], self.layout.threads
        )
        self._latest[penalty.ridge] = penalty.scale, blocks
        return sums

    def _blocks(self, penalty: ScaledRidge) -> tuple[Floats, Floats, Floats]:
        """The blocks of D and of A, and the trace of each block of D."""
        while not (latest := self._latest.pop(penalty.ridge, None)):
            self.xi_sums(penalty, Wanted())
        (scale, (projection, bias)), sizes = latest, self.layout.cluster_sizes
        projection *= penalty.scale / scale
        bias *= penalty.scale / scale
        diagonal = projection if sizes is None else projection[diagonal_places(sizes)]
        check_leverages(diagonal / penalty.scale, "the instruments")
        return projection, bias, self.sums(diagonal)

    def apply(self, blocks: Floats, values: Floats) -> Floats:
        """A matrix of flat `blocks` times `values`."""
        sizes = self.layout.cluster_sizes
        return values * blocks[:, None] if sizes is None else _core.apply_blocks(sizes, blocks, values)

    def projection_blocks(self, middle: Floats | None = None) -> Floats:
        """The blocks of P without a penalty or, on a factorised design, of P `middle` P."""
        return _core.projection_blocks(self.native, self.control_leverage, middle, self.layout.threads)

    def _covariances(self, variances: Floats) -> Floats:
        """The blocks of M V M, each over its unit's own variance in the diagonal matrix V."""
        errors = diagonal_blocks(variances, self.sizes)
        blocks = _core.residual_blocks(self.native, self.control_leverage, errors, self.layout.threads)
        blocks /= np.repeat(variances, self.sizes**2)
        return blocks


@dataclass(eq=False)
class UnitBlocks(StoredXi):
    """Block-diagonal matrices are stored flat, with one block per unit."""

    name = "stored blocks"
    control_leverage: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.control_leverage = _core.control_leverage(self.native, self.layout.threads)
        spectrum = self._spectrum(self.control_leverage)
        check_leverages(spectrum.values, "the controls")
        is_crossing = 1 - spectrum.values > NO_RESIDUAL
        counts = True if self.is_one_row is None else self.is_one_row[spectrum.units] | is_crossing
        self.control_factor = 1 + float((spectrum.values**2).sum(where=counts))
        self._control_spectrum = spectrum

    def outer(self, vector: Floats) -> Floats:
        """The blocks of v v', for a vector in coordinates."""
        sizes = self.sizes
        widths = np.repeat(sizes, sizes)
        return np.repeat(vector, widths) * vector[ranges(np.repeat(np.cumsum(sizes) - sizes, sizes), widths)]

    def _spectrum(self, blocks: Floats) -> Spectrum:
        return Spectrum(blocks, self.layout.cluster_sizes, self.layout.threads)

    @cached_property
    def _residual_inverse_root(self) -> Floats:
        return self._control_spectrum.compose(np.sqrt(reciprocal(1 - self._control_spectrum.values)))

    def whitening(self, variances: Floats | None = None) -> BlockMap:
        if variances is None:
            return partial(self.apply, self._residual_inverse_root)
        spectrum = self._spectrum(self._covariances(variances))
        return partial(self.apply, spectrum.compose(np.sqrt(reciprocal(spectrum.values))))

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

    def debiasing(self, penalty: ScaledRidge) -> Debiasing:
        projection, bias, traces = self._blocks(penalty)
        removed = self._solve(bias, float(np.linalg.norm(projection)))
        removed += projection
        bias += projection
        return Debiasing(
            projection=partial(self.apply, projection),
            traces=traces,
            removed=partial(self.apply, removed),
            draw_grams=partial(self._draw_grams, penalty, [projection, bias]),
        )

    def _solve(self, bias: Floats, scale: float) -> Floats:
        """S with blocks(M S M) = A. See "The debiasing always has a solution" in docs/algebra.md."""
        spectrum, leverage = self._control_spectrum, self.control_leverage

        def attempt(wanted: Floats, least: float) -> tuple[Floats, float]:
            inverse = spectrum.compose(reciprocal(1 - spectrum.values, least))
            return _core.solve_debiasing(self.native, [leverage, inverse, wanted], scale, self.layout.threads)

        solution, residual = attempt(bias, NO_RESIDUAL)
        if not residual <= _WORTH_ANOTHER_TRY:
            other, other_residual = attempt(bias, _LOST_IN_SQUARES)
            solution = solution if residual < other_residual else other
            # Rounding can stall the solver on a nearly singular system, and a restart then helps.
            step, residual = attempt(
                bias - _core.residual_blocks(self.native, leverage, solution, self.layout.threads),
                NO_RESIDUAL,
            )
            solution += step
        check_converged(residual, _DEBIASING_TOLERANCE, "the correction for the controls")
        return solution

    def _draw_grams(
        self, penalty: ScaledRidge, diagonals: list[Floats], draws: Draws, report: Report
    ) -> Floats:
        draws = self.layout.precise_enough(draws, penalty.scale)
        design = self.native
        if joint := self.layout.joint:
            # What the dense controls add to H is drawn as a basis that the ridge does not shrink.
            added = joint.matrix @ joint.dense_root(penalty.ridge)
            design = replace(design, basis=((added, None), None), eigenvalues=np.full(joint.n_dense, 1e300))
        return _core.bootstrap_grams(design, penalty, diagonals, draws, self.layout.threads, report)

"""The blocks of few, large crossing clusters. Only the debiasing matrix is stored; the others are applied."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from ivboot._design.lanczos import apply_function, fixed_noise
from ivboot._design.units.base import CANNOT_LEAVE_OUT, BlockMap, Debiasing, LeaveOut, Penalty, Units
from ivboot._design.units.crossed.controls import Controls
from ivboot._design.units.crossed.frame import Frame
from ivboot._design.units.crossed.triangles import solve_triangles
from ivboot._design.units.crossed.xi import LowRankXi
from ivboot._design.units.spectrum import reciprocal
from ivboot._typing import Bools, Floats, Ints

_Block = Callable[[int], Callable[[Floats], Floats]]
"""From a cluster's number to the product of its block with a vector."""


class CrossedUnits(Units):
    def __init__(
        self,
        frame: Frame,
        controls: Controls,
        basis: Floats,
        eigenvalues: Floats,
        is_one_row: Bools,
        threads: int,
        fallback: Callable[[], Units],
    ) -> None:
        """`fallback` makes the same units with stored blocks, for a debiasing that 32 bits cannot solve."""
        self._fallback = fallback
        self._frame, self._controls, self._threads = frame, controls, threads
        self._basis, self._eigenvalues = basis, eigenvalues
        self._leverages, squares = controls.leverages(is_one_row, threads)
        self.control_factor = 1 + squares
        self._xi = LowRankXi(controls, basis, threads)

    @property
    def sizes(self) -> Ints:
        return self._controls.sizes

    def coordinates(self, values: Floats) -> Floats:
        return self._frame.apply(values)

    def to_rows(self, values: Floats) -> Floats:
        return self._frame.adjoint(values)

    def xi_sums(
        self, penalties: Sequence[Penalty], *, rows: bool, projection_rows: bool
    ) -> list[list[float]]:
        return [self._xi.sums(penalty.shrinkage(self._eigenvalues)) for penalty in penalties]

    def debiasing(self, penalty: Penalty) -> Debiasing:
        weights, has_converged = penalty.shrinkage(self._eigenvalues), True
        root = self._basis * np.sqrt(weights)
        if found := solve_triangles(self._controls, root, self._leverages, self._threads):
            removed, residual = found
        else:
            stored = self._fallback()
            exact = stored.debiasing(penalty)
            removed = partial(self._apply_from, stored, exact.removed)
            has_converged, residual = exact.has_converged, exact.residual
        return Debiasing(
            projection=partial(self._project, weights),
            traces=np.einsum("gkk,k->g", self._xi.grams, weights),
            removed=removed,
            has_converged=has_converged,
            residual=residual,
            draw_grams=partial(self._xi.draw_grams, weights),
        )

    def _apply_from(self, other: Units, blocks: BlockMap, values: Floats) -> Floats:
        return self.coordinates(other.to_rows(blocks(other.coordinates(self.to_rows(values)))))

    def _project(self, weights: Floats, values: Floats) -> Floats:
        parts = ((self._basis[run], values[run]) for run in self._controls.runs)
        return np.concatenate([basis * weights @ (basis.T @ part) for basis, part in parts])

    def whitening(self, variances: Floats | None = None) -> BlockMap:
        return partial(self._whiten, variances)

    def _whiten(self, variances: Floats | None, values: Floats) -> Floats:
        block = self._maker_block if variances is None else self._covariance_block(variances)
        return self._apply_function(block, lambda found: np.sqrt(reciprocal(found)), values)

    def leave_out(self) -> LeaveOut:
        inverse, rank = self._apply_spare_inverse, self._basis.shape[1]
        mixed = self._basis @ fixed_noise(rank)
        solved = inverse(mixed[:, None])[:, 0]
        kept = [self._spare_block(cluster)(solved[run]) for cluster, run in enumerate(self._controls.runs)]
        exact_share = float(np.square(mixed - np.concatenate(kept)).sum())
        return LeaveOut(partial(self._project, np.ones(rank)), inverse, exact_share)

    def _apply_spare_inverse(self, values: Floats) -> Floats:
        return self._apply_function(self._spare_block, partial(reciprocal, least=CANNOT_LEAVE_OUT), values)

    def _apply_function(self, block: _Block, function: Callable[[Floats], Floats], values: Floats) -> Floats:
        results = np.empty_like(values)
        for cluster, run in enumerate(self._controls.runs):
            product = block(cluster)
            results[run] = np.column_stack(
                [apply_function(product, function, part) for part in values[run].T]
            )
        return results

    def _maker_block(self, cluster: int) -> Callable[[Floats], Floats]:
        controls, run = self._controls, self._controls.runs[cluster]
        own, others = 1 - controls.leading[run] ** 2, controls.others[run]
        transposed = others.T
        return lambda vector: own * vector - others @ (controls.inverse @ (transposed @ vector))

    def _spare_block(self, cluster: int) -> Callable[[Floats], Floats]:
        """Of N."""
        maker, basis = self._maker_block(cluster), self._basis[self._controls.runs[cluster]]
        return lambda vector: maker(vector) - basis @ (vector @ basis)

    def _covariance_block(self, variances: Floats) -> _Block:
        """Of M V M, over the cluster's own variance."""
        controls = self._controls
        middle = controls.columns.T @ (
            sparse.diags_array(np.repeat(variances, self.sizes)) @ controls.columns
        )

        def block(cluster: int) -> Callable[[Floats], Floats]:
            columns = controls.columns[controls.runs[cluster]]

            def product(vector: Floats) -> Floats:
                fitted = controls.solve(columns.T @ vector)
                return vector + columns @ (controls.solve(middle @ fitted) / variances[cluster] - 2 * fitted)

            return product

        return block

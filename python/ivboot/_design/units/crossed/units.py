"""The blocks of few, large crossing clusters. Only the debiasing matrix is stored; the others are applied."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from ivboot._design.invariants import check_leverages
from ivboot._design.lanczos import apply_function, fixed_noise
from ivboot._design.units.base import (
    CANNOT_LEAVE_OUT,
    BlockMap,
    Debiasing,
    LeaveOut,
    RowMap,
    ScaledRidge,
    Units,
)
from ivboot._design.units.crossed.controls import CrossedControls
from ivboot._design.units.crossed.stacks import Stack, on_stacks
from ivboot._design.units.crossed.triangles import solve_triangles
from ivboot._design.units.crossed.xi import LowRankXi
from ivboot._design.units.spectrum import reciprocal
from ivboot._typing import Bools, Floats, Ints

_Blocks = Callable[[Stack], Callable[[Floats], Floats]]
"""From a stack to the product of its members' blocks with one vector each."""
_TYPICAL_STEPS = 40


class CrossedUnits(Units):
    def __init__(
        self,
        frame: RowMap,
        controls: CrossedControls,
        basis: Floats,
        eigenvalues: Floats,
        is_one_row: Bools,
        threads: int,
        fallback: Callable[[], Units],
    ) -> None:
        """`fallback` makes the same units with stored blocks, for a debiasing that 32 bits cannot solve."""
        self._fallback = fallback
        self.frame, self._controls, self._threads = frame, controls, threads
        self._basis, self._eigenvalues = basis, eigenvalues
        self._leverages, squares = controls.leverages(is_one_row, threads)
        check_leverages(self._leverages, "the controls")
        check_leverages(self._leverages + np.square(basis).sum(axis=1), "the instruments and controls")
        self.control_factor = 1 + squares
        self._xi = LowRankXi(controls, basis, threads)

    @property
    def sizes(self) -> Ints:
        return self._controls.sizes

    def product_lengths(self, values: Floats) -> Floats:
        return np.array([np.linalg.norm(part.T @ values) for part in (self._basis, self._controls.columns)])

    def xi_sums(
        self, penalties: Sequence[ScaledRidge], *, rows: bool, projection_rows: bool
    ) -> list[list[float]]:
        return [self._xi.sums(penalty.shrinkage(self._eigenvalues)) for penalty in penalties]

    def debiasing(self, penalty: ScaledRidge) -> Debiasing:
        weights = penalty.shrinkage(self._eigenvalues)
        root = self._basis * np.sqrt(weights)
        removed = solve_triangles(self._controls, root, self._leverages, self._threads)
        if removed is None:
            stored = self._fallback()
            removed = partial(self._apply_from, stored, stored.debiasing(penalty).removed)
        return Debiasing(
            projection=partial(self._project, weights),
            traces=np.einsum("gkk,k->g", self._xi.grams, weights),
            removed=removed,
            draw_grams=partial(self._xi.draw_grams, weights),
        )

    def _apply_from(self, other: Units, blocks: BlockMap, values: Floats) -> Floats:
        return self.coordinates(other.to_rows(blocks(other.coordinates(self.to_rows(values)))))

    def _project(self, weights: Floats, values: Floats) -> Floats:
        apart = self._controls.split(self._basis * np.sqrt(weights))
        return apart @ (apart.T @ values)

    def whitening(self, variances: Floats | None = None) -> BlockMap:
        return partial(self._whiten, variances)

    def _whiten(self, variances: Floats | None, values: Floats) -> Floats:
        blocks = self._maker_blocks if variances is None else self._covariance_blocks(variances)
        return self._apply_function(blocks, lambda found: np.sqrt(reciprocal(found)), values)

    def leave_out(self) -> LeaveOut:
        inverse, rank = self._apply_spare_inverse, self._basis.shape[1]
        mixed = self._basis @ fixed_noise(rank)[:, None]
        exact = mixed - self._apply_function(self._spare_blocks, lambda found: found, inverse(mixed))
        return LeaveOut(partial(self._project, np.ones(rank)), inverse, float(np.square(exact).sum()))

    def _apply_spare_inverse(self, values: Floats) -> Floats:
        return self._apply_function(self._spare_blocks, partial(reciprocal, least=CANNOT_LEAVE_OUT), values)

    def _apply_function(
        self, blocks: _Blocks, function: Callable[[Floats], Floats], values: Floats
    ) -> Floats:
        def on_stack(stack: Stack) -> Floats:
            product = blocks(stack)
            return np.dstack([apply_function(product, function, stack.take(column)) for column in values.T])

        results, width = np.empty_like(values), self._controls.columns.shape[1]
        solved = on_stacks(
            on_stack, self.sizes, lambda height: _TYPICAL_STEPS * height + width, self._threads
        )
        for stack, found in solved:
            results[stack.rows] = found[stack.is_row]
        return results

    def _maker_blocks(self, stack: Stack) -> Callable[[Floats], Floats]:
        controls = self._controls
        own, others = 1 - stack.take(controls.leading_leverages), stack.padded(controls.others)
        return _through(stack, others, own, lambda sums: -(controls.inverse @ sums))

    def _spare_blocks(self, stack: Stack) -> Callable[[Floats], Floats]:
        """Of N."""
        maker, basis = self._maker_blocks(stack), stack.take(self._basis)
        return lambda vectors: maker(vectors) - (vectors[:, None] @ basis @ basis.transpose(0, 2, 1))[:, 0]

    def _covariance_blocks(self, variances: Floats) -> _Blocks:
        """Of M V M, over each cluster's own variance."""
        columns, solve = self._controls.columns, self._controls.solve
        middle = columns.T @ (sparse.diags_array(np.repeat(variances, self.sizes)) @ columns)

        def blocks(stack: Stack) -> Callable[[Floats], Floats]:
            def inner(sums: Floats) -> Floats:
                fitted = solve(sums)
                return solve(middle @ fitted) / variances[stack.members] - 2 * fitted

            return _through(stack, stack.padded(columns), np.ones(stack.is_row.shape), inner)

        return blocks


def _through(
    stack: Stack, columns: csr_array, diagonals: Floats, inner: Callable[[Floats], Floats]
) -> Callable[[Floats], Floats]:
    """Blocks of a diagonal matrix plus X A X'. `inner` applies A to one column for each member."""
    apart = stack.block_diagonal(columns)
    transposed, shape = apart.T, (len(stack.members), columns.shape[1])

    def product(vectors: Floats) -> Floats:
        coefficients = inner((transposed @ vectors.ravel()).reshape(shape).T)
        return diagonals * vectors + (apart @ coefficients.T.ravel()).reshape(vectors.shape)

    return product

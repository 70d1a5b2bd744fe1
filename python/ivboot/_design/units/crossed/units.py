"""What both kinds of crossing clusters share. Their blocks are too large to decompose."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ivboot import _core
from ivboot._design.invariants import check_leverages
from ivboot._design.lanczos import Operator, apply_function, fixed_noise
from ivboot._design.units.base import (
    CANNOT_LEAVE_OUT,
    BlockMap,
    LeaveOut,
    ScaledRidge,
    Units,
    largest_sums,
)
from ivboot._design.units.crossed.controls import CrossedControls
from ivboot._design.units.crossed.stacks import Stack, on_stacks
from ivboot._design.units.spectrum import reciprocal
from ivboot._runtime.memory import require_memory
from ivboot._typing import Floats, Floats32, Ints

StackMap: TypeAlias = Callable[[Stack], Operator]
"""A block-diagonal matrix: from a stack to the product of its members' blocks with one vector each."""
TYPICAL_STEPS = 40
"""The vectors that Lanczos's method holds, which sets how many clusters are worked on together."""
_TOLERANCE = 1e-4
"""The largest residual, relative to D, that is accepted of 32 bits. Beyond it, 64 bits take over."""
_PROBED_CLUSTERS = 4
_PADDING = 16
"""The core pads the columns of the other controls by at most so many."""


@dataclass(eq=False, kw_only=True)
class CrossedUnits(Units):
    """Functions of the blocks, such as their inverse roots, come from Lanczos's method."""

    controls: CrossedControls

    def __post_init__(self) -> None:
        assert self.is_one_row is not None
        self._basis = self.layout.basis.rows()
        self._leverages, squares = self.controls.leverages(self.is_one_row, self.layout.threads)
        check_leverages(self._leverages, "the controls")
        together = self._leverages + np.einsum("ik,ik->i", self._basis, self._basis)
        check_leverages(together, "the instruments and controls")
        self.control_factor = 1 + squares

    @abstractmethod
    def _unpenalised(self) -> tuple[BlockMap, StackMap]:
        """D without a penalty, in both forms."""

    @abstractmethod
    def _covariance_blocks(self, variances: Floats) -> StackMap:
        """The blocks of M V M, each over its cluster's own variance in V."""

    def _removed(self, penalty: ScaledRidge, wanted: Floats, projection: BlockMap) -> BlockMap:
        """D + S. The arguments are those of `solve_triangles`."""
        removed = solve_triangles(self.controls, wanted, projection, self._leverages, self.layout.threads)
        return removed or self.removed_by_fallback(penalty)

    def whitening(self, variances: Floats | None = None) -> BlockMap:
        return partial(self._whiten, variances)

    def _whiten(self, variances: Floats | None, values: Floats) -> Floats:
        blocks = self._maker_blocks() if variances is None else self._covariance_blocks(variances)
        return self._by_stack(
            blocks, partial(apply_function, lambda found: np.sqrt(reciprocal(found))), values
        )

    def leave_out(self) -> LeaveOut:
        (projection, own), maker, layout = self._unpenalised(), self._maker_blocks(), self.layout

        def left(stack: Stack) -> Operator:
            first, second = maker(stack), own(stack)
            return lambda vectors: first(vectors) - second(vectors)

        # The squared length of P times noise is about the rank, and some of it lies where the blocks vanish.
        noise = self.controls.residual(fixed_noise(len(self._basis))[:, None])
        mixed = self._basis @ (self._basis.T @ noise)
        if layout.joint and layout.crossing:
            mixed = layout.crossing[0] @ layout.joint.solve(layout.crossing[0].T @ noise)
        inverse = partial(apply_function, partial(reciprocal, least=CANNOT_LEAVE_OUT))
        exact = mixed - self._by_stack(left, lambda product, some: product(inverse(product, some)), mixed)
        return LeaveOut(projection, partial(self._by_stack, left, inverse), float(np.square(exact).sum()))

    def _by_stack(
        self, blocks: StackMap, work: Callable[[Operator, Floats], Floats], values: Floats
    ) -> Floats:
        """Apply `work` to each stack's blocks and its rows of each column of `values`."""

        def on_stack(stack: Stack) -> Floats:
            product = blocks(stack)
            return np.dstack([work(product, stack.take(column)) for column in values.T])

        results = np.empty_like(values)
        for stack, found in on_stacks(on_stack, self.sizes, self._stack_entries, self.layout.threads):
            results[stack.rows] = found[stack.is_row]
        return results

    def _stack_entries(self, height: int) -> int:
        """The numbers that Lanczos's method holds for a cluster of this size."""
        return TYPICAL_STEPS * height + self.controls.columns.shape[1]

    def _maker_blocks(self) -> StackMap:
        """The blocks of M."""
        controls = self.controls

        def blocks(stack: Stack) -> Operator:
            own, others = 1 - stack.take(controls.leading_leverages), stack.padded(controls.others)
            return through(stack, others, own, lambda sums: -(controls.inverse @ sums))

        return blocks


def through(stack: Stack, columns: csr_array, diagonals: Floats, inner: Operator) -> Operator:
    """The blocks of a diagonal matrix plus X A X'. X is `columns`, and `inner` applies A for each member."""
    apart = stack.block_diagonal(columns)
    transposed, shape = apart.T, (len(stack.members), columns.shape[1])

    def product(vectors: Floats) -> Floats:
        coefficients = inner((transposed @ vectors.ravel()).reshape(shape).T)
        return diagonals * vectors + (apart @ coefficients.T.ravel()).reshape(vectors.shape)

    return product


def sums_from_forms(grams: Floats, row_forms: Floats, weights: Floats) -> list[float]:
    """`Units.xi_sums`, from each cluster's U'U and its row sum as a quadratic form in P's eigenvalues."""
    own, rows = (forms @ weights @ weights for forms in (grams**2, row_forms))
    return largest_sums(own, rows, np.einsum("gkk,k->g", grams, weights**2))


def triangle_bytes(sizes: Ints, n_others: int) -> float:
    """The lower triangles, and the rows' products with the controls other than the leading effect."""
    return 2.0 * float(sizes @ (sizes + 1.0)) + 22.0 * float(sizes.sum()) * (n_others + _PADDING)


def solve_triangles(
    controls: CrossedControls, wanted: Floats, projection: BlockMap, leverages: Floats, threads: int
) -> BlockMap | None:
    """D + S, or None if its residual exceeds `_TOLERANCE`. See "Crossing clusters" in docs/algebra.md.

    `wanted` is D, as flat blocks or as a matrix whose product with its transpose has them. `projection`
    applies D, and `leverages` is the diagonal of P_W.
    """
    sizes, n_others = controls.sizes, controls.others.shape[1]
    require_memory(
        triangle_bytes(sizes, n_others),
        "The correction for the fixed effects that cross the clusters",
        "Use smaller clusters, or fixed effects that are nested in them.",
    )
    triangles = np.zeros(int(sizes @ (sizes + 1)) // 2, dtype=np.float32)
    work = np.zeros(5 * len(leverages) * (n_others + _PADDING), dtype=np.float32)
    expected = _core.solve_triangles(controls.native(), wanted, triangles, work, threads)
    del work
    removed = partial(_apply, sizes, triangles, threads)
    residual = float(np.max([expected, _probed_residual(controls, removed, projection, leverages)]))
    return removed if residual <= _TOLERANCE else None


def _apply(sizes: Ints, triangles: Floats32, threads: int, values: Floats) -> Floats:
    return _core.apply_triangles(sizes, triangles, values.T.ravel(), threads).reshape(-1, len(values)).T


def _probed_residual(
    controls: CrossedControls, removed: BlockMap, projection: BlockMap, leverages: Floats
) -> float:
    """The relative residual in 64 bits, estimated from one random vector in each of the largest clusters.

    M is scaled to a diagonal of ones, so that all rows count alike.
    """
    scale, sizes = np.sqrt(reciprocal(1 - leverages))[:, None], controls.sizes
    probed = np.argsort(-sizes)[:_PROBED_CLUSTERS]
    inside = controls.owners[:, None] == probed
    noise = scale * fixed_noise(inside.size).reshape(inside.shape)
    wanted, found = projection(noise), controls.residual(removed(controls.residual(inside * noise)))
    misfit = np.square(inside * scale * (found - wanted)).sum() / (sizes[probed] @ sizes[probed])
    return float(np.sqrt(misfit * (sizes @ sizes) * len(probed) / np.square(scale * wanted).sum()))

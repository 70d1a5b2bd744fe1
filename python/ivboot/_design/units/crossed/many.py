"""Many crossing clusters, or many instruments. The blocks of P and of the bias are stored, and no others."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csc_array, csr_array

from ivboot import _core
from ivboot._design import tuning
from ivboot._design.lanczos import Operator
from ivboot._design.native import Draws, NativeChains, NativeCsr, native_csr
from ivboot._design.units.base import BlockMap, Debiasing, ScaledRidge, Wanted
from ivboot._design.units.blocks import StoredXi
from ivboot._design.units.crossed.controls import CrossedControls
from ivboot._design.units.crossed.stacks import Stack
from ivboot._design.units.crossed.units import TYPICAL_STEPS, CrossedUnits, StackMap, sums_from_forms
from ivboot._design.units.layout import Layout
from ivboot._design.units.spectrum import diagonal_places
from ivboot._runtime.progress import Report
from ivboot._typing import Floats


class ManyCrossedUnits(CrossedUnits, StoredXi):
    name = "many crossing clusters"

    def xi_sums(self, penalty: ScaledRidge, wanted: Wanted) -> list[float]:
        if wanted.in_search and 0 < len(self.layout.eigenvalues) <= tuning.MOST_FORM_RANK:
            return sums_from_forms(*self._forms, penalty.shrinkage(self.layout.eigenvalues))
        return super().xi_sums(penalty, wanted)

    @cached_property
    def _forms(self) -> tuple[Floats, Floats]:
        """The arguments of `sums_from_forms`, from the row sums with one or two directions of U alone."""
        rank = self._basis.shape[1]
        forms = np.empty((len(self.sizes), rank, rank))
        for k in range(rank):
            forms[:, k, k] = self._row_sums([k])
        for k, other in itertools.combinations(range(rank), 2):
            both = self._row_sums([k, other]) - forms[:, k, k] - forms[:, other, other]
            forms[:, k, other] = forms[:, other, k] = both / 2
        return self.controls.grams(self._basis), forms

    def _row_sums(self, directions: list[int]) -> Floats:
        basis = ((np.ascontiguousarray(self._basis[:, directions]), None), None)
        design = replace(self.native, basis=basis, eigenvalues=np.ones(len(directions)))
        return _core.xi_parts(design, None, (0.0, 1.0), True, False, self.layout.threads)[1][0]

    def debiasing(self, penalty: ScaledRidge) -> Debiasing:
        blocks, bias, traces = self._blocks(penalty)
        projection = partial(self.apply, blocks)
        bias += blocks
        return Debiasing(
            projection=projection,
            traces=traces,
            removed=self._removed(penalty, blocks, projection),
            draw_grams=partial(self._draw_grams, penalty, blocks, bias),
        )

    def _draw_grams(
        self, penalty: ScaledRidge, blocks: Floats, within: Floats, draws: Draws, report: Report
    ) -> Floats:
        """`blocks` holds D, and `within` holds D + A."""
        values, image = draws.values, self.apply(within, draws.values)
        own = self.sums(np.column_stack([values[:, a] * image[:, b] for a, b in draws.pairs])).T
        chains = _chains(self.layout, self.controls, penalty, blocks, values, own)
        return _core.chain_grams(
            chains, self.layout.precise_enough(draws, penalty.scale), self.layout.threads, report
        )

    def _unpenalised(self) -> tuple[BlockMap, StackMap]:
        blocks = self.projection_blocks()
        return partial(self.apply, blocks), partial(self._stored, blocks)

    def _covariance_blocks(self, variances: Floats) -> StackMap:
        return partial(self._stored, self._covariances(variances))

    def _maker_blocks(self) -> StackMap:
        """The blocks of M. They are stored if they are smaller than the controls' Gram matrix."""
        if len(self.controls.inverse) ** 2 * len(self.sizes) <= self.sizes @ self.sizes:
            return super()._maker_blocks()
        blocks = -_core.control_leverage(self.native, self.layout.threads)
        blocks[diagonal_places(self.sizes)] += 1
        return partial(self._stored, blocks)

    def _stack_entries(self, height: int) -> int:
        return height * max(height, TYPICAL_STEPS)

    def _stored(self, blocks: Floats, stack: Stack) -> Operator:
        """A `StackMap` of flat `blocks`."""
        sizes, padded = self.sizes, np.zeros((len(stack.members), stack.height, stack.height))
        starts = (np.cumsum(sizes**2) - sizes**2)[stack.members].tolist()
        for own, start, size in zip(padded, starts, sizes[stack.members].tolist(), strict=True):
            own[:size, :size] = blocks[start : start + size**2].reshape(size, size)
        return lambda vectors: (padded @ vectors[:, :, None])[:, :, 0]


def _chains(
    layout: Layout,
    controls: CrossedControls,
    penalty: ScaledRidge,
    blocks: Floats,
    values: Floats,
    own: Floats,
) -> NativeChains:
    """The sparse sums that lead from the multipliers to a draw, where v is a column of `values` times those.

    "Crossing clusters" in docs/algebra.md has the formulas, and the crate's `Chains` runs them.
    Its rows come in six groups: F'v; the forward and the backward substitution, which give the coefficients
    of P_W v on R; the coefficients on F; the instruments' products with v; and the terms whose squares they
    give.
    """
    leading, others, links = controls.leading_columns, controls.sparsest, controls.links()
    n_clusters, n_levels, n_others = len(controls.sizes), leading.shape[1], others.shape[1]
    scale, back = sparse.diags_array(1 / controls.root.diagonal()), np.arange(n_others)[::-1]
    forward = -csr_array(scale @ sparse.tril(controls.root, -1))
    backward = -csr_array(scale @ sparse.triu(controls.root.T, 1))[back][:, back]
    instruments, below, roots, weights = _instrument_steps(layout, penalty)
    steps: Any = [
        [csr_array((n_levels, n_levels)), None, None, None, None],
        [-(scale @ links.T), forward, None, None, None],
        [None, csr_array(scale)[back], backward, None, None],
        [sparse.eye_array(n_levels), None, -links[:, back], csr_array((n_levels, n_levels)), None],
        [None, None, None, None, -below],
        [None, None, None, None, roots],
    ]
    chain: Any = sparse.block_array(steps, format="csr")
    chain.resize((chain.shape[0], chain.shape[0]))

    def input_of(column: Floats) -> NativeCsr:
        spread = controls.split(column[:, None])
        of_controls = [
            leading.T @ spread,
            scale @ (others.T @ spread),
            csr_array((n_others + n_levels, n_clusters)),
        ]
        of_instruments = [csr_array((spread.T @ instruments).T), csr_array((len(weights), n_clusters))]
        return native_csr(csr_array(sparse.vstack(of_controls + of_instruments)))

    # A factorised P is H - P_W, and the squares of the first two groups add up to v'P_W v.
    of_controls = np.full(n_levels + n_others, -penalty.scale if layout.joint else 0.0)
    skipped = csr_array((len(values), n_levels + n_others))
    fitted = sparse.hstack([skipped, others[:, back], leading, csr_array((len(values), 2 * len(weights)))])
    root, signs = _low_rank_part(layout, float(controls.sizes @ controls.sizes) / len(values), penalty)
    return NativeChains(
        inputs=[input_of(column) for column in values.T],
        links=native_csr(chain),
        weights=np.r_[of_controls, np.zeros(n_levels + n_others + len(weights)), weights],
        fitted=native_csr(csr_array(fitted)),
        sizes=controls.sizes,
        blocks=None if len(signs) and not layout.joint else blocks,
        root=root,
        signs=signs,
        own=own,
    )


def _instrument_steps(layout: Layout, penalty: ScaledRidge) -> tuple[Any, Any, Any, Floats]:
    """X, B, R and weights, such that t = X'v - B t gives v'Hv or v'Pv as the weighted squares of R t."""
    if layout.joint is None or layout.crossing is None:
        weights = penalty.shrinkage(layout.eigenvalues)
        return layout.basis.rows(), csr_array((len(weights),) * 2), sparse.eye_array(len(weights)), weights
    order, matrices = layout.joint.core.forward(penalty.ridge)
    below, roots = (
        csc_array((data, rows, starts), shape=(size, size)) for starts, rows, data, size in matrices
    )
    return layout.crossing[0][:, order], below, roots, np.full(len(order), penalty.scale)


def _low_rank_part(layout: Layout, size: float, penalty: ScaledRidge) -> tuple[Floats, Floats]:
    """A root and signs for the part of D that is dense but of low rank, in clusters of a typical `size`.

    With a basis of the instruments that is all of D. With factorised ones it is what the dense controls add,
    and the rest joins only rows that the dummies link. The root has no columns where it would save no time.
    """
    joint, n_rows = layout.joint, layout.basis.n_rows
    if not 0 < tuning.ROWS_PER_ROOT_COLUMN * (2 * joint.n_dense if joint else layout.basis.n_columns) < size:
        return np.empty((n_rows, 0)), np.empty(0)
    if joint is None or layout.crossing is None:
        return layout.basis.rows(), penalty.shrinkage(layout.eigenvalues)
    columns, dense = layout.crossing[0], slice(joint.n_columns - joint.n_dense, None)
    added = columns @ joint.dense_root(penalty.ridge)
    return np.hstack([added, columns[:, dense].toarray()]), np.repeat(
        [penalty.scale, -penalty.scale], joint.n_dense
    )

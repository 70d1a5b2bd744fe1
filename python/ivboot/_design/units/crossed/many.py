"""Many crossing clusters. Their blocks are stored, but the draws use the low rank of D instead."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from ivboot import _core
from ivboot._design import tuning
from ivboot._design.columns import SparseColumns
from ivboot._design.fixed_effects import Absorbed
from ivboot._design.native import Draws, native_csr
from ivboot._design.units.base import BlockMap, RowMap, ScaledRidge
from ivboot._design.units.blocks import UnitBlocks
from ivboot._design.units.crossed.controls import CrossedControls
from ivboot._design.units.crossed.triangles import solve_triangles
from ivboot._design.units.crossed.xi import sums_from_forms
from ivboot._design.units.layout import Layout
from ivboot._runtime.product import ProductMatrix
from ivboot._runtime.progress import Report
from ivboot._typing import Bools, Floats


class ManyCrossedUnits(UnitBlocks):
    def __init__(
        self,
        frame: RowMap,
        controls: CrossedControls,
        basis: Floats,
        eigenvalues: Floats,
        is_one_row: Bools,
        threads: int,
    ) -> None:
        self._controls, self._basis = controls, basis
        self._n_evaluations = 0
        leading = SparseColumns(
            controls.leading_columns, threads, is_orthonormal=True, cluster_sizes=controls.sizes
        )
        others = ProductMatrix(controls.others, controls.inverse_root)
        if controls.others.nnz > tuning.MOST_SPARSE_CONTROL_SHARE * others.n_rows * others.n_columns:
            others = ProductMatrix(others.rows())
        layout = Layout(ProductMatrix(basis), eigenvalues, Absorbed(leading, leading.n_columns), others)
        super().__init__(layout, frame, is_one_row)

    def xi_sums(
        self, penalties: Sequence[ScaledRidge], *, rows: bool, projection_rows: bool
    ) -> list[list[float]]:
        self._n_evaluations += len(penalties)
        if self._n_evaluations == 1 or self._basis.shape[1] > tuning.MOST_FORM_RANK:
            return super().xi_sums(penalties, rows=rows, projection_rows=projection_rows)
        eigenvalues = self._layout.eigenvalues
        return [sums_from_forms(*self._forms, penalty.shrinkage(eigenvalues)) for penalty in penalties]

    @cached_property
    def _forms(self) -> tuple[Floats, Floats]:
        """The arguments of `sums_from_forms`, from the row sums with one or two directions alone."""
        rank = self._basis.shape[1]
        forms = np.empty((len(self.sizes), rank, rank))
        for k in range(rank):
            forms[:, k, k] = self._row_sums([k])
        for k, other in itertools.combinations(range(rank), 2):
            both = self._row_sums([k, other]) - forms[:, k, k] - forms[:, other, other]
            forms[:, k, other] = forms[:, other, k] = both / 2
        return self._controls.grams(self._basis), forms

    def _row_sums(self, directions: list[int]) -> Floats:
        basis = ((np.ascontiguousarray(self._basis[:, directions]), None), None)
        design = replace(self.native, basis=basis, eigenvalues=np.ones(len(directions)))
        return _core.xi_row_sums(design, self.control_leverage, self._threads)

    def _root(self, penalty: ScaledRidge) -> Floats:
        return self._basis * np.sqrt(penalty.shrinkage(self._layout.eigenvalues))

    def _solve(self, penalty: ScaledRidge) -> tuple[Floats, Floats, BlockMap]:
        leverages = self.control_leverage[self._diagonal()]
        if removed := solve_triangles(self._controls, self._root(penalty), leverages, self._threads):
            blocks = _core.xi_blocks(self.native, self.control_leverage, None, penalty, self._threads)[0]
            return blocks[0], blocks[1], removed
        return super()._solve(penalty)

    def _draw_grams(
        self, penalty: ScaledRidge, diagonals: list[Floats], draws: Draws, report: Report
    ) -> Floats:
        values, root = draws.values, self._root(penalty)
        biased = self.apply(diagonals[1] - diagonals[0], values)
        own = self.sums(np.column_stack([values[:, a] * biased[:, b] for a, b in draws.pairs])).T
        chains = [native_csr(chain) for chain in _chains(self._controls, root, values)]
        n_terms = [root.shape[1], root.shape[1] * len(self.sizes)]
        return _core.chain_grams(chains, n_terms, own, draws, self._threads, report)


def _chains(controls: CrossedControls, root: Floats, values: Floats) -> list[csr_array]:
    """For each variable v, the way from the multipliers to U'v and to each cluster's U'Mv, where U is `root`.

    It leads through Q'v, the two substitutions that give the coefficients on R, and then those on Q.
    """
    leading, others, by_cluster = controls.leading_columns, controls.sparsest, controls.split(root)
    lower, count = controls.root, controls.others.shape[1]
    scale, back = sparse.diags_array(1 / lower.diagonal()), np.arange(count)[::-1]
    forward = -csr_array(scale @ sparse.tril(lower, -1))
    backward = -csr_array(scale @ sparse.triu(lower.T, 1))[back][:, back]
    fitted = [None, None, -csr_array(by_cluster.T @ others)[:, back], -(by_cluster.T @ leading)]
    links = controls.links()
    chains = []
    for column in values.T:
        spread = controls.split(column[:, None])
        rows: Any = [
            [leading.T @ spread, None, None, None, None],
            [scale @ (others.T @ spread), -(scale @ links.T), forward, None, None],
            [None, None, csr_array(scale)[back], backward, None],
            [None, sparse.eye_array(leading.shape[1]), None, -links[:, back], None],
            [csr_array(root.T @ spread), None, None, None, None],
            [by_cluster.T @ spread, *fitted],
        ]
        chain: Any = sparse.block_array(rows, format="csr")
        chain.resize((chain.shape[0], chain.shape[0] + len(controls.sizes)))
        chains.append(chain)
    return chains

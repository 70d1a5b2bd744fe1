"""The blocks of crossing clusters. Only the debiasing matrix is stored; the others are applied."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from ivboot import _core
from ivboot._design.lanczos import apply_function, fixed_noise
from ivboot._design.units.base import CANNOT_LEAVE_OUT, BlockMap, Debiasing, LeaveOut, Penalty, Units
from ivboot._design.units.crossed.controls import Controls
from ivboot._design.units.crossed.frame import Frame
from ivboot._design.units.crossed.xi import LowRankXi
from ivboot._design.units.spectrum import reciprocal
from ivboot._runtime.memory import require_memory
from ivboot._typing import Bools, Floats, Floats32, Ints

_TOLERANCE = 1e-4
"""Of the debiasing, whose matrix has 32 bits."""
_PROBED_CLUSTERS = 4
_PADDING = 16
"""The core pads the columns of the other controls by at most so many."""
_Block = Callable[[int], Callable[[Floats], Floats]]
"""From a cluster's number to the product of its block with a vector."""


def debiasing_bytes(sizes: Ints, n_others: int) -> float:
    """The lower triangles, and the rows' products with the controls other than the leading effect."""
    return 2.0 * float(sizes @ (sizes + 1.0)) + 22.0 * float(sizes.sum()) * (n_others + _PADDING)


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
        leverages, squares = controls.leverages(is_one_row)
        self.control_factor = 1 + squares
        self._scale = np.sqrt(reciprocal(1 - leverages))
        """It gives M a diagonal of ones, so that all rows count alike in a residual."""
        self._xi = LowRankXi(controls, basis)

    @property
    def sizes(self) -> Ints:
        return self._controls.sizes

    def coordinates(self, values: Floats) -> Floats:
        return self._frame.apply(values)

    def to_rows(self, values: Floats) -> Floats:
        return self._frame.adjoint(values)

    def _weights(self, penalty: Penalty) -> Floats:
        return penalty.scale * self._eigenvalues / (self._eigenvalues + penalty.ridge)

    def xi_sums(
        self, penalties: Sequence[Penalty], *, rows: bool, projection_rows: bool
    ) -> list[list[float]]:
        return [self._xi.sums(self._weights(penalty)) for penalty in penalties]

    def debiasing(self, penalty: Penalty) -> Debiasing:
        weights, sizes = self._weights(penalty), self.sizes
        require_memory(
            debiasing_bytes(sizes, len(self._controls.inverse)),
            "The correction for the fixed effects that cross the clusters",
            "Use smaller clusters, or fixed effects that are nested in them.",
        )
        root = self._basis * np.sqrt(weights)
        triangles = np.zeros(int(sizes @ (sizes + 1)) // 2, dtype=np.float32)
        work = np.zeros(5 * len(root) * (len(self._controls.inverse) + _PADDING), dtype=np.float32)
        residual = _core.solve_triangles(self._controls.native(), root, triangles, work, self._threads)
        removed = partial(self._apply_triangles, triangles)
        residual = float(np.max([residual, self._probed_residual(removed, root * self._scale[:, None])]))
        if not (has_converged := residual <= _TOLERANCE):
            del triangles, work, removed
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

    def _apply_triangles(self, triangles: Floats32, values: Floats) -> Floats:
        products = _core.apply_triangles(self.sizes, triangles, values.T.ravel(), self._threads)
        return products.reshape(-1, len(values)).T

    def _probed_residual(self, removed: BlockMap, root: Floats) -> float:
        """The residual again in 64 bits, from one vector in each of the largest clusters."""
        controls, scale = self._controls, self._scale[:, None]
        probed = [controls.runs[cluster] for cluster in np.argsort(-self.sizes)[:_PROBED_CLUSTERS]]
        inside = np.zeros((len(root), len(probed)))
        for column, run in enumerate(probed):
            inside[run, column] = 1
        probes = inside * fixed_noise(len(root))[:, None]
        found = scale * controls.residual(removed(controls.residual(scale * probes)))
        misfit = np.square(inside * (found - root @ (root.T @ probes))).sum() / inside.sum(axis=0).dot(
            inside.sum(axis=0)
        )
        typical = sum(np.square(root[run].T @ root[run]).sum() for run in controls.runs)
        return float(np.sqrt(misfit * (self.sizes @ self.sizes) / typical))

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

"""Partialling and decomposing dense columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ivboot._design import rank
from ivboot._design.columns import SparseColumns
from ivboot._design.rank import Decomposed, Screening, squared_lengths
from ivboot._design.rounding import ControlRounding, Noise, Verdict, squares_about_mean
from ivboot._input.problem import NamedMatrix
from ivboot._runtime.matrices import CHUNK_ENTRIES, chunks
from ivboot._runtime.memory import require_memory
from ivboot._runtime.product import ProductMatrix
from ivboot._runtime.threads import interruptible, map_in_threads
from ivboot._typing import Bools, Floats, Matrix


class DenseSpan:
    """The span of the controls so far: absorbed columns, and a dense orthonormal basis of the rest."""

    def __init__(self, absorbed: SparseColumns, root_weights: Floats | None) -> None:
        self.absorbed = absorbed
        self.root_weights = root_weights
        self.others: Floats = np.empty((absorbed.matrix.shape[0], 0))
        self.rounding = ControlRounding()

    def extend(self, block: Decomposed) -> None:
        added = block.basis.rows()
        self.others = np.hstack([self.others, added]) if self.others.size else added
        self.rounding = block.rounding

    def decompose(self, columns: NamedMatrix, keep_columns: bool = False) -> Decomposed:
        n_rows, n_columns = columns.stored.shape
        if n_columns > n_rows:
            return self._decompose_wide(columns, keep_columns)
        values, screened = self._residuals(columns, slice(None))
        kept, noise = screened.kept, screened.noise
        copy = ProductMatrix(values.copy()) if keep_columns else None
        eigenvalues, right = rank.eigh(_outer(values.T))
        n_large = int((eigenvalues > rank.GRAM_RESOLUTION * eigenvalues.max(initial=0)).sum())
        singular, null = np.sqrt(np.abs(eigenvalues)), np.zeros(len(eigenvalues), dtype=bool)
        rotation, small = right[:, :n_large] / singular[:n_large], values[:, :0]
        if n_large < len(null):
            small, singular[n_large:], right[:, n_large:] = self._small_directions(
                values, rotation, right[:, n_large:]
            )
            null = rank.is_null(singular, right, screened.length_ratios, singular[0])
        real, collinear, verdict = rank.judge_directions(screened, singular, right, null)
        rotation, small = rotation[:, real[:n_large]], self._cleaned(small[:, real[n_large:]])

        # The basis takes the place of the columns, so that a large matrix is never held twice.
        for rows in chunks(*values.shape):
            values[rows, : rotation.shape[1]] = values[rows] @ rotation
        values[:, rotation.shape[1] : real.sum()] = small
        basis = _first_columns(values, int(real.sum()))
        rounding = noise.passed_on(right[:, real], singular[real])
        return Decomposed(ProductMatrix(basis), singular[real] ** 2, kept, collinear, verdict, copy, rounding)

    def _small_directions(
        self, values: Floats, rotation: Floats, right: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The singular value decomposition of `values` in directions `right` that their Gram matrix blurs.

        `values` times `rotation` is the basis of the other directions. See "Small eigenvalues" in
        docs/algebra.md.
        """
        require_memory(
            32.0 * len(values) * right.shape[1], "Decomposing nearly collinear columns", "Use fewer columns."
        )
        images = values @ right
        if (lengths := np.sqrt(squared_lengths(images))).max() <= rank.RANK_TOLERANCE:
            return images, lengths, right  # all are exact collinearities, as is usual
        leaked = rotation @ (rotation.T @ (values.T @ images))
        images -= values @ leaked
        left, singular, turn = rank.svd(images)
        return left, singular, (right - leaked) @ turn

    def _decompose_wide(self, columns: NamedMatrix, keep_columns: bool) -> Decomposed:
        """With more columns than rows, work on the rows' Gram matrix and never copy all the columns."""
        n_rows = columns.stored.shape[0]
        gram, pieces, copies = np.zeros((n_rows, n_rows)), [], []
        is_small = n_rows * len(columns.names) <= CHUNK_ENTRIES
        for values, piece in self._pieces(columns):
            gram += _outer(values)
            pieces.append(piece)
            if keep_columns or is_small:
                copies.append(values)
        screened = Screening.joined(pieces)
        eigenvalues, left = rank.eigh(gram)
        room = n_rows - self.absorbed.rank - self.others.shape[1]
        if room < 1 or eigenvalues[room - 1] <= rank.GRAM_RESOLUTION * eigenvalues[0]:
            triangle = np.zeros((1, n_rows))
            for values in copies or (values for values, _ in self._pieces(columns)):
                triangle = rank.stack_triangle(triangle, values.T)
            _, singular, left = rank.svd(triangle)
            length_ratios = screened.length_ratios.max(initial=0)
            floor = max(rank.RANK_TOLERANCE * singular[0], 0.01 * rank.ROUNDING * length_ratios)
            eigenvalues, room = singular**2, max(0, min(room, int((singular > floor).sum())))
        eigenvalues, left = eigenvalues[:room], left[:, :room]
        real, verdict = self._judge_wide(columns, screened, np.sqrt(eigenvalues), left)
        copy = ProductMatrix(np.hstack(copies)) if keep_columns else None
        nothing = np.empty(0, dtype=np.int64)
        return Decomposed(
            ProductMatrix(self._cleaned(left[:, real])),
            eigenvalues[real],
            screened.kept,
            nothing,
            verdict,
            copy,
        )

    def _judge_wide(
        self, columns: NamedMatrix, screened: Screening, singular: Floats, left: Floats
    ) -> tuple[Bools, Verdict]:
        """Which directions are more than rounding. Only the small ones need their right vectors."""
        real, small = np.ones(len(singular), dtype=bool), singular <= screened.noise.most()
        if not small.any():
            return real, screened.verdict
        size = 32.0 * small.sum() * len(screened.kept)
        require_memory(size, "Decomposing nearly collinear columns", "Use fewer columns.")
        scaled = left[:, small] / singular[small]
        right = np.vstack([values.T @ scaled for values, _ in self._pieces(columns)])
        right /= np.sqrt(squared_lengths(right))
        real[small], _, verdict = rank.judge_directions(screened, singular[small], right, ~real[small])
        return real, verdict

    def _pieces(self, columns: NamedMatrix) -> Iterator[tuple[Floats, Screening]]:
        n_rows, n_columns = columns.stored.shape
        return (self._residuals(columns, part) for part in chunks(n_columns, min(n_rows, 1024)))

    def _residuals(self, columns: NamedMatrix, part: slice) -> tuple[Floats, Screening]:
        """Some columns partialled and scaled, without those that the controls span."""
        values = self._copy(columns.stored if part == slice(None) else columns.stored[:, part])
        if self.root_weights is not None:
            values *= self.root_weights[:, None]
        raw = rank.checked_squares(values, columns.names[part])
        rounding = None if columns.rounding is None else columns.rounding[part]
        spread = squares_about_mean(values, raw, self.root_weights, rounding)
        centred = residual = raw
        scores = np.empty((0, len(raw)))
        if self.absorbed.n_columns:
            self._remove_absorbed(values)
            centred = residual = squared_lengths(values)
        if self.others.size:
            scores = self._remove_others(values)
            residual = squared_lengths(values)
        if not self.absorbed.is_orthonormal or (residual < rank.SECOND_PASS * raw).any():
            self._remove_absorbed(values)
            self._remove_others(values)
            residual = squared_lengths(values)
        noise = Noise.of(rounding, raw, spread, centred, scores, self.rounding)
        screened = rank.screen(residual, raw, noise, rank.is_spanned(residual, centred, raw))
        kept = screened.kept
        if not kept.all():
            values = values.compress(kept, axis=1)
        values *= 1 / np.sqrt(residual[kept])
        return values, screened

    def _copy(self, values: Matrix) -> Floats:
        """A copy in 64 bits and by rows. From a matrix by columns, small bands are several times quicker."""
        if not isinstance(values, np.ndarray):
            return values.toarray(order="C")
        copy = np.empty(values.shape)
        bands = list(chunks(len(values), 32 * values.shape[1]))
        list(map_in_threads(lambda rows: np.copyto(copy[rows], values[rows]), bands, self.absorbed.threads))
        return copy

    def _remove_absorbed(self, values: Floats) -> None:
        matrix = self.absorbed.matrix
        coefficients = self.absorbed.solve(matrix.T @ values)
        for rows in chunks(*values.shape):
            values[rows] -= matrix[rows] @ coefficients

    def _remove_others(self, values: Floats) -> Floats:
        """Returns the products with the other controls."""
        sums = interruptible(lambda: self.others.T @ values, 2 * values.size * self.others.shape[1])
        for rows in chunks(*values.shape):
            values[rows] -= self.others[rows] @ sums
        return sums

    def _cleaned(self, left: Floats) -> Floats:
        """Singular vectors of small values carry a trace of the controls. Remove it."""
        left = np.ascontiguousarray(left)
        if left.size:
            self._remove_absorbed(left)
            self._remove_others(left)
        return left


def _first_columns(values: Floats, count: int) -> Floats:
    """The first columns as a contiguous matrix, which overwrites `values`."""
    moved = values.reshape(-1)[: len(values) * count].reshape(len(values), count)
    for rows in chunks(len(values) * (count < values.shape[1]), values.shape[1]):
        moved[rows] = values[rows, :count].copy()
    return moved


def _outer(values: Floats) -> Floats:
    return interruptible(lambda: values @ values.T, values.size * len(values))

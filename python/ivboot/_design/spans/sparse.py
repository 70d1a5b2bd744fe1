"""Partialling and decomposing sparse columns through their cross products, never forming the residuals."""

from __future__ import annotations

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse import csr_array

from ivboot._design import rank, tuning
from ivboot._design.rank import Decomposed, Screening, squared_lengths
from ivboot._design.rounding import ControlRounding, Noise, squares_about_mean
from ivboot._input.problem import NamedMatrix
from ivboot._runtime.matrices import chunks
from ivboot._runtime.memory import require_memory
from ivboot._runtime.product import ProductMatrix
from ivboot._runtime.threads import interruptible
from ivboot._typing import Bools, Floats

_WEAK = 1e-2
"""A column that keeps less than this share of its squared length is partialled explicitly."""


class SparseSpan:
    """The span of the controls so far. The absorbed dummies are the first of its features."""

    def __init__(self, absorbed: csr_array, root_weights: Floats | None) -> None:
        self.absorbed = absorbed
        self.root_weights = root_weights
        self.features = absorbed
        self.others: Floats = np.empty((absorbed.shape[1], 0))
        """The coefficients, on the features, of an orthonormal basis of the other controls."""
        self.rounding = ControlRounding()

    def extend(self, block: Decomposed) -> None:
        added = block.basis.coefficients
        assert added is not None
        self.others = np.hstack([self._padded(len(added)), added])
        self.features = csr_array(block.basis.features)
        self.rounding = block.rounding

    def controls(self, basis: ProductMatrix) -> ProductMatrix:
        """The other controls in the features of `basis`, which begin with their own unless there are none."""
        return ProductMatrix(basis.features, self._padded(basis.features.shape[1]))

    def _padded(self, n_features: int) -> Floats:
        padded = np.zeros((n_features, self.others.shape[1]))
        padded[: len(self.others)] = self.others[:n_features]
        return padded

    def decompose(self, columns: NamedMatrix, keep_columns: bool = False) -> Decomposed:
        values, screened = self._conditioned(columns)
        partialled = _Residuals(self, values)
        eigenvalues, vectors = partialled.spectrum()
        null = np.zeros(len(eigenvalues), dtype=bool)
        n_large = int((eigenvalues > rank.GRAM_RESOLUTION * eigenvalues.max(initial=0)).sum())
        if n_large < len(null):
            null[n_large:] = partialled.resolve_small(eigenvalues, vectors, n_large, screened.length_ratios)
        real, collinear, verdict = rank.judge_directions(
            screened, np.sqrt(np.abs(eigenvalues)), vectors, null
        )
        order = np.flatnonzero(real)[np.argsort(-eigenvalues[real], kind="stable")]
        eigenvalues, vectors = eigenvalues[order], vectors[:, order]
        rounding = screened.noise.passed_on(vectors, np.sqrt(eigenvalues))
        vectors /= np.sqrt(eigenvalues)
        copy = partialled.times(np.eye(values.shape[1])) if keep_columns else None
        return Decomposed(
            partialled.times(vectors), eigenvalues, screened.kept, collinear, verdict, copy, rounding
        )

    def _conditioned(self, columns: NamedMatrix) -> tuple[csr_array, Screening]:
        """Columns with the same residuals, none spanned or nearly so."""
        values = csr_array(columns.values)
        if self.root_weights is not None:
            values = csr_array(sparse.diags_array(self.root_weights) @ values)
        raw = rank.checked_squares(values, columns.names)
        given = _Residuals(self, values)
        residual = given.squares
        kept = residual > _WEAK * raw
        parts, positions = [values[:, kept]], [np.flatnonzero(kept)]
        weak, others = np.flatnonzero(~kept), ProductMatrix(self.features, self.others)
        centred = csr_array(values[:, weak] - self.absorbed @ (self.absorbed.T @ values[:, weak]))
        centred_squares = squared_lengths(centred)
        unsettled = np.flatnonzero(~rank.is_spanned(centred_squares, centred_squares, raw[weak]))
        for part in chunks(len(unsettled), values.shape[0]):
            which, dense = weak[unsettled[part]], centred[:, unsettled[part]].toarray()
            for _ in range(2):
                dense -= self.absorbed @ (self.absorbed.T @ dense) + others.dot(others.t_dot(dense))
            residual[which] = squared_lengths(dense)
            kept[which] = ~rank.is_spanned(residual[which], centred_squares[unsettled[part]], raw[which])
            require_memory(64 * dense.size, "Nearly spanned columns", "Centre or remove them.")
            parts.append(csr_array(dense[:, kept[which]]))
            positions.append(which[kept[which]])
        all_centred = raw - squared_lengths(given.on_absorbed)
        all_centred[weak] = centred_squares
        spread = squares_about_mean(values, raw, self.root_weights, columns.rounding)
        noise = Noise.of(columns.rounding, raw, spread, all_centred, given.on_others, self.rounding)
        screened = rank.screen(residual, raw, noise, ~kept)
        order = np.argsort(np.concatenate(positions))[screened.kept[kept]]
        return csr_array(sparse.hstack(parts, format="csr"))[:, order], screened


class _Residuals:
    """The columns M N, each scaled to length one, held as N and its products with the controls."""

    def __init__(self, span: SparseSpan, values: csr_array) -> None:
        self.span, self.values = span, values
        self.on_absorbed = csr_array(span.absorbed.T @ values)
        self.on_others: Floats = np.empty((0, values.shape[1]))
        if span.others.size:
            self.on_others = ((values.T @ span.features) @ span.others).T
        self.squares = squared_lengths(values) - squared_lengths(self.on_absorbed)
        self.squares -= squared_lengths(self.on_others)

    def times(self, small: Floats) -> ProductMatrix:
        """The columns times `small`, in the span's features followed by N."""
        others, n_levels = self.span.others, self.span.absorbed.shape[1]
        n_earlier = len(others)
        coefficients = np.zeros((n_earlier + len(small), small.shape[1]))
        own = np.divide(small, np.sqrt(self.squares)[:, None], out=coefficients[n_earlier:])
        coefficients[:n_levels] -= self.on_absorbed @ own
        if others.size:
            operations = 4 * others.shape[1] * coefficients.size
            coefficients[:n_earlier] -= interruptible(lambda: others @ (self.on_others @ own), operations)
        return ProductMatrix(
            csr_array(sparse.hstack([self.span.features, self.values], format="csr")), coefficients
        )

    def spectrum(self) -> tuple[Floats, Floats]:
        """The eigenvalues of the Gram matrix, descending, and their vectors."""
        scale = sparse.diags_array(1 / np.sqrt(self.squares))
        gram = csr_array(
            scale @ (self.values.T @ self.values - self.on_absorbed.T @ self.on_absorbed) @ scale
        )
        size = gram.shape[0]
        if len(self.on_others) or size < tuning.SMALL_GRAM:
            dense, scaled = gram.toarray(), self.on_others / np.sqrt(self.squares)
            dense -= interruptible(lambda: scaled.T @ scaled, size * scaled.size)
            return rank.eigh(dense)
        # Instruments nested in the fixed effects make it block diagonal.
        labels = scipy.sparse.csgraph.connected_components(gram, directed=False)[1]
        members, ends = np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))
        gram = gram[members][:, members]
        spans = [slice(start, end) for start, end in zip([0, *ends[:-1]], ends, strict=True)]
        pieces = [rank.eigh(gram[span, span].toarray()) for span in spans]
        eigenvalues = np.concatenate([values for values, _ in pieces])
        order = np.argsort(-eigenvalues, kind="stable")
        vectors, places = np.zeros((size, size)), np.argsort(order)
        for span, (_, piece) in zip(spans, pieces, strict=True):
            vectors[np.ix_(members[span], places[span])] = piece
        return eigenvalues[order], vectors

    def resolve_small(
        self, eigenvalues: Floats, vectors: Floats, n_large: int, length_ratios: Floats
    ) -> Bools:
        """Recompute the small eigenpairs in place from the columns themselves. Returns which are null."""
        largest, n_rows = float(np.sqrt(eigenvalues[0])), self.values.shape[0]
        images = self.times(vectors[:, n_large:])
        pieces = list(chunks(n_rows, images.n_columns))
        lengths = np.sqrt(sum(squared_lengths(images.rows(rows)) for rows in pieces))
        null = rank.is_null(lengths, vectors[:, n_large:], length_ratios, largest)
        if null.all():
            return null
        which, large = n_large + np.flatnonzero(~null), vectors[:, :n_large]
        images = self.times(vectors[:, which])
        overlap = (
            sum(self.values[rows].T @ images.rows(rows) for rows in pieces) / np.sqrt(self.squares)[:, None]
        )
        small = vectors[:, which] - large @ (large.T @ overlap / eigenvalues[:n_large, None])
        images, triangle = self.times(small), np.zeros((len(which), len(which)))
        for rows in pieces:
            triangle = rank.stack_triangle(triangle, images.rows(rows))
        _, singular, rotation = rank.svd(triangle)
        eigenvalues[which], vectors[:, which] = singular**2, small @ rotation
        null[which - n_large] = rank.is_null(singular, vectors[:, which], length_ratios, largest)
        return null


def multiplied_out(basis: ProductMatrix) -> ProductMatrix:
    """`basis` as one sparse matrix, if its coefficients are nearly all zero."""
    coefficients = basis.coefficients
    if coefficients is None or np.count_nonzero(coefficients) > tuning.SPARSE_BASIS_SHARE * coefficients.size:
        return basis
    return ProductMatrix(csr_array(basis.features @ csr_array(coefficients)))

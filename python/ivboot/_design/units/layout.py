"""The matrices of a design, however it is held, and their form for the Rust core."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ivboot._design import tuning
from ivboot._design.columns import SparseColumns
from ivboot._design.fixed_effects import Absorbed, side_by_side
from ivboot._design.lanczos import fixed_noise
from ivboot._design.native import Draws, NativeDesign, native_csr, native_pair
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Floats, Ints


@dataclass(frozen=True)
class Instruments:
    """Sparse instruments of length one, not partialled."""

    matrix: csr_array
    mean_squares: Floats
    """Each one's mean square after partialling."""

    def with_controls(self, absorbed: csr_array, controls: Floats, threads: int) -> SparseColumns:
        """The columns [F, Z, Q], where those of F must be independent."""
        matrix = side_by_side([absorbed, self.matrix, csr_array(controls)])
        weights = np.concatenate(
            [np.zeros(absorbed.shape[1]), self.mean_squares, np.zeros(controls.shape[1])]
        )
        return SparseColumns(
            matrix, threads, is_orthonormal=False, ridge_weights=weights, n_dense=controls.shape[1]
        )


@dataclass(frozen=True)
class Layout:
    """P comes from `basis` and `eigenvalues`, or else from `joint`: `instruments` with the controls."""

    basis: ProductMatrix
    eigenvalues: Floats
    absorbed: Absorbed
    controls: ProductMatrix
    merged: tuple[Ints, Floats] | None = None
    """Each row's cell and its scale there, if rows share the rows of these matrices."""
    instruments: Instruments | None = None
    joint: SparseColumns | None = None
    crossing: tuple[csr_array, Ints] | None = None
    """If `joint` keeps the data's rows: its columns in this layout's rows, and each data row's cluster."""

    @property
    def dense_columns(self) -> list[Floats]:
        """U and Q, if they are held densely."""
        is_dense = isinstance(self.basis.features, np.ndarray)
        return [
            part.rows() if is_dense else np.empty((part.n_rows, 0)) for part in (self.basis, self.controls)
        ]

    @property
    def sparse_columns(self) -> csr_array:
        """F, and beside it the factorised instruments or the sparse features of U and Q, if there are any."""
        others = [self.basis.features if self.instruments is None else self.instruments.matrix]
        return side_by_side(
            [self.absorbed.columns.matrix, *(part for part in others if not isinstance(part, np.ndarray))]
        )

    @property
    def threads(self) -> int:
        return self.absorbed.columns.threads

    @property
    def cluster_sizes(self) -> Ints | None:
        return self.absorbed.columns.cluster_sizes

    def native(self) -> NativeDesign:
        basis, controls = native_pair(self.basis, self.controls)
        return NativeDesign(
            basis=basis,
            eigenvalues=np.ascontiguousarray(self.eigenvalues),
            joint=None if self.joint is None else self.joint.core,
            absorbed=native_csr(self.absorbed.columns.matrix),
            effects=self.absorbed.columns.core,
            controls=controls,
            crossing=self.crossing and (native_csr(self.crossing[0]), self.crossing[1]),
            merged=self.merged,
            cluster_sizes=self.cluster_sizes,
        )

    def probe(self) -> Floats:
        """A partialled vector in general position, as one column with a row for each cell."""
        noise = fixed_noise(self.basis.n_rows)[:, None]
        return noise - self.absorbed.columns.project(noise) - self.controls.dot(self.controls.t_dot(noise))

    def product_lengths(self, values: Floats) -> Floats:
        """The lengths of a vector's products with the instruments, and with the controls."""
        joint = None if self.joint is None else self.crossing[0] if self.crossing else self.joint.matrix
        on_instruments = self.basis.t_dot(values) if joint is None else joint.T @ values
        on_controls = np.vstack([self.absorbed.columns.matrix.T @ values, self.controls.t_dot(values)])
        return np.array([np.linalg.norm(on_instruments), np.linalg.norm(on_controls)])

    def precise_enough(self, draws: Draws, scale: float) -> Draws:
        """The draws in 64 bits, if a factorisation gives P as the difference of two large projections."""
        n_cancelled = 0 if self.joint is None else self.absorbed.columns.n_columns + 1
        is_lost = n_cancelled * scale**2 > tuning.MOST_CANCELLED_CONTROLS
        return replace(draws, single_precision=False) if is_lost else draws

    def with_absorbed(self, columns: SparseColumns) -> Layout:
        return replace(self, absorbed=Absorbed(columns, columns.n_columns if columns.is_orthonormal else 0))

"""A design in the form that the Rust core borrows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ivboot import _core
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Floats, Ints, Matrix

Multipliers: TypeAlias = tuple[str, int] | Floats
"""A kind and a seed, or the multipliers themselves, draws by units."""
NativeCsr: TypeAlias = tuple[Ints, Ints, Floats, int]
NativeFeatures: TypeAlias = tuple[Floats | None, NativeCsr | None]
NativeProduct: TypeAlias = tuple[NativeFeatures, Floats | None]
NativeLayer: TypeAlias = tuple[float, Ints | None, int, NativeCsr | None]


@dataclass(frozen=True)
class NativeDesign:
    """The matrices of a `Layout`, under the same names, as arrays that the crate can borrow."""

    basis: NativeProduct
    eigenvalues: Floats
    joint: _core.SparseColumns | None
    absorbed: NativeCsr
    effects: _core.SparseColumns
    controls: NativeProduct
    crossing: tuple[NativeCsr, Ints] | None = None
    merged: tuple[Ints, Floats] | None = None
    cluster_sizes: Ints | None = None


@dataclass(frozen=True)
class Draws:
    """What a bootstrap is asked for."""

    values: Floats
    pairs: list[tuple[int, int]]
    """The two columns of `values` in each Gram entry."""
    multipliers: Multipliers
    count: int
    single_precision: bool


@dataclass(frozen=True)
class NullErrors:
    """How the calibrated test's errors are drawn, and which pairs of rows its variance counts."""

    root_weights: Floats | None
    own_scales: Floats | None
    """What multiplies the error that a row shares with no other. It is smaller for a mean of many rows."""
    pairs: list[NativeLayer]
    shared: list[NativeLayer]
    shares: tuple[float, ...]
    seed: int
    count: int


@dataclass(frozen=True)
class NativeMaker:
    """The residual maker M of crossing clusters: the fields of `CrossedControls` that the solver needs."""

    sizes: Ints
    levels: Ints
    leading: Floats
    others: NativeCsr
    root: NativeCsr


@dataclass(frozen=True)
class NativeChains:
    """The sparse sums that give the draws of many crossing clusters. `ManyCrossedUnits` builds them."""

    inputs: list[NativeCsr]
    links: NativeCsr
    weights: Floats
    fitted: NativeCsr
    sizes: Ints
    blocks: Floats | None
    root: Floats
    signs: Floats
    own: Floats


def native_csr(matrix: csr_array) -> NativeCsr:
    matrix.sort_indices()
    starts, columns = (np.ascontiguousarray(part, np.int64) for part in (matrix.indptr, matrix.indices))
    return starts, columns, np.ascontiguousarray(matrix.data, np.float64), matrix.shape[1]


def native_features(matrix: Matrix) -> NativeFeatures:
    return (matrix, None) if isinstance(matrix, np.ndarray) else (None, native_csr(matrix))


def native_pair(basis: ProductMatrix, controls: ProductMatrix) -> tuple[NativeProduct, NativeProduct]:
    """Convert both, sharing their features where they are the same matrix."""
    features = native_features(basis.features)
    other = features if controls.features is basis.features else native_features(controls.features)
    return (features, basis.coefficients), (other, controls.coefficients)

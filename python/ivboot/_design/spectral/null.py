"""The null distribution of the calibrated test, simulated on a design."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtri, ndtr

from ivboot import _core
from ivboot._dependence.independent import OneVariance
from ivboot._dependence.scores import Layer
from ivboot._design.lanczos import fixed_noise
from ivboot._design.native import NativeLayer, NullErrors, native_csr
from ivboot._design.spectral.design import SpectralDesign
from ivboot._design.support import is_left
from ivboot._design.units.layout import Layout
from ivboot._runtime.memory import require_memory
from ivboot._runtime.progress import Report
from ivboot._runtime.wording import option
from ivboot._typing import Floats

SHARES = (0.0, 0.5, 0.9)
"""How much of the simulated errors' variance dependent rows share."""


def null_statistics(design: SpectralDesign, ridge: float, seed: int, count: int, report: Report) -> Floats:
    """The statistic of `CalibratedAR`, with a row for each draw and a column for each share that matters."""
    if isinstance(design.dependence, OneVariance):
        return _with_one_variance(design, ridge, seed, count)
    pairs, shared = design.dependence.pair_layers, design.dependence.shared_layers
    # The statistic has no scale, so all shares give the same draws if the controls remove what is shared.
    errors_of = (design.sample(layer.times(fixed_noise(layer.n_columns)[:, None])) for layer in shared)
    shared = shared if any(map(is_left, errors_of)) else ()
    shares = SHARES if shared else SHARES[:1]
    width = min(design.basis.features.shape[1], 2 * design.rank)
    per_thread = 20 * design.n_rows + 16 * min(design.rank, _core.NARROW_RANK) * pairs[0].n_sites
    per_thread += 2 * design.basis.features.size + 3 * width**2
    entries = sum(layer.matrix.nnz for layer in (*pairs, *shared) if layer.matrix is not None)
    size = 8.0 * (design.threads * per_thread + 4 * entries + 6 * count)
    require_memory(size, "The calibration", f"Use fewer threads, or {option('method', 'robust_ar')}.")
    basis = design.basis
    if isinstance(basis.features, np.ndarray):
        basis = replace(basis, features=np.ascontiguousarray(basis.features))
    layout = Layout(basis, design.eigenvalues, design.absorbed, design.controls, design.merged)
    roots, summed = design.root_weights, design.dependence.summed
    own = roots if roots is None or summed is None else roots / np.sqrt(summed.copies)
    errors = NullErrors(roots, own, _native(pairs), _native(shared), shares, seed, count)
    penalty = design.relative_penalty(ridge)
    return _core.null_statistics(layout.native(), penalty, errors, design.threads, report)


def _native(layers: tuple[Layer, ...]) -> list[NativeLayer]:
    return [
        (
            factor,
            None if sites is None else np.ascontiguousarray(sites, np.int64),
            n_sites,
            None if matrix is None else native_csr(csr_array(matrix)),
        )
        for factor, sites, n_sites, matrix in layers
    ]


def _with_one_variance(design: SpectralDesign, ridge: float, seed: int, count: int) -> Floats:
    """The weighted errors have one variance, so their coordinates in any basis are independent normals."""
    require_memory(24.0 * count * (design.rank + 1), "The calibration", "Use fewer draws.")
    normals, shrinkage = (
        _core.multipliers(seed, "normal", design.rank + 1, 0, count),
        design.relative_shrinkage(ridge),
    )
    squares = np.square(normals[:, 1:])
    rest = chdtri(design.residual_df, ndtr(normals[:, 0])) if design.residual_df > 0 else 0.0
    variances = (squares.sum(axis=1) + rest) / design.n_obs
    return ((squares @ shrinkage / variances - shrinkage.sum()) / np.linalg.norm(shrinkage))[:, None]

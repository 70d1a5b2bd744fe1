"""The debiasing matrix of crossing clusters, as lower triangles in 32 bits."""

from __future__ import annotations

from functools import partial

import numpy as np

from ivboot import _core
from ivboot._design.lanczos import fixed_noise
from ivboot._design.units.base import BlockMap
from ivboot._design.units.crossed.controls import CrossedControls
from ivboot._design.units.spectrum import reciprocal
from ivboot._runtime.memory import require_memory
from ivboot._typing import Floats, Floats32, Ints

_TOLERANCE = 1e-4
"""The largest residual, relative to D, that is accepted of 32 bits. Beyond it, 64 bits take over."""
_PROBED_CLUSTERS = 4
_PADDING = 16
"""The core pads the columns of the other controls by at most so many."""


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

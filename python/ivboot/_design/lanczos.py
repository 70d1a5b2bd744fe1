"""Lanczos's method for a symmetric operator: its largest eigenvalue, and functions of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy

from ivboot import _core
from ivboot._errors import fault
from ivboot._typing import Floats

Operator: TypeAlias = Callable[[Floats], Floats]
_HELD_VECTORS = 10
_STEPS_PER_LOOK = 3


def noise_columns(n_rows: int, count: int, seed: int = 0, kind: str = "normal") -> Floats:
    """Columns of random normals or signs, which are the same in every run."""
    return np.ascontiguousarray(_core.multipliers(seed, kind, count, 0, n_rows))


def fixed_noise(length: int) -> Floats:
    """A vector in general position that is the same in every run."""
    return noise_columns(length, 1)[:, 0]


def largest_eigenvalue(operator: Operator, start: Floats, tolerance: float = 1e-8) -> float:
    """The largest eigenvalue, with an error of about the square of `tolerance` over the gap to the next."""
    if len(start) <= _HELD_VECTORS:  # too small for `eigsh`
        return float(np.linalg.eigvalsh([operator(unit) for unit in np.eye(len(start))])[-1])
    matrix = scipy.sparse.linalg.LinearOperator((len(start),) * 2, operator, dtype=np.float64)
    try:
        return float(
            scipy.sparse.linalg.eigsh(matrix, 1, which="LA", v0=start, ncv=_HELD_VECTORS, tol=tolerance)[0][0]
        )
    except scipy.sparse.linalg.ArpackError as error:
        raise fault("Lanczos's method found no largest eigenvalue") from error


def apply_function(
    function: Operator, operator: Operator, vectors: Floats, tolerance: float = 1e-11
) -> Floats:
    """For each row of `vectors`, its product with its own operator, whose eigenvalues go through `function`.

    Those eigenvalues are at most about one. The error is estimated from the coefficient of
    the last vector of the basis. For an inverse, that estimate is the length of the residual.
    """
    norms = np.linalg.norm(vectors, axis=1, keepdims=True)
    basis = (vectors / np.where(norms > 0, norms, np.inf))[:, None]
    diagonal, beside = np.empty((2, len(vectors), 0))
    while True:
        image, count = operator(basis[:, -1]), basis.shape[1]
        diagonal = np.c_[diagonal, np.einsum("gi,gi->g", basis[:, -1], image)]
        for earlier in (basis[:, -2:], basis):
            image -= (image[:, None] @ earlier.transpose(0, 2, 1) @ earlier)[:, 0]
        lengths = np.sqrt(np.einsum("gi,gi->g", image, image))
        is_done = (lengths <= tolerance) | (count == vectors.shape[1])
        if is_done.all() or count % (min(_STEPS_PER_LOOK, len(vectors)) * (1 + count // 40)) == 0:
            found = _first_columns(function, diagonal, beside)
            is_done |= lengths * np.abs(found[:, -1]) < tolerance * np.linalg.norm(found, axis=1)
            if is_done.all():
                return norms * (found[:, None] @ basis)[:, 0]
        # A row that is done goes on with zeros, which keeps its result.
        beside = np.c_[beside, np.where(is_done, 0.0, lengths)]
        basis = np.hstack([basis, (image / np.where(is_done, np.inf, lengths)[:, None])[:, None]])


def _first_columns(function: Operator, diagonal: Floats, beside: Floats) -> Floats:
    """For each row of `diagonal` and `beside`, the first column of `function` of that tridiagonal matrix."""
    each = np.arange(diagonal.shape[1])
    matrices = np.zeros((*diagonal.shape, len(each)))
    matrices[:, each, each], matrices[:, each[1:], each[:-1]] = diagonal, beside
    values, vectors = np.linalg.eigh(matrices)
    return np.einsum("gij,gj->gi", vectors, function(values) * vectors[:, 0])

"""Lanczos's method for a symmetric operator: its largest eigenvalue, and functions of it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ivboot import _core
from ivboot._errors import fault
from ivboot._typing import Floats

_MOST_STEPS = 20_000
_FUNCTION_TOLERANCE = 1e-11
_STEPS_PER_LOOK = 4


def fixed_noise(length: int) -> Floats:
    """A vector in general position that is the same in every run."""
    return _core.multipliers(0, "normal", 1, 0, length)[:, 0]


def largest_eigenvalue(operator: Callable[[Floats], Floats], start: Floats, tolerance: float = 1e-8) -> float:
    """The largest eigenvalue, with an error of about the square of `tolerance` over the gap to the next one.

    It converges without the vectors being kept orthogonal, so only three are held. SciPy's `eigsh` holds
    twenty vectors of the data's length, and refuses an operator of one or two rows.
    """
    from scipy.linalg import eigh_tridiagonal

    vector, previous, length = start / np.linalg.norm(start), np.zeros_like(start), 0.0
    diagonal: list[float] = []
    beside: list[float] = []
    for step in range(_MOST_STEPS):
        image = operator(vector) - length * previous
        diagonal.append(float(vector @ image))
        image -= diagonal[-1] * vector
        length = float(np.linalg.norm(image))
        if step % (1 + step // 30) == 0 or length <= tolerance * diagonal[0]:
            [value], vectors = (
                eigh_tridiagonal(diagonal, beside, select="i", select_range=(step, step))
                if step
                else (diagonal, np.ones((1, 1)))
            )
            if length * abs(vectors[-1, 0]) <= tolerance * value:
                return float(value)
        beside.append(length)
        previous, vector = vector, image / length
    raise fault(f"Lanczos's method found no largest eigenvalue in {_MOST_STEPS:,} steps")


def apply_function(
    operator: Callable[[Floats], Floats], function: Callable[[Floats], Floats], vectors: Floats
) -> Floats:
    """For each row of `vectors`, its product with a function of its own operator.

    The operators' eigenvalues are at most about one.
    """
    norms = np.linalg.norm(vectors, axis=1, keepdims=True)
    basis = (vectors / np.where(norms > 0, norms, np.inf))[:, None]
    diagonal, beside, earlier = np.empty((3, len(vectors), 0))
    while True:
        image, count = operator(basis[:, -1]), basis.shape[1]
        diagonal = np.c_[diagonal, np.einsum("gi,gi->g", basis[:, -1], image)]
        for _ in range(2):
            image -= (image[:, None] @ basis.transpose(0, 2, 1) @ basis)[:, 0]
        lengths = np.linalg.norm(image, axis=1)
        is_done = (lengths <= _FUNCTION_TOLERANCE) | (count == vectors.shape[1])
        if is_done.all() or count % (_STEPS_PER_LOOK * (1 + count // 50)) == 0:
            found = _first_columns(function, diagonal, beside)
            change = found - np.pad(earlier, [(0, 0), (0, count - earlier.shape[1])])
            errors, sizes = np.linalg.norm([change, found], axis=2)
            is_done |= errors <= _FUNCTION_TOLERANCE * sizes
            if is_done.all():
                return norms * (found[:, None] @ basis)[:, 0]
            earlier = found
        # A row that is done goes on with zeros, which keeps its result.
        beside = np.c_[beside, np.where(is_done, 0.0, lengths)]
        basis = np.hstack([basis, (image / np.where(is_done, np.inf, lengths)[:, None])[:, None]])


def _first_columns(function: Callable[[Floats], Floats], diagonal: Floats, beside: Floats) -> Floats:
    """For each row of `diagonal` and `beside`, the first column of `function` of that tridiagonal matrix."""
    each = np.arange(diagonal.shape[1])
    matrices = np.zeros((*diagonal.shape, len(each)))
    matrices[:, each, each], matrices[:, each[1:], each[:-1]] = diagonal, beside
    values, vectors = np.linalg.eigh(matrices)
    return np.einsum("gij,gj->gi", vectors, function(values) * vectors[:, 0])

"""The least value, over each of many subspaces, of a statistic that does not depend on the residual's scale.

It can have several local minima. So Newton's method runs on the unit sphere from many starts at once, and
after a few steps only the best of them go on.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np

from ivboot import _core
from ivboot._typing import Floats

Objective: TypeAlias = Callable[[Floats], tuple[Floats, Floats, Floats]]
"""From points in rows, the values with their gradients and Hessians. It is infinite where it is undefined."""
_FIXED_STARTS, _FIRST_STEPS, _FINALISTS, _MOST_STEPS = 12, 3, 4, 60
_LONGEST_STEP, _SHORTEST_STEP, _SETTLED = 0.3, 1e-10, 1e-13


def least(objective: Objective, subspaces: Floats, guesses: Floats) -> tuple[Floats, Floats]:
    """For each subspace, the least value and its point.

    Each subspace has an orthonormal basis in its columns, and its `guesses` are rows of weights on those.
    """
    count, _, width = subspaces.shape
    fixed = np.broadcast_to(_fixed_starts(width), (count, _FIXED_STARTS, width))
    weights = guesses[:, :1] if width == 1 else np.concatenate([guesses, fixed], axis=1)
    for n_steps, n_kept in ((_FIRST_STEPS, _FINALISTS), (_MOST_STEPS, 1)):
        bases = np.repeat(subspaces, weights.shape[1], axis=0)
        values, found = _descend(objective, bases, weights.reshape(-1, width), n_steps)
        order = np.argsort(values.reshape(count, -1), axis=1, kind="stable")[:, :n_kept]
        values = np.take_along_axis(values.reshape(count, -1), order, axis=1)
        weights = np.take_along_axis(found.reshape(weights.shape), order[..., None], axis=1)
    return values[:, 0], (subspaces @ weights[:, 0, :, None])[..., 0]


@cache
def _fixed_starts(width: int) -> Floats:
    """Evenly spread on a circle, and otherwise in general position."""
    angles = np.pi * (0.5 + np.arange(_FIXED_STARTS)) / _FIXED_STARTS
    if width == 2:
        return np.column_stack([np.cos(angles), np.sin(angles)])
    return _core.multipliers(0, "normal", width, 0, _FIXED_STARTS)


def _descend(objective: Objective, bases: Floats, weights: Floats, n_steps: int) -> tuple[Floats, Floats]:
    """A step that fails is tried again at a quarter of its length. Each start stops on its own."""

    def evaluate(bases: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The values, the steps along the sphere with every curvature taken as positive, and their gains."""
        values, slopes, curvatures = objective((bases @ weights[..., None])[..., 0])
        radial = weights[:, :, None] * weights[:, None, :]
        tangents = bases - bases @ radial
        curvatures = tangents.swapaxes(1, 2) @ curvatures @ tangents
        scales = np.abs(curvatures).max(axis=(1, 2), keepdims=True) + 1e-100
        sizes, axes = np.linalg.eigh(curvatures / scales + radial)
        moves = (slopes[:, None, :] / scales) @ tangents @ axes / np.maximum(np.abs(sizes), 1e-12)[:, None, :]
        steps = -(axes @ moves.swapaxes(1, 2))[..., 0]
        return values, steps, -np.einsum("ij,ij->i", (slopes[:, None, :] @ tangents)[:, 0], steps)

    weights = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    values, steps, gains = evaluate(bases, weights)
    reach = np.full(len(values), _LONGEST_STEP)
    for _ in range(n_steps):
        active = np.flatnonzero((gains > _SETTLED * (1 + np.abs(values))) & (reach > _SHORTEST_STEP))
        if not len(active):
            break
        lengths = np.linalg.norm(steps[active], axis=1)
        taken = np.minimum(lengths, reach[active])
        tried = weights[active] + steps[active] * (taken / lengths)[:, None]
        tried /= np.linalg.norm(tried, axis=1, keepdims=True)
        found = evaluate(bases[active], tried)
        is_better = found[0] < values[active]
        for old, new in zip((values, steps, gains, weights), (*found, tried), strict=True):
            old[active[is_better]] = new[is_better]
        reach[active] = np.where(is_better, np.minimum(2 * reach[active], _LONGEST_STEP), taken / 4)
    return values, weights

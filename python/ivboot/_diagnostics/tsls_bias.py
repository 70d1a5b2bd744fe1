"""The bound of Montiel Olea and Pflueger (2013) on the bias of 2SLS, for the effective F's test."""

from __future__ import annotations

import numpy as np

from ivboot import _core
from ivboot._dependence.scores import Scores
from ivboot._design.design import Design, Sample
from ivboot._design.spectral.design import SpectralDesign
from ivboot._errors import NotApplicableError

_MOST_RANK, _GRID = 250, 24


def bias_bound(design: Design, sample: Sample) -> float:
    """B, which is one for a single instrument and in their simplified test.

    With W1, W2 and W12 the covariances of the scores of the reduced form, of the first stage and of both, let
    S1 = W1 - b (W12 + W12') + b^2 W2 and S12 = W12 - b W2. B is the largest |tr S12 - 2 l| over the root of
    tr S1 tr W2, over all b and the eigenvalues l of the symmetric part of S12.
    """
    from scipy.optimize import minimize_scalar

    if design.rank == 1:
        return 1.0
    if design.rank > _MOST_RANK:
        raise NotApplicableError(f"It is computed for instruments of rank up to {_MOST_RANK}.")
    residuals = [
        one / (np.linalg.norm(one) or 1.0) for one in (design.unexplained(sample, k) for k in (0, 1))
    ]
    if isinstance(design, SpectralDesign):
        reduced, first = map(design.row_scores, residuals)
    else:
        noise = np.ascontiguousarray(_core.multipliers(0, "normal", design.rank, 0, design.n_rows))
        basis = np.linalg.qr(design.project(noise))[0]
        reduced, first = (Scores.of(basis, one) for one in residuals)
    own, mixed = design.dependence.meat(first), design.dependence.meat(reduced, first)
    # B is the same for y less any multiple of x, and in any units. These make tr S1 tr W2 one at every angle.
    own, mixed, slope = (
        own / np.trace(own),
        (mixed + mixed.T) / 2 / np.trace(own),
        np.trace(mixed) / np.trace(own),
    )
    left = design.dependence.trace(reduced) / design.dependence.trace(first) - slope**2
    if not left > 1e-12 * slope**2:
        raise NotApplicableError("The reduced form and the first stage have no positive definite covariance.")
    mixed = (mixed - slope * own) / np.sqrt(left)

    def negative(angle: float) -> float:
        roots = np.linalg.eigvalsh(np.cos(angle) * mixed - np.sin(angle) * own)
        return -float(np.abs(roots.sum() - 2 * roots).max())

    step = np.pi / _GRID
    values = np.array([negative(step * place) for place in range(_GRID)])
    dips = step * np.flatnonzero((values <= np.roll(values, 1)) & (values <= np.roll(values, -1)))
    return -min(minimize_scalar(negative, bounds=(dip - step, dip + step)).fun for dip in dips)

"""The weight of each share in a shift-share estimate (Goldsmith-Pinkham, Sorkin and Swift, 2020)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from ivboot._dependence.scores import Scores
from ivboot._dependence.sectors import MISMATCH
from ivboot._design import rank
from ivboot._design.design import Design
from ivboot._errors import InputError
from ivboot._estimators.regression.regressions import Regressions
from ivboot._runtime.matrices import chunks
from ivboot._typing import Floats


class Decomposition(NamedTuple):
    """Each has an entry for each share. The last three are those of that share as the only instrument."""

    weight: Floats
    shift: Floats
    mean_share: Floats
    estimate: Floats
    std_error: Floats
    first_stage_f: Floats


def spans_their_sum(design: Design, shares: csr_array) -> bool:
    """If the controls span the sum of the shares, the weights depend on the level of the shifts."""
    total = shares.sum(axis=1) * design.roots
    return bool(np.linalg.norm(design.partial(total[:, None])) <= 1e-4 * np.linalg.norm(total))


def decompose(regressions: Regressions, shares: csr_array, shifts: Floats) -> Decomposition:
    model = regressions.model
    design, dependence, roots = model.design, model.design.dependence, model.design.roots
    regressions.k_class.tsls()  # refuses a model without a first stage
    weighted = csc_array(shares.multiply(roots[:, None]))
    made = design.partial((weighted @ shifts)[:, None])
    if not np.linalg.norm(made - design.project(made)) < MISMATCH * np.linalg.norm(made):
        raise InputError(
            f"The shares times the shifts do not make the instrument {model.problem.instruments.names[0]}.",
            "Give every share that it was built from, and the shifts in the same order.",
        )
    y, x = model.sample.partialled.T
    with_y, with_x = y @ weighted, x @ weighted
    factor = dependence.factor(regressions.n_parameters(1, dependence))
    own = np.full((3, len(shifts)), np.nan)
    for block in chunks(len(shifts), design.n_rows):
        raw = weighted[:, block].toarray(order="C")
        partialled = design.partial(raw)
        lengths = rank.squared_lengths(partialled)
        varies = ~rank.is_spanned(lengths, rank.squared_lengths(raw), rank.squared_lengths(raw))
        for place in np.flatnonzero(varies & (with_x[block] != 0)):
            j, share = block.start + place, partialled[:, [place]]
            estimate = with_y[j] / with_x[j]
            residuals = y - estimate * x, x - share[:, 0] * with_x[j] / lengths[place]
            variances = np.array([factor * dependence.trace(Scores.of(share, one)) for one in residuals])
            second, first = np.where(variances > 0, variances, np.nan)
            own[:, j] = estimate, np.sqrt(second) / abs(with_x[j]), with_x[j] ** 2 / first
    means = roots @ weighted / (roots @ roots)
    return Decomposition(shifts * with_x / (shifts @ with_x), shifts, means, *own)

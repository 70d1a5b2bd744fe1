"""Simulating the null on a given design."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import log_ndtr

from ivboot import _core
from ivboot._dependence.base import Dependence
from ivboot._design.design import Sample
from ivboot._methods.base import Method
from ivboot._runtime.matrices import outcome_last_qr
from ivboot._runtime.progress import Report
from ivboot._typing import Floats

ERROR_KINDS = ("constant variance", "variance tied to leverage", "skewed", "own residuals")
_ENDOGENEITY = 0.5


def simulate_rejections(
    method: Method,
    sample: Sample,
    alpha: float,
    replications: int,
    draws: int,
    seed: int,
    report: Report,
) -> dict[str, int]:
    """For each kind of error, how often `method` rejects a true null.

    Errors are drawn for the weighted rows. The one simulated regressor has the fitted values of the
    first one in `sample` as its mean. The last kind of error is what least squares leaves of the outcome,
    dealt out to the rows in the order of the normal errors, so that it has their dependence.
    """
    method = copy.copy(method)
    given = isinstance(method.options.multipliers, np.ndarray)
    method.options = method.options if given else dataclasses.replace(method.options, draws=draws)
    design = method.design
    observed = sample.partialled[:, 1:2]
    first_stage = design.project(observed)[:, 0] / np.sqrt(np.mean(observed**2))
    leverage = design.projection_diagonal(method.ridge or 0.0)
    spread = np.sqrt(leverage / leverage.mean())
    weights = design.roots[:, None]
    columns, triangle = outcome_last_qr(sample.partialled)
    own = np.sort(columns[:, -1:] * np.sign(triangle[-1, -1]) / weights, axis=0)
    own /= np.sqrt(np.mean(np.square(own * weights)))
    rejections = np.zeros(len(ERROR_KINDS), dtype=np.int64)
    for replication in range(replications):
        seeds = np.random.SeedSequence([seed, replication]).generate_state(2, np.uint64).tolist()
        errors = simulated_errors(design.dependence, partial(_shocks, seeds[0]))
        other = _normals(seeds[0], 2, design.n_rows)
        errors[:, 1] *= spread
        regressor = first_stage + _ENDOGENEITY * errors[:, 0] + np.sqrt(1 - _ENDOGENEITY**2) * other
        outcomes = np.hstack([errors / weights, own[np.argsort(np.argsort(errors[:, 0]))]])
        rejections += method.pvalues_of_zero(outcomes, regressor[:, None] / weights, seeds[1]) <= alpha
        report((replication + 1) / replications)
    return dict(zip(ERROR_KINDS, rejections.tolist(), strict=True))


def simulated_errors(dependence: Dependence, shocks: Callable[[int, int], Floats]) -> Floats:
    """Errors of variance one, half of which dependent rows share. `shocks` takes a stream and a count."""
    own, layers = shocks(0, dependence.n_rows), enumerate(dependence.shared_layers)
    shared = [layer.times(shocks(1 + 2 * index, layer.n_columns)) for index, layer in layers]
    return np.sqrt(0.5) * (own + sum(shared)) if shared else own


def _normals(seed: int, stream: int, count: int) -> Floats:
    return _core.multipliers(seed, "normal", stream + 1, 0, count)[:, stream]


def _shocks(seed: int, stream: int, count: int) -> Floats:
    """A column of mean zero and variance one for each kind of error: normal, normal, and exponential."""
    normals = _normals(seed, stream, count)
    return np.column_stack([normals, normals, -log_ndtr(-normals) - 1])

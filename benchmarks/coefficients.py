"""The workloads with several regressors."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from timing import Results, race

import ivboot


def _arrays(n_obs: int, n_regressors: int, n_instruments: int) -> tuple[Any, Any, Any]:
    random = np.random.default_rng(n_regressors)
    z, error = random.standard_normal((n_obs, n_instruments)), random.standard_normal(n_obs)
    x = z @ random.normal(0, 0.3, (n_instruments, n_regressors)) + 0.5 * error[:, None]
    x += random.standard_normal(x.shape)
    return x.sum(axis=1) + error, x, z


def printing(n_regressors: str) -> Results:
    """The default fit of 2,000 rows with its summary, beside that of two regressors."""

    def printed(count: int) -> str:
        return str(ivboot.fit_arrays(*_arrays(2000, count, 2 * count), seed=1))

    return race(2, ivboot=partial(printed, int(n_regressors)), baseline=partial(printed, 2))[0]


def subvector(vcov: str) -> Results:
    """One of two regressors with ten instruments, on 100,000 rows. The peer assumes one variance."""
    from ivmodels.tests import inverse_anderson_rubin_test

    y, x, z = _arrays(100_000, 2, 10)

    def ours() -> ivboot.ConfidenceSet:
        fit = ivboot.fit_arrays(y, x, z, method="robust_ar", vcov="iid" if vcov == "iid" else None)
        return fit.confidence_set(coef=fit.endogenous[0])

    return race(5, ivboot=ours, baseline=lambda: inverse_anderson_rubin_test(z, x[:, :1], y, W=x[:, 1:]))[0]

"""The size of the tests of one coefficient, where the other regressor is instrumented weakly or not at all.

Each sample needs regressors of its own, so the test is prepared once for a design and then run on each.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import chdtri

import ivboot
from simulations.default_call.designs import WITH_TWO, Design, Maker
from simulations.default_call.layouts import Array
from simulations.default_call.measure import ALPHA
from simulations.default_call.synthetic import Study, make_study

STRENGTHS = {"irrelevant": 0.0, "weak": 3.0, "strong": 30.0}
"""Of the other regressor's first stage, in standard errors of its coefficient."""
_ENDOGENEITY = 0.9


def _two(maker: Maker, count: int, feature: str, random: Generator) -> Study:
    study = make_study(maker(random), count, 2, feature, random)
    signals = study.data[["z1", "z0"]].to_numpy()
    return replace(study, formula=study.formula.replace("[x ", "[x + x2 "), signals=signals)


def designs() -> Iterator[Design]:
    for family, maker in WITH_TWO.items():
        for count, feature in ((2, "plain"), (4, "plain" if "iid" in family else "uneven")):
            yield Design(family, f"subvector, K = {count}, {feature}", partial(_two, maker, count, feature))


def measure(design: Design, replications: int) -> dict[str, Any]:
    """The subvector test, named. The warnings are those that the first sample's fit gives."""
    study, random = design.make(design.random(0)), design.random(1)
    signals = (study.signals - study.signals.mean(axis=0)) / study.signals.std(axis=0)
    unit = np.std(signals[:, 1] @ study.errors(random, 1000)) / len(signals)
    row: dict[str, Any] = {"family": design.family, "design": design.label}

    def variables(strength: float) -> Any:
        errors = study.errors(random, 3)
        noise = _ENDOGENEITY * errors[:, :1] + (1 - _ENDOGENEITY**2) ** 0.5 * errors[:, 1:]
        return np.column_stack([errors[:, 0], signals * [1, strength * unit] + noise])

    data = study.data.assign(**dict(zip(("y", "x", "x2"), variables(1.0).T, strict=True)))
    with warnings.catch_warnings(record=True, action="always", category=ivboot.IVBootWarning) as caught:
        fit = ivboot.fit(f"y {study.formula}", data, method="robust_ar", threads=1, **study.options)
    for name, strength in STRENGTHS.items():
        row[name] = np.mean([_rejects(fit, variables(strength)) for _ in range(replications)])
    return row | {"warnings": " ".join(sorted({one.message.args[0].code for one in caught}))}  # type: ignore[union-attr]


def _rejects(fit: ivboot.Fit, variables: Array) -> bool:
    """Whether the fit's test rejects that x has no effect, on this sample of y, x and x2.

    The least statistic is at most that at the true values, which spares most of the searches.
    """
    joint: Any = fit._method.run(fit._model.design.sample(variables), 0)
    if joint.decide(np.zeros(2), ALPHA).statistic < chdtri(fit.diagnostics.instrument_rank - 1, ALPHA):
        return False
    return bool(joint.of(np.array([1.0, 0.0])).pvalues(np.zeros((1, 1)))[0] <= ALPHA)

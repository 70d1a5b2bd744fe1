"""What the default call does on one design, through the public interface alone."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import ivboot
from simulations.default_call.designs import Design
from simulations.default_call.layouts import Array
from simulations.default_call.synthetic import Study

ALPHA, BATCHES, STRONG_SAMPLES = 0.05, 10, 20
_BOOTSTRAP_DRAWS = 999
_USUAL, _VERY_STRONG = 1.0, 10.0
"""The standard deviation of what the instruments explain of x, where its error has one."""
_DISTANCE = 3.0
"""From the truth to the alternative, in standard errors of the IV estimate, times the fourth root of K."""


class Simulation:
    def __init__(self, design: Design) -> None:
        self._random = design.random(1)
        self.study: Study = design.make(design.random(0))
        cluster = self.study.options.get("cluster")
        is_bootstrap = "vcov" not in self.study.options and not isinstance(cluster, list)
        self.released = "bootstrap_ar" if is_bootstrap else "robust_ar"
        self._options: dict[str, Any] = (
            self.study.options | {"threads": 1} | ({"draws": _BOOTSTRAP_DRAWS} if is_bootstrap else {})
        )
        self._signals, self._alternative = self._calibrated_signals(design.random(2))

    def _calibrated_signals(self, random: Generator) -> tuple[Array, float]:
        """The signals on the scale that the controls leave them, and the alternative that is tested."""
        study, n = self.study, len(self.study.data)
        data = study.data.assign(**dict(zip(("x", "x2"), random.normal(size=(2, n)), strict=True)))
        weights = study.options.get("weights", np.ones(n))
        weights = np.asarray(data[weights] if isinstance(weights, str) else weights)
        fits = [self.fit("s", data.assign(s=signal))[0] for signal in study.signals.T]
        left = np.column_stack(
            [fit.regression("ols").residuals.reindex(data.index, fill_value=0) for fit in fits]
        )
        scales = left.std(axis=0)
        signal = left[:, 0] / scales[0]
        error = np.std((weights * signal) @ study.errors(random, 2000)) / (weights @ signal**2)
        return study.signals / scales, _DISTANCE * error * fits[
            0
        ].diagnostics.instrument_rank ** 0.25 / _USUAL

    def data(self, strength: float, errors: Array) -> pd.DataFrame:
        """The true coefficients are zero. The regressors' errors are correlated with the first sample's."""
        study = self.study
        noise = 0.5 * errors[:, :1] + 0.75**0.5 * study.noise(self._random, self._signals.shape[1])
        regressors = strength * self._signals + noise
        if study.multiplier is not None:
            regressors = np.column_stack([regressors, regressors[:, 0] * study.multiplier])
        columns = dict(zip(("x", "x2"), regressors.T, strict=False))
        return pd.concat([study.data.assign(**columns), pd.DataFrame(errors).add_prefix("e_")], axis=1)

    def fit(self, outcome: str, data: pd.DataFrame) -> tuple[ivboot.Fit, list[str]]:
        fits, codes = self.fit_many([outcome], data)
        return fits[0], codes[0]

    def fit_many(
        self, outcomes: list[str], data: pd.DataFrame, **named: Any
    ) -> tuple[list[ivboot.Fit], list[list[str]]]:
        """The fits, and the codes of the warnings that concern each."""
        seed = int(self._random.integers(2**32))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ivboot.IVBootWarning)
            fits = ivboot.fit_many(self.study.formula, data, outcomes, seed=seed, **self._options, **named)
        notes = [one.message.args[0] for one in caught if isinstance(one.message, ivboot.IVBootWarning)]
        general = [note.code for note in notes if note.fields.get("column") not in fits]
        own = [[note.code for note in notes if note.fields.get("column") == name] for name in outcomes]
        return list(fits.values()), [general + codes for codes in own]

    def rejections(self, fits: list[ivboot.Fit]) -> Array:
        """Of the truth and of the alternative, with a row for each fit."""
        points = np.zeros((2, len(fits[0].endogenous)))
        points[1, 0] = self._alternative
        return np.array([np.ravel(fit.pvalue(points)) <= ALPHA for fit in fits])

    def samples(self, count: int) -> Array:
        """An outcome without a single event cannot be fitted, so it is drawn again."""
        errors = self.study.errors(self._random, 2 * count + 20)
        return errors[:, np.ptp(errors, axis=0) > 0][:, :count]


def _choice(fit: ivboot.Fit) -> str:
    row = fit.tidy().iloc[0]
    is_unpenalised = fit.method == "bootstrap_ar" and row.ridge_rule == "trace"
    return fit.method + ", small_sample" * bool(row.small_sample) + ", no ridge" * is_unpenalised


def measure(design: Design, replications: int) -> dict[str, Any]:
    simulation, count = Simulation(design), replications // BATCHES
    outcomes, choice = [f"e_{sample}" for sample in range(count)], ""
    default, released, codes = [], [], []
    for _ in range(BATCHES):
        data = simulation.data(_USUAL, simulation.samples(count))
        fits, found = simulation.fit_many(outcomes, data)
        choice = choice or _choice(fits[0])
        default.append(simulation.rejections(fits))
        codes += found
        try:
            if choice != simulation.released:
                released.append(
                    simulation.rejections(simulation.fit_many(outcomes, data, method=simulation.released)[0])
                )
        except ivboot.NotApplicableError:
            pass
    rejected, is_warned = np.vstack(default), np.array([bool(found) for found in codes])
    bounded = explained = 0
    quick = {"draws": _BOOTSTRAP_DRAWS} if choice == "calibrated_ar" else {}
    for _ in range(STRONG_SAMPLES):
        [fit], _ = simulation.fit_many(["e_0"], simulation.data(_VERY_STRONG, simulation.samples(1)), **quick)
        is_bounded = all(fit.confidence_set(coef=name).is_bounded for name in fit.endogenous)
        bounded += is_bounded
        explained += not is_bounded and "as when instruments are weak." not in " ".join(str(fit).split())
    size, power = rejected.mean(axis=0)
    released_size, released_power = np.vstack(released).mean(axis=0) if released else (np.nan, np.nan)
    counts = pd.Series([code for found in codes for code in set(found)], dtype=object).value_counts()
    return {
        "family": design.family,
        "design": design.label,
        "test": choice,
        "size": size,
        "power": power,
        "released_size": released_size,
        "released_power": released_power,
        "warned": is_warned.mean(),
        "warned_if_rejected": is_warned[rejected[:, 0]].mean() if size else np.nan,
        "bounded": bounded / STRONG_SAMPLES,
        "explained": explained / STRONG_SAMPLES,
        "warnings": " ".join(sorted(counts.index[counts > 0.1 * len(codes)])),
    }

"""The timed workloads. `python workloads.py NAME [ARGUMENT ...]` runs one and prints its results as JSON."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import baselines
import numpy as np
from baselines import Floats
from coefficients import printing, subvector
from dependence import calibrated_judges, calibrated_panel, calibrated_series, serial, spatial
from engine import claims, generated_claims, write_claims
from large import study, study_peer
from timing import Results, ends, figures, peak_memory, race, solved

import ivboot
from ivboot import _core

DRAWS = 9999
_CENSUS = "lwage ~ {}[education ~ C(qob):C(yob) + C(qob):C(sob)] | yob + sob"
CENSUS_FORMULAS = {
    "180": _CENSUS.format(""),
    "1523": "lwage ~ [education ~ C(qob):C(yob):C(sob)] | yob:sob",
    "controls": _CENSUS.format("age + black + married + smsa + C(division) + "),
    "continuous": _CENSUS.format("noise + "),
}
EXAMINERS = "ln_total_patents_appl ~ [dallowed ~ C(examiner)] | ind_year"


def _load(name: str) -> Any:
    import pandas as pd  # here, so that it does not count in the memory of the array workloads

    path = Path(os.environ["IVBOOT_DATA_DIR"]) / name
    return pd.read_stata(path) if path.suffix == ".dta" else pd.read_csv(path)


def _simulated(n: int, k: int, d: int) -> tuple[Floats, Floats, Floats, Floats]:
    """d counts the intercept."""
    rng = np.random.default_rng(1)
    z, w, error = rng.standard_normal((n, k)), rng.standard_normal((n, d - 1)), rng.standard_normal(n)
    x = z @ np.full(k, 20 / np.sqrt(n * k)) + 0.5 * error + rng.standard_normal(n)
    return x + w.sum(axis=1) + error * (1 + np.abs(z[:, 0])), x, z, w


def kernel() -> Results:
    values = np.random.default_rng(1).standard_normal((3072, 256))
    signs, threads = np.ascontiguousarray(_core.multipliers(1, "rademacher", 3072, 0, 10_000)), _threads()
    paths = {path: _on_path(values, path, threads) for path in _core.simd_paths()}
    out = np.empty((10_000, 256))
    times, answers = race(9, dgemm=lambda: np.matmul(signs, values, out=out), **paths)
    for path in paths:
        np.testing.assert_allclose(answers[path], answers["dgemm"], rtol=0, atol=2e-6 * np.sqrt(3072))
    return {
        "ivboot": times[next(iter(paths))],
        "baseline": times["dgemm"],
        "paths": {p: times[p] for p in paths},
    }


def _on_path(values: Floats, path: str, threads: int) -> Callable[[], Floats]:
    out = np.empty((10_000, values.shape[1]))

    def product() -> Floats:
        _core.signed_sums(values, 1, out, path, True, threads)
        return out

    return product


def _threads() -> int:
    return int(ivboot.session_info()["threads"])


def whole_fit() -> Results:
    data = _simulated(5000, 200, 20)

    def baseline(signs: baselines.Signs) -> list[float]:
        prepared = baselines.LowRank.prepare(*data)
        return prepared.ends(prepared.grams(DRAWS, signs))

    times, answers = race(
        9,
        ivboot=lambda: ends(ivboot.fit_arrays(*data, seed=1)),
        baseline=lambda: baseline(baselines.random_signs(1)),
    )
    eta = _core.multipliers(1, "rademacher", 5000, 0, DRAWS)
    np.testing.assert_allclose(answers["ivboot"], baseline(lambda draws, rows: eta[draws, rows]), rtol=1e-6)
    return times


def scaling() -> Results:
    data = _simulated(5000, 200, 20)
    times, answers = race(
        15,
        ivboot=lambda: ends(ivboot.fit_arrays(*data, seed=1, threads=2)),
        baseline=lambda: ends(ivboot.fit_arrays(*data, seed=1, threads=1)),
    )
    np.testing.assert_array_equal(answers["ivboot"], answers["baseline"])
    return times


def card() -> Results:
    frame = _load("input_card.dta")
    controls = ["logsize80", "logsize90", "coll80", "coll90", "ires80", "nres80", "mfg80", "mfg90"]
    y, x, w = (frame[names].to_numpy(float) for names in ("resgap2", "relshs", controls))
    shares = frame[[f"shric{country}" for country in range(1, 39)]].to_numpy(float)
    z = np.hstack([shares, *(shares * control[:, None] for control in w.T)])
    ridge, grid = ivboot.fit_arrays(y, x, z, w).diagnostics.ridge, np.linspace(-0.12, 0.12, 241)
    assert ridge is not None
    slow, accepted = race(2, baseline=lambda: baselines.papers_recipe(y, x, z, w, ridge, grid, DRAWS))
    fast, found = race(15, ivboot=lambda: ends(ivboot.fit_arrays(y, x, z, w, seed=1)))
    # They differ by the grid's step and by bootstrap noise.
    np.testing.assert_allclose(np.array(found["ivboot"])[[0, -1]], accepted["baseline"][[0, -1]], atol=0.004)
    return slow | fast


def dense(rows: str, instruments: str, repeats: str) -> Results:
    data = _simulated(int(rows), int(instruments), 20)
    times, answers = race(int(repeats), ivboot=lambda: solved(ivboot.fit_arrays(*data, seed=1)))
    return times | figures(answers["ivboot"]) | {"input": sum(part.nbytes for part in data)}


def dense_baseline(rows: str, instruments: str) -> Results:
    """The bootstrap is timed on 1,024 draws and scaled to 9,999."""
    data = _simulated(int(rows), int(instruments), 20)
    setup, prepared = race(1, baseline=lambda: baselines.LowRank.prepare(*data))
    draws, _ = race(2, baseline=lambda: prepared["baseline"].grams(1024, baselines.random_signs(1)))
    seconds = setup["baseline"] + draws["baseline"] * DRAWS / 1024
    return {"baseline": seconds, "statistic": prepared["baseline"].statistic[0, 0]}


def wide() -> Results:
    y, x, z, w = _simulated(1000, 100_000, 20)
    return race(3, ivboot=lambda: ends(ivboot.fit_arrays(y, x, z, w, seed=1)), baseline=lambda: z @ z.T)[0]


def census(formula: str, cluster: str = "", every: str = "1") -> Results:
    frame = _load("ak80.csv.gz").iloc[:: int(every)].copy()
    rng, weights = np.random.default_rng(1), None
    if formula == "continuous":
        frame["noise"], weights = rng.standard_normal(len(frame)), rng.uniform(0.5, 2, len(frame))
    options: Results = {"seed": 1, "cluster": cluster or None, "weights": weights}
    times, answers = race(3, ivboot=lambda: solved(ivboot.fit(CENSUS_FORMULAS[formula], frame, **options)))
    return times | figures(answers["ivboot"])


def census_peer(peer: str) -> Results:
    """The peers need dense, full-rank dummies. Building them is not timed."""
    import pandas as pd

    frame = _load("ak80.csv.gz")
    years, states, quarters = (
        pd.get_dummies(frame[name], dtype=float).to_numpy() for name in ("yob", "sob", "qob")
    )
    controls = np.hstack([years[:, 1:], states[:, 1:]])
    instruments = np.hstack([part * quarters[:, [q]] for q in (1, 2, 3) for part in (years, states[:, 1:])])
    y, x = frame["lwage"].to_numpy(), frame[["education"]].to_numpy(float)
    del years, states, quarters
    if peer == "ivmodels":
        from ivmodels.tests import inverse_anderson_rubin_test

        return race(1, baseline=lambda: inverse_anderson_rubin_test(instruments, x, y, C=controls))[0]
    from linearmodels.iv import IV2SLS

    controls = np.column_stack([np.ones(len(y)), controls])
    return race(1, baseline=lambda: IV2SLS(y, controls, x, instruments).fit())[0]


def examiners() -> Results:
    frame = _load("fhl.csv.gz")
    times, answers = race(2, ivboot=lambda: solved(ivboot.fit(EXAMINERS, frame, seed=1)))
    found = times | figures(answers["ivboot"])
    columns = (
        frame[name].to_numpy() for name in ("ln_total_patents_appl", "dallowed", "examiner", "ind_year")
    )
    np.testing.assert_allclose(found["tsls"], baselines.tsls_on_dummies(*columns), rtol=1e-6)
    return found


def panel(firms: str, industries: str, effects: str, cluster: str) -> Results:
    import designs
    from peers import fixest_estimate

    frame = designs.panel(int(firms), int(industries))
    formula = f"y ~ {designs.CONTROLS} + [x ~ z1 + z2] | {effects}"

    def ours() -> ivboot.Fit:
        return solved(ivboot.fit(formula, frame, cluster=cluster or None, seed=1))

    first, found = race(1, ivboot=ours)
    memory, tsls = peak_memory(), figures(found.pop("ivboot"))["tsls"]  # before pyfixest is loaded
    times, answers = race(3, baseline=lambda: fixest_estimate(frame, effects, cluster or None))
    np.testing.assert_allclose(tsls, answers["baseline"], rtol=1e-6)
    again = race(2 if first["ivboot"] < 10 else 0, ivboot=ours)[0]
    return times | {"ivboot": min(first["ivboot"], again["ivboot"]), "memory": memory}


def courts(cases: str, judges: str, n_courts: str, repeats: str) -> Results:
    import designs

    frame = designs.courts(int(cases), int(judges), int(n_courts))
    formula = f"y ~ {designs.CONTROLS} + [x ~ C(judge)] | court:period"
    times, answers = race(int(repeats), ivboot=lambda: solved(ivboot.fit(formula, frame, seed=1)))
    found = times | figures(answers["ivboot"])
    columns = [frame.y, frame.x, frame.judge, 1000 * frame.court + frame.period, frame[["w1", "w2", "w3"]]]
    expected = baselines.tsls_on_dummies(*map(np.asarray, columns))
    np.testing.assert_allclose(found["tsls"], expected, rtol=1e-6)
    return found


def estimates(data: str) -> Results:
    """A fit, then printing it, and on another fit all the estimates."""
    frame, formula = _load(data), EXAMINERS if data.startswith("fhl") else CENSUS_FORMULAS["180"]
    fits: list[ivboot.Fit] = []

    def fit() -> list[float]:
        fits.append(ivboot.fit(formula, frame, seed=1))
        return ends(fits[-1])

    return race(
        2, fit=fit, printing=lambda: str(fits.pop()), again=fit, estimates=lambda: fits.pop().estimates()
    )[0]


def tables(design: str) -> Results:
    """A fit, then its table with four panels, and on another fit those regressions in full."""
    import designs

    options: Results = {"seed": 1}
    if design == "panel":
        frame, formula = designs.panel(20_000, 50), f"y ~ {designs.CONTROLS} + [x ~ z1 + z2] | firm"
        options["cluster"] = "firm"
    else:
        frame, formula = _load("fhl.csv.gz"), EXAMINERS
    fits: list[ivboot.Fit] = []
    kinds: Any = ["ols", "reduced_form", "first_stage", "tsls"]

    def fit() -> None:
        fits.append(solved(ivboot.fit(formula, frame, **options)))

    def regressions() -> list[Any]:
        return [one.regression(kind).tidy() for one in [fits.pop()] for kind in kinds]

    return race(
        3, fit=fit, table=lambda: ivboot.export(fits.pop(), panels=kinds), again=fit, regressions=regressions
    )[0]


def leaving_out(design: str) -> Results:
    """A clustered fit, then `influence`, and on another fit the jackknife."""
    import designs

    if design == "panel":
        frame, formula = designs.panel(20_000, 50), f"y ~ {designs.CONTROLS} + [x ~ z1 + z2] | firm"
    else:
        frame, formula = _load("ak80.csv.gz"), CENSUS_FORMULAS["180"]
    fits: list[ivboot.Fit] = []

    def fit() -> None:
        cluster = "firm" if design == "panel" else "sob"
        fits.append(solved(ivboot.fit(formula, frame, cluster=cluster, seed=1)))

    def jackknife() -> ivboot.Regression:
        return fits.pop().regression(vcov="jackknife")

    return race(3, fit=fit, influence=lambda: fits.pop().influence(), again=fit, jackknife=jackknife)[0]


def outcomes() -> Results:
    frame, rng = _load("fhl.csv.gz"), np.random.default_rng(1)
    names = ["ln_total_patents_appl", *(f"noisy{index}" for index in range(5))]
    frame[names[1:]] = frame[names[:1]].to_numpy() + rng.standard_normal((len(frame), 5))
    times, answers = race(
        2,
        ivboot=lambda: [ends(fit) for fit in ivboot.fit_many(EXAMINERS, frame, names, seed=1).values()],
        baseline=lambda: ends(ivboot.fit(EXAMINERS, frame, seed=1)),
    )
    np.testing.assert_allclose(answers["ivboot"][0], answers["baseline"], rtol=1e-6)
    return times


def clr(design: str) -> Results:
    """The CLR set beside the AR set with the same rescaling. Each test has its default ridge rule."""
    import designs

    fit: Callable[..., ivboot.Fit]
    if design == "dense":
        fit = partial(ivboot.fit_arrays, *_simulated(5000, 200, 20))
    elif design == "panel":
        formula = f"y ~ {designs.CONTROLS} + [x ~ z1 + z2] | firm"
        fit = partial(ivboot.fit, formula, designs.panel(20_000, 50), cluster="firm")
    else:
        fit = partial(
            ivboot.fit, EXAMINERS if design.startswith("fhl") else CENSUS_FORMULAS["180"], _load(design)
        )
    times, answers = race(
        5,
        ivboot=lambda: solved(fit(method="bootstrap_clr", seed=1)),
        baseline=lambda: solved(fit(small_sample=True, seed=1)),
    )
    assert 0 < answers["ivboot"].confidence_set().length < np.inf
    return times


def eigh() -> Results:
    matrix = np.random.default_rng(1).standard_normal((5865, 5865))
    matrix += matrix.T
    return race(1, baseline=lambda: np.linalg.eigh(matrix))[0]


def session() -> Results:
    return {"release": _core.RELEASE_BUILD, "info": ivboot.session_info()}


if __name__ == "__main__":
    workloads: list[Callable[..., Results]] = [kernel, whole_fit, scaling, card, dense, dense_baseline, wide]
    workloads += [census, census_peer, examiners, eigh, panel, courts, estimates, tables, outcomes, session]
    workloads += [clr, leaving_out, serial, spatial, study, study_peer]
    workloads += [calibrated_series, calibrated_panel, calibrated_judges, printing, subvector]
    workloads += [write_claims, claims, generated_claims]
    results = {workload.__name__: workload for workload in workloads}[sys.argv[1]](*sys.argv[2:])
    print(json.dumps({"memory": peak_memory()} | results))

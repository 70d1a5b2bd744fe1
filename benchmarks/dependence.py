"""The workloads with two-way, serial and spatial dependence."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from timing import Results, peak_memory, race, solved

import ivboot

_LAGS, _CUTOFF = 4, 50
_FIXEST = """
data <- read.csv(commandArgs(TRUE)[1])
fixest::setFixest_nthreads(2)
vcov <- fixest::vcov_conley(lat = "lat", lon = "lon", cutoff = %d, distance = "spherical")
run <- function() fixest::se(fixest::feols(y ~ w1 + w2 + w3 | x ~ z1 + z2, data, vcov = vcov))[["fit_x"]]
seconds <- min(replicate(2, system.time(error <<- run())[["elapsed"]]))
cat(seconds, format(error, digits = 12))
"""


def _ours(formula: str, frame: Any, vcov: Any) -> tuple[Results, float]:
    """The time to the set and the 2SLS regression, the memory, and the standard error."""

    def run() -> float:
        table = solved(ivboot.fit(formula, frame, vcov=vcov)).regression().tidy()
        return float(table.set_index("term").std_error["x"])

    times, answers = race(3, ivboot=run)
    return times | {"memory": peak_memory()}, answers["ivboot"]


def serial(kind: str, firms: str) -> Results:
    """Each firm has 100 periods. `kind` is pyfixest's "NW" or "DK"."""
    import designs

    frame = designs.panel(int(firms), 1, 100)
    vcov = (
        ivboot.vcov.NeweyWest(_LAGS, "year", "firm")
        if kind == "NW"
        else ivboot.vcov.DriscollKraay(_LAGS, "year")
    )
    found, error = _ours(f"y ~ {designs.CONTROLS} + [x ~ z1 + z2] | firm", frame, vcov)
    import pyfixest  # only now, so that it does not count in our memory

    formula = f"y ~ {designs.CONTROLS} | firm | x ~ z1 + z2"
    keywords: Any = {"lag": _LAGS, "time_id": "year", "panel_id": "firm"}
    times, answers = race(3, baseline=lambda: pyfixest.feols(formula, frame).vcov(kind, keywords).se()["x"])
    np.testing.assert_allclose(error, answers["baseline"], rtol=1e-6)
    return found | times


def spatial(places: str, peer: str = "") -> Results:
    """With `peer`, and if R is installed, fixest fits the same model."""
    import designs

    frame = designs.places(int(places), _CUTOFF)
    vcov = ivboot.vcov.Conley(_CUTOFF, latitude="lat", longitude="lon")
    found, error = _ours(f"y ~ {designs.CONTROLS} + [x ~ z1 + z2]", frame, vcov)
    if not peer or not (rscript := shutil.which("Rscript")):
        return found
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "places.csv", index=False)
        (script := Path(folder) / "conley.R").write_text(_FIXEST % _CUTOFF)
        seconds, expected = map(float, subprocess.check_output([rscript, script, path]).split())
    np.testing.assert_allclose(error, expected, rtol=1e-4)
    return found | {"baseline": seconds}


def calibrated_series() -> Results:
    """500 periods and 20 instruments, beside the bootstrap on the same rows."""
    import designs
    import pandas as pd

    random = np.random.default_rng(5)
    frame = pd.DataFrame(random.standard_normal((500, 20))).add_prefix("z")
    frame = designs.with_outcomes(random, frame, 0.1 * frame.to_numpy().sum(axis=1)).assign(time=range(500))
    fit = partial(ivboot.fit, f'y ~ {designs.CONTROLS} + [x ~ cols("z*")]', frame, seed=1)
    vcov = ivboot.vcov.NeweyWest(8, "time")
    return race(
        5,
        ivboot=lambda: solved(fit(method="calibrated_ar", vcov=vcov)),
        baseline=lambda: solved(fit(method="bootstrap_ar")),
    )[0]


def calibrated_panel(kind: str, effects: str) -> Results:
    """200,000 rows clustered "two-way", or a million with "DK" errors."""
    import designs

    is_two_way = kind == "two-way"
    frame = designs.panel(20_000, 50) if is_two_way else designs.panel(10_000, 1, 100)
    options: Any = (
        {"cluster": ["firm", "year"]} if is_two_way else {"vcov": ivboot.vcov.DriscollKraay(_LAGS, "year")}
    )
    formula = f"y ~ {designs.CONTROLS} + [x ~ z1 + z2] | {effects}"
    found = race(2, ivboot=lambda: solved(ivboot.fit(formula, frame, method="calibrated_ar", **options)))[0]
    found["memory"] = peak_memory()
    import pyfixest  # only now, so that it does not count in our memory

    peer = partial(pyfixest.feols, f"y ~ {designs.CONTROLS} | {effects} | x ~ z1 + z2", frame)
    keywords: Any = {"lag": _LAGS, "time_id": "year", "panel_id": "firm"}
    run = partial(peer, {"CRV1": "firm+year"}) if is_two_way else lambda: peer().vcov("DK", keywords)
    return found | race(3, baseline=run)[0]


def calibrated_judges() -> Results:
    """300 judges on 50,000 cases, clustered by 1,000 days and by 30,000 defendants."""
    import designs

    random, frame = np.random.default_rng(6), designs.courts(50_000, 300, 10)
    frame = frame.assign(
        day=random.integers(0, 1000, len(frame)), defendant=random.integers(0, 30_000, len(frame))
    )
    fit = partial(
        ivboot.fit, f"y ~ {designs.CONTROLS} + [x ~ C(judge)] | court", frame, cluster=["day", "defendant"]
    )
    found = race(
        1,
        ivboot=lambda: solved(fit(method="calibrated_ar")),
        baseline=lambda: solved(fit(method="robust_ar")),
    )[0]
    return found | {"memory": peak_memory()}

"""The instruments, controls, weights and dependence of published studies, with simulated errors."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from ivboot.vcov import DriscollKraay, NeweyWest
from simulations.default_call.layouts import Array, Shocks, autoregressive, shared_by
from simulations.default_call.synthetic import Study
from studies.tables import mafia_model, read, spending


def _study(data: pd.DataFrame, formula: str, signals: list[str], **options: Any) -> Study:
    """Clusters share half of the errors' variance, and a series has an autocorrelation of one half."""
    data = data.drop(columns=["x", "x2"], errors="ignore").reset_index(drop=True).copy()

    def codes(name: Any) -> Array:
        return np.unique(data[name], return_inverse=True)[1]

    def dependent(shocks: Shocks) -> Array:
        if cluster := options.get("cluster"):
            return shared_by(*map(codes, np.atleast_1d(cluster)))(shocks)
        if (vcov := options.get("vcov")) is None:
            return shocks(len(data))
        common = autoregressive(shocks, 1, codes(vcov.time).max() + 1, 0.5)[codes(vcov.time)]
        return common if isinstance(vcov, NeweyWest) else (common + shocks(len(data))) / 2**0.5

    def errors(source: Generator, width: int) -> Array:
        return dependent(lambda count: source.standard_normal((count, width)))

    return Study(data, formula, options, errors, errors, data[signals].to_numpy(float))


def _mafia(cluster: Any) -> Study:
    data = read("mafia.csv.gz")
    return _study(data, mafia_model(data, regressor="x"), ["sp3m1893_n30"], cluster=cluster)


def _ramey_zubairy(lags: int) -> Study:
    data = spending(read("ramey_zubairy.csv.gz"), 7).dropna()
    return _study(data, '~ cols("lag_*") + [x ~ news]', ["news"], vcov=NeweyWest(lags, "quarter"))


def _nkpc(model: str, signals: list[str]) -> Study:
    data = read("nkpc.csv.gz").assign(time=lambda data: 4 * data.year + data.quarter)
    formula = f"~ inflag + {model} ~ lbslag + ygaplag + spreadlag + dwlag + dcplag]"
    return _study(data, formula, signals, vcov=NeweyWest(4, "time"))


def _yogo() -> Study:
    data = read("yogo.csv.gz").query("country == 'USA'").dropna(subset=["z1", "z2", "z3", "z4"])
    return _study(data, "~ [x ~ z1 + z2 + z3 + z4]", ["z2"], vcov=NeweyWest(6, "quarter"))


def _nunn_qian(**options: Any) -> Study:
    formula = "~ [x ~ instrument] | risocode + wb_region:year"
    return _study(read("nunn_qian.csv.gz").dropna(subset="instrument"), formula, ["instrument"], **options)


def _plain(name: str, formula: str, signals: list[str], **options: Any) -> Callable[[], Study]:
    return lambda: _study(read(f"{name}.csv.gz").dropna(subset=signals), formula, signals, **options)


PUBLISHED: dict[str, Callable[[], Study]] = {
    "ajr": _plain("ajr", "~ lat_abst + africa + asia + [x ~ logem4]", ["logem4"]),
    "adh, by state": _plain(
        "adh_akm",
        '~ t2 + cols("l_*") + C(division) + [x ~ IV]',
        ["IV"],
        weights="weights",
        cluster="statefip",
    ),
    "mafia, by district": partial(_mafia, "distretto1853"),
    "mafia, two-way": partial(_mafia, ["distretto1853", "cl1_stn_sp1893_n30"]),
    "miguel, two regressors": _plain(
        "miguel", "~ [x + x2 ~ GPCP_g + GPCP_g_l] | ccode[year]", ["GPCP_g", "GPCP_g_l"], cluster="ccode"
    ),
    "nkpc": partial(_nkpc, "lbs + [x", ["dwlag"]),
    "nkpc, two regressors": partial(_nkpc, "[x + x2", ["dwlag", "lbslag"]),
    "nlsw88, by industry": _plain(
        "nlsw88", "~ ttl_exp + collgrad + [x ~ union]", ["union"], cluster="industry"
    ),
    "nunn_qian, by country": partial(_nunn_qian, cluster="risocode"),
    "nunn_qian, Driscoll-Kraay": partial(_nunn_qian, vcov=DriscollKraay(2, "year")),
    "ramey_zubairy, 8 lags": partial(_ramey_zubairy, 8),
    "ramey_zubairy, 28 lags": partial(_ramey_zubairy, 28),
    "rueda, by municipality": _plain(
        "rueda", "~ lpopulation + lpotencial + [x ~ lz_pob_mesa_f]", ["lz_pob_mesa_f"], cluster="muni_code"
    ),
    "yogo": _yogo,
}

"""The main table of sixteen published studies: `python -m studies.tables FOLDER [STUDY ...]`.

Each is written to FOLDER as LaTeX, Markdown and CSV. The data belong to their authors, and are read from the
folder that IVBOOT_DATA_DIR names; `studies/README.md` says where each file comes from.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

import ivboot
from ivboot.vcov import Conley, DriscollKraay, NeweyWest, ShiftShare

Table: TypeAlias = "partial[str]"
"""A call of `ivboot.export` that lacks only its path. The fits or the frame are its first argument."""
FOUR_PANELS: Any = ["ols", "reduced_form", "first_stage", "tsls"]
BAIL = "guilt ~ black + white + [jail3 ~ C(judge_pre)] | bailDate"
fit = partial(ivboot.fit, seed=1)


def read(name: str) -> pd.DataFrame:
    path = Path(os.environ.get("IVBOOT_DATA_DIR", "")) / name
    if not path.is_file():
        raise FileNotFoundError(f"{name} is outside data: set IVBOOT_DATA_DIR to a folder that holds it")
    return pd.read_csv(path)


def ajr(data: pd.DataFrame) -> Table:
    """Acemoglu, Johnson and Robinson (2001): institutions and income."""
    model = "logpgp95 ~ {} [avexpr ~ logem4]"
    fits = [
        fit(model.format(controls), data) for controls in ("", "lat_abst +", "lat_abst + africa + asia +")
    ]
    labels = {"logpgp95": "Log GDP per head", "avexpr": "Protection from expropriation"}
    labels |= {"logem4": "Log settler mortality", "lat_abst": "Latitude"}
    panels: Any = ["tsls", "first_stage", "ols"]
    return partial(
        ivboot.export,
        fits,
        panels=panels,
        labels=labels,
        keep=["lat_abst"],
        statistics=["r_squared", "tf_interval"],
    )


def angrist_lavy5(data: pd.DataFrame) -> Table:
    """Angrist and Lavy (1999): class size and the scores of fifth graders."""
    data = data.dropna(subset=["avgread", "avgmath"])
    data = data.assign(fsc=data.enrollment / ((data.enrollment - 1) // 40 + 1))
    model = "~ pct_disadv + enrollment + [classsize ~ fsc]"
    fits = list(ivboot.fit_many(model, data, ["avgread", "avgmath"], cluster="schlcode", seed=1).values())
    labels = {"avgread": "Reading", "avgmath": "Mathematics", "classsize": "Class size", "schlcode": "school"}
    labels |= {"fsc": "Maimonides' rule", "pct_disadv": "Percent disadvantaged", "enrollment": "Enrollment"}
    shown: Any = {"panels": ["ols", "first_stage", "tsls"], "keep": ["pct_disadv", "enrollment"]}
    return partial(ivboot.export, fits, labels=labels, statistics=["rmse", "regressor_mean"], **shown)


def rueda(data: pd.DataFrame) -> Table:
    """Rueda (2017): the size of polling stations and vote buying."""
    model = "e_vote_buying ~ lpopulation + lpotencial + [lm_pob_mesa ~ lz_pob_mesa_f]"
    labels = {"e_vote_buying": "Reports of vote buying", "lm_pob_mesa": "Log voters per station"}
    labels |= {"lz_pob_mesa_f": "Log size by the legal cap", "muni_code": "municipality"}
    fits = [fit(model, data, cluster="muni_code")]
    return partial(ivboot.export, fits, panels=FOUR_PANELS, labels=labels, statistics=["tf_interval"])


def adh_akm(data: pd.DataFrame) -> Table:
    """Autor, Dorn and Hanson (2013): imports from China and manufacturing employment."""
    model = "d_sh_empl_mfg ~ t2 + {} + [shock ~ IV]"
    controls = ("l_shind_manuf_cbp", "l_shind_manuf_cbp + C(division)", 'cols("l_*") + C(division)')
    fits = [
        fit(model.format(one), data, weights="weights", cluster="statefip", small_sample=True)
        for one in controls
    ]
    sectors = read("adh_akm_sectors.csv.gz")
    for clusters in (None, sectors.sic // 10):
        vcov = ShiftShare(sectors.column, clusters)
        fits.append(fit(model.format(controls[-1]), data, weights="weights", vcov=vcov))
    labels = {"d_sh_empl_mfg": "Δ manufacturing", "shock": "Δ imports per worker", "statefip": "state"}
    labels |= {"IV": "Δ imports of other countries", "division": "Census division", "weights": "population"}
    labels |= {"l_shind_manuf_cbp": "Manufacturing share", "l_sh_routine33": "Routine occupations"}
    keep = ["l_shind_manuf_cbp", "l_sh_routine33"]
    return partial(ivboot.export, fits, panels=["tsls", "first_stage"], labels=labels, keep=keep, stars=True)


def adh_rotemberg(_: pd.DataFrame) -> Table:
    """The five largest Rotemberg weights, on the shares and shifts of Goldsmith-Pinkham, Sorkin and Swift."""
    model = 'd_sh_empl_mfg ~ cols("reg_*") + cols("l_*") + t2 + [d_tradeusch_pw ~ bartik]'
    shifts = read("adh_shifts.csv").set_index("column")["shift"]
    weights = ivboot.shift_share.rotemberg_weights(
        model, read("adh.csv.gz"), shares=shifts.index, shifts=shifts, weights="timepwt48", cluster="statefip"
    )
    labels = {name: f"SIC {name[-4:]} in {name[1:5]}" for name in weights.index[:5]}
    labels |= {"mean_share": "mean share", "std_error": "s.e.", "first_stage_f": "F"}
    return partial(ivboot.export, weights.head(5), labels=labels, digits=3)


def nunn_qian(data: pd.DataFrame) -> Table:
    """Nunn and Qian (2014): US food aid and civil conflict."""
    model = "~ [wheat_aid ~ instrument] | risocode + wb_region:year"
    outcomes = ["any_war", "intra_state", "inter_state"]
    fits = list(
        ivboot.fit_many(model, data, outcomes, cluster="risocode", small_sample=True, seed=1).values()
    )
    for vcov in (NeweyWest(2, "year", "risocode"), DriscollKraay(2, "year")):
        fits.append(fit(f"any_war {model}", data, vcov=vcov))
    labels = {"any_war": "Any conflict", "intra_state": "Intrastate", "inter_state": "Interstate"}
    labels |= {
        "wheat_aid": "US wheat aid",
        "instrument": "Lagged US wheat \N{MULTIPLICATION SIGN} propensity",
    }
    labels |= {"risocode": "Country", "wb_region": "Region"}
    return partial(
        ivboot.export, fits, panels=FOUR_PANELS, labels=labels, statistics=["tf_interval"], digits=3
    )


def nunn_wantchekon(data: pd.DataFrame) -> Table:
    """Nunn and Wantchekon (2011): the slave trade and mistrust."""
    controls = "age + age2 + male + urban_dum + district_ethnic_frac + frac_ethnicity_in_district + v33"
    controls += " + malaria_ecology + total_missions_area + explorer_contact + railway_contact"
    controls += " + cities_1400_dum + ln_init_pop_density"
    effects = "isocode + education + occupation + religion + living_conditions + v30"
    model, outcomes = (
        f"~ {controls} + [ln_export_area ~ distsea] | {effects}",
        ["trust_relatives", "trust_neighbors"],
    )
    fits = ivboot.fit_many(model, data, outcomes, cluster=["murdock_name", "district"], method="robust_ar")
    conley = Conley(200, latitude="centroid_lat", longitude="centroid_long")
    fits["Conley"] = fit(f"trust_relatives {model}", data, vcov=conley)
    labels = {"ln_export_area": "Log slave exports per area", "distsea": "Distance from the coast"}
    labels |= {"murdock_name": "ethnicity", "isocode": "Country", "v30": "Settlement pattern"}
    labels |= {name: name.replace("_", " ").capitalize() for name in (*outcomes, *effects.split(" + ")[1:-1])}
    shown: Any = {"panels": ["tsls", "first_stage"], "statistics": ["endogeneity_pvalue"]}
    return partial(ivboot.export, list(fits.values()), labels=labels, **shown)


def yogo(data: pd.DataFrame) -> Table:
    """Yogo (2004): the elasticity of intertemporal substitution. Four instruments need no ridge."""
    model = "dc ~ [rrf ~ z1 + z2 + z3 + z4]"
    fits = {name: fit(model, data[data.country == name], ridge=0) for name in ("USA", "UK", "GER", "JAP")}
    for name in ("USA", "UK"):
        fits[f"{name}, CLR"] = fit(model, data[data.country == name], method="bootstrap_clr")
    fits["USA, iid"] = fit(model, data[data.country == "USA"], method="robust_clr", vcov="iid")
    serial = NeweyWest(6, "quarter")
    fits["USA, serial"] = fit(model, data[data.country == "USA"], method="robust_clr", vcov=serial)
    labels = {"dc": "Consumption growth", "rrf": "Real interest rate"}
    return partial(ivboot.export, fits, panels=["tsls", "fuller", "liml"], labels=labels, digits=3)


def blp(data: pd.DataFrame) -> Table:
    """Berry, Levinsohn and Pakes (1995): the logit demand for cars. Ten instruments need no ridge."""
    model = 'log(share / outshr) ~ hpwt + air + mpd + space + [price ~ cols("sum_*")]'
    methods: Any = ("bootstrap_ar", "debiased_score", "bootstrap_clr")
    fits = [fit(model, data, ridge=0, method=method) for method in methods]
    labels = {"hpwt": "Horsepower over weight", "air": "Air conditioning", "mpd": "Miles per dollar"}
    labels |= {"space": "Size", "price": "Price", "log(share / outshr)": "Log odds"}
    shown: Any = {
        "keep": ["Intercept", "hpwt", "air", "mpd", "space"],
        "statistics": ["r_squared", "hansen_pvalue"],
    }
    return partial(ivboot.export, fits, panels=["ols", "tsls"], labels=labels, **shown)


def stevenson(data: pd.DataFrame) -> Table:
    """Stevenson (2018): pretrial detention and conviction."""
    fits = ivboot.compare(BAIL, data, methods=["debiased_score", "bootstrap_ar"], seed=1).fits
    labels = {"guilt": "Convicted", "jail3": "Detained", "bailDate": "Day of the hearing"}
    labels |= {f"C(judge_pre)[{judge}]": f"Magistrate {judge}" for judge in range(1, 9)}
    shown: Any = {"panels": ["ols", "first_stage", "ujive"], "statistics": ["regressor_mean"]}
    return partial(ivboot.export, list(fits.values()), labels=labels, **shown)


def stevenson_compliers(data: pd.DataFrame) -> Table:
    """The defendants whose detention depends on their magistrate, beside all defendants."""
    rows = {"age": "Age", "male": "Male", "black": "Black", "white": "White", "fel": "Charged with a felony"}
    rows |= {"priorCases": "Prior cases", "prior_guilt": "Prior convictions"}
    labels = rows | {name: name.capitalize() for name in ("sample", "treated", "untreated", "pooled")}
    labels |= {"characteristic": "", "n_obs": "Cases"}
    return partial(ivboot.export, ivboot.judges.compliers(BAIL, data, list(rows)), labels=labels, digits=3)


def stevenson_monotonicity(data: pd.DataFrame) -> Table:
    """The shares of the compliers who are convicted, and who are not."""
    labels = {"0": "Not convicted", "1": "Convicted", "treated": "Detained", "untreated": "Released"}
    return partial(ivboot.export, ivboot.judges.monotonicity(BAIL, data), labels=labels, digits=3)


def eminent_logGDP(data: pd.DataFrame) -> Table:
    """Belloni, Chen, Chernozhukov and Hansen (2012): decisions on eminent domain and local output."""
    model = 'y ~ cols("x*") + [d ~ cols("z*")]'
    fits = [fit(model, data, small_sample=True), fit(model, data, method="bootstrap_clr")]
    labels = {"y": "Log GDP", "d": "Decisions for the plaintiff"}
    return partial(ivboot.export, fits, panels=["ols", "tsls", "debiased_jive"], labels=labels)


def rcp(data: pd.DataFrame) -> Table:
    """Battistin, Brugiavini, Rettore and Weber (2009): retirement and consumption."""
    data = data.assign(above=data.elig_year >= 0, kernel=np.maximum(0, 1 - data.elig_year.abs() / 7))
    model = "~ elig_year + elig_year:above + [retired ~ above]"
    fits = list(ivboot.fit_many(model, data, ["log(cn)", "log(c)"], weights="kernel", seed=1).values())
    labels = {"log(cn)": "Log non-durables", "log(c)": "Log consumption", "retired": "Retired"}
    labels |= {"above": "Eligible for a pension", "kernel": "a triangular kernel"}
    return partial(ivboot.export, fits, panels=FOUR_PANELS[1:], labels=labels)


def mafia_model(
    data: pd.DataFrame, controls: slice = slice(-22, None), regressor: str = "peasants_fasci"
) -> str:
    """The last 22 columns are the paper's controls."""
    return f"~ {' + '.join([*data.columns[controls], f'[{regressor} ~ sp3m1893_n30]'])} | provincia1853"


def mafia(data: pd.DataFrame) -> Table:
    """Acemoglu, De Feo and De Luca (2020): socialist peasants and the spread of the Mafia."""
    clusters = ["distretto1853", "cl1_stn_sp1893_n30"]
    fits = [
        fit(f"Mafia1900 {mafia_model(data, controls)}", data, cluster=clusters)
        for controls in (slice(0), slice(-22, -16), slice(-22, -11), slice(-22, None))
    ]
    labels = {"Mafia1900": "Mafia in 1900", "peasants_fasci": "Peasant Fasci", "provincia1853": "Province"}
    labels |= {
        "sp3m1893_n30": "Relative rainfall in 1893",
        clusters[0]: "district",
        clusters[1]: "weather station",
    }
    return partial(ivboot.export, fits, panels=["first_stage", "tsls", "ols"], labels=labels, digits=3)


def nlsw88(data: pd.DataFrame) -> Table:
    """Tenure and wages in Stata's extract of the NLSW, whose twelve industries are lopsided clusters."""
    model = "wage ~ ttl_exp + collgrad + [tenure ~ union]"
    fits = [fit(model, data), fit(model, data, cluster="industry")]
    labels = {"wage": "Hourly wage", "tenure": "Tenure", "union": "Union member"}
    return partial(ivboot.export, fits, panels=["first_stage", "tsls"], labels=labels, digits=3)


def spending(data: pd.DataFrame, horizon: int) -> pd.DataFrame:
    """Ramey and Zubairy's variables over potential output, with their lags and their sums up to `horizon`."""
    made = pd.DataFrame(
        {
            "news": data.news / (data.rgdp_pott6 * data.pgdp).shift(),
            "y": data.rgdp / data.rgdp_pott6,
            "g": data.ngov / data.pgdp / data.rgdp_pott6,
        }
    )
    lags = {f"lag_{name}{lag}": made[name].shift(lag) for name in made for lag in range(1, 5)}
    sums = made[["y", "g"]].rolling(horizon + 1).sum().shift(-horizon)
    return made.assign(**lags, output=sums.y, spending=sums.g, quarter=data.quarter)


def ramey_zubairy(data: pd.DataFrame) -> Table:
    """Ramey and Zubairy (2018): the multiplier of military news, summed over one to five years."""
    model = 'output ~ cols("lag_*") + [spending ~ news]'
    fits = {
        f"{quarters} quarters": fit(model, spending(data, quarters - 1), vcov=NeweyWest(quarters, "quarter"))
        for quarters in (4, 8, 12, 16, 20)
    }
    labels = {"output": "Summed output", "spending": "Summed spending"}
    return partial(ivboot.export, fits, panels=["tsls"], labels=labels, digits=3)


def multipliers_by_state(data: pd.DataFrame) -> dict[int, ivboot.Fit]:
    """By the number of quarters summed. There is slack if last quarter's unemployment was 6.5% or more.

    The subvector test is named because the default's projections are the whole line at every horizon.
    """
    model = 'output ~ is_slack * cols("lag_*") + [slack + boom ~ news_in_slack + news_in_boom]'
    is_slack, fits = (data.unemp >= 6.5).where(data.unemp.notna()).astype(float).shift(), {}
    for quarters in range(2, 21, 2):
        made = spending(data, quarters - 1).assign(is_slack=is_slack)
        for state, weight in {"slack": is_slack, "boom": 1 - is_slack}.items():
            made[state], made[f"news_in_{state}"] = weight * made.spending, weight * made.news
        fits[quarters] = fit(model, made, vcov=NeweyWest(quarters, "quarter"), method="robust_ar")
    return fits


def ramey_zubairy_states(data: pd.DataFrame) -> Table:
    """The multipliers in slack and in booms, with the test that they are equal."""
    rows = {}
    for quarters, found in multipliers_by_state(data).items():
        slack, boom, _ = found.tidy().itertuples()
        rows[f"{quarters} quarters"] = {
            "slack": slack.tsls,
            "slack, low": slack.conf_low,
            "slack, high": slack.conf_high,
            "boom": boom.tsls,
            "boom, low": boom.conf_low,
            "boom, high": boom.conf_high,
            "p-value of equality": found.pvalue(coef={"slack": 1, "boom": -1}),
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.attrs["notes"] = [
        "2SLS estimates, with the outermost ends of 95% sets from the subvector Anderson-Rubin test.",
        "The variance is that of Newey and West, with as many lags as quarters are summed.",
        f"At {quarters} quarters: {slack.warning}",
    ]
    return partial(ivboot.export, table, digits=3)


def ramey_zubairy_figure(data: pd.DataFrame, path: Path) -> None:
    ax = ivboot.plot_sets(multipliers_by_state(data))
    ax.set(xlabel="Quarters summed", ylabel="Multiplier")
    ax.get_figure(root=True).savefig(path)  # type: ignore[union-attr]


def miguel(data: pd.DataFrame) -> Table:
    """Miguel, Satyanath and Sergenti (2004): growth, as rainfall moves it, and civil conflict."""
    model = "~ [gdp_g + gdp_g_l ~ GPCP_g + GPCP_g_l] | ccode[year]"
    fits = list(ivboot.fit_many(model, data, ["any_prio", "war_prio"], cluster="ccode", seed=1).values())
    fits.append(fit(f"any_prio {model}", data, cluster="ccode", method="robust_ar"))
    labels = {"any_prio": "Any conflict", "war_prio": "Civil war", "ccode": "Country"}
    labels |= {"gdp_g": "Growth", "gdp_g_l": "Growth last year", "ccode[year]": "Country"}
    labels |= {"GPCP_g": "Growth of rainfall", "GPCP_g_l": "Growth of rainfall last year"}
    return partial(ivboot.export, fits, panels=["first_stage", "tsls", "ols"], labels=labels, digits=3)


def nkpc(data: pd.DataFrame) -> Table:
    """The hybrid Phillips curve of Gali and Gertler (1999), on US quarters."""
    model = "inf ~ inflag + [inffut + lbs ~ lbslag + ygaplag + spreadlag + dwlag + dcplag]"
    serial = NeweyWest(4, 4 * data.year + data.quarter)
    fits = [fit(model, data, vcov=serial), fit(model, data, vcov="iid")]
    labels = {"inf": "Inflation", "inffut": "Next quarter's inflation", "lbs": "Labour share"}
    labels |= {"inflag": "Last quarter's inflation"}
    return partial(ivboot.export, fits, panels=["tsls", "liml"], labels=labels, keep=["inflag"], digits=3)


STUDIES: dict[str, Callable[[pd.DataFrame], Table]] = {
    study.__name__: study
    for study in (
        *(ajr, angrist_lavy5, rueda, adh_akm, nunn_qian, nunn_wantchekon),
        *(yogo, blp, stevenson, eminent_logGDP, rcp),
        *(mafia, nlsw88, ramey_zubairy, miguel, nkpc),
    )
}
"""Each has the name of its data file."""
CHECKS: dict[str, list[Callable[[pd.DataFrame], Table]]] = {
    "adh_akm": [adh_rotemberg],
    "stevenson": [stevenson_compliers, stevenson_monotonicity],
    "ramey_zubairy": [ramey_zubairy_states],
}
"""The further tables of a study, each written under the name of its function."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help=f"some of {', '.join(STUDIES)}; all by default"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.studies or STUDIES:
        data = read(f"{name}.csv.gz")
        for make in (STUDIES[name], *CHECKS.get(name, ())):
            table, stem = make(data), make.__name__
            table(arguments.folder / f"{stem}.tex")
            table(arguments.folder / f"{stem}.csv", digits=None)
            print(stem, table(arguments.folder / f"{stem}.md"), sep="\n\n")
        if name == "ramey_zubairy":
            ramey_zubairy_figure(data, arguments.folder / "ramey_zubairy.png")


if __name__ == "__main__":
    main()

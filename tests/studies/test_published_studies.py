"""The figures of fixest 0.14.2 and ManyIV, found in each study's table. They need outside data."""

import io
import sys
import warnings
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from notes import codes_in, warns

import ivboot

sys.path.append(str(Path(__file__).parents[2]))
from studies.tables import CHECKS, STUDIES, spending

FIGURES = {
    "ajr": {
        "tsls estimate": "0.9443",
        "tsls std_error": "0.1789",
        "first_stage estimate": "-0.6068",
        "first_stage std_error": "0.1502",
    },
    "angrist_lavy5": {
        "tsls estimate": "-0.2764",
        "tsls std_error": "0.07608",
        "first_stage estimate": "0.5410",
        "first_stage std_error": "0.03672",
    },
    "rueda": {
        "tsls estimate": "-0.9835",
        "tsls std_error": "0.1424",
        "first_stage estimate": "0.7957",
        "first_stage std_error": "0.008581",
    },
    "adh_akm": {
        "tsls estimate": "-0.5963600526",
        "tsls std_error": "0.1004",
        "first_stage estimate": "0.631",
        "first_stage std_error": "0.09142",
    },
    "nunn_qian": {
        "tsls estimate": "0.003643505482",
        "tsls std_error": "0.001795",
        "sizes effective_f": "6.025",
    },
    "nunn_wantchekon": {"tsls estimate": "-0.1895380243", "tsls std_error": "0.06744"},
    "yogo": {"tsls estimate": "0.05974937938", "tsls std_error": "0.09593"},
    "blp": {"tsls estimate": "-0.1357", "tsls std_error": "0.01153"},
    "stevenson": {"ujive estimate": "0.1588580"},
    "rcp": {"tsls estimate": "-0.14496"},
    "mafia": {"tsls estimate": "1.5634339023", "tsls std_error": "0.5985762174"},
    "nlsw88": {"tsls estimate": "0.73595", "tsls std_error": "0.29543"},
    "ramey_zubairy": {"tsls estimate": "0.6637142767", "tsls std_error": "0.0711583165"},
    "miguel": {"tsls estimate": "-1.131763"},
}


@pytest.fixture(scope="module")
def table_of(data_file):
    @cache
    def table(name):
        with warnings.catch_warnings(action="ignore", category=ivboot.IVBootWarning):  # the notes repeat them
            return STUDIES[name](pd.read_csv(data_file(f"{name}.csv.gz")))

    return table


def first_fit(table):
    [fits] = table.args
    return next(iter(fits.values() if isinstance(fits, dict) else fits))


@pytest.mark.parametrize("name", FIGURES)
def test_the_table_has_the_published_figures(table_of, name):
    rows = pd.read_csv(io.StringIO(table_of(name)(format="csv", digits=None)))
    column = rows.columns[4 + {"adh_akm": 2, "mafia": 3, "nlsw88": 1, "ramey_zubairy": 1}.get(name, 0)]
    for key, expected in FIGURES[name].items():
        panel, figure = key.split()
        found = float(rows[rows.panel.str.startswith(panel) & (rows.figure == figure)][column].iloc[0])
        assert f"{found:.{len(expected.partition('.')[2])}f}" == expected, key


def test_the_other_standard_errors(table_of):
    assert first_fit(table_of("ajr")).regression(vcov="iid").tidy().std_error[1] == pytest.approx(
        0.1565, abs=5e-5
    )
    ujive = first_fit(table_of("stevenson")).estimates(["ujive"])
    assert ujive.std_error_constant_effects[0] == pytest.approx(0.0705655, abs=5e-8)


def test_the_shares_of_the_convicted_compliers_differ_by_the_effect(table_of, data_file):
    """Only nearly, since UJIVE's denominators for x and for 1 - x differ by the sum of its instrument."""
    data = pd.read_csv(data_file("stevenson.csv.gz"))
    compliers, shares = (make(data) for make in CHECKS["stevenson"])
    convicted = shares.args[0].estimate.xs("1", level="outcome")
    effect = first_fit(table_of("stevenson")).estimates(["ujive"]).estimate[0]
    assert convicted["treated"] - convicted["untreated"] == pytest.approx(effect, rel=0.02)
    assert compliers.args[0].loc["age", "sample"] == pytest.approx(data.age.mean())
    assert "Prior cases" in compliers(format="latex")


def test_the_tf_and_clr_rows(table_of):
    """Rueda's F is far above 104.67, so its tF interval is the usual one."""
    assert "95% tF interval | [-1.2626, -0.7044]" in words(table_of("rueda")())
    yogo = table_of("yogo")()
    assert all(part in yogo for part in ("UK, CLR", "Overidentification (AR)", "Moreira (2003)"))


def test_the_columns_for_dependence_and_the_rotemberg_weights(table_of, data_file):
    assert "| (0.1004) | (0.1095) | (0.1262) |" in words(table_of("adh_akm")())
    assert "| (0.002166) | (0.001376) |" in words(table_of("nunn_qian")())
    assert "(0.0658) |" in words(table_of("nunn_wantchekon")())
    assert "(0.0989) |" in words(table_of("yogo")())
    data_file("adh.csv.gz")
    assert "| SIC 3571 in 2000 | 0.140" in words(CHECKS["adh_akm"][0](None)())


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    "name", ["ajr", "angrist_lavy5", "rueda", "adh_akm", "nunn_qian", "nunn_wantchekon", "rcp"]
)
def test_a_study_with_one_instrument_says_nothing_of_the_ridge(table_of, name):
    text = str(first_fit(table_of(name)))
    assert "ridge" not in text.lower()


def test_what_would_mislead_is_left_out_or_explained(table_of, data_file):
    eminent = words(first_fit(table_of("eminent_logGDP")))
    assert "No UJIVE is given. Its denominator is negative" in eminent
    assert "irrelevance_not_rejected" in codes_in(eminent)
    assert "3 of the 147 clusters of murdock_name" in words(first_fit(table_of("nunn_wantchekon")))
    assert "Prefer" not in str(first_fit(table_of("stevenson")))
    yogo, blp, rcp = (pd.read_csv(data_file(f"{name}.csv.gz")) for name in ("yogo", "blp", "rcp"))
    britain = ivboot.fit("dc ~ [rrf ~ z1 + z2 + z3 + z4]", yogo[yogo.country == "UK"], seed=1)
    assert "[-0.003" in codes_in(britain)["ridge_matters"]
    formula = 'log(share / outshr) ~ hpwt + air + mpd + space + [price ~ cols("sum_*")]'
    assert "about [-0.173, -0.109]" in words(ivboot.fit(formula, blp, method="debiased_score", seed=1))
    rcp = rcp.assign(above=rcp.elig_year >= 0, kernel=(1 - rcp.elig_year.abs() / 7).clip(0))
    formula = "log(cn) ~ elig_year + elig_year:above + [retired ~ above]"
    with warns("few_effective_units", n_units=12):
        retirement = ivboot.fit(formula, rcp, weights="kernel", cluster="elig_year", seed=1)
    assert "No UJIVE is given" in words(retirement.summary(full=True))


def test_the_multipliers_by_state(data_file):
    """Each state's 2SLS is that of its own rows, and neither the sets nor the test tell the two apart."""
    data = pd.read_csv(data_file("ramey_zubairy.csv.gz"))
    with warnings.catch_warnings(action="ignore", category=ivboot.IVBootWarning):
        row = CHECKS["ramey_zubairy"][0](data).args[0].loc["8 quarters"]
        in_booms = spending(data, 7)[data.unemp.shift() < 6.5]
        alone = ivboot.fit('output ~ cols("lag_*") + [spending ~ news]', in_booms, vcov="iid")
    assert row["boom"] == pytest.approx(alone.tidy().tsls[0])
    assert row["boom, low"] < row["slack"] < row["boom, high"] < row["slack, high"] == float("inf")
    assert row["p-value of equality"] > 0.5

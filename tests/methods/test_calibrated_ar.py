"""The calibrated test, against its n-by-n definition draw for draw, and against reference values."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from designs import SPECTRAL_PATHS, dummies, judges, weighted
from notes import codes_in, codes_of
from numpy.testing import assert_allclose, assert_array_equal
from oracles.calibrated import Calibrated
from scipy import stats

import ivboot
from ivboot.vcov import Conley, DriscollKraay, NeweyWest, ShiftShare

sys.path.append(str(Path(__file__).parents[2]))
from studies.tables import mafia_model, spending

NAMED = {"method": "calibrated_ar", "seed": 5}
UNITS, PERIODS, LAGS = 8, 15, 3


def panel(seed=0, n_instruments=130):
    random = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(UNITS * PERIODS), PERIODS)
    data = pd.DataFrame(random.normal(size=(len(unit), n_instruments))).add_prefix("z")
    place = random.integers(0, 70, len(unit))
    others = {"unit": unit, "time": time, "pop": random.uniform(0.3, 3, len(unit)), "place": place}
    others |= {"lon": random.uniform(0, 20, 70)[place], "lat": 0.0, "judge": random.integers(0, 9, len(unit))}
    others |= dict(zip("wuv", random.normal(size=(3, len(unit))), strict=True))
    data = pd.concat([data, pd.DataFrame(others)], axis=1)
    return data.eval("x = z0 + z1 / 2 + judge / 3 + u").eval("y = x + w + u * z0 + v")


def moving_sums(sites):
    offsets = np.arange(sites.max() + LAGS + 1) - sites[:, None]
    return ((offsets >= 0) & (offsets <= LAGS)) / np.sqrt(LAGS + 1)


def dependence(kind, data):
    """The options, the weights of the pairs of rows, and the loadings of the shared error."""
    unit, time, by_unit, by_time = (
        data.unit.to_numpy(),
        data.time.to_numpy(),
        dummies(data.unit),
        dummies(data.time),
    )
    fading, same_unit = np.maximum(0, 1 - np.abs(time[:, None] - time) / (LAGS + 1)), by_unit @ by_unit.T
    if kind in ("uniform", "bartlett"):
        kilometres = data.lon.to_numpy() * np.pi / 180 * 6376
        ratios = np.abs(kilometres[:, None] - kilometres) / 150
        near = ratios[:, ~data.place.duplicated()] <= 0.5
        kernel = (ratios <= 1) * (1 if kind == "uniform" else 1 - ratios)
        vcov = Conley(150, latitude="lat", longitude="lon", kernel=kind)
        return {"vcov": vcov}, kernel, [near / np.sqrt(near.sum(axis=1, keepdims=True))]
    return {
        "rows": ({}, np.eye(len(data)), []),
        "clusters": ({"cluster": "unit"}, same_unit, [by_unit]),
        "two-way": (
            {"cluster": ["unit", "time"]},
            np.maximum(same_unit, by_time @ by_time.T),
            [by_unit / 2**0.5, by_time / 2**0.5],
        ),
        "Newey-West": (
            {"vcov": NeweyWest(LAGS, "time", "unit")},
            fading * same_unit,
            [moving_sums(unit * (PERIODS + LAGS) + time)],
        ),
        "Driscoll-Kraay": ({"vcov": DriscollKraay(LAGS, "time")}, fading, [moving_sums(time)]),
    }[kind]


KINDS = ["rows", "clusters", "two-way", "Newey-West", "Driscoll-Kraay", "uniform", "bartlett"]


def assert_same_test(fit, oracle, y, x, n_draws):
    draws = oracle.draws(5, n_draws)
    assert_allclose(fit._inference.null.draws, np.sort(draws, axis=0).max(axis=1), rtol=1e-7, atol=1e-9)
    for value in (-3.0, 0.0, 0.8, 1.1, 50.0):
        found, statistic = fit.test(value, alpha=0.2), oracle.statistic(y - value * x)
        assert found.statistic == pytest.approx(statistic, rel=1e-7)
        assert found.pvalue == (1 + (draws >= statistic).sum(axis=0).max()) / (n_draws + 1)


@pytest.mark.parametrize(
    ("count", "effects"), [(1, ""), (3, "unit"), (4, "unit + time"), (7, ""), (130, "time")]
)
@pytest.mark.parametrize("kind", KINDS)
def test_it_equals_its_definition_draw_for_draw(kind, count, effects):
    """Up to four instruments the core computes its draws side by side, and with more one at a time."""
    data = panel(count, max(count, 2))
    options, kernel, loadings = dependence(kind, data)
    names = [f"z{index}" for index in range(count)]
    formula = f"y ~ w + [x ~ {' + '.join(names)}]" + f" | {effects}" * bool(effects)
    fit = ivboot.fit(formula, data, weights="pop", draws=19, **NAMED, **options)
    controls = np.column_stack(
        [np.ones(len(data)), data.w, *(dummies(data[name]) for name in effects.split(" + ") if name)]
    )
    oracle = Calibrated(
        data[names].to_numpy(), controls, data["pop"].to_numpy(), kernel, loadings, fit.diagnostics.ridge
    )
    assert (fit.diagnostics.ridge > 0) == (count == 130)
    assert np.trace(oracle.projection) == pytest.approx(
        min(count, (len(data) - fit.diagnostics.n_controls) / 10)
    )
    assert_same_test(fit, oracle, data.y.to_numpy(), data.x.to_numpy(), 19)


@pytest.mark.parametrize("control", ["w", "I(w > 0)", "1"])
@pytest.mark.parametrize("judge", ["judge % 3", "place % 40"])
@pytest.mark.parametrize("kind", KINDS)
def test_sparse_dummies_give_the_same_draws(kind, judge, control, monkeypatch):
    """Large judge designs merge their rows and sum between sparse features. The patches force that."""
    monkeypatch.setattr("ivboot._design.tuning.ALWAYS_DENSE_ENTRIES", 0)
    monkeypatch.setattr("ivboot._design.plan._cheapest", lambda *_: "sparse")
    data = panel(1, 2).eval(f"judge = {judge}")
    options, kernel, loadings = dependence(kind, data)
    formula = f"y ~ {control} + [x ~ C(judge)] | unit"
    fit = ivboot.fit(formula, data, weights="pop", draws=19, ridge=7.0, **NAMED, **options)
    assert fit.diagnostics.path == "sparse"
    own = {"w": data.w, "I(w > 0)": data.w > 0, "1": np.ones(len(data))}[control]
    controls = np.column_stack([own, dummies(data.unit)])
    oracle = Calibrated(dummies(data.judge), controls, data["pop"].to_numpy(), kernel, loadings, 7.0)
    assert_same_test(fit, oracle, data.y.to_numpy(), data.x.to_numpy(), 19)


def test_every_path_and_any_threads_give_the_same_draws():
    case = weighted(judges(3))
    first, *others = (
        case.fit(path, "calibrated_ar", seed=1, draws=99)._inference.null.draws for path in SPECTRAL_PATHS
    )
    assert_allclose(others, [first] * len(others), rtol=1e-8, atol=1e-10)
    for count in (2, 9):
        fits = [
            ivboot.fit('y ~ [x ~ cols("z*")]', panel(0, count), cluster="unit", threads=n, **NAMED)
            for n in (1, 3)
        ]
        assert_array_equal(*(fit._inference.null.draws for fit in fits))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_the_set_inverts_the_test(kind, seed):
    data = panel(seed, 3).eval(f"x = x - {seed / 3} * (z0 + z1 / 2)")
    fit = ivboot.fit('y ~ w + [x ~ cols("z*")]', data, draws=199, **NAMED, **dependence(kind, data)[0])
    values = np.tan(np.linspace(-1.57, 1.57, 4001))
    for alpha in (0.05, 0.3, 0.7):
        found = fit.confidence_set(alpha)
        assert [value in found for value in values] == (fit.pvalue(values) > alpha).tolist()
        for end in np.ravel(found.intervals)[np.isfinite(np.ravel(found.intervals))]:
            test = fit.test(end, alpha)
            assert test.statistic == pytest.approx(test.critical_value, abs=1e-7)


def test_with_one_instrument_the_statistic_is_that_of_robust_ar_less_one():
    tests = ivboot.compare(
        "y ~ w + [x ~ z0]", panel(), methods=["robust_ar", "calibrated_ar"], cluster="time"
    )
    robust, calibrated = (fit.test(0.3).statistic for fit in tests.fits.values())
    assert calibrated == pytest.approx(robust - 1)


def test_with_one_variance_it_is_the_exact_f_test():
    data = panel(2, 5)
    fit = ivboot.fit('y ~ w + [x ~ cols("z*")]', data, vcov="iid", weights="pop", draws=200_000, **NAMED)
    classical = ivboot.fit('y ~ w + [x ~ cols("z*")]', data, vcov="iid", weights="pop", method="robust_ar")
    for value in (0.7, 1.0, 1.3):
        exact = stats.f.sf(classical.test(value).statistic / 5, 5, len(data) - 7)
        assert fit.pvalue(value) == pytest.approx(exact, abs=0.004)


@pytest.mark.parametrize("ridge", ["auto", "published", "trace", 3.0])
def test_the_ridge_rules_choose_as_they_do_for_the_bootstrap(ridge):
    data, formula = panel(0, 40), 'y ~ w + [x ~ cols("z*")]'
    for own, partition in (({"cluster": "time"},) * 2, ({"cluster": ["unit", "time"]}, {})):
        found = ivboot.fit(formula, data, ridge=ridge, draws=19, **NAMED, **own).diagnostics
        expected = ivboot.fit(
            formula, data, ridge=ridge, draws=19, method="bootstrap_ar", **partition
        ).diagnostics
        assert (found.ridge, found.ridge_rule) == (pytest.approx(expected.ridge), expected.ridge_rule)


def test_outcomes_share_one_calibration_and_equal_single_fits(monkeypatch):
    calls, calibrate = [], ivboot._core.null_statistics
    monkeypatch.setattr(ivboot._core, "null_statistics", lambda *given: calls.append(1) or calibrate(*given))
    options = NAMED | {"vcov": DriscollKraay(2, "time"), "draws": 199}
    fits = ivboot.fit_many("~ w + [x ~ z0 + z1]", panel(), ["y", "v", "u"], **options)
    fits["y"].check_size(replications=5)
    assert len(calls) == 1
    assert (
        fits["v"].confidence_set() == ivboot.fit("v ~ w + [x ~ z0 + z1]", panel(), **options).confidence_set()
    )


def test_it_reports_its_monte_carlo_error_and_pickles():
    fit = ivboot.fit("y ~ w + [x ~ z0 + z1]", panel(), cluster="time", **NAMED)
    assert "(Monte Carlo errors" in str(fit)
    assert "simulation alone" in codes_of(fit)["method_extension"]
    assert "9,999 draws and the seed 5" in codes_in(ivboot.export(fit, panels=["tsls"]))["bootstrap_draws"]
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_the_monte_carlo_error_of_the_ends_is_their_spread_over_seeds():

    data = panel(4, 2)
    fits = [
        ivboot.fit("y ~ w + [x ~ z0]", data, method="calibrated_ar", draws=999, seed=seed)
        for seed in range(60)
    ]
    sets = [fit._report(0.05, 0.0).sets[0] for fit in fits]
    spread, stated = (
        np.std([one.pieces[0] for one in sets], axis=0),
        np.mean([one.errors[0] for one in sets], axis=0),
    )
    assert_allclose(stated, spread, rtol=0.3)


def test_what_it_cannot_honour_is_refused():
    data = panel()
    for option in ({"small_sample": True}, {"multipliers": "normal"}):
        with pytest.raises(ivboot.NotApplicableError, match=f"cannot honour the option {next(iter(option))}"):
            ivboot.fit("y ~ [x ~ z0]", data, **NAMED, **option)
    shares = np.random.default_rng(0).dirichlet(np.ones(40), len(data))
    with pytest.raises(ivboot.NotApplicableError, match=r"shift-share.*robust_ar"):
        ivboot.fit("y ~ [x ~ b]", data.assign(b=shares @ data.v[:40]), vcov=ShiftShare(shares), **NAMED)
    with pytest.raises(ivboot.InputError, match="at least 19 draws"):
        ivboot.fit("y ~ [x ~ z0]", data, draws=9, **NAMED).confidence_set()


def reference(name, data, lags):
    if name == "mafia":
        return f"Mafia1900 {mafia_model(data)}", data, {"cluster": ["distretto1853", "cl1_stn_sp1893_n30"]}
    if name == "ramey_zubairy":
        return (
            'output ~ cols("lag_*") + [spending ~ news]',
            spending(data, 7),
            {"vcov": NeweyWest(lags, "quarter")},
        )
    if name == "yogo":
        return (
            "dc ~ [rrf ~ z1 + z2 + z3 + z4]",
            data.query("country == 'USA'"),
            {"vcov": NeweyWest(lags, "quarter")},
        )
    formula = "inf ~ inflag + lbs + [inffut ~ lbslag + ygaplag + spreadlag + dwlag + dcplag]"
    return formula, data, {"vcov": NeweyWest(lags, np.arange(len(data)))}


@pytest.mark.parametrize(
    ("name", "lags", "statistic", "pvalue", "critical"),
    [
        ("ramey_zubairy", 8, 3.48305007, 0.008, 2.24),
        ("ramey_zubairy", 28, 2.04377702, 0.038, 1.87),
        ("nkpc", 4, 2.45031852, 0.13, 3.48),
        ("yogo", 6, 1.65802533, 0.22, 3.42),
        ("mafia", None, 5.06465806, 0.046, 4.92),
    ],
)
def test_reference_values_of_published_studies(name, lags, statistic, pvalue, critical, data_file):
    """They come from dense matrices and other draws, so the critical values are good to about 3%."""
    formula, data, options = reference(name, pd.read_csv(data_file(f"{name}.csv.gz")), lags)
    fit = ivboot.fit(formula, data, draws=20_000, **NAMED, **options)
    assert fit.test().statistic == pytest.approx(statistic, abs=1e-8)
    assert fit.test().critical_value == pytest.approx(critical, rel=0.06)
    assert fit.pvalue() == pytest.approx(pvalue, abs=0.004 + 0.05 * pvalue)
    assert ivboot.fit(formula, data, **options).method == "calibrated_ar"

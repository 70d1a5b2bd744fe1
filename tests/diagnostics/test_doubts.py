"""A fit whose level is in doubt warns, and says so first in its summary and in every table."""

import warnings

import numpy as np
import pandas as pd
import pytest
from designs import dummies
from notes import codes_in, codes_of
from scipy.signal import lfilter

import ivboot
from ivboot._design.support import Support
from ivboot.vcov import DriscollKraay, NeweyWest, ShiftShare

QUICK = {"seed": 1, "draws": 199}


def panel(units=50, periods=20, seed=0):
    random, (unit, time) = np.random.default_rng(seed), np.divmod(np.arange(units * periods), periods)
    data = pd.DataFrame(random.normal(size=(len(unit), 5)), columns=["z", "w", "u", "v", "noise"])
    data = data.assign(
        unit=unit, time=time, shock=random.normal(size=periods)[time], draw=random.random(len(unit))
    )
    return data.eval("x = z + u + v").eval("y = x / 2 + u")


def warned(formula, data, **options):
    """The fit, and its warnings by code."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = ivboot.fit(formula, data, **options)
    assert all(one.category is ivboot.IVBootWarning and one.filename == __file__ for one in caught)
    return fit, {one.message.args[0].code: one.message.args[0] for one in caught}


def rare(units=100, periods=20):
    data = panel(units, periods)
    return data.assign(z=1.0 * (data.draw < 0.05), y=1.0 * (data.noise > 2.326)).eval("x = z + v / 2")


@pytest.mark.parametrize(
    "options",
    [
        QUICK,
        QUICK | {"cluster": "unit"},
        QUICK | {"weights": "time + 1"},
        {"cluster": ["unit", "time"]},
        {"vcov": NeweyWest(2, "time", "unit")},
        {"method": "bootstrap_clr", **QUICK},
    ],
)
def test_rare_events_among_the_treated_are_a_doubt(options):
    data = rare().assign(**{"time + 1": lambda d: d.time + 1})
    fit, found = warned("y ~ w + [x ~ z]", data, **options)
    assert found["rare_events"].fields["column"] == "y"
    assert found["rare_events"].fields["count"] == pytest.approx(data.y.mean() * data.z.sum(), rel=0.5)
    assert ('vcov="iid"' in found["rare_events"].advice) == (
        "cluster" not in options and "vcov" not in options
    )
    assert next(iter(codes_of(fit).values())).is_warning


def test_a_doubt_is_in_every_table():
    fit, found = warned("y ~ [x ~ z]", rare(), **QUICK)
    cause = found["rare_events"].cause
    assert next(iter(codes_of(fit))) == "rare_events"
    assert fit.tidy().warning[0] == cause
    tests = ivboot.compare("y ~ [x ~ z]", rare(), methods=["robust_ar"])
    for result, options in ((fit, {}), (fit, {"panels": ["tsls"]}), (tests, {}), (fit.sensitivity(0, 1), {})):
        for form in ("markdown", "latex", "csv"):
            assert "may not hold its level" in " ".join(ivboot.export(result, format=form, **options).split())


def test_rare_events_are_no_doubt_with_the_advised_covariance_or_an_even_instrument():
    assert not warned("y ~ [x ~ z]", rare(), vcov="iid")[1]
    assert not warned("y ~ [x ~ w]", rare().eval("x = w + v"), **QUICK)[1]
    assert not warned("y ~ [x ~ z]", rare().eval("y = 20 * x + u"), **QUICK)[1]


def test_an_event_that_strikes_whole_clusters_is_rare_by_their_number():
    data = panel(200, 40)
    data = data.assign(z=1.0 * (data.unit % 10 == 0), y=1.0 * (data.unit % 17 == 1)).eval("x = z + v")
    assert "rare_events" not in warned("y ~ [x ~ z]", data, **QUICK)[1]
    assert "rare_events" in warned("y ~ [x ~ z]", data, cluster="unit", **QUICK)[1]


def test_the_size_check_finds_rare_events_with_the_fits_own_residuals():
    rates = ivboot.fit("y ~ [x ~ z]", rare(), **QUICK).check_size(replications=200, draws=99).rates
    assert rates["own residuals"] > 0.2 > 0.1 > rates["constant variance"]


@pytest.mark.parametrize(
    "options",
    [
        {"vcov": NeweyWest(3, "time", "unit")},
        {"vcov": DriscollKraay(2, "time")},
        {"vcov": ivboot.vcov.Conley(120, latitude="unit", longitude="time")},
        {"cluster": ["unit", "time"]},
        {"vcov": "iid"},
    ],
)
def test_the_size_check_takes_every_dependence(options):
    """The calibrated test is exact for one of its shares, and conservative for the others."""
    fit = ivboot.fit("y ~ w + [x ~ z]", panel(12, 40), method="calibrated_ar", **options)
    rates = fit.check_size(0.2, replications=500).rates
    assert 0.14 < rates["constant variance"] < 0.25
    assert 0.14 < rates["own residuals"] < 0.25


def test_units_that_are_few_because_the_lags_join_them_are_not_blamed_on_the_instruments():
    fit, found = warned("y ~ [x ~ z]", panel(50, 16), vcov=DriscollKraay(4, time="time"))
    assert "few_effective_units" in found
    assert not fit._method.support.is_concentrated


@pytest.mark.parametrize(("count", "is_doubted"), [(1, True), (3, True), (15, False)])
@pytest.mark.parametrize("cluster", ["unit", ["unit", "time"]])
def test_a_few_treated_clusters_are_a_doubt(count, is_doubted, cluster):
    data = panel(50, 60)
    data = data.assign(z=1.0 * ((data.unit < count) & (data.time >= 30))).eval("x = 20 * z + u + v")
    fit, found = warned("y ~ [x ~ z] | unit + time", data, cluster=cluster, seed=1)
    assert ("few_effective_units" in found) == is_doubted
    assert not is_doubted or fit._method.support.is_concentrated
    errors = [fit.regression(kind).tidy().std_error[0] for kind in ("tsls", "first_stage", "reduced_form")]
    assert np.isnan([*errors, *fit.estimates(["tsls", "liml"]).std_error]).tolist() == [count == 1] * 5
    table = ivboot.export(fit, panels=["first_stage", "tsls"], stars=True, labels={"z": "Reform"})
    assert ("No standard error can be estimated for Reform" in table) == (count == 1)
    assert ("\\*" in table.partition("\n\n")[0]) == (count > 1)


@pytest.mark.parametrize("instruments", ["C(unit):shock", "C(unit)"])
@pytest.mark.parametrize("control", ["1", "w"])
def test_instruments_within_clusters_are_named_as_the_cause(instruments, control):
    data = panel().eval("x = x + unit % 7 * shock")
    effects = "unit + time" if "shock" in instruments else "time"
    formula = f"y ~ {control} + [x ~ {instruments}] | {effects}"
    fit, found = warned(formula, data, cluster="unit", **QUICK)
    assert found["instruments_within_clusters"].fields["column"] == "unit"
    assert control == "w" or fit.pvalue([0.0, 0.5, 100.0]).tolist() == [1, 1, 1]
    assert "weak" not in codes_of(fit)["unbounded_set"]
    if "shock" in instruments:  # the advice works
        assert ivboot.fit(formula, data, cluster="time", **QUICK).confidence_set().is_bounded


def test_a_test_that_cannot_reject_says_so_and_one_with_weak_instruments_does_not():
    data = panel(1, 200).join(pd.DataFrame(np.random.default_rng(1).normal(size=(200, 10))).add_prefix("s"))
    formula, vcov = 'y ~ [x ~ cols("s?")]', NeweyWest(12, "time")
    strong = data.assign(x=3 * data.filter(regex=r"s\d").sum(axis=1) + data.v)
    fit, found = warned(formula, strong, vcov=vcov, method="robust_ar")
    assert "calibrated_ar" in found["cannot_reject"].advice
    assert "weak" not in codes_of(fit)["unbounded_set"]
    fit, found = warned(formula, data, vcov=vcov)
    assert not found
    assert "weak" in codes_of(fit)["unbounded_set"]


def test_errors_that_outlast_the_lags_are_a_doubt_until_the_advice_is_taken():
    data = panel(1, 3000)
    data[["z", "u"]] = lfilter([1], [1, -0.9], data[["z", "u"]], axis=0)
    data = data.eval("x = z + v").eval("y = x + u")
    advice = warned("y ~ [x ~ z]", data, vcov=NeweyWest(6, "time"))[1]["too_few_lags"].advice
    assert not warned("y ~ [x ~ z]", data, vcov=NeweyWest(int(advice.split()[2]), "time"))[1]


@pytest.mark.parametrize("n_months", [2, 12])
def test_lags_that_count_other_units_dates_are_a_doubt(n_months):
    data = panel(24, 40)
    data["date"] = 100 * data.time + data.unit % n_months
    assert "lags_join_few_rows" in warned("y ~ [x ~ z]", data, vcov=NeweyWest(6, "date", "unit"))[1]
    assert not warned(
        "y ~ [x ~ z]", data.sample(frac=0.8, random_state=1), vcov=NeweyWest(6, "time", "unit")
    )[1]


def test_shifts_that_cannot_be_recovered_from_the_shares_are_a_doubt():
    random, data = np.random.default_rng(0), panel(30, 25)
    shares = random.dirichlet(np.full(60, 0.5), 30)[data.unit] * random.lognormal(0, 0.1, (750, 60))
    shares, shifts = shares / shares.sum(axis=1, keepdims=True), random.normal(size=60)
    data = data.assign(z=shares @ shifts).eval("x = 30 * z + u + v")
    fit, found = warned("y ~ [x ~ z] | unit", data, vcov=ShiftShare(shares))
    assert list(found) == ["shifts_not_recovered"]
    assert not warned("y ~ [x ~ z] | unit", data, vcov=ShiftShare(shares, shifts=shifts))[1]
    assert not warned("y ~ [x ~ z]", data, vcov=ShiftShare(shares))[1]
    assert fit.check_size(replications=300).rates["constant variance"] > 0.1


def test_controls_within_one_period_get_no_driscoll_kraay_errors():
    data = panel(40, 32).assign(treated=lambda d: 1.0 * (d.unit < 20))
    fit = ivboot.fit("y ~ w + C(time):treated + [x ~ z] | unit + time", data, vcov=DriscollKraay(1, "time"))
    errors = fit.regression().tidy().set_index("term").std_error
    assert list(errors.dropna().index) == ["x", "w"]
    assert fit.regression(vcov="robust").tidy().std_error.notna().all()
    assert "inestimable_errors" in codes_in(ivboot.export(fit, panels=["tsls"], keep=["C(time):treated"]))


@pytest.mark.parametrize("weights", [None, "pop"])
def test_the_shortfall_is_that_of_the_literal_matrices(weights):
    data = panel(30, 8).assign(pop=lambda d: np.exp(d.noise))
    between = pd.DataFrame(np.random.default_rng(2).normal(size=(30, 5))[data.unit]).add_prefix("c")
    data = data.join(between).eval("z = z + c4")
    fit = ivboot.fit("y ~ c0 + c1 + c2 + c3 + [x ~ z]", data, cluster="unit", weights=weights, **QUICK)
    design, same = fit._model.design, dummies(data.unit) @ dummies(data.unit).T
    roots = np.ones(240) if weights is None else np.sqrt(data["pop"].to_numpy())
    maker, pairs = design.partial(np.eye(240)), same * np.outer(design.probe, design.probe)
    errors = [np.outer(roots, roots) * one for one in (np.eye(240), np.eye(240) + same)]
    expected = max(1 - np.sum(pairs * (maker @ one @ maker)) / np.sum(pairs * one) for one in errors)
    assert Support(design, 0.0).shortfall == pytest.approx(expected, abs=0.04)
    assert Support(design, 0.0).effective_units == pytest.approx(
        1 / (design.probe**2 @ same @ design.probe**2)
    )

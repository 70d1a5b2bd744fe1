"""What a fit runs when no method is named."""

import json

import numpy as np
import pandas as pd
import pytest
from notes import codes_of, warns

import ivboot
from ivboot._cli import main
from ivboot.vcov import DriscollKraay, NeweyWest

MODEL = 'y ~ cols("w*") + [x ~ cols("z*")]'


def study(units, periods, n_instruments=1, n_controls=1, shared=1.0, seed=0):
    """The instruments, controls and errors have a part that is common to a unit."""
    random, (unit, time) = np.random.default_rng(seed), np.divmod(np.arange(units * periods), periods)
    names = [f"z{k}" for k in range(n_instruments)] + [f"w{k}" for k in range(n_controls)] + ["u", "v"]
    values = (
        random.normal(size=(len(unit), len(names))) + shared * random.normal(size=(units, len(names)))[unit]
    )
    data = pd.DataFrame(values, columns=names).copy().assign(unit=unit, time=time)
    return data.assign(x=3 * data.filter(like="z").sum(axis=1) + data.u + data.v).eval("y = x + u")


def ends(fit):
    return [fit.confidence_set(coef=name).intervals for name in fit.endogenous]


def test_clusters_get_the_correction_where_the_controls_fit_much_of_their_variance():
    data, options = study(35, 10, n_controls=12), {"cluster": "unit", "seed": 1}
    fit, named = (ivboot.fit(MODEL, data, **options, **more) for more in ({}, {"method": "bootstrap_ar"}))
    assert ends(fit) == ends(ivboot.fit(MODEL, data, method="bootstrap_ar", small_sample=True, **options))
    assert ends(named) == ends(ivboot.fit(MODEL, data, small_sample=False, **options)) != ends(fit)
    assert codes_of(fit)["small_sample_chosen"].fields["share"] > 0.15
    assert ("many_controls" in codes_of(fit), "many_controls" in codes_of(named)) == (False, True)


@pytest.mark.parametrize(
    ("data", "options", "method"),
    [
        (study(120, 5, 3, 2), {"cluster": "unit"}, "bootstrap_ar"),
        (study(50, 40, 1, 10, shared=0), {"cluster": "unit"}, "bootstrap_ar"),
        (study(100, 1, 2, 30), {}, "bootstrap_ar"),
        (study(80, 60), {"cluster": ["unit", "time"]}, "robust_ar"),
        (study(1, 600, 2), {"vcov": NeweyWest(4, "time")}, "robust_ar"),
        (study(8, 200, shared=0), {"vcov": DriscollKraay(3, "time")}, "robust_ar"),
        (study(300, 1, 5, 5), {"vcov": "iid"}, "robust_ar"),
    ],
)
def test_elsewhere_the_starting_test_stays(data, options, method):
    fit, named = (ivboot.fit(MODEL, data, seed=1, **options, **more) for more in ({}, {"method": method}))
    assert (fit.method, ends(fit), fit.tidy().small_sample[0]) == (method, ends(named), False)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (study(1, 200, 10), {"vcov": NeweyWest(12, "time")}),
        (study(1, 60, 80), {"vcov": NeweyWest(2, "time")}),
        (study(50, 12, 15), {"cluster": ["unit", "time"]}),
        (study(40, 40, 1, 25, shared=3), {"cluster": ["unit", "time"]}),
        (study(120, 1, 50), {"vcov": "iid"}),
    ],
)
def test_the_calibrated_test_replaces_a_wrong_or_powerless_one_and_repeats_without_a_seed(data, options):
    fit = ivboot.fit(MODEL, data, **options)
    assert (fit.method, fit.seed) == ("calibrated_ar", 0)
    assert codes_of(fit)["method_chosen"].fields["method"] == "calibrated_ar"
    assert ends(fit) == ends(ivboot.fit(MODEL, data, method="calibrated_ar", **options))
    assert fit.confidence_set().is_bounded or fit.diagnostics.n_instruments > len(data)


def test_whatever_worked_on_robust_ar_works_on_its_replacement():
    data, options = study(60, 4), {"cluster": ["unit", "time"]}
    fit = ivboot.fit(MODEL, data, **options)
    assert (fit.method, ivboot.fit(MODEL, data, small_sample=False, **options).method) == (
        "calibrated_ar",
        "robust_ar",
    )
    assert 1 in fit.confidence_set(0.01)  # four periods would be too few for the bootstrap
    assert 1 in fit.sensitivity(0, 0.1).confidence_set
    with warns("too_few_draws"):
        assert fit.confidence_set(1e-8).length == np.inf


def test_the_choice_does_not_look_at_the_outcome_or_the_regressor():
    for options in ({"cluster": "unit"}, {"cluster": ["unit", "time"]}):
        data = study(30, 14, 2, 3)
        other = data.assign(y=np.exp(data.v), x=data.u)
        first, second = (ivboot.fit(MODEL, one, **options)._reasons for one in (data, other))
        assert [(note, note.fields) for note in first] == [(note, note.fields) for note in second] != []


@pytest.mark.parametrize("options", [{}, {"cluster": "unit"}])
def test_an_interaction_has_one_set_whatever_the_origin(options):
    data = study(300, 4).assign(age=np.random.default_rng(1).uniform(20, 64, 1200))
    formula = "y ~ age + [x + x:age ~ z0 + z0:age]"
    fit, centred = (
        ivboot.fit(formula, one, seed=1, draws=999, **options) for one in (data, data.eval("age = age - 42"))
    )
    assert (fit.diagnostics.ridge, "ridge_chosen" in codes_of(fit)) == (0, True)
    assert "ridge_chosen" not in codes_of(centred)
    lengths = [one.confidence_set(coef="x:age").length for one in (fit, centred)]
    assert lengths[0] == pytest.approx(lengths[1], rel=0.1)
    for kept in ({"ridge": "auto"}, {"c1": 0.1}, {"method": "bootstrap_ar"}, {"small_sample": False}):
        assert ivboot.fit(formula, data, draws=19, **options, **kept).diagnostics.ridge > 0


def test_the_command_line_tells_no_small_sample_from_leaving_it_out(tmp_path, capsys):
    study(35, 10, n_controls=12).to_csv(file := str(tmp_path / "data.csv"), index=False)
    found = []
    for flags in ([], ["--no-small-sample"], ["--method", "bootstrap_ar"], ["--small-sample"]):
        main(["fit", file, MODEL, "--cluster", "unit", "--draws", "99", "--json", *flags])
        found.append(json.loads(capsys.readouterr().out)["small_sample"])
    assert found == [True, False, False, True]


def test_a_comparison_of_all_tests_leaves_out_a_slow_calibration(monkeypatch):
    monkeypatch.setattr("ivboot._methods.calibrated_ar._SLOW", 0)
    data, options = study(40, 40), {"cluster": ["unit", "time"]}
    assert "only if it is named" in ivboot.compare(MODEL, data, **options).skipped["calibrated_ar"]
    assert (
        "calibrated_ar" in ivboot.compare(MODEL, data, methods=["robust_ar", "calibrated_ar"], **options).fits
    )


@pytest.mark.parametrize(("n_periods", "is_corrected"), [(4, True), (60, False)])
def test_a_large_design_gets_a_rougher_shortfall_and_the_same_choice(monkeypatch, n_periods, is_corrected):
    random, rows = np.random.default_rng(3), np.arange(6000)
    data = dict(zip(("y", "x", "z1", "z2"), random.standard_normal((4, 6000)), strict=True))
    data |= {"firm": rows // n_periods, "day": random.integers(0, 1500, 6000)}
    shares = []
    for limit in (50_000, 1000):
        monkeypatch.setattr("ivboot._design.support._LARGE_ROWS", limit)
        fit = ivboot.fit("y ~ [x ~ z1 + z2] | firm", data, cluster="day", draws=99)
        assert fit.tidy().small_sample[0] == is_corrected
        shares.append(fit._method.support.shortfall)
    assert shares[0] != shares[1]
    assert shares[1] == pytest.approx(shares[0], abs=0.04)

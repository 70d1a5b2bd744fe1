"""Where an instrument, a regressor or the outcome is constant in a group, rounding is no signal."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from notes import codes_of
from numpy.testing import assert_allclose

import ivboot
from ivboot._methods.registry import METHODS

SEEDED = {"seed": 1, "draws": 199}


def groups(n=300, count=2):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 6)), columns=["a", "b", "c", "u", "v", "w"])
    return data.assign(
        g=np.arange(n) % count, town=np.arange(n) // 6, pop=1 + data.w**2, dummy=np.arange(n) // 2 % 40
    )


@pytest.mark.parametrize("options", [{}, {"cluster": "town", "weights": "pop"}, {"method": "empirical_ar"}])
@pytest.mark.parametrize("level", [0, 0.1, 1e6 + 0.1])
def test_a_group_without_an_instrument_leaves_the_other_sets_alone(level, options):
    data = groups().eval(f"z = a * (g == 0) + {level}").eval("x = a + u + v").eval("y = x + u")
    fit = ivboot.fit("y ~ [x:C(g) ~ z:C(g)] | g", data, **SEEDED, **options)
    alone = ivboot.fit("y ~ [I(x * (g == 0)) ~ z] | g", data, **SEEDED, **options)
    assert alone.confidence_set().is_bounded
    assert_allclose(fit.confidence_set(coef="x:C(g)[0]").intervals, alone.confidence_set().intervals)
    assert fit.confidence_set(coef="x:C(g)[1]").intervals == ((-np.inf, np.inf),)
    for value in (1.0, 50.0):
        assert fit.pvalue([[value, other] for other in (0, 1e3, 1e12)]).tolist() == [alone.pvalue(value)] * 3
        assert fit.test([value, 1e9]).statistic == pytest.approx(alone.test(value).statistic)
    assert codes_of(fit)["unreached_regressors"].fields["columns"] == ["x:C(g)[1]"]
    assert fit.plot(ax=Figure().subplots()).get_xlabel()


@pytest.mark.parametrize(("silent", "bounded"), [(0, []), (2, ["x", "x:C(g)[1]"])])
def test_a_base_group_without_an_instrument_unbounds_every_difference(silent, bounded):
    data = groups(450, 3).eval(f"z = a * (g != {silent})").eval("x = 2 * a + u + v").eval("y = x + u")
    fit = ivboot.fit("y ~ [x + x:C(g) ~ z:C(g)] | g", data, **SEEDED)
    assert [name for name in fit.endogenous if fit.confidence_set(coef=name).is_bounded] == bounded
    along = np.array([1.0, -1, -1] if silent == 0 else [0, 0, 1.0])
    assert fit.pvalue([1.0, 0, 0] + 1e6 * along) == fit.pvalue([1.0, 0, 0]) > 0.05


def test_such_a_group_hides_no_invalid_instrument():
    data = groups()
    data[["a", "b", "c"]] = data[["a", "b", "c"]].mul(data.g == 0, axis=0)
    data = data.eval("x = a + b + c + u + v").eval("y = x + 3 * a + u")
    fit = ivboot.fit("y ~ [x:C(g) ~ a + b + c] | g", data, **SEEDED)
    assert fit.overidentification().pvalue == 1 / 200
    assert fit.confidence_set(coef="x:C(g)[1]").is_empty
    first = fit.first_stage()
    assert (first.cragg_donald_f, first.kleibergen_paap_f, first.kleibergen_paap_pvalue) == (0, 0, 1)
    assert first.pvalue == (1 / 200, 1)


@pytest.mark.parametrize("method", METHODS)
def test_a_regressor_that_no_instrument_reaches_is_refused(method):
    data = groups().eval("z = a * (g == 0)").eval("x = b * (g == 1) + 0.3").eval("y = z + u")
    with pytest.raises(ivboot.InputError, match="where the instruments vary, x does not"):
        ivboot.fit("y ~ [x ~ z] | g", data, method=method)


@pytest.mark.parametrize("formula", ["x ~ z", "x ~ C(dummy):I(1 - g)"])
@pytest.mark.parametrize("outcome", ["0.7 + g * u", "0.3 * x + g * u"])
def test_an_outcome_without_error_where_the_instruments_vary_is_refused(outcome, formula):
    data = groups(3000).eval("z = a * (g == 0)").eval("x = a + v")
    with pytest.raises(ivboot.InputError, match="y is constant or an exact linear function"):
        ivboot.fit(f"y ~ [{formula}] | g", data.eval(f"y = {outcome}"))


@pytest.mark.parametrize("constant", [0, 1, 1234.56])
@pytest.mark.parametrize("cluster", [None, "town"])
def test_an_outcome_that_is_constant_in_one_group_has_an_effect_of_zero_there(constant, cluster):
    data = groups(600, 3).eval("x = a + b + u + v")
    data["y"] = np.where(data.g < 2, data.x + data.u > 1, constant)
    fit = ivboot.fit("y ~ w:C(g) + [x:C(g) ~ a:C(g) + b:C(g)] | g", data, cluster=cluster, **SEEDED)
    rows = fit.estimates(["ols", "tsls"]).query("term == 'x:C(g)[2]'")
    assert not rows[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy().any()
    for kind in ("tsls", "reduced_form"):
        model = fit.regression(kind)
        there = model.tidy().term.str.endswith("[2]")
        assert not model.tidy()[there][["estimate", "std_error"]].to_numpy().any()
        assert model.tidy().pvalue.isna().tolist() == there.tolist()
        assert "exact_fit" in [note.code for note in model.notes]
    assert r"0.0000\*" not in ivboot.export(fit, stars=True)


@pytest.mark.parametrize("level", [0, 1e5])
@pytest.mark.parametrize(
    "method", ["crossfit_ar", "jackknife_ar", "jackknife_lm", "robust_ar", "leave_out_f"]
)
def test_full_compliance_gives_no_ends_that_are_rounding(method, level):
    data = groups(200).eval("z = 1.0 * (a > 0)").eval(f"x = z + {level}").eval("y = z + u")
    fit = ivboot.fit("y ~ [x ~ z]", data, method=method)
    ends = np.ravel(fit.confidence_set().intervals)
    assert np.abs(ends[np.isfinite(ends)]).max() < 1e4
    first = fit.regression("first_stage").tidy().iloc[1]
    assert (first.estimate, first.std_error) == (pytest.approx(1), 0)
    assert fit.endogeneity().statistic is None


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (
            "died ~ [x ~ a]",
            "died does not vary: it is constant, at 0, in the 300 rows used. Use another outcome",
        ),
        ("u ~ w + [died ~ a] | g", "it is constant.*Use another regressor"),
        ("by_group ~ w + [x ~ a] | g", r"once the fixed effects are removed \(g\)"),
        ("twice ~ w + [x ~ a]", "Take it out of the controls"),
    ],
)
def test_the_advice_names_what_takes_the_variation_away(formula, message):
    with pytest.raises(ivboot.InputError, match=message):
        ivboot.fit(
            formula,
            groups().eval("x = a + v").assign(died=0.0).eval("by_group = 0.1 * g").eval("twice = 2 * w"),
        )

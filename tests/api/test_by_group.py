"""Trends and endogenous regressors by group, against their columns written out."""

import numpy as np
import pandas as pd
import pytest
from notes import codes_of

import ivboot

SEEDED = {"seed": 1, "draws": 199}


def dummies(*groups):
    return pd.get_dummies(pd.Series(zip(*groups, strict=True))).to_numpy(float)


def slopes(values, *groups):
    return dummies(*groups) * np.asarray(values)[:, None]


@pytest.mark.parametrize(
    ("effects", "columns"),
    [
        ("firm[t]", lambda d: [dummies(d.firm), slopes(d.t, d.firm)]),
        ("firm[year]", lambda d: [dummies(d.firm), slopes(d.year - 2000, d.firm)]),
        ("firm[[t]]", lambda d: [np.ones(len(d)), slopes(d.t, d.firm)]),
        ("firm + firm[[t]]", lambda d: [dummies(d.firm), slopes(d.t, d.firm)]),
        ("year + firm[[t]]", lambda d: [dummies(d.year), slopes(d.t, d.firm)]),
        (
            "a[t, log(pop)] + year",
            lambda d: [dummies(d.a), dummies(d.year), slopes(d.t, d.a), slopes(np.log(d["pop"]), d.a)],
        ),
        ("a[poly(t, 2)]", lambda d: [dummies(d.a), slopes(d.t, d.a), slopes(d.t**2, d.a)]),
        (
            "a^n[t] + firm[[t:pop]]",
            lambda d: [dummies(d.a, d.n), slopes(d.t, d.a, d.n), slopes(d.t * d["pop"], d.firm)],
        ),
    ],
)
@pytest.mark.parametrize("is_clustered", [False, True])
def test_trends_are_their_dummies_and_slopes(panel, effects, columns, is_clustered, assert_same_fit):
    options = SEEDED | ({"weights": panel["pop"], "cluster": panel.firm} if is_clustered else {})
    found = ivboot.fit(f"y ~ w + [x ~ z1 + z2] | {effects}", panel, **options)
    controls = np.column_stack([panel.w, *columns(panel)])
    assert_same_fit(
        found, ivboot.fit_arrays(panel.y, panel.x, panel[["z1", "z2"]], controls, False, **options)
    )


def test_trends_in_every_function_with_missing_rows(panel, assert_same_fit):
    data = panel.assign(t=panel.t.mask(panel.index < 9), y2=panel.y2.mask(panel.index > 590))
    formula = "y ~ w | firm[t] | x ~ z1 + z2"
    many = ivboot.fit_many(formula, data, ["y2", "v", "y"], **SEEDED)
    for name, fit in many.items():
        assert_same_fit(fit, ivboot.fit(f"{name} ~ w + C(firm)*t + [x ~ z1 + z2]", data, **SEEDED))
    assert many["y"].diagnostics.n_missing_rows == 9
    comparison = ivboot.compare(formula, data, methods=["sup_score", "bootstrap_ar"], **SEEDED)
    assert_same_fit(comparison.fits["bootstrap_ar"], many["y"])


def test_slopes_alone_share_an_intercept_unless_it_is_removed(panel, assert_same_fit):
    assert "shared_intercept" in codes_of(ivboot.fit("y ~ [x ~ z1] | a[[t]]", panel, **SEEDED))
    found = ivboot.fit("y ~ 0 + [x ~ z1] | a[[t]]", panel, **SEEDED)
    assert_same_fit(found, ivboot.fit("y ~ 0 + C(a):t + [x ~ z1]", panel, **SEEDED))


def test_groups_that_their_trends_fit_are_singletons(panel, assert_same_fit):
    data = panel.copy()
    data.loc[:7, "firm"] = [100, 101, 101, 102, 102, 103, 103, 103]
    data.loc[3:4, "t"] = 1.5  # two rows at one time leave a residual
    formula = "y ~ [x ~ z1 + z2] | firm[t]"
    found = ivboot.fit(formula, data, drop_singletons=True, **SEEDED)
    assert found.diagnostics.n_dropped_singletons == 3
    assert_same_fit(found, ivboot.fit("y ~ C(firm)*t + [x ~ z1 + z2]", data[3:], **SEEDED))
    assert codes_of(ivboot.fit(formula, data, **SEEDED))["slope_singletons"].fields == {"count": 2}
    for effects, count in [("firm[t, w]", 8), ("firm[[t]]", 1), ("firm[[I(t * (firm != 100))]]", 0)]:
        fit = ivboot.fit(f"y ~ [x ~ z1] | {effects}", data, drop_singletons=True, **SEEDED)
        assert fit.diagnostics.n_dropped_singletons == count


def test_a_subscript_that_is_no_slope_is_still_a_transform(panel, assert_same_fit):
    class Table:
        def __getitem__(self, years):
            return years % 3

    for effects, plain in [("a.str[0]", "a"), ("table[year]", "I(year % 3)")]:
        found = ivboot.fit(f"y ~ [x ~ z1] | {effects}", panel, context={"table": Table()}, **SEEDED)
        assert_same_fit(found, ivboot.fit(f"y ~ [x ~ z1] | {plain}", panel, **SEEDED))


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ("firm[a]", "slope must be numeric"),
        ("firm[x]", "x is both an endogenous regressor and a group's slope"),
        ("firm[I(y**2)]", "made from y"),
        ("y[[t]]", "both the outcome and a fixed effect"),
        ("z1[t]", "both an instrument and a fixed effect"),
        ("firm[firm]", "its own group"),
        ("firm[t + w]", "commas"),
        ("firm[]", "commas"),
        ("firm[t,]", "commas"),
        ("firm[1]", "commas"),
        ("firm[yaer]", "Did you mean year"),
        ("frim[t]", "Did you mean firm"),
        ("firm[t] +", "no term"),
        ("firm[[t]] + 0", "among the controls"),
    ],
)
def test_bad_trends(panel, effects, message):
    with pytest.raises(ivboot.InputError, match=message):
        ivboot.fit(f"y ~ [x ~ z1] | {effects}", panel)


@pytest.mark.parametrize("term", ["x:C(a)", "x:a"])
def test_a_regressor_by_group_has_one_coefficient_per_sorted_level(panel, term, assert_same_fit):
    found = ivboot.fit(f"y ~ w + [{term} ~ z1:C(a)] | a", panel, **SEEDED)
    assert found.endogenous == tuple(f"{term}[{level}]" for level in ("east", "north", "south"))
    controls = np.column_stack([panel.w, dummies(panel.a)])
    expected = ivboot.fit_arrays(
        panel.y, slopes(panel.x, panel.a), slopes(panel.z1, panel.a), controls, **SEEDED
    )
    assert_same_fit(found, expected, [0.3, 0.5, 0.7])


def test_beside_the_regressor_itself_the_first_level_is_the_base(panel, assert_same_fit):
    data = panel.assign(a=pd.Categorical(panel.a, ["north", "west", "south", "east"]))
    found = ivboot.fit("y ~ [x + x:a ~ z1:a] | a", data, **SEEDED)
    assert found.endogenous == ("x", "x:a[south]", "x:a[east]")
    by_hand = 'y ~ [x + x:I(a == "south") + x:I(a == "east") ~ z1:a] | a'
    assert_same_fit(found, ivboot.fit(by_hand, data, **SEEDED), [0.5, 0.1, -0.1])


def test_a_group_without_the_regressor_is_noted(panel):
    fit = ivboot.fit("y ~ [x:a ~ z1:a] | a", panel.assign(x=panel.x * (panel.a != "north")), **SEEDED)
    assert fit.endogenous == ("x:a[east]", "x:a[south]")
    assert codes_of(fit)["zero_in_groups"].fields == {"column": "x:a", "count": 1}
    with pytest.raises(ivboot.InputError, match=r"write x:C\(a\), and make C\(a\) a control"):
        ivboot.fit("y ~ [x*C(a) ~ z1:a]", panel)

"""An engine's sums give the results of the same rows in memory, sorted by cluster."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from notes import codes_of

import ivboot
from ivboot._api import pipeline
from ivboot._design.build import build_design
from ivboot.vcov import Conley, DriscollKraay, NeweyWest

pytestmark = pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")
MODEL = "y ~ w + [x ~ z + z2] | county + year"
SEEDED = {"seed": 1, "draws": 299}


def is_summed(fit):
    return "summed_rows" in codes_of(fit)


def assert_same(found, expected, tolerance=1e-8):
    def compare(figures):
        pd.testing.assert_frame_equal(figures(found), figures(expected), rtol=tolerance, atol=1e-12)

    compare(lambda fit: fit.tidy().drop(columns=["intervals", "warning"]))
    compare(lambda fit: fit.estimates().drop(columns="note"))
    for kind in ("ols", "tsls", "reduced_form"):
        compare(lambda fit, kind=kind: fit.regression(kind).tidy())
    one, other = found.regression("ols", vcov="iid"), expected.regression("ols", vcov="iid")
    for name in ("n_obs", "r_squared", "adjusted_r_squared", "rmse", "outcome_mean", "degrees_of_freedom"):
        assert getattr(one, name) == pytest.approx(getattr(other, name), rel=tolerance)
    np.testing.assert_allclose(one.tidy().std_error, other.tidy().std_error, rtol=tolerance)
    for name in ("n_missing_rows", "n_singletons", "n_dropped_singletons", "dropped_controls"):
        assert getattr(found.diagnostics, name) == getattr(expected.diagnostics, name)
    assert found._model.description.missing_by_column == expected._model.description.missing_by_column


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (MODEL, {"cluster": "county", **SEEDED}),
        (MODEL, {"cluster": "name", "weights": "pop", "small_sample": True, **SEEDED}),
        (MODEL, {"cluster": "county", "method": "bootstrap_clr", "drop_singletons": True, **SEEDED}),
        (MODEL, {"cluster": "county", "method": "debiased_score", "ridge": "published", **SEEDED}),
        (MODEL, {"cluster": ["county", "year"], "method": "robust_ar"}),
        (MODEL, {"vcov": DriscollKraay(2, time="year"), "method": "robust_clr", "weights": "pop"}),
        (MODEL, {"vcov": Conley(200, latitude="lat", longitude="lon"), "method": "robust_ar"}),
        ("y ~ sex * w + [x + x:w ~ z * z2 + z:w + z:C(year)]", {"cluster": "county", "ridge": 3, **SEEDED}),
        ("y ~ lat + [x ~ policy + z] | county[age] + year", {"cluster": "county", **SEEDED}),
        ("y ~ w + I(2 * w - age) + age + [x ~ z]", {"cluster": "county", **SEEDED}),
    ],
)
def test_the_sums_give_the_fit_of_the_rows(claims, in_engine, formula, options):
    found = ivboot.fit(formula, in_engine(claims), **options)
    assert is_summed(found)
    assert found._model.problem.n_rows < len(claims) / 2
    rows = claims.sort_values(options.get("cluster", "county"), kind="stable")
    expected = ivboot.fit(formula, rows, **options)
    assert_same(found, expected)
    assert found.first_stage().kleibergen_paap_f == pytest.approx(expected.first_stage().kleibergen_paap_f)


@pytest.mark.parametrize(
    "terms",
    [
        "log(income) + I(w**2) + I(age / 7) + sqrt(income) + abs(w) + np.log1p(income) + np.minimum(w, 0.3)",
        "I(age > limit) + I((w > 0) & ~(age <= 3)) + I(sex == 'f') + I(log(w) > -1) + I(w / age > 0.1)",
        "C(age // 40) + I(age % 7) + np.floor(w) + np.where(w > 0, age, 1) + I(single >= 0.7) + twice(w)",
        "C(day.dt.year) + I(day.dt.quarter) + I(day >= '2002-03-01') + I(age.isin([3, 5]).astype(int))",
        "w:C(income > 1)",
    ],
)
def test_transforms_of_single_rows_mean_what_they_do_in_memory(claims, in_engine, terms):
    formula = f"y ~ {terms} + [x ~ z]"
    options = {"cluster": "county", "context": {"limit": 30, "twice": lambda v: np.exp(v / 2)}, **SEEDED}
    found = ivboot.fit(formula, in_engine(claims), **options)
    assert is_summed(found)
    assert_same(found, ivboot.fit(formula, claims.sort_values("county", kind="stable"), **options))


def test_means_that_dwarf_the_spread_within_groups(claims, in_engine):
    data = claims.assign(y=claims.y + 1e6 * claims.county, z=claims.z + 1e5 * claims.year).sort_values(
        "county"
    )
    found = ivboot.fit(MODEL, in_engine(data), cluster="county", **SEEDED)
    assert is_summed(found)
    assert_same(found, ivboot.fit(MODEL, data, cluster="county", **SEEDED), 1e-6)


def test_a_factorised_design_scales_its_penalty_by_the_observations(claims, in_engine, monkeypatch):
    monkeypatch.setattr(pipeline, "build_design", partial(build_design, path="factorised"))
    formula, options = "y ~ [x ~ C(year):C(age > 20)] | county", {"cluster": "county", "ridge": 5e3, **SEEDED}
    found, expected = (
        ivboot.fit(formula, one, **options) for one in (in_engine(claims), claims.sort_values("county"))
    )
    assert found.diagnostics.path.startswith("factorised")
    assert found.diagnostics.ridge_max == pytest.approx(expected.diagnostics.ridge_max)
    assert_same(found, expected, 1e-6)


def test_names_are_data_and_long_identifiers_stay_apart(claims, in_engine):
    odd = "a.b\"; DROP TABLE t; --'"
    ids = (2**60 + claims.county).astype("Int64").mask(claims.index % 50 == 0)
    data = claims.assign(**{odd: claims.w, "c0": ids, "state": claims.sex.replace("f", "'); --")})
    formula, options = f'y ~ `{odd}` + I(state == "\'); --") + [x ~ z]', {"cluster": "c0", **SEEDED}
    found = ivboot.fit(formula, in_engine(data), **options)
    assert is_summed(found)
    assert found.diagnostics.n_clusters == 45
    assert_same(found, ivboot.fit(formula, data.sort_values("c0"), **options))


def test_many_outcomes_comparisons_and_tables(claims, in_engine):
    formula, options, rows = (
        "~ w + [x ~ offer] | year",
        {"cluster": "county", **SEEDED},
        claims.sort_values("county"),
    )
    tables = [
        ivboot.export(
            ivboot.fit_many(formula, data, ["y", "y2"], **options),
            format="markdown",
            panels=["ols", "tsls", "first_stage"],
            statistics=["control_mean", "adjusted_r_squared", "effective_f"],
        )
        for data in (in_engine(claims), rows)
    ]
    assert tables[0] == tables[1]
    found, expected = (
        ivboot.compare("y" + formula, data, **options).fits for data in (in_engine(claims), rows)
    )
    assert list(found) == list(expected)
    for name in found.keys() - {"calibrated_ar"}:
        np.testing.assert_allclose(
            found[name].pvalue([0.3, 0.5]), expected[name].pvalue([0.3, 0.5]), rtol=1e-7
        )


@pytest.mark.parametrize("cluster", ["county", ["county", "year"]])
def test_the_calibration_has_the_null_distribution_of_the_rows(claims, in_engine, cluster):
    found, expected = (
        ivboot.fit("y ~ w + [x ~ z + policy]", data, cluster=cluster, method="calibrated_ar", draws=9999)
        for data in (in_engine(claims), claims)
    )
    values = np.linspace(0.3, 0.7, 21)
    assert found.test(0.5).statistic == pytest.approx(expected.test(0.5).statistic)
    assert np.abs(found.pvalue(values) - expected.pvalue(values)).max() < 4 * np.sqrt(0.5 / 9999)


def test_figures_that_need_the_rows_say_so(claims, in_engine):
    fit = ivboot.fit(MODEL, in_engine(claims), cluster="county", **SEEDED)
    for figure in (lambda: fit.regression().residuals, lambda: fit.regression(vcov="robust"), fit.check_size):
        with pytest.raises(ivboot.NotApplicableError, match="needs the rows"):
            figure()
    assert "rare events" in str(fit)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        (MODEL, {}, "without clusters"),
        ("y ~ poly(age, 2) + [x ~ z]", {"cluster": "county"}, r"poly\(age, 2\)"),
        ("y ~ I(age - age.mean()) + [x ~ z]", {"cluster": "county"}, "not arithmetic on single rows"),
        ("y ~ np.where(age > 0, w, 0) + [x ~ z]", {"cluster": "county"}, "handles missing values"),
        ("y ~ [x ~ z] | age", {"cluster": "county:year"}, "too many groups"),
        ("y ~ w + I(w + 1e-6 * z2) + [x ~ z]", {"cluster": "county"}, "nearly collinear"),
        (MODEL, {"cluster": "county", "frequency": "offer"}, "frequencies"),
    ],
)
def test_rows_that_cannot_be_summed_are_read_if_they_fit(
    claims, in_engine, monkeypatch, formula, options, cause
):
    options = {**options, "method": "bootstrap_ar", **SEEDED}
    found = ivboot.fit(formula, in_engine(claims), **options)
    assert "rows_read" in codes_of(found)
    order = options["cluster"].split(":") if "cluster" in options else []
    assert_same(found, ivboot.fit(formula, claims.sort_values(order, kind="stable"), **options))
    monkeypatch.setenv("IVBOOT_MEMORY_LIMIT_GB", "0.002")
    with pytest.raises(MemoryError, match=cause):
        ivboot.fit(formula, in_engine(claims), **options)


def test_a_lag_keeps_the_order_of_the_rows(claims, in_engine):
    data, formula = claims.assign(t=np.arange(len(claims))).head(600), "y ~ w.shift() + [x ~ z]"
    for options in ({"cluster": "county"}, {"vcov": NeweyWest(2, time="t")}):
        assert_same(
            *(ivboot.fit(formula, one, method="robust_ar", **options) for one in (in_engine(data), data))
        )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ log(age) + [x ~ z]", {}, r"log\(age\) is undefined"),
        ("y ~ yaer + [x ~ z]", {}, "Did you mean year"),
        ("y ~ [x ~ z]", {"weights": "age"}, 'weights "age" hold -'),
        ("y ~ [x ~ z]", {"weights": "sex"}, 'weights "sex" are not numbers'),
        ("y ~ [x ~ z]", {"weights": np.ones(12_000)}, "weights must name a column"),
        ("sex ~ [x ~ z]", {}, "outcome must be numeric"),
        ("y ~ day + [x ~ z]", {}, "neither numbers nor text"),
        ("y ~ [x ~ lat] | county", {}, "No instrument is left"),
    ],
)
def test_bad_input(claims, in_engine, formula, options, message):
    with pytest.raises(ivboot.InputError, match=message):
        ivboot.fit(formula, in_engine(claims), cluster="county", **options)

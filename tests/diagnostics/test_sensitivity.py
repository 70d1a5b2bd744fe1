"""A direct effect of the instrument, against refits of y - z gamma and against literal matrices."""

import csv
import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import ivboot
from ivboot._diagnostics.direct_effect import DirectEffects
from ivboot._inversion.draws.region import Region
from ivboot._inversion.draws.strip import project_strip

pytestmark = pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")
MODEL = "y ~ c + [x ~ z] | g"
BOOTSTRAP = {"seed": 3, "draws": 499}
TESTS = {
    "bootstrap": BOOTSTRAP,
    "clustered bootstrap": BOOTSTRAP | {"cluster": "firm", "weights": "w", "small_sample": True},
    "normal draws": BOOTSTRAP | {"multipliers": "normal", "frequency": "count"},
    "robust": {"method": "robust_ar", "weights": "w"},
    "iid": {"method": "robust_clr", "vcov": "iid"},
    "clustered": {"method": "robust_lm", "cluster": "firm"},
    "two-way": {"method": "robust_ar", "cluster": ["firm", "year"]},
    "calibrated": BOOTSTRAP | {"method": "calibrated_ar", "weights": "w", "vcov": "iid"},
    "calibrated, two-way": BOOTSTRAP | {"method": "calibrated_ar", "cluster": ["firm", "year"]},
    "Driscoll-Kraay": {"vcov": ivboot.vcov.DriscollKraay(2, time="firm")},
    "Conley": {"vcov": ivboot.vcov.Conley(150, latitude="c", longitude="firm"), "weights": "w"},
}


def draw(seed, strength=1.0, n=240):
    random = np.random.default_rng(seed)
    c, v = random.normal(size=(2, n))
    z = 10 + 3 * random.normal(size=n) + c
    x = strength * z / 3 + v
    columns = {"y": 0.7 * x + c + v + random.normal(size=n) * (1 + (z > 10)), "x": x, "z": z, "c": c}
    columns |= {name: random.integers(0, size, n) for name, size in (("g", 4), ("firm", 30), ("year", 12))}
    return pd.DataFrame(columns | {"w": random.uniform(0.3, 3, n), "count": random.integers(1, 3, n)})


def refit(data, effect, options):
    return ivboot.fit(MODEL, data.assign(y=data.y - effect * data.z), **options)


def holds(found, values, slack=0.0):
    return np.array([any(a - slack <= value <= b + slack for a, b in found.intervals) for value in values])


@pytest.mark.parametrize("strength", [1.0, 0.05])
@pytest.mark.parametrize("test", TESTS)
def test_the_set_is_the_union_of_refits(test, strength):
    data, options = draw(1, strength), TESTS[test]
    fit, values = ivboot.fit(MODEL, data, **options), np.linspace(-8, 8, 3201)
    assert fit.sensitivity(0, 0, alpha=0.1).confidence_set == fit.confidence_set(0.1)
    effects = np.linspace(-0.05, 0.2, 11).tolist()
    sets = [refit(data, effect, options).confidence_set(0.1) for effect in effects]
    for effect, expected in list(zip(effects, sets, strict=True))[::5]:
        single = fit.sensitivity(effect, effect, alpha=0.1).confidence_set
        assert np.ravel(single.intervals) == pytest.approx(np.ravel(expected.intervals), rel=1e-5)
    union = fit.sensitivity(effects[0], effects[-1], alpha=0.1).confidence_set
    on_grid = np.any([holds(found, values) for found in sets], axis=0)
    assert holds(union, values[on_grid], 1e-6).all()
    assert (holds(union, values) & ~on_grid).sum() <= 2


@pytest.mark.parametrize("value", [0.0, 2.0])
@pytest.mark.parametrize("test", TESTS)
def test_the_breakdown_point_is_the_nearest_effect_whose_refit_does_not_reject(test, value):
    data, options = draw(2), TESTS[test]
    fit = ivboot.fit(MODEL, data, **options)
    point = fit.sensitivity(0, 0.01, value=value).breakdown
    assert np.sign(point) == np.sign(0.7 - value)
    shares = [1 + 1e-5, 1 - 1e-5, 0.5, -1]
    assert [refit(data, share * point, options).test(value).reject for share in shares] == [False] + [
        True
    ] * 3
    assert value in fit.sensitivity(*sorted([0, 1.001 * point])).confidence_set
    assert value not in fit.sensitivity(*sorted([0, 0.999 * point])).confidence_set
    assert fit.sensitivity(0, 1, value=0.7).breakdown == 0


@pytest.mark.parametrize("seed", range(8))
def test_two_way_clusters_against_literal_matrices_where_the_variance_can_be_negative(seed):
    data = draw(seed, 0.5, 60).assign(firm=lambda data: data.firm % 4, year=lambda data: data.year % 3)
    found = ivboot.fit("y ~ [x ~ z]", data, cluster=["firm", "year"], method="robust_ar")
    found = found.sensitivity(-0.3, 0.4, alpha=0.3)
    y, x, z = (data[["y", "x", "z"]] - data[["y", "x", "z"]].mean()).to_numpy().T
    linked = np.logical_or(*(data[[name]].to_numpy() == data[name].to_numpy() for name in ("firm", "year")))
    scores = z[:, None] * np.column_stack([y, -x, -z])
    values, effects = np.linspace(-10, 10, 201), np.linspace(-0.3, 0.4, 2001)
    points = np.stack(np.broadcast_arrays(1.0, values[:, None], effects), axis=-1)
    variances = ((points @ (scores.T @ linked @ scores)) * points).sum(axis=-1)
    accepted = (variances <= 0) | ((points @ scores.sum(axis=0)) ** 2 <= stats.chi2.ppf(0.7, 1) * variances)
    assert holds(found.confidence_set, values).tolist() == accepted.any(axis=1).tolist()
    assert "undefined there" in " ".join(str(found).split()) or (variances > 0).all()


@pytest.mark.parametrize("kind", ["Newey-West", "shares", "shifts"])
def test_serial_and_shift_share_covariances_against_refits(kind):
    random, data = np.random.default_rng(0), draw(3).assign(t=np.arange(240))
    shares, shifts = random.dirichlet(np.full(60, 0.05), 240), random.normal(size=60)
    data = data.assign(z=shares @ shifts, x=data.x + 3 * shares @ shifts, y=data.y + 2 * shares @ shifts)
    vcov = ivboot.vcov.ShiftShare(shares, shifts=shifts if kind == "shifts" else None)
    options = {"vcov": ivboot.vcov.NeweyWest(4, time="t") if kind == "Newey-West" else vcov, "weights": "w"}
    found = ivboot.fit(MODEL, data, **options).sensitivity(-0.2, 0.5)
    [(low, _)], [(_, high)] = (refit(data, end, options).confidence_set().intervals for end in (0.5, -0.2))
    assert np.ravel(found.confidence_set.intervals) == pytest.approx([low, high], rel=1e-7)
    assert refit(data, found.breakdown, options).pvalue(0) == pytest.approx(0.05, rel=1e-7)


def test_there_is_no_breakdown_point_if_every_direct_effect_rejects():
    """The one form is 1 - b^2 - gamma^2, so b = 2 is never accepted."""
    region = Region(np.array([[1.0], [0], [0], [-1], [0], [-1]]), np.eye(3))
    assert DirectEffects("z", 1.0, region, 1, ((-1.0, 1.0),)).breakdown(2.0) is None


def test_a_piece_that_touches_neither_bound_is_found_at_its_landmark():
    """The one form is 0.01^2 - (b - 5)^2 - gamma^2."""
    form = np.array([[1e-4 - 25], [-5], [0], [-1], [0], [-1]])
    pieces = project_strip(Region(form, np.eye(3)), 1, (-1, 1), [(0, 1)], [5.0])
    assert np.ravel(pieces) == pytest.approx([0, 1, 4.99, 5.01])


@pytest.mark.parametrize("test", ["bootstrap", "robust", "iid"])
def test_with_full_compliance_the_direct_effect_shifts_the_set(test):
    data = draw(4).assign(x=lambda data: data.z)
    fit = ivboot.fit(MODEL, data, **TESTS[test])
    own, union = fit.confidence_set().intervals, fit.sensitivity(-1, 2).confidence_set.intervals
    assert [union[0][0], union[-1][1]] == pytest.approx([own[0][0] - 2, own[-1][1] + 1], rel=1e-5)


@pytest.mark.parametrize("test", ["bootstrap", "robust"])
def test_units_and_wide_bounds(test):
    data = draw(5)
    fit = ivboot.fit(MODEL, data, **TESTS[test])
    scaled = ivboot.fit(MODEL, data.assign(y=1e9 * data.y, z=-1e-6 * data.z), **TESTS[test])
    plain, other = fit.sensitivity(0.01, 0.1), scaled.sensitivity(-1e14, -1e13)
    assert other.breakdown == pytest.approx(-1e15 * plain.breakdown, rel=1e-5)
    assert other.confidence_set.length == pytest.approx(1e9 * plain.confidence_set.length, rel=1e-5)
    assert holds(fit.sensitivity(-1e9, 1e9).confidence_set, np.linspace(-1e9, 1e9, 101)).all()


def test_arrays_and_an_instrument_beside_one_that_the_controls_span():
    data = draw(6)
    expected = ivboot.fit("y ~ c + [x ~ z]", data, **BOOTSTRAP).sensitivity(0, 0.1)
    instruments = sparse.csr_array(np.column_stack([2 * data.c, data.z]))
    found = ivboot.fit_arrays(data.y, data.x, instruments, data.c, **BOOTSTRAP).sensitivity(0, 0.1)
    assert found.breakdown == pytest.approx(expected.breakdown)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_tables_and_the_plot():
    fit = ivboot.fit(MODEL, draw(7), **BOOTSTRAP)
    found = fit.sensitivity(-0.02, 0.05)
    rows = {row[0]: row[2] for row in csv.reader(io.StringIO(ivboot.export(found, format="csv")))}
    assert float(rows["breakdown"]) == found.breakdown
    slope = fit.regression("reduced_form").tidy().set_index("term").estimate["z"]
    assert float(rows["reduced_form"]) == pytest.approx(slope)
    text = ivboot.export(found, format="latex", labels={"z": "rain & sun"}, digits=3)
    assert r"direct effect of rain \& sun" in text
    assert f"${found.breakdown:.3f}$" in text
    assert "Breakdown point" in found._repr_html_()
    with pytest.raises(ivboot.InputError, match="alpha does not apply to a sensitivity"):
        ivboot.export(found, alpha=0.1)
    ax = found.plot()
    assert ax.get_xlim()[0] < -0.02 < found.breakdown < ax.get_xlim()[1]
    assert ax.lines[-1].get_xydata().tolist() == [[found.breakdown, 0]]
    assert ivboot.fit(MODEL, draw(7, 0), **BOOTSTRAP).sensitivity(0, 0).plot().collections[0].get_paths()
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "options", "bounds", "message"),
    [
        ("y ~ [x ~ z + c]", {}, (0, 1), "one instrument, but the fit has 2: z, c"),
        ("y ~ [x + w ~ z + c]", {}, (0, 1), "one endogenous regressor"),
        (MODEL, {"method": "debiased_score"}, (0, 1), "debiased_score has no sensitivity analysis"),
        (MODEL, {"method": "empirical_ar"}, (0, 1), "empirical_ar has no sensitivity analysis"),
        (MODEL, {}, (1, 0), "low .1. is above high"),
        (MODEL, {}, (0, np.inf), "high must be a finite number"),
        (MODEL, {}, ("0", 1), "low must be a finite number"),
    ],
)
def test_refusals(formula, options, bounds, message):
    fit = ivboot.fit(formula, draw(0), draws=99, seed=1, **options)
    with pytest.raises(ivboot.InputError, match=message):
        fit.sensitivity(*bounds)


@pytest.mark.parametrize("seed", range(8))
def test_the_calibrated_set_at_each_effect_is_a_refit_also_where_the_variance_is_negative(seed):
    data = draw(seed, 0.5, 60).assign(firm=lambda data: data.firm % 4, year=lambda data: data.year % 3)
    options, values = TESTS["calibrated, two-way"], np.linspace(-10, 10, 401)
    effects = ivboot.fit(MODEL, data, **options).sensitivity(-0.3, 0.4, alpha=0.2)._effects
    for effect in (-0.3, 0.1, 0.4):
        found = [any(low <= value <= high for low, high in effects.set_at(effect)) for value in values]
        assert found == (refit(data, effect, options).pvalue(values) > 0.2).tolist()

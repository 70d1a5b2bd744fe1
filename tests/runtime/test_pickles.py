"""A fit pickles after any use, on every path, and its copy answers alike."""

import pickle

import duckdb
import numpy as np
import pandas as pd
import pytest
from designs import PATHS, UNITS, hold

import ivboot
from ivboot._api import pipeline
from ivboot._design.build import build_design
from ivboot._errors import attempt
from ivboot._methods.registry import METHODS
from ivboot.vcov import Conley, DriscollKraay, NeweyWest, ShiftShare

pytestmark = pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")
ONE, TWO = "y ~ w + [x ~ z0] | year", "y ~ w + [x ~ z0 + z1] | year"
JOINT, JUDGES = "y ~ w + [x + x2 ~ z0 + z1 + z2] | year", "y ~ w + [x ~ C(judge)] | year"
SHARES, SHIFTS = (
    np.random.default_rng(1).dirichlet(np.ones(30), 120),
    np.random.default_rng(2).normal(size=30),
)
DEPENDENCES = {
    "rows": {},
    "clusters": {"cluster": "firm", "weights": "pop"},
    "two-way": {"cluster": ["firm", "year"]},
    "iid": {"vcov": "iid"},
    "Newey-West": {"vcov": NeweyWest(2, time="year", unit="firm")},
    "Driscoll-Kraay": {"vcov": DriscollKraay(1, time="year")},
    "Conley": {"vcov": Conley(150, latitude="lat", longitude="lon")},
    "AKM": {"vcov": ShiftShare(SHARES)},
    "BHJ": {"vcov": ShiftShare(SHARES, shifts=SHIFTS)},
}


def panel(n=120):
    """Twenty firms in six years, as often as they fit into `n` rows."""
    random, row = np.random.default_rng(0), np.arange(n) % 120
    data = pd.DataFrame(random.normal(size=(n, 6)), columns=["z1", "z2", "w", "u", "v", "v2"])
    data = data.assign(firm=row // 6, year=row % 6, judge=random.integers(0, 8, n), pop=1 + row % 5)
    data = data.assign(z0=(SHARES @ SHIFTS)[row], lat=40 + data.firm // 5, lon=data.firm % 5)
    return data.eval("x = 9 * z0 + z1 + judge / 2 + u + v").eval("x2 = z2 + v2").eval("y = x + w + u")


def answers(fit):
    """A figure that does not exist for this fit is its refusal."""
    uses = [
        lambda: fit.summary(full=True),
        lambda: [fit.regression(kind) for kind in ("ols", "tsls", "reduced_form")],
        lambda: [fit.confidence_set(0.1, coef=name) for name in fit.endogenous],
        lambda: fit.test(1, coef={"x": 2}),
        lambda: fit.confidence_set(coef="w"),
        lambda: fit.sensitivity(0, 0.1),
        lambda: (fit.first_stage(), fit.overidentification(), fit.endogeneity()),
        lambda: fit.check_size(replications=1),
    ]
    return [str(attempt(use)) for use in uses]


def assert_pickles(fit):
    fresh, expected = pickle.dumps(fit), answers(fit)
    assert "confidence set" in expected[0]
    assert answers(pickle.loads(pickle.dumps(fit))) == expected
    assert pickle.loads(fresh).test(0) == fit.test(0)


def fit_of(formula, data, method=None, **options):
    draws = {"draws": 39} if method and "draws" in METHODS[method].supported_options else {}
    return ivboot.fit(formula, data, method=method, seed=1, threads=1, **draws, **options)


@pytest.mark.parametrize("cluster", [None, "firm"])
@pytest.mark.parametrize("path", PATHS)
def test_every_storage(path, cluster, monkeypatch):
    monkeypatch.setattr(pipeline, "build_design", lambda *arguments: build_design(*arguments, path))
    fit = fit_of(JUDGES, panel(), "bootstrap_ar", cluster=cluster)
    assert fit._model.design.path == path
    assert_pickles(fit)


@pytest.mark.parametrize("kind", UNITS)
def test_every_way_of_holding_clusters(kind, monkeypatch):
    hold(monkeypatch, kind)
    path = "factorised" if kind == "passing" else "effects"
    monkeypatch.setattr(pipeline, "build_design", lambda *arguments: build_design(*arguments, path))
    formula = JUDGES if kind == "passing" else ONE
    fit = fit_of(formula, panel(), "bootstrap_ar", cluster="firm", small_sample=True)
    assert type(fit._model.design.units) is UNITS[kind]
    assert_pickles(fit)


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method):
    assert_pickles(fit_of(TWO, panel(60), method))


@pytest.mark.parametrize(
    ("method", "vcov"),
    [("bootstrap_ar", None), ("calibrated_ar", None), ("robust_ar", None), ("robust_ar", "iid")],
)
def test_several_regressors(method, vcov):
    assert_pickles(fit_of(JOINT, panel(), method, vcov=vcov))


@pytest.mark.parametrize("dependence", DEPENDENCES)
def test_every_dependence(dependence):
    assert_pickles(fit_of(ONE, panel(), "robust_ar", **DEPENDENCES[dependence]))


@pytest.mark.parametrize(
    ("method", "cluster"), [("bootstrap_ar", "firm"), ("calibrated_ar", ["firm", "year"])]
)
def test_rows_that_duckdb_summed(method, cluster):
    fit = fit_of(ONE, duckdb.connect().from_df(panel(3600)), method, cluster=cluster)
    assert fit._model.problem.n_rows < 3600
    assert_pickles(fit)

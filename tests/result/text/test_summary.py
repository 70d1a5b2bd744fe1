import pickle

import numpy as np
import pytest
from notes import codes_in

import ivboot
from ivboot._methods.registry import METHODS


def words(result):
    return " ".join(str(result).split())


def test_the_summary_shows_the_fit(fit_of):
    fit = fit_of(seed=77)
    ((low, high),), facts = fit.confidence_set().intervals, fit.diagnostics
    for part in [
        f"95% confidence set for x [{low:#.4g}, {high:#.4g}] (Monte Carlo errors",
        "Test of x = 0 rejected at 5%, p-value 0.0010 (the least that 999 draws can give)",
        "Observations 120 Instruments; controls 3; 2",
        f"(lambda) {facts.ridge:#.4g} (auto rule",
        "Seed 77",
    ]:
        assert part in words(fit)
    for part in [
        "Observations 120 Instruments; controls 3; 2",
        f"statistic {fit.test().statistic:#.4g} (critical value",
        f"(K_lambda) {facts.effective_rank:#.4g}",
        f"leverage (C1) {facts.leverage:#.3g}, within its bound of 0.100",
    ]:
        assert part in words(fit.summary(full=True))
    assert repr(pickle.loads(pickle.dumps(fit))) == str(fit) == str(fit.summary())


def test_another_level_and_value(fit_of):
    fit = fit_of()
    pvalue = fit.pvalue(1.0)
    error = (pvalue * (1 - pvalue) / 999) ** 0.5
    text = words(fit.summary(0.1, value=1))
    assert "90% confidence set" in text
    assert f"Test of x = 1 not rejected at 10%, p-value {pvalue:.4f} (Monte Carlo error {error:#.2g})" in text
    with pytest.raises(ValueError, match="alpha"):
        fit.summary(95)


def test_2sls_with_weights_and_two_regressors(fit_of, data):
    root = np.sqrt(data.weight.to_numpy())[:, None]
    columns = data.assign(one=1.0)
    z, x = (
        root * columns[names].to_numpy()
        for names in (["z1", "z2", "z3", "w", "one"], ["x", "x2", "w", "one"])
    )
    expected = np.linalg.lstsq(z @ np.linalg.lstsq(z, x, rcond=None)[0], root[:, 0] * data.y, rcond=None)[0]
    table = fit_of(regressors="x + x2", weights="weight", draws=99).tidy()
    assert table.tsls[:2].tolist() == pytest.approx(expected[:2], rel=1e-10)
    assert table.term.tolist() == ["x", "x2", "joint test of x = 0, x2 = 0"]
    assert table.pvalue.isna().tolist() == [True, True, False]


def test_2sls_is_left_out_when_the_instruments_span_everything():
    design = ivboot.simulate.draw_design(80, n_obs=40, seed=1)
    assert "2SLS" not in str(ivboot.fit_arrays(*design.sample(1, 1), design.instruments, draws=99))


@pytest.mark.parametrize(
    ("options", "present", "absent"),
    [
        ({}, ["not robust"], ["The set", "simulation", "recommended", "infeasible"]),
        ({"outcome": "spoilt"}, ["The set is empty"], ["unbounded"]),
        ({"outcome": "v", "regressors": "noise"}, ["(-inf, inf)", "is unbounded"], ["disjoint"]),
        ({"outcome": "shifted", "regressors": "noise"}, ["is disjoint"], ["bootstrap noise"]),
        ({"c1": 1e-9}, ["The ridge rule is infeasible"], []),
        ({"c1": 1e-9, "ridge": 5}, ["The given penalty does not meet"], ["infeasible"]),
        (
            {"cluster": "g"},
            ["Clusters 40 (g)", "Lim, Wang and Zhang to clusters"],
            [],
        ),
        (
            {"small_sample": True},
            ["by a small-sample correction", "simulation alone supports that"],
            [],
        ),
        ({"draws": 9}, ["not available", "Use at least 19 draws"], ["Monte Carlo"]),
        ({"draws": 19}, ["not settled"], ["not available"]),
        ({"method": "empirical_ar"}, ["Valid only if the errors are homoskedastic."], []),
    ],
)
def test_notes(fit_of, options, present, absent):
    text = words(fit_of(**options))
    assert [part for part in present if part not in text] == []
    assert [part for part in absent if part in text] == []


def test_too_few_clusters_print_but_do_not_tabulate(fit_of, data):
    with pytest.warns(ivboot.IVBootWarning):
        fit = fit_of(cluster=data.g % 4)
    assert "There are 4 clusters, too few to test" in words(fit)
    assert "has only 4 clusters" in fit._repr_html_()
    with pytest.raises(ValueError, match="too few"):
        fit.tidy()


def test_what_was_dropped_is_named_and_long_lists_are_cut(data):
    frame = data.assign(**{f"c{k}": 1.0 for k in range(30)}, twice=2 * data.w, a=data.g % 4)
    frame.loc[:2, "w"] = np.nan
    text = words(ivboot.fit('y ~ w + twice + [x ~ z1 + C(a) + cols("c*")]', frame, draws=99))
    assert "w (3)" in codes_in(text)["missing_rows"]
    assert "c0, c1, c2 and 27 more" in codes_in(text)["dropped_instruments"]
    assert "dropped 1 control" in text
    assert "collinear_instruments" not in codes_in(text)  # the levels of a factor always do
    assert 'cols("c*") stands for 30' in text


def test_an_undefined_test_prints():
    random = np.random.default_rng(0)
    samples = (random.standard_t(1, size=(14, 10)) for _ in range(200))
    fits = (ivboot.fit_arrays(v[:, 0], v[:, 1], v[:, 2:], method="crossfit_ar") for v in samples)
    text = words(next(fit for fit in fits if np.isnan(fit.pvalue(0.0))))
    assert "Test of x = 0 undefined" in text
    assert "undefined_variance" in codes_in(text)
    assert "nan" not in text


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_reported_and_drawn(fit_of, data, method):
    from matplotlib.figure import Figure

    few = {"draws": 199} if "draws" in METHODS[method].supported_options else {}
    fit = fit_of(method=method, frame=data[:50], **few)
    row, found = fit.tidy().iloc[0], fit.confidence_set()
    assert (row.method, row.intervals, row.pvalue) == (method, found.intervals, fit.pvalue(0.0))
    assert METHODS[method].title in str(fit)
    assert ("Monte Carlo" in str(fit)) == (
        method.startswith(("bootstrap", "calibrated", "empirical", "regularized"))
    )
    assert len(fit.plot(ax=Figure().subplots()).patches) == len(found.intervals)
    assert fit.plot_ridge(ax=Figure().subplots()).get_lines()

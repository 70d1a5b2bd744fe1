"""One-way and two-way clusters in robust_ar, the estimates and the first stage."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from notes import codes_of, warns
from scipy import stats

import ivboot

MODEL = "y ~ w + [x ~ z1 + z2]"
BOTH = {"cluster": ["firm", "year"], "method": "robust_ar"}
FEW = pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")


class ByHand:
    """Sums over the pairs of rows that share any cluster, with an n-by-n matrix."""

    def __init__(self, data, clusters, instruments=("z1", "z2"), weights=1.0, effects=None):
        root = np.sqrt(np.broadcast_to(weights, len(data)))[:, None]
        constants = np.ones(len(data)) if effects is None else pd.get_dummies(data[effects]).to_numpy(float)
        controls = np.column_stack([constants, data.w]) * root
        columns = data[["y", "x", *instruments]].to_numpy() * root
        columns -= controls @ np.linalg.lstsq(controls, columns, rcond=None)[0]
        self.y, self.x, self.z, self.d = columns[:, 0], columns[:, 1], columns[:, 2:], controls.shape[1]
        self.linked = np.any([np.equal.outer(*[data[name].to_numpy()] * 2) for name in clusters], axis=0)

    def variance(self, scores):
        return scores.T @ self.linked @ scores

    def statistic(self, value):
        scores = self.z * (self.y - value * self.x)[:, None]
        variance, total = self.variance(scores), scores.sum(axis=0)
        return total @ np.linalg.solve(variance, total) if np.linalg.eigvalsh(variance)[0] > 0 else np.nan


@pytest.mark.parametrize("clusters", [["firm"], ["firm", "year"], ["year", "firm"]])
@pytest.mark.parametrize("effects", [None, "firm"])
@pytest.mark.parametrize("weights", [None, "pop"])
def test_the_statistic_and_its_set(panel, clusters, effects, weights):
    formula = MODEL + (f" | {effects}" if effects else "")
    fit = ivboot.fit(formula, panel, method="robust_ar", cluster=clusters, weights=weights)
    hand = ByHand(panel, clusters, weights=panel[weights] if weights else 1.0, effects=effects)
    for value in (-3, 0.2, 0.5):
        assert fit.test(value).statistic == pytest.approx(hand.statistic(value), rel=1e-8)
    ((low, high),) = fit.confidence_set().intervals
    assert [hand.statistic(low), hand.statistic(high)] == pytest.approx([stats.chi2.isf(0.05, 2)] * 2)


def test_sparse_instruments():
    random = np.random.default_rng(2)
    data = pd.DataFrame(random.integers(0, [6, 80, 70], (30_000, 3)), columns=["judge", "firm", "year"])
    data = data.assign(x=data.judge + random.normal(size=len(data)), y=random.normal(size=len(data)))
    z = pd.get_dummies(data.judge, dtype=float).iloc[:, 1:]
    scores = (z - z.mean()).mul(data.y - data.y.mean(), axis=0)
    sums = [scores.groupby(by).sum().to_numpy() for by in (data.firm, data.year, [data.firm, data.year])]
    variance = sums[0].T @ sums[0] + sums[1].T @ sums[1] - sums[2].T @ sums[2]
    expected = scores.sum() @ np.linalg.solve(variance, scores.sum())
    assert ivboot.fit("y ~ [x ~ C(judge)]", data, **BOTH).test(0).statistic == pytest.approx(expected)


def test_the_first_stage_and_hansens_j(panel):
    fit, hand = ivboot.fit(MODEL, panel, **BOTH), ByHand(panel, ["firm", "year"])
    basis = np.linalg.qr(hand.z)[0]
    t, n = basis.T @ hand.x, len(panel)
    variance = hand.variance(basis * (hand.x - basis @ t)[:, None]) * (n - 1) / (n - 2 - hand.d) * 32 / 31
    assert fit.first_stage().robust_f == pytest.approx(t @ np.linalg.solve(variance, t) / 2)
    assert fit.first_stage().effective_f == pytest.approx(t @ t / np.trace(variance))
    s = basis.T @ hand.y
    weight = np.linalg.inv(hand.variance(basis * (hand.y - hand.x * (t @ s) / (t @ t))[:, None]))
    expected = s @ weight @ s - (t @ weight @ s) ** 2 / (t @ weight @ t)
    assert fit.overidentification().hansen_j == pytest.approx(expected)


@pytest.mark.parametrize("effects", ["", " | a"])
@pytest.mark.parametrize("weights", [None, "pop"])
def test_against_pyfixest(panel, effects, weights):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pf = pytest.importorskip("pyfixest")
        shared = {"data": panel, "vcov": {"CRV1": "firm+year"}, "weights": weights}
        plain = pf.ssc(k_adj=False, G_adj=False)
        ols = pf.feols(f"y ~ x + w{effects}", ssc=plain, **shared)
        tsls = pf.feols(f"y ~ w{effects} | x ~ z1", ssc=plain, **shared)
        first = pf.feols(f"x ~ z1 + w{effects}", **shared)
    fit = ivboot.fit(f"y ~ w + [x ~ z1]{effects}", panel, weights=weights, **BOTH)
    found = fit.estimates(["ols", "tsls"])
    assert found.estimate.tolist() == pytest.approx([ols.coef()["x"], tsls.coef()["x"]])
    assert found.std_error_constant_effects.tolist() == pytest.approx([ols.se()["x"], tsls.se()["x"]])
    assert fit.first_stage().robust_f == pytest.approx(first.tstat()["z1"] ** 2)


def test_every_way_of_giving_two_clusterings(panel):
    expected = ivboot.fit(MODEL, panel, **BOTH).test().statistic
    table = panel[["firm", "year"]]
    vectors = [table, table.to_numpy(), table.to_numpy().tolist(), pl.DataFrame(table.to_dict("list"))]
    vectors += [[panel.firm, panel.year], (list(panel.firm), panel.year.to_numpy())]
    for cluster in ["firm + year", "`firm`,year", ("firm", panel.year), *vectors]:
        assert ivboot.fit(MODEL, panel, cluster=cluster, method="robust_ar").test().statistic == expected
    arrays = panel.y, panel.x, panel[["z1", "z2"]], panel.w
    for cluster in vectors:
        fit = ivboot.fit_arrays(*arrays, cluster=cluster, method="robust_ar")
        assert fit.test().statistic == pytest.approx(expected)
    assert ivboot.fit_many(MODEL, panel, ["y2", "y"], **BOTH)["y"].test().statistic == pytest.approx(expected)
    for comparison in (
        ivboot.compare(MODEL, panel, cluster="firm+year"),
        ivboot.compare_arrays(*arrays, cluster=table),
    ):
        assert list(comparison.fits) == ["robust_ar", "robust_clr", "robust_lm", "calibrated_ar"]
        assert comparison.fits["robust_ar"].test().statistic == pytest.approx(expected)
        assert "40 clusters by firm and 32 clusters by year" in " ".join(str(comparison).split())


def test_tuples_are_labels_of_one_clustering(panel):
    fit = ivboot.fit(MODEL, panel, cluster=list(zip(panel.firm, panel.a, strict=True)), method="robust_ar")
    assert fit.test() == ivboot.fit(MODEL, panel, cluster="firm:a", method="robust_ar").test()


def test_a_missing_second_id_drops_its_row(panel):
    fit = ivboot.fit(MODEL, panel.assign(year=panel.year.mask(panel.index < 7)), **BOTH)
    assert fit.diagnostics.n_missing_rows == 7
    assert fit.test().statistic == pytest.approx(ivboot.fit(MODEL, panel[7:], **BOTH).test().statistic)


def test_nothing_falls_back_on_one_way(panel):
    for method in ("bootstrap_ar", "debiased_score", "sup_score"):
        with pytest.raises(ivboot.NotApplicableError, match=r'two-way clusters. Use method="robust_ar"'):
            ivboot.fit(MODEL, panel, cluster=["firm", "year"], method=method)
    fit = ivboot.fit(MODEL, panel, **BOTH)
    jackknife = fit.estimates(["ujive", "debiased_jive"])
    assert jackknife.estimate.isna().all()
    assert jackknife.note.str.contains("two-way").all()
    first, over = fit.first_stage(), fit.overidentification()
    assert (first.pvalue, first.jackknife_f, over.pvalue) == (None, None, None)
    assert "two-way" in str(first)
    assert "two-way" in str(over)
    with pytest.raises(ivboot.NotApplicableError, match="two-way"):
        fit.plot_ridge(ax=Figure().subplots())


def test_reports_describe_both(panel):
    fit = ivboot.fit(MODEL, panel, **BOTH)
    assert "40 (firm) and 32 (year), two-way" in str(fit)
    assert "clustered by firm and by year" in ivboot.export(fit, estimators=["tsls"])
    assert fit.tidy().loc[0, ["n_clusters", "n_second_clusters"]].tolist() == [40, 32]


def test_nested_clusters_are_the_coarser_ones(panel, assert_same_fit):
    fit = ivboot.fit(MODEL, panel, cluster=["firm:year", "firm"], seed=1, draws=99)
    assert_same_fit(fit, ivboot.fit(MODEL, panel, cluster="firm", seed=1, draws=99))
    assert codes_of(fit)["nested_clusters"].fields["column"] == "firm"


def test_clusters_of_one_row_are_called_no_clustering(panel):
    data = panel.drop_duplicates(["firm", "year"])
    with warns("one_row_clusters"):
        fit = ivboot.fit(MODEL, data, cluster="firm:year", method="robust_ar")
    assert fit.test() == ivboot.fit(MODEL, data, method="robust_ar").test()
    assert "one_row_clusters" in codes_of(ivboot.fit(MODEL, data, cluster=data.index, draws=99))


@FEW
@pytest.mark.parametrize("cluster", ["few", ["firm", "few"]])
def test_too_few_clusters_for_the_rank(panel, cluster):
    data = panel.assign(few=panel.year % 2)
    with pytest.raises(ivboot.NotApplicableError, match=r"more clusters \(2\) than the rank .* \(2\)"):
        ivboot.fit(MODEL, data, cluster=cluster, method="robust_ar")
    fit = ivboot.fit(MODEL, panel.assign(few=panel.year % 12), cluster=cluster, method="robust_ar")
    assert codes_of(fit)["many_instruments"].fields["rank"] == 2
    fit = ivboot.fit(MODEL, panel.assign(few=panel.year % 5), cluster=cluster, method="robust_ar")
    assert not fit.confidence_set().is_bounded
    assert "calibrated_ar" in codes_of(fit)["cannot_reject"].advice


@FEW
def test_compare_gives_the_reason_of_the_one_test_that_could_have_run(panel):
    methods = ["bootstrap_ar", "robust_ar"]
    with pytest.raises(ivboot.NotApplicableError, match="robust_ar needs more clusters"):
        ivboot.compare(MODEL, panel.assign(few=panel.year % 2), cluster=["firm", "few"], methods=methods)


def test_instruments_that_vary_in_one_cluster_are_refused(panel):
    formula = "y ~ [x ~ I(z1 * (firm == 3)) + I(z2 * (firm == 3))] | firm"
    with pytest.raises(ivboot.NotApplicableError, match="vary in too few clusters"):
        ivboot.fit(formula, panel, cluster="firm", method="robust_ar")


def noise(seed):
    data = pd.DataFrame(np.random.default_rng(seed).normal(size=(36, 5)), columns=["y", "x", "w", "z1", "z2"])
    return data.assign(firm=np.arange(36) // 6, year=np.arange(36) % 6, x=data.x + data.z1)


@FEW
def test_a_variance_that_is_not_positive_definite_is_reported():
    values, n_undefined, n_without_error = np.tan(np.linspace(-1.55, 1.55, 101)), 0, 0
    for data in map(noise, range(25)):
        fit, hand = ivboot.fit(MODEL, data, **BOTH), ByHand(data, ["firm", "year"])
        expected = stats.chi2.sf([hand.statistic(value) for value in values], 2)
        np.testing.assert_allclose(fit.pvalue(values), expected, atol=1e-7)
        assert [value in fit.confidence_set() for value in values] == list(~(expected <= 0.05))
        notes = codes_of(fit)
        if np.isnan(expected).any():
            n_undefined += 1
            assert "undefined_variance" in notes
        ols = fit.estimates(["ols"]).iloc[0]
        is_negative = hand.variance(hand.x * (hand.y - ols.estimate * hand.x)) < 0
        assert np.isnan(ols.std_error) == is_negative == ("not positive" in ols.note)
        if is_negative:
            n_without_error += 1
            assert notes["estimator_caveat"].fields["estimator"] == "OLS"
            assert "The variance of OLS is not positive" in ivboot.export(fit, estimators=["ols"])
            assert np.isfinite(fit.plot_estimates(ax=Figure().subplots()).get_xlim()).all()
        residuals = hand.x - hand.z @ np.linalg.lstsq(hand.z, hand.x, rcond=None)[0]
        is_definite = np.linalg.eigvalsh(hand.variance(hand.z * residuals[:, None]))[0] > 0
        assert (fit.first_stage().robust_f is not None) == is_definite
    assert n_undefined
    assert n_without_error


def test_the_size_check_shares_errors_within_both_kinds(panel, monkeypatch):
    fit, drawn = ivboot.fit(MODEL, panel, **BOTH), []
    monkeypatch.setattr(
        type(fit._method),
        "pvalues_of_zero",
        lambda _, errors, *rest: drawn.append(errors[:, 0]) or np.ones(4),
    )
    fit.check_size(replications=400)
    products = np.transpose(drawn) @ np.array(drawn) / 400
    firm, year = (np.equal.outer(*[panel[name].to_numpy()] * 2) for name in ("firm", "year"))
    found = [products[pairs].mean() for pairs in (firm & ~year, year & ~firm, ~firm & ~year)]
    assert found == pytest.approx([0.25, 0.25, 0], abs=0.02)

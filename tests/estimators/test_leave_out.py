"""`Fit.influence` and the jackknife covariance equal literal refits."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from regression_data import panel

import ivboot

pytestmark = pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")


def fit(formula, data, **options):
    return ivboot.fit(formula, data, **{"method": "robust_ar"} | options)


@pytest.fixture(scope="module")
def data():
    """Eight uneven clusters g. One year, one control and one instrument lie in a single cluster."""
    frame = panel(0, 400)
    frame["g"] = pd.factorize(np.minimum(frame.state // 3, 7))[0]
    frame.loc[frame.index[frame.g == 2][:5], "year"] = 2020
    return frame.assign(local=frame.t * (frame.g == 3), own=frame.z3 * (frame.g == 4), half=frame.g // 2)


MODELS = [
    ("y ~ w1 + [x1 ~ z1]", {}),
    ("y ~ w1 + local + [x1 ~ z1 + z2 + own] | firm + year", {"weights": "pop"}),
    ("y ~ C(kind) + [x1 + x2 ~ z1 + z2 + z3] | firm + g:level + shop", {"weights": "pop"}),
    ("y ~ C(g) + w1 + I(2 * w1) + [x1 ~ z1 + z1:C(kind)]", {"frequency": "count"}),
    ("y ~ [x1 ~ z1 + z2] | state[t] + year", {}),
]


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_clusters_are_left_out_as_in_refits(data, formula, options):
    whole = fit(formula, data, cluster="g", **options)
    refits = [fit(formula, data[data.g != g], cluster="g", **options) for g in range(8)]
    found, stages = whole.influence(), [one.first_stage() for one in refits]
    assert_allclose(found.estimate, np.ravel([one.estimates(["tsls"]).estimate for one in refits]), rtol=1e-9)
    assert_allclose(found.classical_f, np.ravel([stage.f for stage in stages]), rtol=1e-9)
    if len(whole.endogenous) == 1:
        assert_allclose(found.first_stage_f, [stage.effective_f for stage in stages], rtol=1e-8)
    for kind in ("ols", "tsls", "liml", "fuller", "reduced_form", "first_stage"):
        which = {"regressor": "x1"} if kind == "first_stage" else {}
        regression = whole.regression(kind, vcov="jackknife", **which)
        table = regression.tidy().set_index("term").dropna()
        each = [one.regression(kind, **which).tidy().set_index("term").estimate for one in refits]
        changes = np.array([one[table.index] - table.estimate for one in each])
        covariance = regression.covariance.loc[table.index, table.index]
        assert_allclose(covariance, changes.T @ changes * 7 / 8, rtol=1e-7, atol=1e-12)
        lost = set(regression.tidy().term) - set(table.index)
        assert {term for term in lost if not term.startswith("C(g)")} <= {"local", "own", "Intercept"}
        assert regression.degrees_of_freedom == 7


@pytest.mark.parametrize("most", [1e10, 0], ids=["from a basis", "from leverages"])
def test_rows_are_left_out_as_in_refits(data, most, monkeypatch):
    monkeypatch.setattr("ivboot._estimators.leave_out._MOST_OPERATIONS", most)
    rows = data[:25].set_axis([f"r{k}" for k in range(25)])
    rows.loc["r3", "kind"], rows.loc["r5", "y"] = "alone", np.nan
    formula = "y ~ w1 + [x1 ~ z1 + z2] | kind"
    whole = fit(formula, rows, weights="pop")
    found = whole.influence()
    assert found.index.tolist() == rows.index.drop("r5").tolist()
    refits = [fit(formula, rows.drop(name), weights="pop") for name in found.index]
    estimates = np.array([one.regression().tidy().estimate for one in refits])
    assert_allclose(found.estimate, estimates[:, 0], rtol=1e-9)
    assert_allclose(found.classical_f, [one.first_stage().f for one in refits], rtol=1e-9)
    if most:
        assert_allclose(found.first_stage_f, [one.first_stage().effective_f for one in refits], rtol=1e-8)
    else:
        assert "no_robust_f" in [note.code for note in found.attrs["notes"]]
    table = whole.regression(vcov="jackknife").tidy()
    assert_allclose(
        table.std_error**2, np.square(estimates - table.estimate.to_numpy()).sum(axis=0) * 23 / 24
    )


def test_a_cluster_that_leaves_no_estimate_is_named(data):
    whole = fit("y ~ local + [x2 ~ own]", data, cluster="g")
    found, regression = whole.influence(), whole.regression(vcov="jackknife")
    assert found.index[found.estimate.isna()].tolist() == [4]
    assert found.attrs["notes"][-1].fields["units"] == ["4"]
    assert regression.tidy().std_error.isna().all()
    note = whole.regression("ols", vcov="jackknife").notes[0]
    assert (note.code, note.fields["columns"], note.fields["units"]) == (
        "no_jackknife_error",
        ["local"],
        ["3"],
    )


def test_a_row_that_dwarfs_the_others_gets_no_wrong_number(data):
    found = fit("y ~ w1 + [x1 ~ z1]", data.assign(w1=data.w1.mask(data.index == 9, 1e7))).influence()
    assert found.index[found.estimate.isna()].tolist() == [9]


def test_other_covariances(data):
    two_way, one_way = (fit("y ~ [x1 ~ z1]", data, cluster=names) for names in (["g", "year"], "g"))
    assert_allclose(two_way.influence().estimate, one_way.influence().estimate)
    assert "first_stage_f" not in two_way.influence()
    with pytest.raises(ivboot.NotApplicableError, match="two-way"):
        two_way.regression(vcov="jackknife")


def test_summed_rows_give_the_same(data):
    import duckdb

    rows, formula = pd.concat([data] * 8).sort_values("g", kind="stable"), "y ~ w1 + [x1 ~ z1] | g + level"
    summed, plain = (fit(formula, one, cluster="g") for one in (duckdb.connect().from_df(rows), rows))
    assert summed._model.design.n_rows < len(rows) / 2
    assert_allclose(summed.influence(), plain.influence(), rtol=1e-7)
    assert_allclose(*(one.regression("fuller", vcov="jackknife").covariance for one in (summed, plain)))


def test_tables_show_the_most_influential(data):
    whole = fit("y ~ [x1 ~ z1]", data, cluster=pd.factorize(data.state)[0])
    found = whole.influence()
    ranked = found.change.abs().sort_values(ascending=False).index
    lines = [line for line in ivboot.export(found).splitlines() if line.startswith("|")][2:]
    assert [int(line.split("|")[1]) for line in lines] == ranked[:10].tolist()
    assert pickle.loads(pickle.dumps(whole.regression(vcov="jackknife"))).degrees_of_freedom == 31
    assert len(ivboot.export(found, format="csv").splitlines()) > len(found)
    assert repr(float(found.estimate[ranked[0]])) in ivboot.export(
        whole, statistics=["influence"], format="csv"
    )


def test_the_industries_of_nlsw88():
    path = Path(os.environ.get("IVBOOT_DATA_DIR", "")) / "nlsw88.csv.gz"
    if not path.is_file():
        pytest.skip("needs nlsw88.csv.gz in IVBOOT_DATA_DIR")
    whole = fit("wage ~ ttl_exp + collgrad + [tenure ~ union]", pd.read_csv(path), cluster="industry")
    assert whole.influence().estimate.agg(["min", "max"]).round(3).tolist() == [0.588, 1.024]
    error = whole.regression(vcov="jackknife").tidy().std_error[1]
    assert error * (12 / 11) ** 0.5 == pytest.approx(0.42818, abs=5e-6)


def test_the_index_holds_the_clusters_own_values(data):
    for cluster, name, rows in (
        ("kind", "b", data.kind != "b"),
        ("kind:half", ("b", 1), data.eval("kind != 'b' or half != 1")),
    ):
        found = fit("y ~ [x1 ~ z1]", data, cluster=cluster).influence().estimate.to_dict()
        assert found[name] == pytest.approx(fit("y ~ [x1 ~ z1]", data[rows]).tidy().tsls[0])

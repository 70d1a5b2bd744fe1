"""First-stage figures that would mean nothing are left out, and the others have the right factor."""

import warnings

import numpy as np
import pandas as pd
import pytest
from notes import codes_in

import ivboot

SEEDED = {"seed": 1, "draws": 99}


def noise(n):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(n, 5)), columns=["z", "z2", "w", "u", "v"])


@pytest.mark.parametrize("per_court", [2, 5, 10, 100])
@pytest.mark.parametrize("cluster", ["judge", ["judge", "day"]])
def test_clustering_by_judge_leaves_no_robust_f_with_or_without_courts(per_court, cluster):
    data = noise(3000).assign(judge=np.arange(3000) % 100, day=np.arange(3000) // 25).eval("x = u + v")
    data["court"] = data.judge // per_court
    options = SEEDED if cluster == "judge" else {"method": "robust_ar"}
    fit = ivboot.fit("u ~ w + [x ~ C(judge)] | court", data, cluster=cluster, **options)
    first = fit.first_stage()
    assert (first.effective_f, first.robust_f, first.kleibergen_paap_f) == (None, None, None)
    assert codes_in(ivboot.export(fit, panels=["tsls"]))["missing_figures"].fields["names"] == "robust F"
    stage = fit.regression("first_stage")
    assert stage.notes[0].code == "inestimable_errors"
    assert stage.tidy().set_index("term").std_error.filter(like="judge").isna().all()


def test_clusters_that_cross_the_judges_keep_it():
    data = noise(3000).assign(judge=np.arange(3000) % 100, day=np.arange(3000) // 25).eval("x = u + v")
    fit = ivboot.fit(
        "u ~ w + [x ~ C(judge)] | court", data.eval("court = judge // 5"), cluster="day", **SEEDED
    )
    assert fit.first_stage().effective_f == pytest.approx(fit.first_stage().f, rel=0.1)
    assert "too large" not in str(fit.first_stage())


@pytest.mark.parametrize(
    ("marked", "cluster"), [("row == 0", None), ("row == 0", "town"), ("town == 3", "town")]
)
def test_an_instrument_in_one_row_or_cluster_has_no_robust_f(marked, cluster):
    data = noise(600).assign(row=np.arange(600), town=np.arange(600) // 10).eval(f"mark = 1.0 * ({marked})")
    data = data.eval("x = 5 * mark + u + v")
    alone = ivboot.fit("u ~ [x ~ mark]", data, cluster=cluster, **SEEDED).first_stage()
    assert (alone.effective_f, alone.robust_f, alone.jackknife_f) == (None, None, None)
    beside = ivboot.fit("u ~ [x ~ mark + z]", data, cluster=cluster, **SEEDED).first_stage()
    assert (beside.robust_f, beside.kleibergen_paap_f) == (None, None)
    assert "Believe" in " ".join(beside.notes)


@pytest.mark.parametrize("effects", ["firm", "firm + year", "firm + sector:year"])
@pytest.mark.parametrize("cluster", ["firm", "sector"])
def test_effects_that_are_nested_in_the_clusters_cost_no_degrees_of_freedom(effects, cluster):
    data = noise(1000).assign(firm=np.arange(1000) // 2, year=np.arange(1000) % 2).eval("x = 0.3 * z + u + v")
    data["sector"] = data.firm % 40
    with warnings.catch_warnings(action="ignore"):
        formula = f"x ~ z + w | {effects.replace(':', '^')}"
        expected = (
            pytest.importorskip("pyfixest").feols(formula, data, vcov={"CRV1": cluster}).tstat()["z"] ** 2
        )
    first = ivboot.fit(f"u ~ w + [x ~ z] | {effects}", data, cluster=cluster, **SEEDED).first_stage()
    assert [first.effective_f, first.robust_f, first.kleibergen_paap_f] == pytest.approx([expected] * 3)


@pytest.mark.parametrize(("count", "instruments"), [(2, "z"), (8, "z"), (8, "z + z2")])
def test_the_conditional_f_of_each_group_is_its_own(count, instruments):
    data = noise(2000).assign(g=np.arange(2000) % count).eval("x = 0.15 * z + u + v").eval("y = x + u")
    first = ivboot.fit(f"y ~ [x:C(g) ~ ({instruments}):C(g)] | g", data, **SEEDED).first_stage()
    own = [
        ivboot.fit(f"y ~ [x ~ {instruments}]", rows, **SEEDED).first_stage() for _, rows in data.groupby("g")
    ]
    assert (
        first.conditional_f == first.robust_conditional_f == pytest.approx([one.effective_f for one in own])
    )
    assert "uneven_variance" in [note.code for note in first.notes]


def test_one_perfect_first_stage_leaves_the_other_figures():
    data = noise(400).assign(g=np.arange(400) % 2).eval("z = 1.0 * (w > 0)")
    data = data.assign(x=data.z * ((data.v > 0) | (data.g == 1))).eval("y = x + u")
    fit = ivboot.fit("y ~ [x:C(g) ~ z:C(g)] | g", data, **SEEDED)
    first, own = fit.first_stage(), ivboot.fit("y ~ [x ~ z]", data[data.g == 0], **SEEDED).first_stage()
    assert (first.f[0], first.conditional_f[0]) == pytest.approx((own.f, own.effective_f))
    assert first.kleibergen_paap_f == pytest.approx(own.robust_f / 2)
    assert np.isnan([first.f[1], first.conditional_f[1]]).all()
    assert f"{own.effective_f:#.4g}, not available" in str(fit)

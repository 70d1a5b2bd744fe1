"""A summary shows what a referee of its design expects, and its advice ends."""

import re

import numpy as np
import pandas as pd
import pytest
from notes import codes_in

import ivboot

pytestmark = pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")


def words(result):
    return " ".join(str(result).split())


def study(n=600, k=12, correlation=0.0, seed=0):
    random = np.random.default_rng(seed)
    z = np.sqrt(1 - correlation) * random.normal(size=(n, k)) + np.sqrt(correlation) * random.normal(
        size=(n, 1)
    )
    data = pd.DataFrame(z).add_prefix("z").assign(**dict(zip("wuv", random.normal(size=(3, n)), strict=True)))
    return data.assign(g=np.arange(n) % 60, x=z[:, 0] + data.u + data.v).eval("y = x + w + u")


def test_one_instrument_shows_neither_jackknife_nor_ridge():
    fit = ivboot.fit("y ~ w + [x ~ z0]", study(), cluster="g", seed=7, c1=1e-9)
    text, first = words(fit), fit.regression("first_stage").tidy().iloc[1]
    parts = ["95% confidence set for x", "Test of x = 0", "s.e. clustered by g", "OLS", "2SLS"]
    parts += [f"First-stage coefficient {first.estimate:#.4g} ({first.std_error:#.4g}) on z0"]
    parts += [f"First-stage F (clustered) {first.statistic**2:#.4g}", "Observations 600", "60 (g)", "Seed 7"]
    assert [text.index(part) for part in parts] == sorted(text.index(part) for part in parts)
    assert not re.search("LIML|JIVE|ridge|Ridge|Classical", text)
    full = words(fit.summary(full=True))
    assert [
        part for part in ("LIML", "UJIVE", "Fuller", "Ridge", "Classical F", "Hausman") if part not in full
    ] == []


def test_an_untidy_study_shows_every_note():
    data = study(k=30).assign(one=1.0, kind=list("abc") * 200, shop=np.maximum(np.arange(600), 590))
    data = data.assign(
        g=data.g % 20, w=data.w.mask(data.index < 9), twice=2 * data.z1, pop=data.z2.abs().round()
    )
    controls = " + ".join(f"z{k}" for k in range(1, 30))
    fit = ivboot.fit(
        f"y ~ w + kind + twice + cols('z2?') + {controls} + [x ~ z0 + cols('on?') + I(2 * z0)] | shop",
        data,
        cluster="g",
        weights="pop",
    )
    text, full = str(fit), words(fit.summary(full=True))
    assert "has only 20 clusters" in text
    assert "missing_rows" in codes_in(text)
    assert [part for part in ("dropped 1 control", "kind is not numeric") if part not in text] == []
    assert (controls in full, controls in words(fit)) == (True, False)


def test_few_uneven_clusters_are_noted():
    for seed in range(8):
        data = study(seed=seed).assign(commuting_zone=np.minimum(np.arange(600) // 30, 11))
        data.loc[:5, "w"] = np.nan
        text = str(
            ivboot.fit(
                "I(y + z1 / 4) ~ w + [x ~ z1]", data, cluster="commuting_zone", seed=1, small_sample=False
            )
        )
        assert "only 12 clusters" in text
        assert "dominant_cluster" in codes_in(text)


def test_more_instruments_bring_in_more():
    few, many = (words(ivboot.fit(f"y ~ w + [x ~ {z}]", study(), seed=1)) for z in ("z0 + z1", 'cols("z*")'))
    for part in ("LIML", "effective F (robust)", "Overidentification", "Hansen's J", "Ridge penalty"):
        assert part in few
        assert part in many
    for part in ("UJIVE", "Debiased JIVE", "Jackknife F", "leverage (C1)", "Irrelevant instruments"):
        assert (part in few, part in many) == (False, True)


def test_too_few_instruments_are_not_called_weak():
    text = words(ivboot.fit("y ~ [x + w ~ z0]", study(), draws=99))
    assert "underidentified" in codes_in(text)
    assert "are weak" not in text


def test_the_textbook_test_with_clusters_is_no_extension():
    fit = ivboot.fit("y ~ [x ~ z0]", study(), cluster="g", method="robust_ar")
    assert "simulation" not in str(fit) + ivboot.export(fit, panels=["tsls"])


def test_the_note_on_the_ridge_gives_the_set_without_it():
    """The first stage lies in a minor component, which the rule gives almost no weight."""
    data = study(k=3, correlation=0.95).eval("x = 2 * (z0 - z1) + u + v").eval("y = x + u")
    fit, plain = (ivboot.fit('y ~ [x ~ cols("z*")]', data, seed=1, ridge=ridge) for ridge in ("auto", 0))
    [(low, high)] = plain.confidence_set().intervals
    assert f"[{low:#.3g}, {high:#.3g}]" in codes_in(fit)["ridge_matters"]
    assert "ridge_matters" in codes_in(ivboot.export(fit, panels=["tsls"]))
    assert "matters" not in str(plain) + str(ivboot.fit('y ~ [x ~ cols("z*")]', study(k=3), seed=1))


def test_a_few_clusters_that_carry_the_scores_are_pointed_out():
    data = study(n=1500).assign(g=np.arange(1500) % 150)
    wild = data.assign(y=data.y + 30 * data.z0 * data.g.map({0: 1, 1: -1}).fillna(0))
    for method in ("bootstrap_ar", "robust_ar"):
        calm, carried = (
            ivboot.fit("y ~ [x ~ z0]", one, cluster="g", method=method, seed=1) for one in (data, wild)
        )
        assert re.search("comes from [12] of the 150 clusters of g", words(carried))
        assert "Over half" not in str(calm)


def followed(formula, data, options):
    """The options of every fit that some chain of advice reaches. A chain that returns is an error."""

    def visit(own, chain):
        assert own not in chain, chain
        reached = [own]
        for note in str(ivboot.fit(formula, data, seed=1, **own)).split("\n- ")[1:]:
            pairs = re.findall(r'(method|ridge|small_sample|drop_singletons)=("\w+"|0|True)', note)
            if changes := {name: eval(value) for name, value in pairs}:
                kept = {name: own[name] for name in own if name == "cluster" or "method" not in changes}
                reached += visit(kept | changes, [*chain, own])
        return reached

    return visit({"method": "bootstrap_ar"} | options, [])


@pytest.mark.parametrize(
    "method", ["bootstrap_ar", "debiased_score", "robust_ar", "jackknife_ar", "bootstrap_clr", "robust_clr"]
)
@pytest.mark.parametrize(("k", "correlation"), [(1, 0), (4, 0.9), (4, 0), (25, 0)])
@pytest.mark.parametrize("outcome", ["y", "I(y + 3 * z0 - 3 * z_last)"])
def test_following_the_advice_ends(outcome, k, correlation, method):
    data = study(200, k, correlation).assign(g=np.arange(200) // 4)
    data = data.assign(z_last=data[f"z{k - 1}"])
    instruments = " + ".join(f"z{index}" for index in range(k))
    assert 1 <= len(followed(f"{outcome} ~ w + [x ~ {instruments}] | g", data, {"method": method})) < 30


def test_advice_on_two_way_clusters_can_be_followed():
    data = study(200, 3).assign(h=np.arange(200) // 25)
    reached = followed("y ~ [x ~ z0 + z1] | h", data, {"method": "robust_ar", "cluster": ["g", "h"]})
    assert {"cluster": ["g", "h"], "method": "calibrated_ar"} in reached

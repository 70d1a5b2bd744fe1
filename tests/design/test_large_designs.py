"""What only large designs reach, each against another path on a design that is just large enough."""

import time
import warnings

import numpy as np
import pandas as pd
import pytest
from designs import hold, tune
from notes import warns
from numpy.testing import assert_allclose, assert_array_equal
from random_studies import PLAIN, Study, assert_same, plain_result

import ivboot
from ivboot import _core
from ivboot._design.units import build
from ivboot._runtime import progress


def claims(seed, n, n_examiners=24, n_postcodes=40):
    """Examiners sit in offices of four, and each day has two of them. Postcodes cross the offices."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, 6)), columns=["z", "w", "age", "income", "error", "other"])
    frame["postcode"], frame["month"], frame["day"] = rng.integers(0, [n_postcodes, 5, 12], (n, 3)).T
    frame["examiner"], frame["judge"] = (
        rng.integers(0, n_examiners, n),
        (frame.day + rng.integers(0, 2, n)) % 8,
    )
    frame["office"], frame["size"] = frame.examiner // 4, rng.uniform(0.5, 2, n)
    frame["x"] = np.sin(frame.examiner) + np.cos(frame.judge) + frame.z + frame.error + frame.other
    return frame.assign(y=0.5 * frame.x + frame.error)


def study_of(formula, data, **options):
    return Study(formula, data, {"method": "bootstrap_ar", "seed": 3, "draws": 70} | options)


@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize("path", ["effects", "factorised"])
@pytest.mark.parametrize("controls", ["w", "w + I(1 * (day < 3))"])
def test_repeated_rows_of_large_clusters_are_summed(controls, path, weights):
    """The second control is constant in each cluster, so nothing is left of it beside the sums."""
    study = study_of(f"y ~ {controls} + [x ~ C(judge)] | month + office", claims(1, 5000), cluster="day")
    study.options |= {"weights": weights, "small_sample": True}
    fit = study.fit(path)
    assert len(fit._model.design.units.row_map.steps) == 4  # two for the sums, and two for the rotation
    assert_same(fit, plain_result(study, PLAIN | {"WORTH_ROTATING": 1.5, "CONDENSED_CLUSTER_ROWS": np.inf}))


def test_clusters_of_one_row_count_in_the_ridge_rule_beside_large_ones():
    data = claims(1, 5000)
    data.loc[:2, "day"] = [20, 21, 22]
    study = study_of("y ~ [x ~ C(examiner)] | day", data, cluster="day")
    fit = study.fit("factorised")
    assert fit._model.design.units.control_factor == pytest.approx(1 + 3)
    assert_same(fit, plain_result(study, PLAIN | {"WORTH_ROTATING": 1.5, "CONDENSED_CLUSTER_ROWS": np.inf}))


def test_clusters_shrink_to_their_rank_where_it_is_far_below_their_shape():
    study = study_of("y ~ age + [x ~ C(judge):(z + w + age + income)] | month", claims(2, 600), cluster="day")
    fit = study.fit("dense")
    assert fit._model.design.units.sizes.max() <= 2 * 4 + 5  # two judges' traits, and the months
    assert_same(fit, plain_result(study))


@pytest.mark.parametrize("multipliers", ["rademacher", "normal"])
@pytest.mark.parametrize("controls", ["1", "age + income"])
def test_factorised_dummies_in_crossing_clusters_match_stored_blocks(controls, multipliers, monkeypatch):
    """With controls, D is sparse plus a part of low rank."""
    study = study_of(f"y ~ {controls} + [x ~ C(examiner)] | office:month", claims(3, 900), cluster="postcode")
    study.options |= {"multipliers": multipliers, "small_sample": True, "ridge": 50.0}
    expected = plain_result(study)
    hold(monkeypatch, "many")
    fit = study.fit("factorised")
    assert fit.diagnostics.path == "factorised, many crossing clusters"
    assert_same(fit, expected)
    assert fit.first_stage().effective_f_critical == pytest.approx(
        study.fit("dense").first_stage().effective_f_critical, rel=1e-6
    )


def test_many_examiners_by_postcode_take_the_crossing_path_and_its_32_bits(monkeypatch):
    data, formula = claims(4, 30_000, 800, 1200), "y ~ age + [x ~ C(examiner)] | office:month"
    fit = ivboot.fit(formula, data, cluster="postcode", seed=1, draws=99)
    assert fit.diagnostics.path == "factorised, many crossing clusters"
    tune(monkeypatch, SINGLE_PRECISION_UNITS=np.inf)
    expected = study_of(formula, data, cluster="postcode", seed=1, draws=99).fit("sparse")
    found, wanted = (np.hstack(one._inference.at(np.ones(1))) for one in (fit, expected))
    assert_allclose(found, wanted, rtol=0, atol=1e-5 * wanted[1:].std())


@pytest.mark.parametrize("path", ["effects", "factorised"])
@pytest.mark.parametrize("effects", ["month + office", "postcode:day:office + month"])
def test_draws_over_several_stretches_of_units_match_those_of_given_multipliers(effects, path):
    """The first effects are merged into cells, and the others are not."""
    study = study_of(f"y ~ w + [x ~ C(judge)] | {effects}", claims(5, 20_000, n_postcodes=100), draws=600)
    signs = _core.multipliers(3, "rademacher", 20_000, 0, 600)
    expected = (
        Study(study.formula, study.data, {"multipliers": signs}).fit("sparse")._inference.at(np.ones(1))[1]
    )
    assert_allclose(
        study.fit(path)._inference.at(np.ones(1))[1], expected, rtol=0, atol=3e-5 * expected.std()
    )


@pytest.mark.parametrize("width", [1, 4, 5, 8, 9])
def test_signed_sums_of_few_columns(width):
    values, sums = np.random.default_rng(6).standard_normal((700, width)), np.empty((90, width))
    for path in _core.simd_paths():
        _core.signed_sums(values, 2, sums, path, True, 2)
        assert_allclose(sums, _core.multipliers(2, "rademacher", 700, 0, 90) @ values, atol=1e-4)


@pytest.mark.parametrize("method", ["bootstrap_ar", "robust_ar", "sup_score"])
@pytest.mark.parametrize("kind", [np.int8, np.uint8, np.int16, bool])
def test_narrow_whole_numbers_stay_narrow_and_give_the_results_of_floats(kind, method):
    """Their squares and products overflow their own type."""
    rng = np.random.default_rng(7)
    narrow = pd.DataFrame((100 * rng.integers(0, 2, (300, 5))).astype(kind), columns=[*"abcde"])
    outcomes = {"x": 1.0 * narrow.a + rng.standard_normal(300), "y": rng.standard_normal(300)}
    data, options = narrow.assign(**outcomes), {"method": method, "seed": 1}
    for formula in ["y ~ e + [x ~ a + b + c]", "y ~ d:e + [x ~ a + a:b + I(c * c)]"]:
        found, expected = (ivboot.fit(formula, one, **options) for one in (data, data.astype(float)))
        assert found.confidence_set() == expected.confidence_set()
        assert_array_equal(*(one.regression("first_stage").tidy().std_error for one in (found, expected)))
    arrays = [ivboot.fit_arrays(data.y, data.x, z, **options) for z in (narrow, narrow.astype(float))]
    assert arrays[0].test(0).statistic == pytest.approx(arrays[1].test(0).statistic, rel=1e-12)
    for fit in (arrays[0], ivboot.fit("y ~ [x ~ a + b]", data, **options)):
        assert fit._model.problem.instruments.stored.dtype == kind


@pytest.mark.parametrize(("kind", "holding"), [("many", "crossing clusters"), ("blocks", "stored blocks")])
def test_a_slow_fit_says_so_at_once_and_shows_its_progress(kind, holding, monkeypatch, capsys):
    hold(monkeypatch, kind)
    tune(monkeypatch, SLOW_OPERATIONS=0)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 1e-3)
    shown = []

    def expect_and_wait(seconds):
        """This small fit might end before the clock is drawn again."""
        progress.expect(seconds)
        while "of roughly" not in "".join(shown) and len(shown) < 3000:
            time.sleep(0.01)
            shown.append(capsys.readouterr().err)

    monkeypatch.setattr("ivboot._design.slow.expect", expect_and_wait)
    with pytest.warns(
        ivboot.IVBootWarning, match=r"postcode will make this fit take roughly \d.*robust_ar"
    ) as caught:
        fit = ivboot.fit("y ~ [x ~ z] | examiner", claims(8, 2000), cluster="postcode", progress=True)
    assert {one.filename for one in caught} == {__file__}
    assert holding in fit.diagnostics.path
    assert "of roughly" in "".join(shown)


def test_durations_have_one_digit():
    assert [progress.duration(seconds) for seconds in (34, 94, 130, 1500)] == [
        *("30 seconds", "90 seconds", "2 minutes", "20 minutes")
    ]


@pytest.mark.parametrize(
    ("formula", "options", "path"),
    [
        ("y ~ [x ~ z]", {}, "dense"),
        ("y ~ [x ~ z] | day", {"cluster": "day"}, "dense, stored blocks"),
        ("y ~ [x ~ z] | day", {"cluster": "day", "method": "robust_ar"}, "dense"),
        ("y ~ [x ~ z] | postcode + day", {}, "effects"),
        ("y ~ [x ~ z] | examiner + day", {"cluster": "examiner"}, "dense, stored blocks"),
        ("y ~ [x ~ C(judge):C(month)] | month", {}, "sparse"),
        ("y ~ w + [x ~ C(examiner)] | office:month", {}, "factorised"),
    ],
)
def test_diagnostics_name_the_path(formula, options, path):
    with warnings.catch_warnings(action="ignore"):
        assert ivboot.fit(formula, claims(9, 6000, 200), **options).diagnostics.path == path


def test_effects_that_link_many_levels_say_that_the_fit_will_be_slow(monkeypatch):
    tune(monkeypatch, SLOW_OPERATIONS=1e7)
    data = claims(9, 3000, n_examiners=600, n_postcodes=200)
    with warns("slow_effects") as caught:
        ivboot.fit("y ~ [x ~ z] | examiner + postcode", data, draws=19)
    assert sum(one.message.args[0].code == "slow_effects" for one in caught) == 1
    ivboot.fit("y ~ [x ~ z] | examiner + office", data, draws=19, small_sample=True)


def test_clusters_count_against_a_storage_with_dense_levels(monkeypatch):
    """Without clusters the sparse path is chosen here. With them, the postcodes would be dense columns."""
    tune(monkeypatch, ALWAYS_DENSE_ENTRIES=0)
    data, formula = claims(10, 30_000, 60), "y ~ [x ~ C(shift)] | examiner + postcode"
    data["shift"] = (data.examiner + data.postcode) % 3
    fits = [ivboot.fit(formula, data, cluster=cluster, draws=19) for cluster in (None, "examiner")]
    assert [fit.diagnostics.path.partition(",")[0] for fit in fits] == ["sparse", "effects"]


def test_many_instruments_do_not_hide_that_the_effects_call_for_a_search():
    """Each firm lies in a few states, while each judge's dummy crosses them all."""
    rng = np.random.default_rng(3)
    worker = np.arange(4000) // 4
    firm = (worker // 4 + rng.integers(0, 4, 4000)) % 250
    data = pd.DataFrame(rng.normal(size=(4000, 2)), columns=["y", "x"])
    data = data.assign(worker=worker, firm=firm, state=worker // 50, judge=rng.integers(0, 100, 4000))
    searched = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "implicit_work", lambda blocks: searched.append(blocks.is_searched) or {})
        fit = study_of("y ~ [x ~ C(judge)] | worker + firm", data, cluster="state").fit("factorised")
    assert not fit.diagnostics.ridge_feasible  # so every penalty was tried
    assert searched == [True]

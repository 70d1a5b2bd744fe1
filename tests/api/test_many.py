import numpy as np
import pandas as pd
import pytest

import ivboot
from ivboot._api import pipeline, reading

RIGHT = " ~ w + [x ~ C(judge)] | court"
OUTCOMES = ["a", "gaps", "I(a * x)", "odd name", "same gaps"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        rng.standard_normal((400, 6)), columns=["a", "gaps", "odd name", "same gaps", "w", "x"]
    )
    frame = frame.assign(
        judge=np.arange(400) % 20, court=np.arange(400) % 4, g=np.arange(400) // 3, n=rng.random(400)
    )
    frame.loc[::7, ["gaps", "same gaps"]] = np.nan
    return frame.assign(x=frame.x + frame.judge / 10)


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 499},
        {"cluster": "g", "weights": "n", "small_sample": True},
        {"method": "debiased_score"},
        {"method": "sup_score"},
    ],
)
def test_each_fit_is_the_separate_one_and_each_design_is_built_once(data, options, monkeypatch):
    built, real = [], pipeline.build_design
    monkeypatch.setattr(pipeline, "build_design", lambda *given: built.append(1) or real(*given))
    fits = ivboot.fit_many("a" + RIGHT, data, outcomes=OUTCOMES, seed=2, **options)
    assert (list(fits), len(built)) == (OUTCOMES, 2)
    for name, fit in fits.items():
        alone = ivboot.fit(
            (name if name[0] == "I" or " " not in name else f"`{name}`") + RIGHT, data, seed=2, **options
        )
        assert (fit.confidence_set(), fit.test(0.1), str(fit)) == (
            alone.confidence_set(),
            alone.test(0.1),
            str(alone),
        )
        pd.testing.assert_frame_equal(fit.estimates(), alone.estimates())


def test_all_outcomes_share_a_fresh_seed_and_fixests_form_works(data):
    fits = ivboot.fit_many("~ w | court | x ~ C(judge)", data, ("a", "gaps"), draws=99)
    assert fits["a"].seed == fits["gaps"].seed
    assert fits["a"].test() == ivboot.fit("a" + RIGHT, data, draws=99, seed=fits["a"].seed).test()


@pytest.mark.parametrize(
    ("formula", "outcomes", "message"),
    [
        (RIGHT, "a", "outcomes must be a list"),
        (RIGHT, [], "outcomes must be a list"),
        (RIGHT, ["a", "a"], "a twice"),
        (RIGHT, ["a", "gapz"], "Did you mean gaps"),
        (RIGHT, ["w"], "both the outcome and a control"),
        ("w + [x ~ C(judge)]", ["a"], 'needs a "~"'),
        ("w | court | x ~ C(judge)", ["a"], 'needs a "~"'),
    ],
)
def test_bad_arguments(data, formula, outcomes, message):
    with pytest.raises(ivboot.InputError, match=message):
        ivboot.fit_many(formula, data, outcomes)


def test_a_plain_outcome_reuses_the_design_that_was_read_and_keeps_every_guard(monkeypatch):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(90, 6)), columns=["z", "w", "x", "a", "b", "gaps"])
    data = data.assign(w=data.w.mask(data.index < 5), gaps=data.gaps.mask(data.index > 80), n=data.index % 3)
    data["narrow"], options = data.b.astype("float32"), {"frequency": "n", "seed": 1, "draws": 99}
    read, calls = reading.problem_from_formula, []
    monkeypatch.setattr(
        reading, "problem_from_formula", lambda *given, **more: calls.append(1) or read(*given, **more)
    )
    fits = ivboot.fit_many("~ w + [x ~ z]", data, ["gaps", "a", "b", "narrow"], **options)
    assert len(calls) == 2
    for name, fit in fits.items():
        assert str(fit) == str(ivboot.fit(f"{name} ~ w + [x ~ z]", data, **options))
    for name in ("z", "n"):
        with pytest.raises(ivboot.InputError, match=f"{name} is both the outcome"):
            ivboot.fit_many("~ w + [x ~ z]", data, ["a", name], **options)


def test_outcomes_that_lack_other_periods_keep_their_own_times(data):
    """Without rows 0 and 1 respectively, these two have the same columns and differ only in their times."""
    data = data.assign(t=np.random.default_rng(1).permutation(400))
    data.loc[1, ["w", "x", "judge", "court"]] = data.loc[0, ["w", "x", "judge", "court"]]
    data = data.assign(first=data.a.mask(data.index == 0), second=data.a.mask(data.index == 1))
    options = {"vcov": ivboot.vcov.NeweyWest(3, time="t"), "method": "robust_ar"}
    for name, fit in ivboot.fit_many(RIGHT, data, ["first", "second"], **options).items():
        assert fit.test(0.3) == ivboot.fit(name + RIGHT, data, **options).test(0.3)

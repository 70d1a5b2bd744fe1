"""The option `vcov`, and the test that a fit runs when none is named."""

import json

import numpy as np
import pandas as pd
import pytest

import ivboot
from ivboot._cli import main

MODEL = "y ~ [x ~ z1 + z2]"


@pytest.fixture(scope="module")
def frame():
    data = pd.DataFrame(np.random.default_rng(1).standard_normal((1200, 4)), columns=["z1", "z2", "u", "v"])
    data = data.assign(firm=np.arange(1200) // 30, year=np.arange(1200) % 30, plant=np.arange(1200) // 10)
    return data.eval("x = z1 + u").eval("y = x + u + v")


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"vcov": "iid"}, "the option vcov"), ({"cluster": ["firm", "year"]}, "two-way clusters")],
)
def test_without_a_method_the_fit_uses_robust_ar_and_says_so(frame, options, cause):
    named, chosen = (
        ivboot.fit(MODEL, frame, method="robust_ar", **options),
        ivboot.fit(MODEL, frame, **options),
    )
    assert (chosen.method, chosen.seed, chosen.confidence_set()) == ("robust_ar", 0, named.confidence_set())
    note = f"The test is robust_ar, since the bootstrap cannot honour {cause}."
    assert [note in " ".join(str(fit).split()) for fit in (chosen, named)] == [True, False]
    many = ivboot.fit_many(MODEL, frame, ["y", "v"], **options)
    assert many["y"].confidence_set() == named.confidence_set()
    for method in ("bootstrap_ar", "bootstrap_clr", "jackknife_ar"):
        with pytest.raises(ivboot.NotApplicableError, match=f"{method} cannot honour {cause}.*robust_ar"):
            ivboot.fit(MODEL, frame, method=method, **options)
    tuned = ivboot.fit(MODEL, frame, draws=99, **options)
    assert (tuned.method, tuned.draws, tuned.seed) == ("calibrated_ar", 99, 0)
    tests = ivboot.compare(MODEL, frame, **options)
    assert (list(tests.fits), tests.seed) == (["robust_ar", "robust_clr", "robust_lm", "calibrated_ar"], 0)


def test_nested_clusters_are_one_way_so_the_bootstrap_stays(frame):
    assert ivboot.fit(MODEL, frame, cluster=["plant", "firm"], draws=99).method == "bootstrap_ar"


def test_arrays_and_the_command_line_take_it(frame, tmp_path, capsys):
    expected = ivboot.fit(MODEL, frame, vcov="iid")
    assert "Classical Anderson-Rubin test" in str(expected)
    arrays = ivboot.fit_arrays(frame.y, frame.x, frame[["z1", "z2"]], vcov="iid")
    assert arrays.pvalue(1) == pytest.approx(expected.pvalue(1))
    frame.to_csv(file := tmp_path / "data.csv", index=False)
    main(["fit", str(file), MODEL, "--vcov", "iid", "--value", "1", "--json"])
    document = json.loads(capsys.readouterr().out)
    assert (document["method"], document["test"]["pvalue"]) == (
        "robust_ar",
        pytest.approx(expected.pvalue(1)),
    )


def test_bad_uses_are_refused(frame):
    with pytest.raises(ivboot.InputError, match="vcov= and cluster= each say how the rows depend"):
        ivboot.fit(MODEL, frame, vcov="iid", cluster="firm")
    for bad in ("HC1", 3, np.eye(2)):
        with pytest.raises(ivboot.InputError, match='vcov must be "iid"'):
            ivboot.fit(MODEL, frame, vcov=bad)
    with pytest.raises(ivboot.NotApplicableError, match=r"takes one endogenous.*robust_ar"):
        ivboot.fit("y ~ [x + u ~ z1 + z2]", frame, vcov="iid", method="robust_clr")

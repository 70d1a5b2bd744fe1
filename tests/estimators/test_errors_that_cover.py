"""Summaries and tables show errors that allow for the fixed effects, and no estimate that misleads."""

import numpy as np
import pandas as pd
import pytest
from random_studies import random_study

import ivboot


def two_periods(seed, n=400):
    data = pd.DataFrame(np.random.default_rng(seed).normal(size=(n, 3)), columns=["z", "u", "v"])
    return data.assign(firm=np.arange(n) // 2, x=data.z + data.u + data.v).eval("y = x + u")


def test_the_note_gives_the_conventional_error_only_where_it_differs():
    panel, plain = (ivboot.fit(f"y ~ [x ~ z]{bar}", two_periods(0), draws=19) for bar in (" | firm", ""))
    released, error = panel.estimates(["tsls"]).iloc[0], panel.regression().tidy().std_error[0]
    assert error == pytest.approx(released.std_error * np.sqrt(400 / 199))
    assert f"is {error:#.4g}." in released.note
    assert f"({error:#.4g})" in str(panel)
    assert f"({error:.4f})" in ivboot.export(
        panel, estimators=["tsls"], digits=4 + int(released.estimate >= 1)
    )
    assert not plain.estimates().note.str.contains("conventional|too small").any()


def test_the_reported_intervals_cover_in_a_two_period_panel():
    covered = []
    for seed in range(150):
        fit = ivboot.fit("y ~ [x ~ z] | firm", two_periods(seed), draws=19, ridge=0)
        report = fit._report(0.05, 0)
        rows = [found.rows[0] for found in report.reported(["tsls", "ujive", "debiased_jive"])]
        released = fit.estimates(["ujive"]).iloc[0]
        covered.append([row.conf_low < 1 < row.conf_high for row in (*rows, released)])
        assert "too small with this many controls" in released.note
    *reported, uncorrected = np.mean(covered, axis=0)
    assert min(reported) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 150) > uncorrected
    assert "corrected for the leverage of the controls" in ivboot.export(fit, panels=["ujive"])


def judges(seed, strength):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(300, 3)), columns=["w", "u", "v"]).assign(
        judge=np.arange(300) % 30
    )
    return data.assign(x=strength * random.normal(size=30)[data.judge] + data.u + data.v).eval("y = x + u")


def test_a_jackknife_estimate_with_a_negative_denominator_is_not_reported():
    n_negative = 0
    for data in (judges(seed, 0) for seed in range(6)):
        fit, centred = ivboot.fit("y ~ [x ~ C(judge)]", data, draws=19, ridge=0), data.x - data.x.mean()
        others = (centred.groupby(data.judge).transform("sum") - centred) / 9 + centred / 299
        is_negative = bool(others @ centred < 0)
        n_negative += is_negative
        assert ("denominator is negative" in fit.estimates(["debiased_jive"]).note[0]) == is_negative
        assert ("  Debiased JIVE" in str(fit)) != is_negative
    assert 0 < n_negative < 6


def test_ujive_is_not_reported_where_the_level_of_the_outcome_drives_it():
    data = judges(1, 1)
    near, far = (ivboot.fit(f"I(y + {level}) ~ w + [x ~ C(judge)]", data, draws=19) for level in (0, 1e4))
    assert "  UJIVE" in str(near)
    assert "No UJIVE is given. Here it depends much on the levels" in str(far)
    assert far.estimates(["ujive"]).note[0].startswith("Do not report it.")
    assert abs(far.estimates(["ujive"]).estimate[0] - 1) > 0.5


@pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")
def test_the_debiased_jive_is_no_ratio_of_the_solvers_noise():
    """On this small, saturated design the debiasing removes the whole matrix."""
    study = random_study(4089, (30, 90))
    [row] = ivboot.fit(study.formula, study.data, **study.options).estimates(["debiased_jive"]).itertuples()
    assert "its divisor is zero" in row.note

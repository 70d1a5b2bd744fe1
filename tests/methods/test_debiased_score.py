from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import CASES, PATHS, SINGLE, VARIANTS, continuous, dummies, with_outcomes
from notes import codes_of
from oracles import estimates
from scipy import stats

import ivboot
from ivboot import _core

SHARES = 'd_sh_empl_mfg ~ cols("reg_*") + cols("l_*") + t2 + [d_tradeusch_pw ~ cols("*_sh_ind_*")]'


@pytest.mark.parametrize("variant", ["plain", "clusters", "pairs"])
@pytest.mark.parametrize("name", SINGLE)
def test_the_statistic_equals_the_literal_one(name, variant):
    case = VARIANTS[variant](CASES[name](2))
    paper, eta = case.oracle(), _core.multipliers(4, "rademacher", case.n_units, 0, 40)
    expected = [estimates.score_statistic(paper, 6.0, value, eta) for value in (0.4, -30.0)]
    for path in PATHS:
        fit = case.fit(path, "debiased_score", ridge=6.0, seed=4, draws=40)
        assert [fit.test(value).statistic for value in (0.4, -30.0)] == pytest.approx(expected, rel=1e-7)
        assert fit.pvalue(0.4) == pytest.approx(stats.chi2.sf(expected[0], 1), rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_the_set_inverts_the_test_and_holds_the_estimate(seed):
    case = continuous(seed, n=150, k=[2, 30, 200][seed % 3], strength=[0, 0.4, 1, 30][seed % 4])
    case = replace(case, y=case.y + 5 * case.z[:, 0] * (seed % 2))  # an invalid instrument
    fit = case.fit(None, "debiased_score", seed=seed, draws=199)
    found, values = fit.confidence_set(0.2), np.tan(np.linspace(-1.57, 1.57, 2001))
    assert fit.estimates(["debiased_jive"]).estimate[0] in found
    assert [value in found for value in values] == (fit.pvalue(values) > 0.2).tolist()
    ends = [end for end in np.ravel(found.intervals) if np.isfinite(end)]
    np.testing.assert_allclose(fit.pvalue(ends), 0.2, rtol=1e-6)


def test_few_directions_are_pointed_out():
    rng = np.random.default_rng(1)
    many = with_outcomes(rng, dummies(np.arange(600) % 60), np.empty((600, 0)))
    few, many = (codes_of(case.fit(None, "debiased_score", draws=99)) for case in (continuous(1), many))
    assert "few_directions" in few
    assert "few_directions" not in many
    assert "method_extension" in many


def test_its_size_can_be_checked_and_its_options_are_its_own():
    fit = continuous(1, n=200, k=40).fit(None, "debiased_score", seed=1, threads=1)
    assert all(0.05 < rate < 0.25 for rate in fit.check_size(0.2, replications=150, draws=50).rates.values())
    with pytest.raises(ivboot.NotApplicableError, match="cannot honour the option small_sample"):
        ivboot.fit_arrays(*continuous(1).z.T[:3], method="debiased_score", small_sample=True)


@pytest.mark.parametrize(
    ("options", "estimate", "std_error", "statistic", "ends"),
    [
        ({"ridge": 15_000}, -0.702078321, 0.124733090, 14.07, [-0.985, -0.458]),
        ({"ridge": 12_000, "cluster": "statefip"}, -0.660388685, 0.115481955, 5.17, [-1.304, -0.364]),
    ],
)
def test_autor_dorn_hanson_where_the_ar_set_is_empty(
    data_file, options, estimate, std_error, statistic, ends
):
    """The references are from dense matrices, with the exact variance in place of the draws."""
    data, methods = pd.read_csv(data_file("adh.csv.gz")), ["bootstrap_ar", "debiased_score"]
    plain, score = ivboot.compare(
        SHARES, data, methods=methods, weights="timepwt48", seed=1, **options
    ).fits.values()
    assert plain.confidence_set().is_empty
    assert 'method="debiased_score"' in str(plain)
    row = score.estimates(["debiased_jive"]).iloc[0]
    assert [row.estimate, row.std_error] == pytest.approx([estimate, std_error], rel=1e-7)
    assert score.test(0).statistic == pytest.approx(statistic, rel=0.01)
    assert np.ravel(score.confidence_set().intervals) == pytest.approx(ends, abs=0.005)

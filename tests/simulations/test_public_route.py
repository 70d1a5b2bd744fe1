"""Some simulations prepare a design once for thousands of samples. Their figures are those that users get."""

import sys
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from designs import dummies
from scipy import stats

import ivboot

sys.path.append(str(Path(__file__).parents[2]))
from simulations import effects
from simulations.conditional.designs import CELLS
from simulations.conditional.measure import WITH_SETS, measure
from simulations.default_call import one_coefficient

pytestmark = pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")


def public_fit(setting, sample_seed, **options):
    problem = setting.problem
    courts = dummies(problem.absorbed[0].codes)
    columns = (*setting.sample(sample_seed), problem.instruments.values, courts)
    return ivboot.fit_arrays(*columns, cluster=problem.dependence.partition.codes, draws=199, **options)


def test_the_rates_with_judges():
    make = partial(effects.judges, True, 30, "weak", "constant")
    design_seed, *seeds = np.random.SeedSequence([7]).generate_state(5).tolist()
    setting, values, rejections = make(design_seed), 1 + effects.OFFSETS, []
    for seed in seeds:
        fits = [
            public_fit(setting, seed, seed=seed, method=name) for name in ("debiased_score", "bootstrap_ar")
        ]
        rows = fits[0].estimates(effects.WALD).itertuples()
        walds = [np.abs(row.estimate - values) > stats.norm.isf(0.025) * row.std_error for row in rows]
        rejections.append([*(fit.pvalue(values) <= 0.05 for fit in fits), *walds])
    assert 0 < np.mean(rejections) < 1
    np.testing.assert_array_equal(effects.rates(make, [7], 4)[1], np.mean(rejections, axis=0))


@pytest.mark.parametrize("test", WITH_SETS)
def test_the_sets_of_the_conditional_study(test):
    cell = next(cell for cell in CELLS if cell.name == "30 judges, clustered; strong")
    design_seed, seed = np.random.SeedSequence(zlib.crc32(cell.name.encode())).generate_state(2).tolist()
    options = {"small_sample": True} if test == "bootstrap_ar" else {}
    fit = public_fit(cell.make(design_seed), seed, seed=seed, method=test, **options)
    assert measure(cell, test, 1)["length"] == pytest.approx(fit.confidence_set().length, rel=1e-5)


@pytest.mark.parametrize("family", ["42 clusters", "240 periods"])
def test_the_size_of_the_subvector_test(family, monkeypatch):
    """The level is raised so that a few samples hold both rejections and acceptances."""
    monkeypatch.setattr(one_coefficient, "ALPHA", 0.5)
    design = next(one for one in one_coefficient.designs() if one.family.startswith(family))
    study, rejects, decisions = design.make(design.random(0)), one_coefficient._rejects, []

    def recorded(fit, variables):
        data = study.data.assign(**dict(zip(("y", "x", "x2"), variables.T, strict=True)))
        public = ivboot.fit(f"y {study.formula}", data, method="robust_ar", **study.options)
        decisions.append((rejects(fit, variables), public.pvalue(0, coef="x") <= 0.5))
        return decisions[-1][0]

    monkeypatch.setattr(one_coefficient, "_rejects", recorded)
    one_coefficient.measure(design, 6)
    assert set(decisions) == {(True, True), (False, False)}

"""How the test of one coefficient among several is reported."""

import io

import numpy as np
import pandas as pd
import pytest
from notes import codes_of

import ivboot
from ivboot.vcov import Conley, DriscollKraay, NeweyWest

pytestmark = pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")
TIME = np.arange(120)
DEPENDENCE = [
    {"vcov": "iid"},
    {"cluster": ["g", TIME // 4]},
    {"vcov": NeweyWest(3, TIME)},
    {"vcov": DriscollKraay(1, TIME // 2)},
    {"vcov": Conley(150, latitude=TIME * 0.0, longitude=TIME * 1.0)},
]


@pytest.mark.parametrize("options", DEPENDENCE)
@pytest.mark.parametrize("method", [None, "robust_ar", "calibrated_ar"])
def test_everything_is_reported_under_every_covariance(fit_of, method, options):
    fit = fit_of(regressors="x + x2", method=method, **options)
    own = [fit.pvalue(coef=name) for name in fit.endogenous]
    assert fit.tidy().own_pvalue[:2].tolist() == own
    assert "test of x2 = 0" in str(fit.summary(full=True))
    rows = pd.read_csv(io.StringIO(ivboot.export(fit, panels=["first_stage", "tsls"], format="csv")))
    shown = rows[rows.figure == "pvalue"]
    assert shown.term.tolist() == ["x", "x2", "x, x2"]
    assert shown["(1)"].astype(float).tolist() == pytest.approx([*own, fit.pvalue()])
    assert min(fit.first_stage().robust_conditional_f) > 5
    assert 0 < fit.overidentification().hansen_pvalue <= 1
    assert "Joint 95% confidence region" in fit.plot().get_title()


def test_the_notes_say_which_test_it_is_and_once_that_the_subvector_test_applies(fit_of):
    projected, subvector = fit_of(regressors="x + x2"), fit_of(regressors="x + x2", method="robust_ar")
    assert {"projected_sets", "subvector_applies"} <= set(codes_of(projected))
    assert "subvector_sets" in codes_of(subvector)
    assert "projected_sets" not in codes_of(subvector)
    assert ivboot.export([projected, projected]).count("The subvector test of") == 1
    assert "subvector_applies" not in codes_of(fit_of(regressors="x + x2", cluster=TIME // 15))
    assert repr(subvector.test(1, coef={"x": 1, "x2": 0.5})).startswith("Test of x + 0.5 x2 = 1: ")

"""Reference values of the comparison tests on outside data, computed beforehand with n-by-n formulas."""

import numpy as np
import pandas as pd
import pytest
from designs import Case
from scipy import stats

import ivboot
from ivboot._inversion.line import polynomials
from replication.card_data import build_model
from replication.replicate import residual_lengths

SCHOOL, COLLEGE = "high school", "college"
# The outermost values of a grid of step 0.001 that are not rejected.
GRID_SETS = {
    (1, SCHOOL): {"jackknife_ar": (-40, -12), "robust_ar": (-41, -10), "sup_score": (-43, -8)},
    (1, COLLEGE): {"jackknife_ar": (-94, -43), "robust_ar": (-97, -40), "sup_score": (-101, -37)},
    (38, SCHOOL): {
        "jackknife_ar": (-82, -15),
        "crossfit_ar": (-77, -18),
        "robust_ar": (-114, 7),
        "ridge_jackknife_ar": (-82, -15),
        "sup_score": (-73, -3),
    },
    (38, COLLEGE): {
        "jackknife_ar": (-140, 10),
        "crossfit_ar": (-136, 7),
        "robust_ar": (-159, 28),
        "sup_score": (-130, -15),
    },
    # The paper has -77, which its rounded penalty of 5.3 gives; the maximiser 5.342 gives -0.07801.
    (342, SCHOOL): {"ridge_jackknife_ar": (-78, -8), "sup_score": (-84, 4)},
    (342, COLLEGE): {"ridge_jackknife_ar": (-111, 9), "sup_score": (-151, -3)},
}


@pytest.fixture(scope="module")
def card(data_file):
    data = pd.read_stata(data_file("input_card.dta"))
    return lambda n_instruments, group: Case(*vars(build_model(data, group, n_instruments)).values())


@pytest.mark.parametrize("model", GRID_SETS, ids=str)
def test_card_sets(card, model):
    for name, expected in GRID_SETS[model].items():
        [(low, high)] = card(*model).run(name).intervals(0.05)
        assert (np.ceil(1000 * low), np.floor(1000 * high)) == expected, name


def test_card_ridge_penalty_and_negative_variance(card):
    assert card(342, SCHOOL).method("ridge_jackknife_ar").ridge == pytest.approx(5.3, abs=0.05)
    assert card(1, SCHOOL).run("crossfit_ar").notes[0].code == "undefined_variance"


@pytest.mark.parametrize(
    ("model", "multipliers", "expected"),
    [
        ((1, SCHOOL), None, (-0.041, -0.010)),
        ((1, SCHOOL), "residual", (-0.057, 0.005)),
        ((38, SCHOOL), None, (-0.094, -0.007)),
        ((38, COLLEGE), None, (-0.157, 0.019)),
    ],
)
def test_card_regularized_ar(card, model, multipliers, expected):
    intervals = card(*model).run("regularized_ar", multipliers=multipliers, draws=19_999).intervals(0.05)
    assert (intervals[0][0], intervals[-1][1]) == pytest.approx(
        expected, abs=0.003
    )  # grid and bootstrap error


@pytest.mark.parametrize("group", [SCHOOL, COLLEGE])
def test_card_regularized_ar_rejects_everything_with_342_instruments(card, group):
    assert card(342, group).run("regularized_ar").intervals(0.05) == []


@pytest.mark.parametrize(
    ("model", "root"),
    [((1, SCHOOL), 2.759395), ((1, COLLEGE), 3.464189), ((38, SCHOOL), 3.782557), ((38, COLLEGE), 3.449142)],
)
def test_card_jackknife_lm(card, model, root):
    assert card(*model).run("jackknife_lm").decide(np.zeros(1), 0.05)[0] == pytest.approx(root**2, rel=1e-6)


@pytest.mark.parametrize(
    ("n_instruments", "value", "statistic", "mean", "variance", "tolerance", "pvalue"),
    [
        (1, 0.0, 2.7193626, 1.9077942e-3, 7.84746348e-6, 1e-8, "0.006"),
        (1, -0.04, 0.83459399, 1.1791137e-3, 2.2460684e-6, 1e-6, "0.044"),
        (38, 0.0, 1.3158120, 0.18461708, 0.026258807, 1e-6, "0.25"),
        (38, -0.04, 0.78451619, 0.24713855, 0.0517, 1e-2, "0.57"),
    ],
)
def test_card_leave_out_f(card, n_instruments, value, statistic, mean, variance, tolerance, pvalue):
    """The statistic and the mean are those of the authors' R package, manyRegressors.

    So is the variance of the first row, once the sign of one of its terms is turned: it prints 8.646e-6.
    """
    inference, values = card(n_instruments, SCHOOL).run("leave_out_f"), np.array([value])
    direction, [length] = inference.plane.directions(values), residual_lengths(inference.plane, values)
    decision = inference.decide(values, 0.05)
    assert decision.statistic == pytest.approx(statistic, rel=1e-6)
    assert polynomials.evaluate(inference.mean, direction)[0] * length**2 == pytest.approx(mean, rel=1e-6)
    assert inference.variance.at(direction) * length**4 == pytest.approx(variance, rel=tolerance)
    assert f"{decision.pvalue:.{len(pvalue) - 2}f}" == pvalue


@pytest.mark.parametrize("method", ["robust_ar", "jackknife_ar"])
def test_angrist_krueger_statistics_at_the_ends_of_the_set_are_the_critical_value(data_file, method):
    """With saturated instruments both statistics are sums over the 40 cells, written out here."""
    data = pd.read_csv(data_file("ak80.csv.gz"))
    fit = ivboot.fit("lwage ~ [education ~ C(qob):C(yob)] | yob", data, method=method)
    [ends] = fit.confidence_set().intervals
    for end in ends:
        e = data.lwage - end * data.education
        e -= e.groupby(data.yob).transform("mean")
        cells = (
            pd.DataFrame({"n": 1, "sum": e, "squares": e**2, "fourth": e**4})
            .groupby([data.yob, data.qob])
            .sum()
        )
        numerator = variance = wald = 0.0
        for _, year in cells.groupby(level=0):
            n, total, squares, fourth = year.to_numpy().T
            p = np.diag(1 / n) - 1 / n.sum()
            numerator += total @ p @ total - np.diag(p) @ squares
            variance += 2 * (squares @ p**2 @ squares - np.diag(p) ** 2 @ fourth)
            z = (np.eye(4) - n / n.sum())[:, 1:]
            wald += total @ z @ np.linalg.solve(z.T * squares @ z, z.T @ total)
        if method == "robust_ar":
            assert wald == pytest.approx(stats.chi2.isf(0.05, 30), rel=1e-7)
        else:
            assert numerator / np.sqrt(variance) == pytest.approx(stats.norm.isf(0.05), rel=1e-7)

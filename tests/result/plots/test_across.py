"""The estimates and sets of several fits."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ivboot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax, marker):
    return [line.get_xydata().tolist() for line in ax.lines if line.get_marker() == marker]


def test_horizons_run_along_the_horizontal_axis(fit_of):
    fits = {4: fit_of(), 8: fit_of("v")}
    ax = ivboot.plot_sets(fits)
    for horizon, fit in fits.items():
        [(low, high)] = fit.confidence_set().intervals
        assert [[horizon, low], [horizon, high]] in drawn(ax, "None")
    estimates = [[horizon, fit.tidy().tsls[0]] for horizon, fit in fits.items()]
    np.testing.assert_allclose(drawn(ax, "o")[0], estimates)
    assert ax.get_ylabel() == "Coefficient of x"


def test_unbounded_disjoint_and_empty_sets_are_shown_as_such(data, fit_of):
    disjoint = ivboot.fit("y ~ [noise ~ z1]", data, method="robust_ar")
    [(_, left), (right, _)] = disjoint.confidence_set().intervals
    ax = ivboot.plot_sets({"$a$": disjoint, "b": fit_of("spoilt")})
    low, high = ax.get_xlim()
    assert [[low, 0], [left, 0]] in drawn(ax, "None")
    assert [[right, 0], [high, 0]] in drawn(ax, "None")
    assert (drawn(ax, "<"), drawn(ax, ">")) == ([[[low, 0]]], [[[high, 0]]])
    assert [text.get_text() for text in ax.texts] == ["empty"]
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$a\$", "b"]


def test_several_regressors_a_combination_and_a_control(fit_of):
    fits = [fit_of(outcome, "x + x2", method="robust_ar") for outcome in ("y", "shifted")]
    assert [text.get_text() for text in ivboot.plot_sets(fits).get_legend().get_texts()] == ["x", "x2"]
    ax = ivboot.plot_sets(fits, coef={"x": 1, "w": -1})
    estimates = fits[0].regression().tidy().set_index("term").estimate
    assert drawn(ax, "o")[0][0][0] == pytest.approx(estimates["x"] - estimates["w"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["y", "shifted"]


def test_bad_input(fit_of):
    for fits in ([], fit_of(), [1], "text"):
        with pytest.raises(ivboot.InputError, match="a list or a dict"):
            ivboot.plot_sets(fits)
    with pytest.raises(ivboot.InputError, match="different numbers of regressors"):
        ivboot.plot_sets([fit_of(), fit_of(regressors="x + x2")])

import io
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import ivboot


@pytest.fixture
def ax():
    return Figure().subplots()


def arrows(ax):
    return [line.get_marker() for line in ax.get_lines() if line.get_marker() in ("<", ">")]


def test_the_curve_is_the_pvalue_and_the_shade_is_the_set(fit_of, ax):
    fit = fit_of()
    assert fit.plot(0.1, ax=ax) is ax
    values, pvalues = ax.get_lines()[0].get_data()
    np.testing.assert_array_equal(pvalues, fit.pvalue(values))
    (shade,), (interval,) = ax.patches, fit.confidence_set(0.1).intervals
    corners = shade.get_patch_transform().transform(shade.get_path().vertices)[:, 0]
    assert (corners.min(), corners.max()) == pytest.approx(interval)
    assert values[0] < interval[0] < interval[1] < values[-1]
    assert arrows(ax) == []


def test_arrows_mark_where_the_set_runs_on(fit_of):
    assert arrows(fit_of("v", "noise").plot(ax=Figure().subplots())) == ["<", ">"]
    assert arrows(fit_of().plot(limits=(-5, 1), ax=Figure().subplots())) == [">"]


def test_an_empty_set_is_named_and_not_shaded(fit_of, ax):
    fit_of("spoilt").plot(ax=ax)
    assert ax.get_title().endswith("empty")
    assert not ax.patches


def test_the_joint_region_holds_the_points_that_are_not_rejected(fit_of, ax):
    fit = fit_of(regressors="x + x2", draws=199)
    fit.plot(ax=ax)
    points = np.random.default_rng(1).uniform(*np.transpose([ax.get_xlim(), ax.get_ylim()]), size=(500, 2))
    inside = ax.collections[0].get_paths()[0].contains_points(points)
    assert 0.1 < inside.mean() < 0.9
    assert np.mean(inside == (fit.pvalue(points) > 0.05)) > 0.99


@pytest.mark.parametrize(
    ("outcome", "regressors", "word"), [("y", "x + noise", "unbounded"), ("spoilt", "x + I(z1 + u)", "empty")]
)
def test_unusual_regions_are_named(fit_of, ax, outcome, regressors, word):
    assert word in fit_of(outcome, regressors, draws=99).plot(ax=ax).get_title()


def test_the_ridge_plot_passes_through_the_chosen_point(fit_of, ax):
    fit = fit_of(ridge=7.0, cluster="g")
    leverage, leverage_bound, row_share, row_share_bound, _ = fit.plot_ridge(ax=ax).get_lines()
    at_ridge = [
        dict(line.get_xydata())[7.0] for line in (leverage, row_share, ax.figure.axes[1].get_lines()[0])
    ]
    facts = fit.diagnostics
    assert at_ridge == pytest.approx([facts.leverage, facts.row_share, facts.effective_rank])
    assert (leverage_bound.get_ydata()[0], row_share_bound.get_ydata()[0]) == (0.1, facts.row_share_bound)


@pytest.mark.parametrize("is_in_a_grid", [True, False])
def test_the_effective_rank_has_its_own_panel_within_the_given_room(fit_of, is_in_a_grid):
    figure = Figure()
    ax = figure.subplots(2, 2)[0, 1] if is_in_a_grid else figure.add_axes((0.2, 0.3, 0.5, 0.4))
    room = ax.get_position()
    upper, lower = fit_of().plot_ridge(ax=ax).get_position(), figure.axes[-1].get_position()
    assert lower.y1 < upper.y0
    assert (lower.x0, lower.y0, upper.x1, upper.y1) == pytest.approx(room.extents)


def test_a_name_is_not_typeset(data, ax):
    ivboot.fit_arrays(data.y, data.x.rename(r"$\nonsense$"), data.z1, draws=99).plot(ax=ax)
    ax.figure.savefig(io.BytesIO(), format="svg")
    assert ax.get_xlabel().endswith(r"\$\nonsense\$")


def test_bad_arguments_and_a_missing_extra(fit_of, monkeypatch):
    for options in ({"limits": (2, 1)}, {"limits": "wide"}, {"limits": (0, np.inf)}, {"ax": 3}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            fit_of().plot(**options)
    with pytest.raises(ValueError, match="one or two regressors"):
        fit_of(regressors="x + x2 + u").plot()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        fit_of().plot()


def test_the_estimates_are_drawn_below_the_sets(fit_of, data):
    fit = fit_of()
    ax, row = fit.plot_estimates(0.1, ax=Figure().subplots()), fit.regression("liml").tidy(0.1).iloc[1]
    drawn = [(tuple(line.get_xdata()), line.get_ydata()[0]) for line in ax.get_lines()]
    assert (fit.confidence_set(0.1).intervals[0], 0) in drawn
    assert (pytest.approx((row.conf_low, row.conf_high)), 3) in drawn
    assert (pytest.approx((row.estimate,)), 3) in drawn
    tests = ivboot.compare(
        "y ~ [x + x2 ~ z1 + z2 + z3]", data, methods=["bootstrap_ar", "empirical_ar"], draws=99
    )
    ax = tests.plot_estimates(estimators=["ols", "ujive"], coef="x2", ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        "bootstrap_ar",
        "empirical_ar",
        "OLS",
        "UJIVE",
    ]
    assert [text.get_text() for text in ax.texts] == ["not available"]


PLOTS_WITH_NAMES = {
    "p-values": lambda fit, ax: fit("").plot(ax=ax),
    "region": lambda fit, ax: fit(" + x2").plot(ax=ax),
    "estimates": lambda fit, ax: fit("").plot_estimates(ax=ax),
    "sensitivity": lambda fit, ax: fit("", "z1").sensitivity(-0.1, 0.1).plot(ax=ax),
}


@pytest.mark.parametrize("plot", PLOTS_WITH_NAMES)
def test_every_plot_keeps_a_name_as_text(data, ax, plot):
    def fit(other_regressors, instruments="z1 + z3"):
        formula = f"y ~ [`$β$`{other_regressors} ~ {instruments}]"
        return ivboot.fit(formula, data.rename(columns={"x": "$β$"}), draws=99, seed=1)

    PLOTS_WITH_NAMES[plot](fit, ax).figure.savefig(io.BytesIO(), format="png")
    assert r"Coefficient of \$β\$" in ax.get_xlabel() + ax.get_ylabel()

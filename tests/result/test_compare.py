import math
import pickle
import sys

import pytest
from matplotlib.figure import Figure
from notes import codes_in

import ivboot
from ivboot._api import pipeline
from ivboot._design.design import Needs
from ivboot._errors import TooLargeError
from ivboot._methods.registry import METHODS

MODEL = "y ~ w + [x ~ z1 + z2 + z3]"
FORMATS = ["markdown", "csv"]
FEW = ["robust_ar", "bootstrap_ar", "sup_score"]


def test_all_tests_share_one_design_and_equal_their_own_fits(data, fit_of):
    comparison = ivboot.compare(MODEL, data, weights="weight", draws=199)
    assert [*comparison.fits, *comparison.skipped] == list(METHODS)
    assert len({id(fit._method.design) for fit in comparison.fits.values()}) == 1
    for name, fit in comparison.fits.items():
        alone = fit_of(method=name, weights="weight", seed=comparison.seed, draws=fit.draws)
        assert fit.pvalue(0.9) == pytest.approx(alone.pvalue(0.9), rel=1e-8)


def test_the_table_tidy_export_and_plot_agree(data):
    comparison = pickle.loads(pickle.dumps(ivboot.compare(MODEL, data, methods=FEW, seed=1)))
    sets = [fit.confidence_set() for fit in comparison.fits.values()]
    table = comparison.tidy()
    assert table.method.tolist() == FEW
    assert table.relative_length.tolist() == [found.length / sets[1].length for found in sets]
    shown = "[{:#.4g}, {:#.4g}]".format(*sets[0].intervals[0])
    texts = [str(comparison), comparison._repr_html_(), ivboot.export(comparison, format="latex")]
    assert all(shown in text and f"{table.relative_length[0]:#.3g}" in text for text in texts)
    assert repr(sets[0].length) in ivboot.export(comparison, format="csv")
    ax = comparison.plot(ax=Figure().subplots())
    assert tuple(ax.get_lines()[0].get_xdata()) == sets[0].intervals[0]


def test_no_length_is_relative_to_an_unbounded_empty_or_absent_set(data):
    for model, methods in [("v ~ [noise ~ z1]", FEW), ("spoilt ~ [x ~ z1 + z3]", FEW), (MODEL, FEW[:1])]:
        assert all(
            map(math.isnan, ivboot.compare(model, data, methods=methods, seed=1).tidy().relative_length)
        )


def test_tuning_goes_to_the_tests_that_have_it(data):
    methods = ["bootstrap_ar", "regularized_ar", "robust_ar"]
    comparison = ivboot.compare(MODEL, data, methods=methods, ridge=3.0, draws=99, small_sample=True)
    table = comparison.tidy()
    assert table.ridge[:2].tolist() == [3.0, 0.05]
    assert table.draws[:2].tolist() == [99, 99]
    assert table.small_sample.tolist() == [True, False, False]
    assert "The option draws applies only to: bootstrap_ar, regularized_ar." in str(comparison)


def test_clusters_and_several_regressors_make_tests_inapplicable(data):
    clustered = ivboot.compare(MODEL, data, cluster="g", draws=99)
    assert list(clustered.fits) == [
        "bootstrap_ar",
        "robust_ar",
        "debiased_score",
        "bootstrap_clr",
        "robust_clr",
        "robust_lm",
        "calibrated_ar",
    ]
    assert set(clustered.skipped.values()) == {"It cannot honour the option cluster."}
    assert str(clustered).count("not applicable") == 9
    assert clustered.tidy().note[1] == "It cannot honour the option cluster."
    joint = ivboot.compare("y ~ w + [x + x2 ~ z1 + z2 + z3]", data, draws=99)
    assert set(joint.fits) == {"bootstrap_ar", "empirical_ar", "robust_ar", "calibrated_ar"}
    assert "95% set for x2" in str(joint)
    assert joint.plot(coef="x2", ax=Figure().subplots()).get_xlabel().endswith("x2")


def test_a_refusal_becomes_its_note(data, monkeypatch):
    for name in ["sklearn", *(name for name in sys.modules if name.startswith("sklearn."))]:
        monkeypatch.setitem(sys.modules, name, None)
    methods = ["jackknife_k", "jackknife_ar", "sup_score"]
    skipped = ivboot.compare("y ~ [x ~ C(g)]", data[:30], methods=methods).skipped
    assert "[lasso]" in skipped["jackknife_k"]
    assert "rank" in skipped["jackknife_ar"]


def test_instruments_too_large_to_keep_cost_only_the_tests_that_need_them(data, monkeypatch):
    def build(problem, needs, threads, real=pipeline.build_design):
        if needs == Needs.INSTRUMENTS:
            raise TooLargeError("Too large.")
        return real(problem, needs)

    monkeypatch.setattr(pipeline, "build_design", build)
    assert ivboot.compare(MODEL, data, methods=FEW).skipped == {"sup_score": "Too large."}


def test_too_few_draws_print(data):
    text = str(ivboot.compare(MODEL, data, methods=FEW, draws=9))
    assert text.count("not available") == 1
    assert "With 9 draws" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": "sup_score"}, "must be a list"),
        ({"methods": []}, "must be a list"),
        ({"methods": ["supscore"]}, "Did you mean 'sup_score'"),
        ({"methods": FEW + FEW}, "twice"),
        ({"methods": ["sup_score"], "draws": 99}, "None of the chosen methods has the option draws"),
        ({"methods": ["sup_score"], "cluster": "g"}, "cannot honour the option cluster"),
    ],
)
def test_bad_arguments(data, options, message):
    with pytest.raises(ValueError, match=message):
        ivboot.compare(MODEL, data, **options)


def test_resampled_residuals_go_to_the_one_test_that_takes_them(data, fit_of):
    methods = ["bootstrap_ar", "regularized_ar"]
    comparison = ivboot.compare(MODEL, data, methods=methods, multipliers="residual", draws=999, seed=1)
    resampled = fit_of(method="regularized_ar", multipliers="residual", draws=999)
    assert [fit.test(1) for fit in comparison.fits.values()] == [fit_of().test(1), resampled.test(1)]
    assert codes_in(comparison)["tuning_differs"].endswith(": regularized_ar.")


def test_tests_that_draw_nothing_report_no_seed(data):
    def outputs():
        results = ivboot.fit(MODEL, data, method="robust_ar"), ivboot.compare(MODEL, data, methods=FEW[::2])
        return [
            text for one in results for text in (str(one), *(ivboot.export(one, format=f) for f in FORMATS))
        ]

    assert outputs() == outputs()
    assert not any("seed " in text.lower() for text in outputs())
    assert ivboot.compare(MODEL, data, methods=FEW, seed=5).tidy().seed.fillna(0).tolist() == [0, 5, 0]

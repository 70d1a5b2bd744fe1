"""Frequencies, singletons and extreme weights, against data on which the same was done by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from notes import codes_of
from scipy import sparse

import ivboot

MODEL = "y ~ w + [x ~ z1 + z2]"
SEEDED = {"seed": 1, "draws": 199}


def text(fit):
    return " ".join(str(fit).split())


def repeated(data):
    return data.loc[data.index.repeat(data.n)].reset_index(drop=True)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (MODEL, {}),
        ("y ~ bs(w, df=4) + a + [x ~ center(z1):t + I(z2 - z2.mean())] | year", {"weights": "pop"}),
        ("y ~ I(gaps.fillna(gaps.mean())) + [x ~ z1]", {"cluster": "firm", "small_sample": True}),
        ("y ~ gaps + [x ~ z1] | firm:year", {"drop_singletons": True}),
    ],
)
def test_frequencies_give_exactly_the_repeated_rows(panel, formula, options):
    data = panel.assign(gaps=panel.t.mask(panel.index % 9 == 0))
    found = ivboot.fit(formula, data, frequency="n", **options, **SEEDED)
    expected = ivboot.fit(formula, repeated(data), **options, **SEEDED)
    assert found.confidence_set().intervals == expected.confidence_set().intervals
    assert found.diagnostics == expected.diagnostics
    assert found.first_stage() == expected.first_stage()
    pd.testing.assert_frame_equal(found.estimates(), expected.estimates())
    assert "counting the copies in n" in text(found)
    assert codes_of(found)["zero_frequencies"].fields == {"count": (panel.n == 0).sum()}


def test_frequencies_in_every_function(panel, assert_same_fit):
    expected = ivboot.fit(MODEL, repeated(panel[1:]), **SEEDED)
    options = {"frequency": panel.n.mask(panel.index == 0), **SEEDED}
    arrays = panel.y, panel.x, sparse.csr_array(panel[["z1", "z2"]].to_numpy()), panel.w
    for found in (
        ivboot.fit_many(MODEL, panel, ["y2", "y"], **options)["y"],
        ivboot.compare(MODEL, panel, methods=["bootstrap_ar"], **options).fits["bootstrap_ar"],
        ivboot.fit_arrays(*arrays, **options),
        ivboot.compare_arrays(*arrays, methods=["bootstrap_ar"], **options).fits["bootstrap_ar"],
    ):
        assert_same_fit(found, expected)
        assert found.diagnostics.n_missing_rows == 1


@pytest.mark.parametrize("count", [1e9, 1e18, 1e308])
def test_frequencies_beyond_memory(panel, count):
    with pytest.raises(MemoryError, match=r'Repeating the rows by the frequencies "n".*weights="n"'):
        ivboot.fit(MODEL, panel.assign(n=count), frequency="n")
    with pytest.raises(MemoryError, match="Repeating the rows"):
        ivboot.fit_arrays(panel.y, panel.x, panel.z1, frequency=np.full(600, count))


def test_with_frequencies_errors_name_the_row_of_the_data(panel):
    data, at = panel.assign(n=3), panel.index == 50
    for cells in (data.w.mask(at, np.inf), data.w.astype(str).mask(at, "1.2.3")):
        with pytest.raises(ivboot.InputError, match=r"row 51 \("):
            ivboot.fit(MODEL, data.assign(w=cells), frequency="n")
    with pytest.raises(ivboot.InputError, match="reads neighbouring rows"):
        ivboot.fit("y ~ [x ~ I(z1.shift())]", data, frequency="n")


@pytest.fixture
def thin(panel):
    shop, day = np.random.default_rng(1).integers(0, [250, 200], (600, 2)).T
    return panel.assign(shop=shop, day=day)


def without_singletons(data, *groups):
    alone = np.any([~data.duplicated(group, keep=False) for group in groups], axis=0)
    return without_singletons(data[~alone], *groups) if alone.any() else data


@pytest.mark.parametrize(
    "formula", ["y ~ w + [x ~ center(z1):t + z2] | shop + day", "y ~ C(shop) + [x ~ z1 + z2] | I(day + 1)"]
)
def test_singletons_are_dropped_repeatedly(thin, formula, assert_same_fit):
    thin.loc[:20, "y"] = np.nan
    kept = without_singletons(thin.dropna(), "shop", "day")
    found = ivboot.fit(formula, thin, drop_singletons=True, **SEEDED)
    assert_same_fit(found, ivboot.fit(formula, kept, **SEEDED))
    facts, count = found.diagnostics, 579 - len(kept)
    assert (facts.n_singletons, facts.n_dropped_singletons, facts.n_missing_rows) == (0, count, 21)
    assert count > ivboot.fit(formula, thin, **SEEDED).diagnostics.n_singletons
    assert f"dropped {count} singletons" in text(found)
    many = ivboot.fit_many(formula, thin, ["y2", "y"], drop_singletons=True, **SEEDED)
    assert many["y2"].diagnostics.n_obs == len(without_singletons(thin, "shop", "day"))
    assert_same_fit(many["y"], found)


def test_singletons_agree_with_pyfixest(thin):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pf = pytest.importorskip("pyfixest")
        peer = pf.feols("y ~ w | shop + day | x ~ z1", thin, fixef_rm="singleton")
    fit = ivboot.fit("y ~ w + [x ~ z1] | shop + day", thin, drop_singletons=True, **SEEDED)
    assert fit.diagnostics.n_obs == len(peer.resid())
    assert fit.estimates(["tsls"]).estimate[0] == pytest.approx(peer.coef()["x"], rel=1e-4)


def test_dropping_is_recommended_when_singletons_matter(panel):
    def note(count):
        data = panel.assign(shop=np.maximum(panel.index, 599 - count))
        return codes_of(ivboot.fit("y ~ [x ~ z1 + z2] | shop", data, **SEEDED))["kept_singletons"]

    assert "drop_singletons=True" in note(100).advice
    assert (note(1).fields, note(1).advice) == ({"count": 1}, "")
    with pytest.raises(ivboot.InputError, match="leaves no row"):
        ivboot.fit(MODEL + " | row", panel.assign(row=panel.index), drop_singletons=True)


@pytest.mark.parametrize("unit", [1e-200, 1e-35, 1e40, 1e300])
def test_weights_in_any_units(panel, unit):
    expected = ivboot.fit(MODEL, panel, weights="pop", **SEEDED)
    found = ivboot.fit(MODEL, panel, weights=panel["pop"] * unit, **SEEDED)
    np.testing.assert_allclose(found.confidence_set().intervals, expected.confidence_set().intervals)
    pd.testing.assert_frame_equal(found.estimates(), expected.estimates())
    assert "rescaled_weights" in codes_of(found)


@pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")
@pytest.mark.parametrize("effects", ["", " | a", " | firm"])
@pytest.mark.parametrize("cluster", [None, "firm"])
def test_the_tails_of_a_gaussian_kernel_are_dropped(panel, effects, cluster, assert_same_fit):
    data = pd.concat([panel] * 4, ignore_index=True)
    data["k"] = np.exp(-0.5 * (np.random.default_rng(3).uniform(-1, 1, len(data)) / 0.05) ** 2)
    options = {"weights": "k", "cluster": cluster, **SEEDED}
    found, kept = ivboot.fit(MODEL + effects, data, **options), data[data.k >= 1e-16 * data.k.max()]
    assert_same_fit(found, ivboot.fit(MODEL + effects, kept, **options))
    assert codes_of(found)["negligible_weights"].fields["count"] == len(data) - len(kept)
    if not effects:
        arrays = data.y, data.x, data[["z1", "z2"]], data.w
        ids = data.firm if cluster else None
        assert_same_fit(ivboot.fit_arrays(*arrays, weights=data.k, cluster=ids, **SEEDED), found)
        columns = np.column_stack([data.x, data.w, np.ones(len(data)), data.y]) * np.sqrt(data[["k"]].values)
        on_all_rows = np.linalg.lstsq(columns[:, :-1], columns[:, -1], rcond=None)[0][0]
        assert found.estimates(["ols"]).estimate[0] == pytest.approx(on_all_rows, rel=1e-12)


def test_a_light_row_with_a_huge_outcome_is_kept(panel):
    scale = np.where(panel.index < 5, 1e18, 1.0)
    data = panel.assign(y=panel.y * scale, pop=scale**-2.0)
    assert ivboot.fit(MODEL, data, weights="pop", **SEEDED).diagnostics.n_obs == 600


def test_a_whole_float_counts_draws(panel):
    assert (
        ivboot.fit(MODEL, panel, draws=1e3, seed=1).test()
        == ivboot.fit(MODEL, panel, draws=1000, seed=1).test()
    )

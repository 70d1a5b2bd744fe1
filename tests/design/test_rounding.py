"""Columns are judged by the precision that they were stored with. The oracle is the same data in float64."""

import numpy as np
import pandas as pd
import pytest
from designs import PATHS, run_method
from notes import codes_of
from scipy.sparse import csr_array

import ivboot
from ivboot._design.build import build_design
from ivboot._design.sample import checked_model
from ivboot._input.formula.build import problem_from_formula
from ivboot._methods.registry import METHODS
from ivboot._options.declared import check_options

on_every_path = pytest.mark.parametrize("path", PATHS)


@pytest.fixture
def panel():
    rng = np.random.default_rng(3)
    n = 400
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["z", "w", "e"])
    data["g"], data["t"] = rng.integers(0, 20, n), rng.integers(0, 10, n)
    data["year"] = 2010 + data.t
    data["zg"] = np.sin(data.g) + np.cos(data.t)
    data["level"] = np.exp(data.zg / 50)
    data["lpop"] = 16 + rng.normal(size=n)
    data["lgdp"] = data.lpop + 0.2 * rng.normal(size=n)
    data["lpc"] = data.lgdp - data.lpop
    data[["s1", "s2", "s3"]] = rng.dirichlet([2, 2, 2], n)
    data["pop"] = rng.uniform(0.5, 50, n)
    data["x"] = data.z + 3 * data.s1 + data.e + rng.normal(size=n)
    data["y"] = 0.5 * data.x + data.w + data.e
    data["twice"] = 2.1 * data.x + data.lgdp
    return data


def fit(formula, data, path=None, **options):
    problem = problem_from_formula(formula, data, **options)
    model = checked_model(build_design(problem, path=path), problem)
    return run_method(model, METHODS["bootstrap_ar"], check_options(seed=1, draws=199))


def assert_same(found, expected, tolerance=1e-4):
    for name in ("n_instruments", "instrument_rank", "n_controls"):
        assert getattr(found.diagnostics, name) == getattr(expected.diagnostics, name)
    ends = found.confidence_set().intervals
    np.testing.assert_allclose(ends, expected.confidence_set().intervals, rtol=tolerance)


def printed(data, digits):
    return data.map(lambda value: float(f"{value:.{digits}g}"))


REDUNDANT = [
    "y ~ w + [x ~ z + zg] | g + t",
    "y ~ w + zg + [x ~ z] | g + t",
    "y ~ lgdp + lpop + [x ~ z + lpc]",
    "y ~ lgdp + lpop + lpc + [x ~ z] | g",
    "y ~ w + [x ~ z + lgdp + lpop + lpc]",
    "y ~ lgdp + lpop + [x ~ z + I(z + lpc)]",
    "y ~ I(lgdp - lpop) + [x ~ z + lpc]",
    "y ~ center(lgdp) + scale(lpop) + [x ~ z + lpc]",
    "y ~ w + [x ~ z + I(3.7 * zg + 1)] | g + t",
    "y ~ w + [x ~ z + log(level)] | g + t",
    "y ~ w + [x ~ s1 + s2 + s3]",
    "y ~ s1 + s2 + s3 + [x ~ z]",
]


@on_every_path
@pytest.mark.parametrize(
    "formula", [*REDUNDANT, "y ~ w + [x ~ z + (s1 + s2 + s3):w]", "y ~ [x ~ (s1 + s2 + s3):C(t)] | t"]
)
@pytest.mark.parametrize("weights", [None, "pop"])
def test_float32_gives_the_result_of_float64(panel, formula, weights, path):
    found = fit(formula, panel.astype("float32"), path, weights=weights)
    assert_same(found, fit(formula, panel, path, weights=weights))
    assert "spanned_up_to_rounding" in codes_of(found)


@on_every_path
@pytest.mark.parametrize("widen", [False, True])
@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ w + [x ~ zg] | g + t", "No instrument is left"),
        ("y ~ lgdp + lpop + [lpc ~ z]", "lpc does not vary"),
        ("zg ~ [x ~ z] | g + t", "zg does not vary"),
        ("twice ~ lgdp + [x ~ z]", "twice is an exact linear function of x"),
        ("y ~ lgdp + [x + twice ~ z + w]", "twice is an exact linear function of x"),
    ],
)
def test_nothing_but_rounding_is_refused(panel, formula, words, widen, path):
    data = panel.astype("float32")
    with pytest.raises(ivboot.InputError, match=f"{words}.*stored with"):
        fit(formula, data.astype(float) if widen else data, path)


@pytest.mark.parametrize("container", [np.asarray, csr_array, pd.DataFrame])
def test_arrays(panel, container):
    def run(dtype):
        blocks = (
            panel[names].to_numpy(dtype) for names in (["z", "lpc", "s1", "s2", "s3"], ["lgdp", "lpop"])
        )
        return ivboot.fit_arrays(panel.y, panel.x, *map(container, blocks), seed=1, draws=199)

    assert_same(run("float32"), run("float64"))


def test_more_instruments_than_rows(panel):
    z = panel[["z", "w", "s1", "lpc"]].to_numpy()[:60] @ np.random.default_rng(0).normal(size=(4, 150))
    fits = [ivboot.fit_arrays(panel.y[:60], panel.x[:60], z.astype(t), seed=1, ridge=0) for t in "fd"]
    assert_same(*fits)


def test_a_stata_file(panel, tmp_path):
    panel.astype("float32").to_stata(tmp_path / "panel.dta")
    with pytest.raises(ivboot.InputError, match="No instrument is left"):
        ivboot.fit("y ~ w + [x ~ zg] | g + t", tmp_path / "panel.dta")


@on_every_path
def test_small_but_real_variation_is_kept(panel, path):
    data = panel.assign(small=panel.zg + 1e-4 * panel.z, count=1e7 + (panel.z > 0)).astype("float32")
    for stored, meant in (("small", "z"), ("count", "I(z > 0)")):
        found, expected = (fit(f"y ~ [x ~ {term}] | g + t", data, path) for term in (stored, meant))
        assert_same(found, expected, 1e-2)


@on_every_path
@pytest.mark.parametrize(
    ("formula", "digits"),
    [
        *((formula, 7) for formula in [*REDUNDANT, "zg ~ [x ~ z] | g + t", "twice ~ lgdp + [x ~ z]"]),
        *((formula, digits) for formula in (*REDUNDANT[:2], *REDUNDANT[-2:]) for digits in (6, 8)),
    ],
)
def test_unknown_precision_gives_a_warning_and_a_note(panel, formula, digits, path):
    with pytest.warns(ivboot.IVBootWarning):
        found = fit(formula, printed(panel, digits), path)
    assert "almost_spanned" in codes_of(found)


@pytest.mark.parametrize("digits", [3, 7])
def test_ordinary_rounded_data_gives_no_warning(panel, digits):
    formula = "y ~ lgdp + I(lgdp**2) + lpop + zg + [x ~ z + s1 + s2] | g"
    assert "almost_spanned" not in codes_of(fit(formula, printed(panel, digits)))


def powers(name, degree):
    return " + ".join(f"I({name}**{power})" for power in range(1, degree + 1))


@on_every_path
@pytest.mark.parametrize("degree", [2, 3, 4, 6])
@pytest.mark.parametrize(
    ("origin", "dtype"), [(40, "d"), (2010, "d"), (2010, "f"), (2010.1, "f"), (1e9, "d")]
)
@pytest.mark.parametrize(
    "form", ["y ~ {} + [x ~ z]", "y ~ C(g > 9):({}) + C(g > 9) + [x ~ z]", "y ~ [x ~ z + {}]"]
)
def test_raw_powers_match_poly_or_are_doubted(panel, form, origin, dtype, degree, path):
    data = panel.assign(year=(panel.t + origin).astype(dtype))
    raw, orthogonal = (
        problem_from_formula(form.format(terms), data)
        for terms in (powers("year", degree), f"poly(t, {degree})")
    )
    expected = build_design(orthogonal)
    found = build_design(raw, path=path)
    if found.omissions.doubtful:
        assert degree > 2 or origin not in (40, 2010)
    else:
        assert (found.rank, found.n_controls) == (expected.rank, expected.n_controls)
        y = raw.variables
        np.testing.assert_allclose(found.project(y), expected.project(y), atol=1e-3)


@pytest.mark.parametrize(
    "formula", [f"y ~ {powers('year', 4)} + [x ~ z] | t", f"y ~ {powers('year', 4)} + C(t) + [x ~ z]"]
)
def test_powers_that_are_really_redundant_are_dropped(panel, formula):
    assert_same(fit(formula, panel), fit("y ~ [x ~ z] | t", panel))


def test_powers_of_three_years_span_their_dummies(panel):
    data = panel[panel.t < 3]
    assert_same(fit(f"y ~ {powers('year', 4)} + [x ~ z]", data), fit("y ~ [x ~ z] | t", data))


def test_lost_powers_are_found_from_a_sample_of_many_rows():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.standard_normal((5000, 3)), columns=["y", "x", "z"])
    data["day"] = 1e9 + rng.integers(0, 30, 5000)
    with pytest.warns(ivboot.IVBootWarning):
        note = codes_of(fit("y ~ day + I(day**2) + [x ~ z]", data))["almost_spanned"]
    assert "day" in note.fields["columns"][0]


@pytest.mark.parametrize("kind", ["calls", "dosages"])
def test_variants_in_strong_linkage_are_fitted_without_a_warning(kind):
    rng = np.random.default_rng(2)
    haplotypes = (rng.random((12, 60)) < rng.uniform(0.05, 0.95, 60)).astype(float)
    if kind == "dosages":
        haplotypes = np.abs(haplotypes - rng.uniform(0, 0.05, haplotypes.shape))
    calls = haplotypes[rng.integers(0, 12, 300)] + haplotypes[rng.integers(0, 12, 300)]
    x = calls[:, 0] + rng.normal(size=300)
    found = ivboot.fit_arrays(x + rng.normal(size=300), x, calls, seed=1, draws=199)
    assert found.diagnostics.instrument_rank == np.linalg.matrix_rank(calls - calls.mean(axis=0))


def test_a_count_that_a_rounded_control_spans_gets_a_warning(panel):
    data = panel.assign(months=300 + panel.index % 200).eval("years = months / 12")
    with pytest.warns(ivboot.IVBootWarning):
        found = fit("y ~ years + [x ~ z + months]", printed(data, 7))
    assert "months" in codes_of(found)["almost_spanned"].fields["columns"]

"""What must hold on any data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import CASES, PATHS, clustered, continuous, dummies, judges, weighted, with_outcomes
from notes import warns
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import ivboot

SEEDS = range(4)
OPTIONS = {"seed": 1, "draws": 399}
SCALAR_CASES = [name for name in CASES if name != "two regressors"]


def ends(fit, alpha=0.05):
    return np.array(fit.confidence_set(alpha).intervals).ravel()


def assert_same_fit(one, other, tolerance=1e-9):
    value = np.full(len(one.endogenous), 0.3)
    (statistic, draws), (expected_statistic, expected) = one._inference.at(value), other._inference.at(value)
    assert_allclose(draws, expected, rtol=0, atol=tolerance * expected.std())
    assert statistic == pytest.approx(expected_statistic, abs=tolerance * expected.std())
    for name in ("n_instruments", "instrument_rank", "n_controls", "dropped_instruments", "ridge_feasible"):
        assert getattr(one.diagnostics, name) == getattr(other.diagnostics, name)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("path", ["dense", "sparse"])
class TestInvariance:
    def test_units_of_y_and_x(self, seed, path):
        case = continuous(seed)
        scaled = replace(case, y=case.y * 1e9, x=case.x * -1e-12).fit(path, **OPTIONS)
        assert_allclose(ends(scaled), -1e21 * ends(case.fit(path, **OPTIONS))[::-1], rtol=1e-9)

    def test_units_of_instruments_controls_and_weights(self, seed, path):
        case = weighted(continuous(seed))
        units = np.array([1e12, -1e-12, 1, 3, 1e6])
        scaled = replace(case, z=case.z * units, w=case.w * units[:3], weights=case.weights * 1e6)
        assert_allclose(ends(scaled.fit(path, **OPTIONS)), ends(case.fit(path, **OPTIONS)), rtol=1e-8)

    def test_adding_multiples_of_the_controls(self, seed, path):
        case = continuous(seed)
        shift = 1e4 + case.w @ [100, -3, 7]
        moved = replace(
            case, y=case.y + shift, x=case.x - shift[:, None], z=case.z + shift[:, None], w=case.w + 2000
        )
        assert_same_fit(moved.fit(path, **OPTIONS), case.fit(path, **OPTIONS), 1e-8)

    def test_adding_a_large_multiple_of_x_shifts_the_set(self, seed, path):
        case = continuous(seed)
        with warns("almost_spanned", columns=["y"]):
            moved = replace(case, y=case.y + 1e6 * case.x[:, 0]).fit(path, **OPTIONS)
        assert_allclose(ends(moved) - 1e6, ends(case.fit(path, **OPTIONS)), rtol=1e-6, atol=1e-7)

    def test_absorbed_effects_equal_dummies(self, seed, path):
        case = clustered(judges(seed)) if seed % 2 else judges(seed)
        explicit = replace(case, w=np.hstack([case.w, *map(dummies, case.factors)]), factors=())
        assert_same_fit(case.fit(path, **OPTIONS), explicit.fit(path, **OPTIONS))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "change", [lambda case: case, weighted, clustered], ids=["plain", "weights", "clusters"]
)
def test_every_path_gives_the_dense_draws_and_lambda(name, change):
    case = change(CASES[name](11))
    dense = case.fit("dense", **OPTIONS)
    for path in PATHS[1:]:
        assert_same_fit(case.fit(path, **OPTIONS), dense)


def large_case(seed, continuous_control):
    """Cells of many rows, more rows than one stretch of signs, and enough dummies for the block form."""
    rng, n = np.random.default_rng(seed), 9000
    court = rng.integers(0, 110, n)
    w = rng.normal(40, 10, (n, int(continuous_control)))
    return with_outcomes(rng, dummies(3 * court + rng.integers(0, 3, n)), w, factors=(court,))


@pytest.mark.parametrize("continuous_control", [False, True])
def test_the_automatic_path_of_a_large_design_gives_the_dense_draws(continuous_control):
    case = weighted(large_case(1, continuous_control))
    dense = case.fit("dense", seed=1, draws=99, ridge=500.0)
    for path in (None, "sparse", "factorised"):
        assert_same_fit(case.fit(path, seed=1, draws=99, ridge=500.0), dense, 2e-6)


@pytest.mark.parametrize("path", ["dense", "effects", "sparse", "factorised"])
@pytest.mark.parametrize("multipliers", ["rademacher", "normal"])
@pytest.mark.parametrize("cluster", [None, np.arange(3000) % 40], ids=["rows", "clusters"])
def test_threads_change_no_bit(path, multipliers, cluster):
    case = replace(judges(1, n=3000), cluster=cluster)
    fits = [
        case.fit(path, seed=1, draws=1300, multipliers=multipliers, threads=threads) for threads in (1, 2, 7)
    ]
    for fit in fits[1:]:
        assert_array_equal(fit._inference.at(np.ones(1))[1], fits[0]._inference.at(np.ones(1))[1])
        assert (fit.diagnostics, fit.test(1)) == (fits[0].diagnostics, fits[0].test(1))


@pytest.mark.parametrize("path", PATHS)
def test_more_draws_extend_fewer(path):
    case = judges(2)
    few, many = (case.fit(path, seed=1, draws=draws)._inference.at(np.ones(1))[1] for draws in (77, 11_001))
    assert_allclose(many[:77], few, rtol=0, atol=1e-12)
    eta = ivboot._core.multipliers(1, "rademacher", 90, 10_900, 101)
    assert_allclose(
        many[-101:], case.fit(path, multipliers=eta)._inference.at(np.ones(1))[1], rtol=0, atol=1e-11
    )


def assert_set_inverts_the_test(fit, alpha):
    found = fit.confidence_set(alpha)
    finite = [end for end in np.ravel(found.intervals) if np.isfinite(end)]
    beside = [np.nextafter(end, side) for end in finite for side in (-np.inf, np.inf)]
    for value in [*finite, *beside, *np.tan(np.linspace(-1.57, 1.57, 15)), -1e15, 1e15]:
        result = fit.test(value, alpha)
        assert (value in found) == (not result.reject) == (fit.pvalue(value) > alpha)
        assert result.reject == (result.statistic > result.critical_value)
    return found


@pytest.mark.parametrize("name", SCALAR_CASES)
def test_the_set_holds_exactly_what_is_not_rejected(name):
    fit = CASES[name](21).fit(seed=2, draws=199)
    for alpha in (0.01, 0.05, 0.37):
        assert_set_inverts_the_test(fit, alpha)


def test_empty_disjoint_and_unbounded_sets_all_invert_the_test():
    kinds = set()
    for seed in range(25):
        case = continuous(seed, strength=0.25 if seed % 2 else 3)
        fit = replace(case, y=case.y + (seed % 4 == 0) * 3 * case.z[:, 0]).fit(seed=seed, draws=99)
        found = assert_set_inverts_the_test(fit, 0.1)
        kinds.add((min(len(found.intervals), 2), found.is_bounded))
    assert kinds >= {(0, True), (1, True), (1, False), (2, False)}


def test_pvalues_equal_the_oracles():
    case, eta = continuous(3), np.random.default_rng(0).choice([-1.0, 1.0], (199, 60))
    fit, paper, values = case.fit(multipliers=eta), case.oracle(), np.linspace(-1, 2, 9)
    assert_array_equal(
        fit.pvalue(values), [paper.pvalue(value, fit.diagnostics.ridge, eta) for value in values]
    )


def test_a_draw_that_equals_the_statistic_counts_at_every_value():
    case = continuous(1, d=0, intercept=False)  # without controls, equal signs reproduce the statistic
    fit = case.fit(multipliers=np.repeat([[1.0], [-1.0]] * 10, 60, axis=1))
    assert_array_equal(fit.pvalue(np.linspace(-50, 50, 101)), 1.0)
    assert fit.confidence_set().intervals == ((-np.inf, np.inf),)


def strided(array):
    return np.repeat(array[::-1], 3, axis=0)[::-3]


def unaligned(array):
    packed = np.zeros(array.shape, dtype=[("pad", "u1"), ("value", "f8")])
    packed["value"] = array
    return packed["value"]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


CONTAINERS = {
    "bool": lambda array: array.astype(bool),
    "int8": lambda array: array.astype(np.int8),
    "float32": lambda array: array.astype(np.float32),
    "big-endian": lambda array: array.astype(">f8"),
    "fortran": np.asfortranarray,
    "strided": strided,
    "unaligned": unaligned,
    "read-only": read_only,
    "lists": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "nullable frame": lambda array: pd.DataFrame(array).astype("Int64"),
    "csr": sparse.csr_array,
    "csc matrix": sparse.csc_matrix,
    "coo of bools": lambda array: sparse.coo_array(array.astype(bool)),
}


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize("n", [80, 6000])
def test_any_container_gives_the_same_fit_and_is_left_unchanged(name, n):
    arrays = [np.random.default_rng(k).integers(0, 2, (n, k)).astype(float) for k in (1, 2, 9, 3)]
    arrays[1] = np.maximum(arrays[1][:, :1], arrays[2][:, :1])
    given = [CONTAINERS[name](array) for array in arrays]
    assert_same_fit(ivboot.fit_arrays(*given, **OPTIONS), ivboot.fit_arrays(*arrays, **OPTIONS))
    for array, container in zip(arrays, given, strict=True):
        assert_array_equal(
            container.toarray() if sparse.issparse(container) else np.asarray(container, float), array
        )


def test_rows_of_zero_weight_or_without_a_cluster_are_dropped_and_counted():
    case = weighted(continuous(1, n=120))
    weights, cluster = np.r_[0.0, case.weights[1:]], [2**60 + row // 3 for row in range(118)] + [None, None]
    fit = ivboot.fit_arrays(case.y, case.x, case.z, weights=weights, cluster=cluster, **OPTIONS)
    kept = [part[1:118] for part in (case.y, case.x, case.z)]
    assert_same_fit(
        fit, ivboot.fit_arrays(*kept, weights=weights[1:118], cluster=np.arange(1, 118) // 3, **OPTIONS)
    )
    assert (fit.diagnostics.n_obs, fit.diagnostics.n_missing_rows, fit.diagnostics.n_clusters) == (117, 2, 40)
    assert "weight zero" in str(fit)

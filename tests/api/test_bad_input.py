import pickle

import numpy as np
import pandas as pd
import pytest
from designs import continuous, dummies
from notes import warns
from scipy import sparse

import ivboot

CASE = continuous(1)
GOOD = {"y": CASE.y, "x": CASE.x[:, 0], "instruments": CASE.z, "controls": CASE.w, "draws": 99}


def with_entry(array, index, value):
    array = np.array(array, dtype=object if isinstance(value, str) else float)
    array[index] = value
    return array


BAD = [
    ({"x": CASE.x[:50]}, "x has 50 rows, but y has 60"),
    ({"instruments": CASE.z.T}, "instruments has 5 rows"),
    ({"weights": np.ones(3)}, "weights has 3 rows"),
    ({"cluster": [1, 2]}, "cluster has 2 rows"),
    ({"cluster": CASE.w}, "3 clusterings"),
    ({"cluster": [7, "7", *range(58)]}, "7 both as a number and as text"),
    ({"cluster": pd.Series([[1], [2]] * 30)}, "holds lists"),
    ({"cluster": "firm"}, "use ivboot.fit for names"),
    ({"cluster": np.zeros(60)}, "single cluster"),
    ({"y": CASE.w}, "y has 3 columns"),
    ({"y": "lwage"}, "use ivboot.fit"),
    ({"instruments": None}, "instruments is empty"),
    ({"instruments": [[1], [1, 2]]}, "not rectangular"),
    ({"y": with_entry(CASE.y, 4, np.nan)}, "y is NaN at index 4"),
    ({"controls": with_entry(CASE.w, (7, 1), -np.inf)}, "controls: w2 is infinite at index 7"),
    ({"instruments": sparse.csr_array(with_entry(CASE.z, (9, 2), np.nan))}, "z3 is NaN at index 9"),
    (
        {"controls": pd.DataFrame({"age": [None, *range(59)], "b": True}).convert_dtypes()},
        "age is NaN at index 0",
    ),
    ({"controls": with_entry(CASE.w, (2, 0), "1.5")}, "w1 holds '1.5' at index 2"),
    ({"instruments": pd.Series(np.arange(60) % 5, dtype="category", name="judge")}, "judge is categorical"),
    ({"x": CASE.x * 1j}, "x has type complex"),
    ({"y": np.ma.masked_greater(CASE.y, 0)}, "y has masked entries"),
    ({"y": pd.Series(CASE.y), "x": pd.Series(CASE.x[:, 0])[::-1]}, "different pandas indexes"),
    ({"instruments": CASE.z * [1, 1, 1e200, 1, 1]}, "z3 is too large"),
    ({"instruments": CASE.z * [1, 1e-200, 1, 1, 1]}, "z2 is too small"),
    ({"weights": with_entry(np.ones(60), 5, -1)}, "weights.* hold -1 in row 6"),
    ({"weights": np.zeros(60)}, "weights are zero in every complete row"),
    ({"frequency": np.full(60, 1.5)}, "hold 1.5 in row 1 "),
    ({"frequency": np.ones(3)}, "frequency has 3 rows"),
    ({"cluster": ["firm", "year"]}, "use ivboot.fit for names"),
    ({"y": pd.Series(CASE.y), "cluster": [np.arange(60), pd.Series(range(60))[::-1]]}, "different pandas"),
    ({"instruments": CASE.w[:, 0] + 5}, "No instrument is left.*z1"),
    ({"instruments": np.zeros((60, 80))}, "No instrument is left"),
    ({"x": CASE.w[:, 1] * 3 + 1}, "x does not vary"),
    ({"y": np.ones(60)}, "y does not vary"),
    ({"y": 2 * CASE.x[:, 0] + CASE.w[:, 0]}, "y is an exact linear function of x"),
    ({"x": np.hstack([CASE.x, 2 * CASE.x])}, "x2 is an exact linear function of x1"),
    ({"controls": np.random.default_rng(0).standard_normal((60, 58))}, "Too few rows"),
    ({"controls": np.random.default_rng(0).standard_normal((60, 90))}, "Too few rows"),
    ({"instruments": np.eye(60), "controls": None, "intercept": False}, "K_lambda is zero"),
    ({"ridge": -1}, "ridge must be"),
    ({"ridge": "Auto"}, "ridge must be"),
    ({"ridge": 1e300}, "ridge is too large"),
    ({"ridge": 3.0, "c1": 0}, "c1 must be a positive number"),
    ({"draws": 99.5}, "draws must be a whole number"),
    ({"seed": -1}, "seed must be"),
    ({"threads": 0}, "threads must be"),
    ({"small_sample": "yes"}, "small_sample must be True or False"),
    ({"intercept": None}, "intercept must be True or False"),
    ({"multipliers": "mammen"}, "multipliers must be"),
    ({"multipliers": "residual"}, "regularized_ar"),
    ({"multipliers": np.ones((99, 59))}, "59 columns, but the fit has 60 rows"),
    ({"multipliers": np.ones((20, 60))}, "draws is 99, but multipliers has 20 rows"),
    ({"multipliers": np.full((99, 60), np.nan)}, "multipliers holds NaN"),
    ({"method": "bootstrap"}, "Did you mean 'bootstrap_ar'"),
    ({"method": "empirical_ar", "small_sample": True}, "cannot honour the option small_sample"),
    ({"method": "empirical_ar", "cluster": np.arange(60) // 2}, "cannot honour the option cluster"),
]


@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named(change, message):
    with pytest.raises(ivboot.IVBootError, match=message) as caught:
        ivboot.fit_arrays(**(GOOD | change))
    error = caught.value
    assert isinstance(error, ivboot.InputError)
    assert str(error) == f"{error.cause} {error.advice}".strip()
    assert vars(pickle.loads(pickle.dumps(error))) == vars(error)
    assert "--" not in str(error)


def test_arrays_and_formulas_drop_the_same_rows():
    cluster = np.array([f"g{row // 2}" for row in range(60)], dtype=object)
    cluster[[3, 8, 9]] = "", " ", None
    weights = np.linspace(1, 2, 60)
    weights[[9, 20, 30]] = 0, 0, np.nan
    frame = pd.DataFrame({"y": CASE.y, "x": CASE.x[:, 0], "z": CASE.z[:, 0]})
    options = {"weights": weights, "cluster": cluster, "seed": 1}
    by_formula = ivboot.fit("y ~ [x ~ z]", frame, **options)
    by_arrays = ivboot.fit_arrays(frame.y, frame.x, frame.z, **options)
    assert (by_arrays.diagnostics.n_obs, by_arrays.diagnostics.n_missing_rows) == (55, 4)
    assert by_arrays.diagnostics == by_formula.diagnostics
    assert str(by_arrays).splitlines()[2:] == str(by_formula).splitlines()[2:]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.confidence_set(0.001), "at least 999 draws"),
        (lambda fit: fit.test(0, alpha=0.001), "at least 999 draws"),
        (lambda fit: fit.confidence_set(95), "alpha must lie between 0 and 1"),
        (lambda fit: fit.confidence_set(coef="educ"), "coef must be one of 'x'"),
        (lambda fit: fit.test([0, 1]), "use pvalue"),
        (lambda fit: fit.pvalue([0, np.inf]), "finite numbers"),
        (lambda fit: fit.pvalue("0"), "finite numbers"),
    ],
)
def test_bad_questions_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(ivboot.fit_arrays(**GOOD))


def test_few_clusters_warn_and_too_few_for_the_level_are_an_error():
    with warns("few_clusters", count=5):
        fit = ivboot.fit_arrays(**GOOD, cluster=np.arange(60) % 5, method="bootstrap_ar")
    assert fit.test(0, alpha=0.1).alpha == 0.1
    with pytest.raises(ValueError, match=r"5 clusters, too few .* at least 6"):
        fit.confidence_set()


def test_a_dominant_cluster_warns():
    with warns("dominant_cluster", share=0.4) as caught:
        ivboot.fit_arrays(**GOOD, cluster=np.maximum(np.arange(60), 23))
    assert caught[0].filename == __file__


def test_instruments_that_lie_within_clusters_are_refused():
    cluster = np.arange(60) // 2
    with pytest.raises(ValueError, match="link no two clusters"):
        ivboot.fit_arrays(CASE.y, CASE.x, dummies(cluster) * CASE.z[:, :1], dummies(cluster), cluster=cluster)

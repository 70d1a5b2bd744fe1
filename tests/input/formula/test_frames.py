"""Data frames as they come: types, missing values, indexes, weights and clusters."""

import datetime
import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

from ivboot._errors import InputError
from ivboot._input.formula.build import problem_from_formula

FORMULA = "y ~ w + [x ~ z1 + C(judge)] | g"


def assert_same_numbers(first, second):
    np.testing.assert_array_equal(first.variables, second.variables)
    np.testing.assert_array_equal(first.instruments.values, second.instruments.values)
    np.testing.assert_array_equal(first.controls.values, second.controls.values)
    np.testing.assert_array_equal(first.weights, second.weights)
    for one, other in zip(first.absorbed, second.absorbed, strict=True):
        np.testing.assert_array_equal(one.codes, other.codes)


def test_missing_values_drop_rows_jointly_and_are_counted(frame):
    data = frame.astype({"judge": "Int64", "h": float})
    holes = {
        "y": [0, 1],
        "x": [1],
        "w": [2],
        "z1": [3],
        "judge": [4],
        "g": [5],
        "pop": [6],
        "h": [7],
        "v": [8],
    }
    for name, rows in holes.items():
        data.loc[rows, name] = None
    problem = problem_from_formula(FORMULA, data, weights="pop", cluster="h")
    assert_same_numbers(problem, problem_from_formula(FORMULA, frame[8:], weights="pop"))
    np.testing.assert_array_equal(problem.dependence.partition.codes, pd.factorize(frame.h[8:])[0])
    assert problem.description.n_missing_rows == 8
    assert problem.description.missing_by_column == {k: len(v) for k, v in holes.items() if k != "v"}


@pytest.mark.parametrize(
    "dtype", ["Int64", "UInt8", "Float32", "boolean", "object", "int64[pyarrow]", "Sparse"]
)
def test_numeric_types_with_a_missing_value(frame, dtype):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    plain = frame.assign(w=(frame.w > 0).astype(float).mask(frame.index == 2))
    data = plain.assign(w=plain.w.astype("Sparse[float]" if dtype == "Sparse" else dtype))
    problem = problem_from_formula(FORMULA, data)
    assert problem.n_obs == 119
    assert_same_numbers(problem, problem_from_formula(FORMULA, plain))


@pytest.mark.parametrize("dtype", ["object", "string", "category"])
@pytest.mark.parametrize("hole", [None, "", " "])
def test_text_types_with_a_missing_value(frame, dtype, hole):
    data = frame.assign(g=pd.Series([hole, *frame.g[1:]], dtype=dtype))
    formula = "y ~ [x ~ g + I(g == 'east')]"
    assert_same_numbers(problem_from_formula(formula, data), problem_from_formula(formula, frame[1:]))


def test_decimals_and_booleans_as_objects(frame):
    data = frame.assign(w=[decimal.Decimal(int(k)) / 4 for k in frame.h], z1=[None, *(frame.h[1:] > 1)])
    plain = frame.assign(w=frame.h / 4, z1=1.0 * (frame.h > 1))[1:]
    assert_same_numbers(problem_from_formula(FORMULA, data), problem_from_formula(FORMULA, plain))


@pytest.mark.parametrize(
    "index", [np.random.default_rng(0).permutation(120), np.arange(120) % 3, ["a"] * 120]
)
def test_the_index_plays_no_part(frame, index):
    frame.loc[[4, 9], "w"] = np.nan
    formula = "y ~ center(w) + [x ~ I(z1 * z2) + g] | h"
    data = frame.set_axis(index)
    problem = problem_from_formula(formula, data, weights=data["pop"])
    assert_same_numbers(problem, problem_from_formula(formula, frame, weights="pop"))


@pytest.mark.parametrize("option", ["weights", "cluster"])
def test_a_series_in_another_order_is_refused(frame, option):
    with pytest.raises(InputError, match=f"{option} is a Series whose index differs"):
        problem_from_formula(FORMULA, frame, **{option: frame["pop"].sort_values()})


def test_a_dict_of_columns(frame):
    data = {name: list(frame[name]) if name in ("g", "w") else frame[name].to_numpy() for name in frame}
    assert_same_numbers(problem_from_formula(FORMULA, data), problem_from_formula(FORMULA, frame))
    masked = {**data, "z1": np.ma.masked_array(data["z1"], np.arange(120) == 0)}
    assert_same_numbers(problem_from_formula(FORMULA, masked), problem_from_formula(FORMULA, frame[1:]))
    with pytest.raises(InputError, match='"w" has 119 entries'):
        problem_from_formula(FORMULA, {**data, "w": data["w"][1:]})
    with pytest.raises(InputError, match="is a Series whose index differs"):
        problem_from_formula(FORMULA, {**data, "y": frame.y, "w": frame.w[::-1]})


@pytest.mark.parametrize(
    "text_type", [pl.String, pl.Categorical, pl.Enum(["x", "west", "east", "south", "north"])]
)
def test_polars(frame, text_type):
    columns = {name: frame[name].tolist() for name in frame}
    columns["w"] = [None, *(frame.w[1:] > 0)]
    columns["z1"][1], columns["z1"][2], columns["g"][3], columns["judge"][4] = np.nan, None, None, None
    data = pl.DataFrame(columns).with_columns(pl.col("g").cast(text_type), pl.col("h").cast(pl.Decimal(9, 2)))
    problem = problem_from_formula(FORMULA, data, weights=data["h"])
    assert_same_numbers(problem, problem_from_formula(FORMULA, frame.assign(w=frame.w > 0)[5:], weights="h"))


def test_polars_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import polars
from ivboot._input.formula.build import problem_from_formula
data = polars.DataFrame({"y": [1, 2, 4, None], "x": [1.0, 3.0, 2.0, 5.0], "g": ["a", "b", "a", "c"]})
print(problem_from_formula("y ~ [x ~ g]", data).instruments.values.tolist())
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert result.stdout.strip() == "[[1.0, 0.0], [0.0, 1.0], [1.0, 0.0]]"


@pytest.mark.parametrize("kind", ["pandas", "polars", "dict"])
def test_long_identifiers_stay_distinct_beside_a_missing_one(frame, kind):
    columns = {name: frame[name].tolist() for name in ["y", "x", "z1"]}
    columns["id"] = [None, *(2**60 + int(k) for k in frame.h[1:])]
    data = {
        "pandas": pd.DataFrame({**columns, "id": pd.array(columns["id"], dtype="Int64")}),
        "polars": pl.DataFrame(columns),
        "dict": columns,
    }[kind]
    assert problem_from_formula("y ~ [x ~ z1] | id", data).absorbed[0].n_levels == 3
    with pytest.raises(InputError, match="could merge groups"):
        problem_from_formula("y ~ [x ~ z1] | I(id % 2)", data)


@pytest.mark.parametrize(
    "formula", ["y ~ w + [x ~ z1]", "w ~ [x ~ z1]", "y ~ [x ~ z1:w]", "y ~ [x ~ I(w == 1)]"]
)
@pytest.mark.parametrize("convert", [float, str])
def test_a_stray_text_cell_is_named(frame, formula, convert):
    cells = [convert(value) for value in frame.w]
    cells[16] = "see note"
    with pytest.raises(InputError, match=r"\"w\" looks numeric, but row 17 .* holds 'see note'"):
        problem_from_formula(formula, frame.assign(w=cells))


@pytest.mark.parametrize(
    "cells", [["0", "1", "1", "?"], ["1,5", "2,5", "3", "4"], ["$1", "$2", "$3", "$4"], [".", ".", ".", "2"]]
)
def test_other_damaged_numbers_do_not_become_dummies(frame, cells):
    with pytest.raises(InputError, match='"w" looks numeric'):
        problem_from_formula(FORMULA, frame.assign(w=cells * 30))


def test_numbers_stored_as_text_are_categories_only_when_asked(frame):
    data = frame.assign(judge=frame.judge.astype(str))
    with pytest.raises(InputError, match="numbers stored as text"):
        problem_from_formula("y ~ [x ~ judge]", data)
    assert_same_numbers(problem_from_formula(FORMULA, data), problem_from_formula(FORMULA, frame))
    chosen = problem_from_formula("y ~ [x ~ I(judge == '101')]", data)
    np.testing.assert_array_equal(chosen.instruments.values[:, 0], frame.judge == 101)


def test_a_factor_that_was_not_asked_for_is_noted(frame):
    problem = problem_from_formula("y ~ h + [x ~ g]", frame.astype({"h": "category"}))
    assert set(problem.description.notes) == {
        "g is not numeric, so it is a factor, with 4 levels.",
        "h is not numeric, so it is a factor, with 3 levels.",
    }


def test_dates_are_groups_or_are_converted(frame):
    data = frame.assign(day=pd.to_datetime([datetime.date(2000 + k, 1, 1) for k in frame.h]))
    problem = problem_from_formula("y ~ [x ~ I(day.dt.year**4)] | day", data)
    np.testing.assert_array_equal(problem.instruments.values[:, 0], (2000.0 + frame.h) ** 4)
    assert problem.absorbed[0].n_levels == 3
    with pytest.raises(InputError, match=r"C\(day\)"):
        problem_from_formula("y ~ day + [x ~ z1]", data)


def test_rows_of_weight_zero_are_dropped_and_noted(frame):
    weights = frame["pop"].to_numpy() * (frame.judge != 100).to_numpy()
    problem = problem_from_formula(FORMULA, frame, weights=weights)
    assert_same_numbers(problem, problem_from_formula(FORMULA, frame[frame.judge != 100], weights="pop"))
    assert problem.description.notes == (f"Rows of weight zero are dropped: {(frame.judge == 100).sum()}.",)
    assert (problem.description.n_missing_rows, problem.description.weights) == (0, "weights")


def test_cluster_names_with_punctuation(frame):
    data = frame.rename(columns={"g": "a:b"})
    assert problem_from_formula("y ~ [x ~ z1]", data, cluster="a:b").dependence.partition.n_levels == 4
    assert problem_from_formula("y ~ [x ~ z1]", data, cluster="`a:b`:h").dependence.partition.n_levels == 12
    assert (
        problem_from_formula("y ~ [x ~ z1]", data, cluster=list(frame.g)).dependence.partition.n_levels == 4
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": "w"}, "finite and not negative"),
        ({"weights": np.full(120, np.inf)}, "finite and not negative"),
        ({"weights": np.zeros(120)}, "zero in every complete row"),
        ({"weights": "g"}, "not numbers"),
        ({"weights": "popp"}, "Did you mean pop"),
        ({"weights": np.ones(119)}, "119 entries"),
        ({"weights": np.ones((120, 2))}, "one-dimensional"),
        ({"weights": 2.0}, "one-dimensional"),
        ({"cluster": "g + h + judge"}, "3 clusterings"),
        ({"cluster": []}, "0 entries"),
        ({"cluster": ["g", "jugde"]}, "Did you mean judge"),
        ({"cluster": ["g", "x"]}, "both an endogenous regressor and the cluster"),
        ({"cluster": ["g", np.ones(119)]}, "119 entries"),
        ({"frequency": "pop"}, "whole number of at least 0. For other weights use weights="),
        ({"frequency": np.full(120, -1)}, "hold -1 in row 1 "),
        ({"frequency": np.full(120, np.inf)}, "hold inf"),
        ({"frequency": np.zeros(120)}, "zero in every row"),
        ({"frequency": "g"}, "not numbers"),
        ({"frequency": "y"}, "whole number"),
        ({"drop_singletons": "yes"}, "True or False"),
        ({"cluster": "g:jugde"}, "Did you mean judge"),
        ({"cluster": "y"}, "both the outcome and the cluster"),
    ],
)
def test_bad_weights_and_clusters(frame, options, words):
    with pytest.raises(InputError, match=words):
        problem_from_formula(FORMULA, frame, **options)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.assign(w=d.w.mask(d.index == 6, np.inf)), '"w" is infinite in row 7 '),
        (lambda d: d.assign(judge=np.inf), '"judge" is infinite'),
        (lambda d: d.assign(w=np.nan), '"w" is missing in 120 of the 120 rows'),
        (lambda d: d.assign(w=None), '"w" is missing in 120 of the 120 rows'),
        (lambda d: d.assign(w=1j), "complex"),
        (lambda d: d.assign(w=[[1]] * 120), "lists"),
        (lambda d: d.assign(g=[1, "1", 2] * 40), "both as a number and as text"),
        (lambda d: d.rename(columns={"v": "w"}), '2 columns named "w"'),
        (lambda d: d.set_index(["g", "h"]).rename_axis(["g", "g"]), '2 columns named "g"'),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.to_numpy(), "fit_arrays"),
    ],
)
def test_bad_data(frame, change, words):
    with pytest.raises(InputError, match=words):
        problem_from_formula(FORMULA, change(frame))

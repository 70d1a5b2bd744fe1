"""Python inside a formula."""

import numpy as np
import pandas as pd
import pytest

import ivboot
from ivboot._errors import InputError
from ivboot._input.formula.build import problem_from_formula


def computed(term, data, **options):
    return problem_from_formula(f"y ~ [x ~ {term}]", data, **options).instruments.values


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("log(pop)", lambda d: np.log(d["pop"])),
        ("{w / pop}", lambda d: d.w / d["pop"]),
        ("exp10(w)", lambda d: 10**d.w),
        ("log(Q('pop'))", lambda d: np.log(d["pop"])),
        ("I(g == 'north')", lambda d: (d.g == "north").astype(int)),
        ("I(g.isin(['north', 'a)']))", lambda d: (d.g == "north").astype(int)),
        ("I((w > 0) + (v > 0))", lambda d: (d.w > 0).astype(int) + (d.v > 0).astype(int)),
        ("I((w > 0) & ~(v > 0))", lambda d: ((d.w > 0) & (d.v <= 0)).astype(int)),
        ("I(-(w > 0))", lambda d: -(d.w > 0).astype(int)),
        ("np.exp(w > 0)", lambda d: np.where(d.w > 0, np.e, 1.0)),
        ("np.where(w > 0, v, 0)", lambda d: d.v * (d.w > 0)),
        ("I(w.groupby(g).transform(lambda s: s.mean()))", lambda d: d.groupby("g").w.transform("mean")),
        ("scale(w)", lambda d: (d.w - d.w.mean()) / d.w.std()),
    ],
)
def test_values(frame, term, expected):
    np.testing.assert_allclose(computed(term, frame)[:, 0], expected(frame), rtol=1e-13)


def test_boolean_columns_add_as_numbers_and_join_as_conditions(frame):
    data = frame.assign(a=frame.w > 0, b=frame.v > 0)
    a, b = data.a.astype(int), data.b.astype(int)
    np.testing.assert_array_equal(computed("I(a + b) + I(a | b) + I(~a)", data).T, [a + b, a | b, 1 - a])


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "float32"])
def test_arithmetic_is_in_double_precision(frame, dtype):
    data = frame.assign(k=frame.judge.astype(dtype))
    exact = frame.judge.to_numpy(dtype=float)
    values = computed("I(k**9) + I(-k) + log(k) + k:I(k + 0)", data)
    np.testing.assert_allclose(values.T, [exact**9, -exact, np.log(exact), exact**2], rtol=1e-15)


def test_transforms_with_several_columns(frame):
    problem = problem_from_formula("y ~ bs(w, df=4) + [x ~ poly(z1, 2, raw=True):v]", frame)
    assert problem.controls.values.shape == (120, 4)
    assert list(problem.instruments.names) == ["poly(z1, 2, raw=True)[1]:v", "poly(z1, 2, raw=True)[2]:v"]
    np.testing.assert_allclose(problem.instruments.values.T, [frame.z1 * frame.v, frame.z1**2 * frame.v])


@pytest.mark.parametrize("term", ["center(w)", "poly(w, 3)", "cr(w, df=3)", "C(h + 1)", "I(w - w.mean())"])
def test_transforms_see_only_the_kept_rows(frame, term):
    computed(term, frame)  # no state may carry over from one fit to the next
    data = frame.assign(y=frame.y.where(frame.h != 2), pop=frame["pop"] * (frame.w < 1))
    kept = frame[(frame.h != 2) & (frame.w < 1)]
    np.testing.assert_array_equal(computed(term, data, weights="pop"), computed(term, kept))
    if term == "center(w)":
        np.testing.assert_allclose(computed(term, kept)[:, 0], kept.w - kept.w.mean())


def test_a_comparison_does_not_hide_a_missing_value(frame):
    frame.loc[3, "w"] = np.nan
    np.testing.assert_array_equal(computed("I(w > 0)", frame)[:, 0], frame.w.dropna() > 0)


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_an_undefined_result_names_the_term_and_the_row_of_the_data(frame, value):
    frame.loc[0, "y"] = np.nan
    frame.loc[4, "pop"] = value
    with pytest.raises(InputError, match=r"log\(pop\) is undefined or infinite in 1 of the rows.* row 5 "):
        computed("log(pop)", frame)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("np.mean(w)", "one value for each"),
        ("I(w.sort_values())", "another index"),
        ("log(g)", '"g" is not numeric'),
        ("I(w > 0 & v)", "own parentheses"),
        ("I(3)", "uses no column"),
        ("C(poly(w, 2))", "cannot be a factor"),
        ("I(1e200 * w):I(1e200 * v)", "overflows"),
    ],
)
def test_bad_transforms(frame, term, words):
    with pytest.raises(InputError, match=words):
        computed(term, frame)


def test_the_callers_functions_and_constants(frame):
    context = {"double": lambda values: 2 * values, "cutoff": 0.25, "w": 99.0}
    problem = problem_from_formula("y ~ [x ~ double(w) + I(v > cutoff)]", frame, context=context)
    np.testing.assert_array_equal(problem.instruments.values.T, [2 * frame.w, frame.v > 0.25])
    assert problem.description.notes == (
        "In I(v > cutoff), cutoff = 0.25 is a Python variable, not a column.",
    )


def test_the_callers_names_do_not_hide_the_usual_ones(frame):
    context = {"np": None, "C": 3, "I": np.eye(2), "log": print}
    problem = problem_from_formula("y ~ C(h) + [x ~ I(np.exp(log(pop)))]", frame, context=context)
    np.testing.assert_allclose(problem.instruments.values[:, 0], frame["pop"])
    assert problem.description.notes[0].code == "formula_function"


@pytest.mark.parametrize("term", ["popul", "log(popul)", "I(w * popul)", "I(w * other['pop'])"])
def test_the_callers_arrays_are_not_columns(frame, term):
    with pytest.raises(InputError, match="not a column of the data"):
        computed(term, frame, context={"popul": frame["pop"].to_numpy(), "other": frame})


def test_a_transform_cannot_change_the_data(frame):
    def spoil(values):
        values[:] = 1.0
        return values

    before = frame.copy(deep=True)
    values = computed("spoil(w) + w", frame, context={"spoil": spoil})
    pd.testing.assert_frame_equal(frame, before)
    np.testing.assert_array_equal(values[:, 1], before.w)


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
@pytest.mark.parametrize(
    "code",
    [
        "s >= 0.7",
        "s > 0.3",
        "s == 0.1",
        "s.between(0.3, 0.7)",
        "s * 10 >= 7",
        "s - 0.7 >= 0",
        "w * (s >= 0.7)",
        "s * (w > 0) >= 0.7",
        "np.where(s >= 0.7, w, v)",
        "np.floor(s * 10)",
        "np.sign(s - 0.7)",
        "above(s)",
    ],
)
def test_float32_rows_at_a_threshold_fall_where_pandas_puts_them(frame, code, dtype):
    data = frame.assign(s=(np.arange(120) % 10 / 10).astype("float32"))
    context = {"above": lambda values: values >= 0.7}
    expected = eval(code, {"np": np, **context, **data})
    found = computed(f"I({code})", data.astype({"s": dtype}), context=context)
    np.testing.assert_allclose(found[:, 0], np.asarray(expected, dtype=float), rtol=1e-6)


def test_smooth_transforms_of_float32_stay_in_float64(frame):
    data = frame.assign(s=(1000 + frame.w).astype("float32"))
    wide = data.s.astype(float)
    found = computed("I(s**2 - 1e6) + log(s) + center(s)", data)
    np.testing.assert_allclose(found.T, [wide**2 - 1e6, np.log(wide), wide - wide.mean()], atol=1e-12)


@pytest.mark.parametrize("name", ["fit", "compare"])
def test_context_reaches_a_formula_through_a_wrapper(frame, name):
    def wrapper(formula, cutoff=99.0, **options):
        chosen = {"methods": ["bootstrap_ar"]} if name == "compare" else {}
        return getattr(ivboot, name)(formula, frame, seed=1, draws=99, **chosen, **options).tidy()

    found = wrapper("y ~ [x ~ twice(z1 > cutoff)]", context={"cutoff": 0.5, "twice": lambda v: 2 * v})
    assert found.statistic[0] == pytest.approx(wrapper("y ~ [x ~ I(z1 > 0.5)]").statistic[0])
    with pytest.raises(InputError, match="context="):
        wrapper("y ~ [x ~ I(z1 > threshold)]")
    with pytest.raises(InputError, match="context is a list"):
        wrapper("y ~ [x ~ z1]", context=["cutoff"])

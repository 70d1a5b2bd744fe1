"""Transforms that read other rows or handle missing values. The oracle is the column computed beforehand."""

import numpy as np
import pandas as pd
import pytest

import ivboot
from ivboot._input.formula.build import problem_from_formula

CONTEXT = {
    "pd": pd,
    "previous": lambda values: np.r_[0, np.asarray(values)[:-1]],
    "filled": lambda values: values.fillna(0),
    "observed": lambda values: values.notna(),
    "group_mean": lambda values, groups: values.groupby(groups).transform("mean"),
    "positive": lambda values: values > 0,
    "demeaned": lambda values: values - values.mean(),
}


@pytest.fixture
def gaps(frame):
    """The outcome, w and g are each missing in some rows."""
    row = np.arange(120)
    return frame.assign(y=frame.y.mask(row % 7 == 3), w=frame.w.mask(row % 11 == 5), g=frame.g.mask(row == 9))


def build(term, data, **options):
    return problem_from_formula(f"y ~ [x ~ z1 + {term}]", data, context=CONTEXT, **options)


def assert_same(found, expected):
    np.testing.assert_array_equal(found.variables, expected.variables)
    np.testing.assert_allclose(found.instruments.values, expected.instruments.values, atol=1e-14)
    assert found.description.n_missing_rows == expected.description.n_missing_rows


@pytest.mark.parametrize(
    "code",
    [
        "v.groupby(judge).shift(1, fill_value=0)",
        "w.groupby(judge).shift(1)",
        "v.groupby(judge).cumcount()",
        "v.groupby(judge).transform(lambda s: s.shift(-1))",
        "v.diff()",
        "np.cumsum(v)",
        "np.roll(v, 1)",
        "w.rolling(3, min_periods=1).mean()",
        "w.ffill()",
        "w.interpolate()",
        "w.fillna(0)",
        "w.fillna(w.mean())",
        "w.isna()",
        "w != w",
        "w.notna() & (w > 0)",
        "np.nan_to_num(w)",
        "np.where(np.isnan(w), v, w)",
        "np.where(h == 1, w, 0)",
        "w.where(h == 1, 0)",
        "w.add(v, fill_value=0)",
        "w.replace(np.nan, 0)",
        "pd.concat([w, v], axis=1).mean(axis=1)",
        "g.fillna('none')",
    ],
)
def test_the_result_is_the_column_computed_beforehand(gaps, code):
    gaps["pop"] *= gaps.z2 < 1
    before = gaps.assign(before=eval(code, {"np": np, "pd": pd, **gaps}))
    found = build(f"I({code})", gaps.set_axis(gaps.index[::-1]), weights="pop")
    assert_same(found, build("before", before, weights="pop"))
    assert any(note.code == "computed_on_all_rows" for note in found.description.notes)


def test_a_filled_column_and_its_indicator_keep_their_rows(gaps):
    found = build("I(w.fillna(0)) + I(w.isna())", gaps)
    assert (found.n_obs, found.description.missing_by_column) == (gaps.y.count(), {"y": 17})
    assert build("I(w.fillna(0)) + w:v", gaps).n_obs == len(gaps.dropna(subset=["y", "w"]))


@pytest.mark.parametrize(
    "term",
    [
        "previous(v)",
        "I(np.r_[0, v.values[:-1]])",
        "filled(w)",
        "observed(w)",
        "I(w.apply(lambda a: a if a > 0 else 1))",
        "group_mean(v, judge)",
        "I(v.groupby(judge).transform('mean'))",
        "I(v.rank())",
        "center(v.shift(1, fill_value=0))",
        "poly(w.fillna(0), 2)",
    ],
)
def test_what_cannot_be_settled_is_refused_only_where_rows_are_dropped(frame, gaps, term):
    with pytest.raises(ivboot.InputError, match=r"beforehand.*make it a column"):
        build(term, gaps)
    assert build(term, frame).n_obs == 120


@pytest.mark.parametrize(
    "term", ["positive(w)", "np.where(w > 0, w, 0)", "demeaned(w)", "I(w / w.std())", "bs(w.abs(), df=4)"]
)
def test_other_transforms_see_the_kept_rows(gaps, term):
    found, expected = build(term, gaps), build(term, gaps.dropna(subset=["y", "w"]))
    np.testing.assert_array_equal(found.instruments.values, expected.instruments.values)


def test_long_ids_are_not_merged_by_a_lag(frame):
    with pytest.raises(ivboot.InputError, match="too long for exact arithmetic"):
        build("I(v.groupby(id).shift(1))", frame.assign(id=2**60 + frame.judge))

"""Index levels, lazy frames and arrays give the fit of the plain frame."""

import polars as pl
import pytest
from notes import codes_of

import ivboot

MODEL = 'y ~ w + I(year > 2000) + [x ~ cols("z*")] | firm'
SEEDED = {"seed": 1, "draws": 199}


def test_index_levels_serve_as_columns(panel, assert_same_fit):
    expected = ivboot.fit(MODEL, panel, cluster="firm", weights="pop", **SEEDED)
    for data in (
        panel.set_index(["firm", "year", "pop"]),
        panel.set_index("firm"),
        panel.set_index(panel.year.rename("firm")),  # the column comes first
        panel.set_index(panel.t.rename("zip")),  # patterns match only columns
    ):
        assert_same_fit(ivboot.fit(MODEL, data, cluster="firm", weights="pop", **SEEDED), expected)
    with pytest.raises(ivboot.InputError, match="Did you mean firm"):
        ivboot.fit("y ~ [x ~ z1] | frim", panel.set_index("firm"))


def test_a_variable_comes_before_an_index_level_and_the_summary_says_so(panel, assert_same_fit):
    data, options = panel.set_index("t"), {"context": {"t": 1}, **SEEDED}
    found = ivboot.fit("y ~ I(w > t) + [x ~ z1]", data, **options)
    assert_same_fit(found, ivboot.fit("y ~ I(w > 1) + [x ~ z1]", panel, **SEEDED))
    assert codes_of(found)["hidden_index_level"].fields["column"] == "t"
    found = ivboot.fit("y ~ I(w > `t`) + [x ~ z1]", data, **options)
    assert_same_fit(found, ivboot.fit("y ~ I(w > t) + [x ~ z1]", panel, **SEEDED))


def test_a_lazy_frame_is_collected_once_and_only_where_used(panel, assert_same_fit):
    runs = []
    lazy = pl.LazyFrame(panel.to_dict("list")).with_columns(
        broken=pl.col("a").cast(pl.Int64),
        w=pl.col("w").map_batches(lambda column: runs.append(1) or column, pl.Float64),
    )
    options = {"cluster": ["firm", "year:a"], "frequency": "n", "weights": panel["pop"].values}
    expected = ivboot.fit(MODEL, panel, method="robust_ar", **options)
    assert_same_fit(ivboot.fit(MODEL, lazy, method="robust_ar", **options), expected)
    assert_same_fit(ivboot.fit_many(MODEL, lazy, ["y2", "y"], method="robust_ar", **options)["y"], expected)
    assert_same_fit(ivboot.compare(MODEL, lazy, **options).fits["robust_ar"], expected)
    assert len(runs) == 3
    for formula, message in [
        ("y ~ broken + [x ~ z1]", "Cannot collect"),
        ("y ~ yaer + [x ~ z1]", "Did you mean year"),
    ]:
        with pytest.raises(ivboot.InputError, match=message):
            ivboot.fit(formula, lazy)


def test_compare_on_arrays(panel):
    options = {"methods": ["bootstrap_ar", "robust_ar", "jackknife_ar"], "ridge": 2, **SEEDED}
    found = ivboot.compare_arrays(panel.y, panel.x, panel[["z1", "z2"]], panel.w, False, **options)
    expected = ivboot.compare("y ~ 0 + w + [x ~ z1 + z2]", panel, **options)
    assert str(found).splitlines()[2:] == str(expected).splitlines()[2:]

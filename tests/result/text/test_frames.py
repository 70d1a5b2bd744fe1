"""`export` prints any pandas frame, with its notes."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import ivboot


@pytest.fixture
def frame():
    columns = {"weight": [0.14044, -0.00312, np.nan], "year": [1990, 2000, 2010], "n_obs": [12000, 5, 7]}
    found = pd.DataFrame(columns, index=pd.Index(["a_1", "b&c", "=d"], name="share"))
    found["top"] = [True, False, True]
    found.attrs["notes"] = ("They sum to 100%.", "A second note.")
    return found


def cells(text):
    lines = [line for line in text.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:1] + lines[2:]]


def test_markdown_has_one_format_for_each_column_and_the_notes(frame):
    text = ivboot.export(frame)
    assert cells(text) == [
        ["share", "weight", "year", r"n\_obs", "top"],
        [r"a\_1", "0.1404", "1990", "12,000", "Yes"],
        ["b&#38;c", "-0.0031", "2000", "5", "No"],
        ["=d", "", "2010", "7", "Yes"],
    ]
    assert text.endswith("\n\nThey sum to 100%.\nA second note.\n")


def test_latex_escapes_names_and_sets_numbers_as_mathematics(frame, tmp_path):
    text = ivboot.export(frame, tmp_path / "table.tex", labels={"a_1": "Cars & vans", "weight": "Weight"})
    assert (tmp_path / "table.tex").read_text() == text
    for part in (r"Cars \& vans", r"b\&c", "Weight", "$-0.0031$", r"They sum to 100\%."):
        assert part in text


def test_csv_keeps_every_digit(frame):
    frame["weight"] /= 3
    rows = list(csv.reader(io.StringIO(ivboot.export(frame, format="csv", labels={"year": "Year"}))))
    assert rows[0] == ["share", "weight", "Year", "n_obs", "top"]
    assert float(rows[1][1]) == 0.14044 / 3
    assert rows[3] == ["'=d", "", "2010", "7", "True"]
    assert rows[4:] == [[note, "", "", "", ""] for note in frame.attrs["notes"]]


@pytest.mark.parametrize(
    ("index", "first_rows"),
    [
        (None, [["a"], ["1"]]),
        ([3, 1], [["", "a"], ["3", "1"]]),
        (pd.RangeIndex(2, name="row"), [["row", "a"], ["0", "1"]]),
        (pd.to_datetime(["2020-01-31", "2020-02-29"]), [["", "a"], ["2020-01-31", "1"]]),
        (
            pd.MultiIndex.from_tuples([("u", 1.5), ("v", 2)], names=["g", "h"]),
            [["g", "h", "a"], ["u", "1.5", "1"]],
        ),
    ],
)
def test_an_index_is_shown_unless_it_only_counts_the_rows(index, first_rows):
    assert cells(ivboot.export(pd.DataFrame({"a": [1, 2]}, index=index)))[:2] == first_rows


def test_standard_errors_stand_under_their_estimates_and_never_print_as_zero():
    frame = pd.DataFrame({"mean": [5123.4, 0.5], "mean_std_error": [20.0, 0.0012]}, index=["pay", "male"])
    text = ivboot.export(frame)
    assert cells(text)[1:] == [["pay", "5123.4000"], ["", "(20.0000)"], ["male", "0.5000"], ["", "(0.0012)"]]
    assert "Standard errors are in parentheses." in text
    assert ivboot.export(frame, format="csv").startswith(",mean,mean_std_error\n")


def test_sets_pvalues_and_nullable_columns():
    columns = {"intervals": [((-np.inf, 1.0), (2.0, np.inf)), ()], "pvalue": [1e-30, 0.25]}
    frame = pd.DataFrame(columns | {"count": pd.array([None, 3], "Int64"), "note": [None, "inf"]})
    rows = cells(ivboot.export(frame, digits=2))
    assert rows[1:] == [
        ["(-&infin;, 1.0] &cup; [2.0, &infin;)", "< 0.0001", "", ""],
        ["empty", "0.2500", "3", "inf"],
    ]


@pytest.mark.parametrize("format", ["markdown", "latex", "csv"])
def test_a_frame_without_rows_has_its_headings(format):
    assert "weight" in ivboot.export(pd.DataFrame({"weight": []}), format=format)


@pytest.mark.parametrize(
    "option",
    [
        {"alpha": 0.1},
        {"value": [0, 1]},
        {"stars": True},
        {"panels": ["ols"]},
        {"estimators": ["ols"]},
        {"keep": ["year"]},
        {"statistics": ["rmse"]},
    ],
)
def test_options_of_fits_are_refused(frame, option):
    with pytest.raises(ivboot.InputError, match=f"{next(iter(option))} does not apply to a frame"):
        ivboot.export(frame, **option)


def test_bad_labels_notes_and_frames(frame):
    with pytest.raises(
        ivboot.InputError, match=r"no name 'wieght' to label in this frame. Did you mean 'weight'"
    ):
        ivboot.export(frame, labels={"wieght": "Weight"})
    with pytest.raises(ivboot.InputError, match="no columns"):
        ivboot.export(frame[[]])
    frame.attrs["notes"] = 3
    with pytest.raises(ivboot.InputError, match="tuple of sentences"):
        ivboot.export(frame)


def test_an_estimate_shares_its_format_with_its_error_and_interval():
    frame = pd.DataFrame(
        {"estimate": [1.5], "std_error": [0.04321], "conf_low": [0.001], "conf_high": [12.0]}
    )
    assert cells(ivboot.export(frame))[1] == ["1.500", "0.043", "0.001", "12.000"]

"""ISO dates in a file, as a formula sees them."""

import numpy as np
import pandas as pd
import pytest

from ivboot._errors import InputError
from ivboot._input.files.read import read_table
from ivboot._input.formula.build import problem_from_formula


@pytest.fixture
def dated():
    rng = np.random.default_rng(5)
    days = pd.to_datetime(["2019-12-31", "2020-01-01", "2020-06-01", "2020-10-05", "2021-03-07", None])
    frame = pd.DataFrame(rng.normal(size=(36, 3)), columns=["y", "x", "z"]).assign(day=np.tile(days, 6))
    return frame.assign(end=frame.day + pd.to_timedelta(rng.integers(0, 900, 36), "h"))


@pytest.fixture
def from_file(dated, save):
    return read_table(save(dated.to_csv(index=False)))


def numbers(terms, data):
    problem = problem_from_formula(f"y ~ [x ~ z] {terms}", data, context={"pd": pd})
    return problem.controls.values.tolist(), [factor.codes.tolist() for factor in problem.absorbed]


def notes(terms, data):
    """The column that each note names, by the note's code."""
    problem = problem_from_formula(f"y ~ [x ~ z] {terms}", data, context={"pd": pd})
    return {note.code: note.fields.get("column") for note in problem.description.notes}


@pytest.mark.parametrize(
    "terms",
    [
        "+ I(day.dt.year)",
        "+ C(day.dt.month):z",
        "+ I((end - day).dt.days) + I(end.dt.hour)",
        "+ I((day - day.min()).dt.days)",
        '+ I(day >= pd.Timestamp("2020-06-01"))',
        '+ I(day == pd.Timestamp("2020-06-01"))',
        '+ I(day == "2020-01-01") + I(day > "2020-01-01")',
        '+ I(day.between("2020-01-01", "2020-10-05"))',
        "+ C(day)",
        "| day",
        '| I(day.dt.to_period("Y"))',
    ],
)
def test_a_term_is_that_of_a_frame_with_dates(dated, from_file, terms):
    assert numbers(terms, from_file) == numbers(terms, dated)


@pytest.mark.parametrize(
    "terms",
    [
        "+ C(day.str[:4])",
        "+ I(day.str[5:7].astype(int))",
        '+ I(day.isin(["2020-01-01", "2021-03-07"]))',
        '+ I(day.map(lambda text: text.startswith("2020")))',
        "+ I(pd.to_datetime(day).dt.year)",
        '+ I(day > "2020-01-01")',
        "| I(day.str[:7])",
    ],
)
def test_a_term_for_text_is_computed_on_the_text(from_file, terms):
    assert numbers(terms, from_file) == numbers(terms, dict(from_file))
    assert not {"taken_as_text", "taken_as_dates"} & notes(terms, from_file).keys()


def test_a_comparison_that_differs_between_text_and_dates_is_noted(dated, from_file):
    term = '+ I(day > "2020-06")'
    assert numbers(term, from_file) == numbers(term, dict(from_file)) != numbers(term, dated)
    assert notes(term, from_file)["taken_as_text"] == "day"
    assert numbers('+ I(day.astype("datetime64[us]") > "2020-06")', from_file) == numbers(term, dated)
    assert notes('+ I(day == "2020-6-1")', from_file)["taken_as_dates"] == "day"


@pytest.mark.parametrize("formula", ["y ~ day + [x ~ z]", "y ~ [x ~ day]", "y ~ day:z + [x ~ z]"])
def test_dates_on_their_own_are_refused(dated, from_file, formula):
    for data in (dated, from_file):
        with pytest.raises(InputError, match=r"day holds neither numbers nor text.*C\(day\)"):
            problem_from_formula(formula, data)


def test_a_column_that_the_user_has_converted(dated, from_file):
    from_file["end"] = pd.to_datetime(from_file.end)
    assert numbers("+ I((end - day).dt.days)", from_file) == numbers("+ I((end - day).dt.days)", dated)
    assert numbers("+ day", from_file.astype({"day": "category"})) == numbers("+ C(day)", dated)


def test_times_with_an_offset(dated, save):
    utc = dated.assign(end=dated.end.dt.tz_localize("UTC"))
    assert numbers("+ I(end.dt.hour)", read_table(save(utc.to_csv()))) == numbers("+ I(end.dt.hour)", utc)
    with pytest.raises(InputError, match="different offsets"):
        numbers("+ I(end.dt.hour)", read_table(save(utc.to_csv().replace("+00:00", "+01:00", 1))))


def test_a_cell_that_is_no_date_is_named(dated, save):
    frame = read_table(save(dated.to_csv().replace("2020-06-01,", "2020-06-31,", 1)))
    with pytest.raises(InputError, match=r"""^Column "day" looks like dates, but it holds '2020-06-31'"""):
        numbers("+ I(day.dt.year)", frame)


def test_two_spellings_of_one_time_are_noted(dated, save):
    frame = read_table(save(dated.to_csv().replace("2020-06-01,", "2020-06-01T00:00,", 1)))
    assert notes("| day", frame)["lookalike_labels"] == "day"


def test_the_dates_of_a_parquet_file(dated, tmp_path):
    pytest.importorskip("pyarrow")
    dated.astype({"day": "date32[pyarrow]"}).to_parquet(tmp_path / "a.parquet")
    assert numbers("+ I(day.dt.year)", read_table(tmp_path / "a.parquet")) == numbers(
        "+ I(day.dt.year)", dated
    )


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%Y/%m/%d"])
def test_dates_with_one_reading_are_read_as_a_covariance_reads_them(dated, save, form):
    frame = read_table(save(dated.to_csv(date_format=form)))
    assert numbers("+ I(day.dt.day * 100 + day.dt.month)", frame) == numbers(
        "+ I(day.dt.day * 100 + day.dt.month)", dated
    )


def test_dates_with_two_readings_are_refused_by_name(dated, save):
    frame = read_table(save(dated[dated.day.dt.day < 13].to_csv(date_format="%d/%m/%Y")))
    with pytest.raises(InputError, match=r'"day".*day or the month first.*year first'):
        numbers("+ I(day.dt.month)", frame)


def test_a_time_keeps_the_clock_of_its_offset(dated, save):
    local = dated.assign(end=dated.end.dt.tz_localize("Asia/Kolkata"))
    assert numbers("+ I(end.dt.hour)", read_table(save(local.to_csv()))) == numbers("+ I(end.dt.hour)", dated)

"""Files that R wrote; the scripts in `written_by_r` show what is in them."""

import gzip
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ivboot._errors import InputError
from ivboot._input.files.read import read_table
from ivboot._input.formula.build import problem_from_formula

FOLDER = Path(__file__).with_name("written_by_r")
PLAIN = {
    "y": [-2.58, -0.62, 3.75, 0.4, 1.125, -1.3],
    "x": [3, 1, 4, 1, 5, 9],
    "z": [0.18, None, -0.84, 1.6, 0.33, -0.82],
    "city": ["Zürich", "St. Gallen", 'The "Old" town', "Zürich", None, "Biel, Bienne"],
}
GRADES = ["mid", "low", "high", None, "low", "mid"]
COLUMNS = PLAIN | {
    "ts": [11, 12, 13, 14, 15, 16],
    "scaled": [0, 0.5, 1, 1.5, 2, 2.5],
    "one_way": [2, 4, 6, 8, 10, 12],
    "as_is": [1, 2, 3, 4, 5, 6],
    "descending": [6, 5, 4, 3, 2, 1],
    "real_sequence": [-2, -1, 0, 1, 2, 3],
    "sorted": [1, 2, 3.5, 4, 5, 6],
    "truth": [True, False, None, True, True, False],
    "count": [1, None, -3, 4, 5, 2**31 - 1],
    "extreme": [np.inf, -np.inf, None, None, 1e-300, 0.1],
    "words": ["NA", None, "", "why?", "a\\b\n", "nan"],
    "latin1": ["Genève", "Zürich"] * 3,
    "ordered": GRADES,
    "factor": GRADES,
    "na_level": [grade or "<NA>" for grade in GRADES],
    "day": [0, 1, 2, 3, 4, 5],
    "moment": [0, 60, 120, 180, 240, 300],
    "labelled": [1, 2, None, 1, 2, 1],
    "coded": [1, None, 2, None, None, 3],
    "coded_text": ["a", None, "b", "a", None, "b"],
}


def cells(frame):
    return {name: [None if pd.isna(c) else c for c in column.tolist()] for name, column in frame.items()}


@pytest.mark.parametrize("form", ["", "_version2", "_ascii", "_hex", "_native"])
def test_each_column_comes_from_its_own_vector(form):
    frame = read_table(FOLDER / f"columns{form}.rds")
    found = cells(frame)
    assert {name: found[name] for name in COLUMNS} == COLUMNS
    for name in ["integer_text", "double_text"]:
        assert found[name] == [None if text == "NA" else text for text in found[f"{name}_spelt"]]
    assert (frame["ordered"] > "low").tolist() == [True, False, True, False, False, True]
    assert list(frame.factor.cat.categories) == ["mid", "unused", "low", "high"]
    assert not frame.factor.cat.ordered


def test_long_integers_are_exact():
    assert cells(read_table(FOLDER / "columns.rds"))["long"] == [2**60 + 1, None, 1, 2, 3, -4]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("list", '"list" is an R list'),
        ("matrix", '"matrix" is an R matrix of 2 columns'),
        ("frame", '"frame" is an R data.frame'),
        ("calendar", '"calendar" is an R POSIXlt'),
        ("bytes", '"bytes" holds text that is not utf-8.*encoding='),
        ("twice", '2 columns named "twice"'),
    ],
)
def test_an_unusable_column_matters_only_where_it_is_used(name, words):
    frame = read_table(FOLDER / "columns.rds")
    assert problem_from_formula("y ~ [x ~ z]", frame).description.notes == ()
    for formula, options in [(f"y ~ `{name}` + [x ~ z]", {}), ("y ~ [x ~ z]", {"cluster": name})]:
        with pytest.raises(InputError, match=words):
            problem_from_formula(formula, frame, **options)


def test_an_unusable_column_can_be_mended():
    frame = read_table(FOLDER / "columns.rds", encoding="cp1252")
    assert frame["bytes"].tolist() == ["café"] * 6
    assert frame.city[0] == "Zürich"
    frame["matrix"] = np.arange(6.0)
    assert problem_from_formula("y ~ matrix + [x ~ z]", frame).n_obs == 5


@pytest.mark.parametrize("name", ["workspace.RData", "list.rds", "tibble.rds", "row_names.rds"])
def test_the_frame_is_found_whatever_is_beside_it(name):
    assert cells(read_table(FOLDER / name)) == PLAIN


def test_rows_go_by_position(save):
    path = save(gzip.compress((FOLDER / "subset.rds").read_bytes()), "subset.rds.gz")
    assert read_table(path).x.to_dict() == {0: 9, 1: 1, 2: 1}


def test_choosing_a_frame():
    assert 'object "wages"' in read_table(FOLDER / "workspace.RData").attrs["ivboot_notes"][0]
    assert cells(read_table(FOLDER / "two_frames.rda", r_object="wages")) == PLAIN
    for name, wanted, words in [
        ("two_frames.rda", None, "several data frames.*r_object= one of: men, wages"),
        ("two_frames.rda", "women", 'no data frame "women"'),
        ("no_frame.RData", None, "no data frame, only compiled"),
        ("tibble.rds", "wages", "Leave out r_object="),
    ]:
        with pytest.raises(InputError, match=words):
            read_table(FOLDER / name, r_object=wanted)


@pytest.mark.parametrize("package", ["arrow", "vroom", "readr"])
def test_frames_that_other_packages_read(package):
    assert cells(read_table(FOLDER / f"{package}.rds")[list(PLAIN)]) == PLAIN


def test_factors_and_converted_columns_of_arrow():
    assert b"arrow::array_factor" in gzip.decompress((FOLDER / "arrow.rds").read_bytes())
    frame = read_table(FOLDER / "arrow.rds")
    assert cells(frame[["factor", "count", "as_text"]]) == {
        "factor": GRADES,
        "count": COLUMNS["count"],
        "as_text": list("314159"),
    }
    assert list(frame.factor.cat.categories) == ["low", "mid", "high"]


@pytest.mark.parametrize(
    ("form", "name"), [(b"dbl", "y"), (b"int", "count"), (b"string", "city"), (b"string", "factor")]
)
def test_the_state_of_an_unknown_form_is_not_taken_for_its_values(save, form, name):
    content = gzip.decompress((FOLDER / "arrow.rds").read_bytes())
    frame = read_table(save(content.replace(b"arrow::array_" + form, b"arrow::other_" + form), "a.rds"))
    assert frame[name].isna().all()
    with pytest.raises(InputError, match=f'"{name}" is saved in a form .* package arrow .*version = 2'):
        problem_from_formula(f"`{name}` ~ [x ~ z]", frame)


@pytest.mark.parametrize(
    ("file", "name"), [("one_in_list.RData", "study$inner$wages"), ("one_in_list.rds", "inner$wages")]
)
def test_the_only_frame_within_lists_is_taken_and_named(file, name):
    frame = read_table(FOLDER / file)
    assert cells(frame) == PLAIN
    assert frame.attrs["ivboot_notes"] == [f'The data is the object "{name}" of the R file.']


@pytest.mark.parametrize(
    ("file", "wanted", "n_rows"),
    [
        ("several_in_lists.RData", "men", 1),
        ("several_in_lists.RData", "first$all", 2),
        ("several_in_lists.RData", 'second[["all"]]', 4),
        ("several_in_lists.RData", "second[[1]]", 4),
        ("several_in_lists.RData", "first$`wave 1`", 3),
        ("several_in_lists.RData", "first$wave 1", 3),
        ("several_in_lists.RData", "wave 1", 3),
        ("several_in_lists.RData", "second$waves[[2]]", 6),
        ("several_in_lists.RData", "second[[4]]", 2),
        ("unnamed_list.rds", "1", 1),
        ("unnamed_list.rds", "[[1]]", 1),
        ("unnamed_list.rds", "[[2]]$men", 2),
        ("beside_list.RData", "men", 6),
        ("beside_list.RData", "first$men", 1),
    ],
)
def test_naming_a_frame_within_lists(file, wanted, n_rows):
    assert read_table(FOLDER / file, r_object=wanted).x.tolist() == PLAIN["x"][:n_rows]


def test_a_frame_that_stands_alone_comes_first_and_the_others_are_named():
    frame = read_table(FOLDER / "beside_list.RData")
    assert cells(frame) == PLAIN
    assert frame.attrs["ivboot_notes"][0].endswith("sets another: first$men, first$all, first$`wave 1`.")


EVERY_FRAME = (
    "first$men, first$all, first$`wave 1`, second$all, second[[3]], second[[4]], second$waves[[1]], "
    "second$waves[[2]]"
)


@pytest.mark.parametrize(
    ("wanted", "problem", "choices"),
    [
        (None, "several data frames", EVERY_FRAME),
        ("all", 'several data frames named "all"', "first$all, second$all"),
        ("second$twice", 'several data frames named "second$twice"', "second[[3]], second[[4]]"),
        *(
            (name, f'no data frame "{name}"', EVERY_FRAME)
            for name in ["first", "second$men", "first$men$", ""]
        ),
    ],
)
def test_an_unclear_choice_lists_the_frames(wanted, problem, choices):
    with pytest.raises(InputError, match=re.escape(f"{problem}. Give r_object= one of: {choices}.")):
        read_table(FOLDER / "several_in_lists.RData", r_object=wanted)


def test_a_file_that_is_cut_short_is_refused(save):
    content = gzip.decompress((FOLDER / "tibble.rds").read_bytes())
    for length in range(8, len(content), 7):
        with pytest.raises(InputError, match="Cannot read"):
            read_table(save(content[:length], "a.rds"))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.txt")), ids=lambda path: path.stem)
def test_the_forms_of_write_table(path):
    found = cells(read_table(path))
    found.pop("column1", None)
    names = ["y", "x", "z"] if path.name.startswith("numbers") else PLAIN
    assert found == {name: PLAIN[name] for name in names}


@pytest.mark.parametrize("version", [8, 12, 13, 14, 15])
def test_stata_files_of_haven(version):
    frame = read_table(FOLDER / f"stata{version}.dta")
    assert list(cells(frame).values()) == list(PLAIN.values())
    assert frame.attrs["ivboot_notes"] == []


@pytest.mark.parametrize("version", [13, 14, 15])
def test_long_strings_of_haven(version):
    assert cells(read_table(FOLDER / f"long_strings{version}.dta"))["essay"] == [
        "ü" * 1100,
        "Bern",
        None,
        "Bern",
    ]


@pytest.mark.parametrize("name", ["survey.sav", "survey.zsav", "columns.rds"])
def test_user_missing_codes_are_missing_and_noted(name, save):
    if "sav" in name:
        pytest.importorskip("pyreadstat")
    frame = read_table(save((FOLDER / name).read_bytes(), "no_suffix"))
    names = [*PLAIN, "coded", "coded_text"]
    assert cells(frame[names]) == {name: COLUMNS[name] for name in names}
    assert frame.day.dtype == np.float64
    (note,) = problem_from_formula("y ~ [x ~ coded]", frame).description.notes
    assert (note.code, note.fields["count"]) == ("declared_missing", 3)


@pytest.mark.parametrize("name", ["plain.sas7bdat", "plain5.xpt", "plain8.xpt"])
def test_sas(name, save):
    pytest.importorskip("pyreadstat")
    assert cells(read_table(save(gzip.compress((FOLDER / name).read_bytes()), "no_suffix"))) == PLAIN


def test_transport_files_that_would_give_false_rows(save):
    pytest.importorskip("pyreadstat")
    content = (FOLDER / "plain5.xpt").read_bytes()
    with pytest.raises(InputError, match="holds 2 data sets"):
        read_table(save(content + content[240:], "a.xpt"))
    with pytest.raises(InputError, match="ends within a record"):
        read_table(save(content[:-100], "a.xpt"))


def test_text_of_a_transport_file_in_a_code_page(save):
    pytest.importorskip("pyreadstat")
    path = save((FOLDER / "plain5.xpt").read_bytes().replace("Zürich".encode(), b"Z\xfcrich "), "a.xpt")
    with pytest.raises(InputError, match="encoding="):
        read_table(path)
    assert cells(read_table(path, encoding="cp1252")) == PLAIN

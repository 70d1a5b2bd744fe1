"""Delimited text as people save it."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest

from ivboot._errors import InputError
from ivboot._input.files.grid import find_table
from ivboot._input.files.read import read_table
from ivboot._input.formula.build import problem_from_formula


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def zipped(*contents):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for number, content in enumerate(contents):
            archive.writestr(f"{number}.csv", content)
    return buffer.getvalue()


def german(frame, between_thousands):
    income = [f"{value:,}".replace(",", between_thousands) for value in frame.income]
    return text(frame.assign(income=income), sep=";", decimal=",")


def notes(frame):
    return " ".join(note.code for note in frame.attrs["ivboot_notes"])


SAVED_AS = {
    "plain": (text, ""),
    "bom": (lambda d: text(d).encode("utf-8-sig"), ""),
    "utf-16": (lambda d: text(d, sep="\t").encode("utf-16"), ""),
    "utf-16 without a mark": (lambda d: text(d).encode("utf-16-be"), ""),
    "utf-32": (lambda d: text(d).encode("utf-32"), ""),
    "cp1252": (lambda d: text(d).encode("cp1252"), "guessed_encoding"),
    "separate accents": (lambda d: unicodedata.normalize("NFD", text(d)), ""),
    "gzip": (lambda d: gzip.compress(text(d, sep="\t").encode()), ""),
    "bzip2": (lambda d: bz2.compress(text(d).encode()), ""),
    "xz": (lambda d: lzma.compress(text(d).encode()), ""),
    "zip": (lambda d: zipped(text(d)), ""),
    "crlf": (lambda d: text(d, lineterminator="\r\n"), ""),
    "cr": (lambda d: text(d, lineterminator="\r"), ""),
    "semicolons": (lambda d: text(d, sep=";"), ""),
    "bars": (lambda d: text(d, sep="|"), ""),
    "spaces": (lambda d: text(d, sep=" ", na_rep="NA"), ""),
    "all quoted": (lambda d: text(d, quoting=csv.QUOTE_ALL), ""),
    "padded cells": (lambda d: text(d, sep=";").replace(";", " ; "), ""),
    "space after a quote": (lambda d: text(d).replace('",', '" ,'), ""),
    "separator line": (lambda d: "sep=;\n" + text(d, sep=";"), ""),
    "code fence": (lambda d: f"```csv\n{text(d)}```\n", ""),
    "closing separators": (lambda d: text(d).replace("\n", ",\n"), ""),
    "empty rows": (lambda d: "\n" + text(d).replace("\n", "\n  \n,,,,,\n"), ""),
    "dot for missing": (lambda d: text(d, na_rep="."), ""),
    "Stata's .a": (lambda d: text(d, na_rep=".a"), ""),
    "C's -nan": (lambda d: text(d, na_rep="-nan"), ""),
    "#N/A": (lambda d: text(d, na_rep="#N/A"), ""),
    "capital truth values": (lambda d: text(d).replace("True", "TRUE"), ""),
    "typeset minus": (lambda d: text(d).replace("-", "\u2212"), ""),
    "decimal commas": (lambda d: german(d, ""), "decimal_comma"),
    "quoted decimal commas": (lambda d: text(d, decimal=","), "decimal_comma"),
    "points between thousands": (lambda d: german(d, "."), "decimal_comma"),
    "spaces between thousands": (lambda d: german(d, "\u00a0"), "decimal_comma"),
    "commas between thousands": (lambda d: text(d.assign(income=d.income.map("{:,}".format))), ""),
    "title": (lambda d: "Wages, by region\n\n" + text(d), "skipped_title"),
    "export details": (lambda d: "Year,2020,,,,\nSource,Census,,,,\n" + text(d), "skipped_title"),
    "group names": (lambda d: "Pay,Pay,Pay,Other,Other,Other\n" + text(d), "skipped_title"),
    "units": (lambda d: text(d).replace("\n", "\nlog,years,USD,-,,\n", 1), "units_row"),
    "source line": (lambda d: text(d) + "\nSource: a survey\n", "footer"),
    "totals": (lambda d: text(d) + "1.5,99,5000,2.5,Total,\n", "footer"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_clean_table(clean, save, form):
    write, note = SAVED_AS[form]
    frame = read_table(save(write(clean)))
    pd.testing.assert_frame_equal(frame, clean, check_exact=True)
    assert notes(frame) == note


def test_the_notes_name_the_lines_that_are_skipped(clean, save):
    title, footer = read_table(save(f"Wages\n\n{text(clean)}\nSource: a survey\n")).attrs["ivboot_notes"]
    assert "line 3" in title
    assert "Line 17" in footer


def test_row_names_from_r_and_from_pandas(clean, save):
    for content in [text(clean, sep="\t", index=True, index_label=False), text(clean, index=True)]:
        frame = read_table(save(content))
        assert frame.pop("column1").tolist() == list(range(12))
        pd.testing.assert_frame_equal(frame, clean)


def test_years_as_names(save):
    frame = read_table(save("Output\ncountry,1990,1991\nPeru,1.5,2\nChad,3,4\n"))
    assert frame.to_dict("list") == {"country": ["Peru", "Chad"], "1990": [1.5, 3.0], "1991": [2, 4]}


def test_every_digit_is_kept(save):
    values = np.random.default_rng(0).normal(size=(500, 2)) * [1.0, 1e-200]
    frame = read_table(save("a,b\n" + "".join(f"{a!r},{b!r}\n" for a, b in values.tolist())))
    np.testing.assert_array_equal(frame, values)


def test_a_late_cell_in_a_long_file(save, monkeypatch):
    monkeypatch.setattr(find_table, "_CHUNK_CELLS", 1)
    lines = [f"{k}.12345,{k}.54321,{k}" for k in range(500)]
    lines[450] = "NA,oops,450"
    frame = read_table(save("\n".join(["y,w,x", *lines])))
    np.testing.assert_array_equal(frame.y, [np.nan if k == 450 else float(f"{k}.12345") for k in range(500)])
    with pytest.raises(InputError, match="line 452 of the file holds 'oops'"):
        problem_from_formula("y ~ [x ~ w]", frame)


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1251", ["Московская область", "Республика Татарстан"]),
        ("cp932", ["東京都の会社です", "大阪府のデータ"]),
    ],
)
def test_other_scripts_are_guessed_and_noted(save, encoding, labels):
    frame = read_table(save(f"a,b\n1,{labels[0]}\n2,{labels[1]}\n".encode(encoding)))
    assert frame.b.tolist() == labels
    assert notes(frame) == "guessed_encoding"


@pytest.mark.parametrize(
    ("encoding", "label"),
    [("cp1252", "São Paulo"), ("cp1252", "£5"), ("utf-8", "Αθήνα"), ("utf-8", "да"), ("utf-16-le", "да")],
)
@pytest.mark.parametrize("n_rows", [2, 2000])
def test_one_label_among_many_numbers_keeps_its_letters(save, encoding, label, n_rows):
    lines = ["a,b", *["1.5,x"] * (n_rows // 3), f"1.5,{label}", *["2.5,x"] * n_rows]
    assert set(read_table(save("\n".join(lines).encode(encoding))).b) == {"x", label}


def test_bytes_that_the_guessed_code_page_lacks_stay_distinct(save):
    assert read_table(save(b"a,b\n1,S\x81d\n2,S\x8dd\n")).b.nunique() == 2


def test_options_settle_what_they_name(save):
    path = save("a:b\nŁódź:n\nc:d\nx:1.250\n".encode("cp1250"))
    frame = read_table(path, encoding="cp1250", delimiter=":", header=2, decimal=",", missing="d")
    assert list(frame) == ["Łódź", "n"]
    np.testing.assert_array_equal(frame.n, [np.nan, 1250])
    assert notes(frame) == ""


@pytest.mark.parametrize(
    ("content", "with_point", "with_comma"),
    [
        ("y;x;z;w\n1;2;4;1.250\n2;1;3;2.500\n", [1.25, 2.5], [1250, 2500]),
        ("y\tx\tz\tw\n1\t2\t4\t1,250\n2\t1\t3\t2,500\n", [1250, 2500], [1.25, 2.5]),
        ('y,x,z,w\n1,2,4,"1,250"\n2,1,3,250\n', [1250, 250], [1.25, 250]),
        ('y,x,z,w,codes\n1,2,4,1.250,"1,2"\n2,1,3,2.500,3\n', [1.25, 2.5], [1250, 2500]),
        ("y;x;z;w;version\n1;2;4;1,250;1.2\n2;1;3;2,500;1.3\n", [1250, 2500], [1.25, 2.5]),
    ],
)
def test_an_ambiguous_number_matters_only_where_it_is_used(save, content, with_point, with_comma):
    path = save(content)
    assert problem_from_formula("y ~ [x ~ z]", read_table(path)).n_obs == 2
    with pytest.raises(InputError, match=r'"w" holds .1[.,]250. in line 2.*decimal='):
        problem_from_formula("y ~ w + [x ~ z]", read_table(path))
    assert read_table(path, decimal=".").w.tolist() == with_point
    assert read_table(path, decimal=",").w.tolist() == with_comma


@pytest.mark.parametrize("delimiter", "\t;| ")
@pytest.mark.parametrize(("cell", "codes"), [("2.867", "1,2"), ("2.867", "10,12"), ("2,867", "3.11")])
def test_a_column_of_codes_does_not_turn_decimals_into_thousands(save, delimiter, cell, codes):
    lines = ["y x z w other", f"1 2 4 {cell} {codes}", f"2 1 3 1{cell} 3"]
    path = save("\n".join(lines).replace(" ", delimiter))
    with pytest.raises(InputError, match=f"holds '{cell}' in line 2.*decimal="):
        problem_from_formula("y ~ w + [x ~ z]", read_table(path))
    assert read_table(path, decimal=cell[1]).w.tolist() == [2.867, 12.867]


def test_true_decimal_commas_show_what_a_point_is(save):
    assert read_table(save("a\tb\n-1,2\t2.867\n3\t12\n")).b.tolist() == [2867, 12]


def test_three_decimals_in_a_comma_separated_file_are_decimals(save):
    assert read_table(save("a,b\n1.250,1\n2.500,2\n")).a.tolist() == [1.25, 2.5]


@pytest.mark.parametrize("cell", ["about 3", "None", "#DIV/0!", "-", "3%", '"1,5"', "1_000", "10²"])
def test_a_stray_cell_is_named_with_its_line(save, cell):
    path = save(f"y,x,z\n1,2,0.12345\n\n2,1,{cell}\n3,5,0.5\n")
    with pytest.raises(InputError, match='Column "z" looks numeric, but line 4 of the file') as caught:
        problem_from_formula("y ~ [x ~ z]", read_table(path))
    assert cell.strip('"') in str(caught.value)
    np.testing.assert_array_equal(read_table(path, missing=cell.strip('"')).z, [0.12345, np.nan, 0.5])


def test_a_number_as_the_missing_marker(save):
    frame = read_table(save("a,b,c\n-99,-99.0,-99\n1,2.5,0.12345\n"), missing=[-99])
    np.testing.assert_array_equal(frame, [[np.nan] * 3, [1, 2.5, 0.12345]])


def test_markers_among_labels(save):
    path = save("y,x,z,land\n1,2,3,NA\n2,1,5,None\n3,5,4,FR\n")
    assert read_table(path).land.isna().tolist() == [True, False, False]
    assert read_table(path, not_missing="NA").land.tolist() == ["NA", "None", "FR"]
    assert problem_from_formula("y ~ [x ~ z]", read_table(path)).description.notes == ()
    assert "not_missing=" in problem_from_formula("y ~ [x ~ C(land)]", read_table(path)).description.notes[0]


@pytest.mark.parametrize("ids", [[2**60, 2**60 + 1], [10**25, 10**25 + 1], ["011", "11"]])
def test_identifiers_are_not_merged(save, ids):
    frame = read_table(save(f"y,x,z,id\n1,2,3,{ids[0]}\n2,1,5,{ids[1]}\n3,5,4,\n"))
    assert problem_from_formula("y ~ [x ~ z] | id", frame).absorbed[0].n_levels == 2


@pytest.mark.parametrize("n_rows", [6, 30_000])
@pytest.mark.parametrize("ending", [".0", ",00"])
def test_long_identifiers_with_zero_decimals_are_exact(save, n_rows, ending):
    ids = [10**17 + row % 5 for row in range(n_rows)]
    frame = read_table(save("a;id\n1;\n" + "".join(f"1;{one}{ending}\n" for one in ids)))
    assert frame.id[1:].tolist() == ids


def test_long_identifiers_that_were_saved_as_floats_stay_floats(save):
    assert read_table(save("a,id\n1,9007199254740992.0\n2,9007199254740994.0\n")).id.dtype == np.float64


def test_numbers_with_a_trailing_minus_are_not_taken_for_a_factor(save):
    frame = read_table(save("y,x,z,w,grade\n1,2,3,1.5-,1-\n2,1,5,120-,2-\n3,5,4,0.5,1+\n"))
    with pytest.raises(InputError, match=r"\"w\" looks numeric, but line 2 of the file holds '1\.5-'"):
        problem_from_formula("y ~ w + [x ~ z]", frame)
    assert len(problem_from_formula("y ~ grade + [x ~ z]", frame).controls.names) == 2


def test_a_last_row_that_only_looks_like_a_total_is_kept(save):
    assert len(read_table(save("sex,a,b\nTotal,1,2\nMen,3,4\nTotal,5,6\n"))) == 3
    assert len(read_table(save("a,grade,b\n1,Good,2\n3,Poor,4\n5,Average,6\n"))) == 3


def test_a_line_break_in_a_cell_is_noted(save):
    frame = read_table(save('a,b\n1,"two\nlines"\n2,one\n'))
    assert frame.b.tolist() == ["two\nlines", "one"]
    (note,) = frame.attrs["ivboot_notes"]
    assert (note.code, note.fields) == ("spanning_cell", {"first": 2, "last": 3})


def test_the_readers_notes_reach_the_problem(clean, save):
    frame = read_table(save("Wages\n" + german(clean, ".")))
    said = problem_from_formula("y ~ income + [x ~ z]", frame).description.notes
    assert list(said[:2]) == frame.attrs["ivboot_notes"]
    assert (said[2].code, said[2].fields["column"]) == ("grouped_digits", "income")


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("", {}, "is empty"),
        (",,\n,,\n", {}, "holds no table"),
        ("a,b,c\n", {}, "no data below"),
        ("1.5,2.5,3\n4.5,5.5,6\n", {}, "numbers, not names"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "Line 3 has 2 cells"),
        ("a,b,c\n1,2,3\n4,5,5,6\n6,7,8\n", {}, "Line 3 has 4 cells"),
        ("a,b\n1,2,5\n2,3,5\n", {}, "Line 2 has 3 cells"),
        ("name,y\nSmith, Jo,1.5\nLee, Al,2.5\n", {}, "Line 2 has 3 cells"),
        ('"name","y"\n"Jo",1,5\n"Al",2,5\n', {}, "Line 2 has 3 cells"),
        ('a,b,c\n1,2,x\n3,4,"y\n5,6,z\n', {}, "Line 3 of the file opens a quote"),
        ("<!DOCTYPE html>\n<p>Not found</p>", {}, "HTML"),
        (bytes(range(256)), {}, "neither text"),
        (gzip.compress(b"a,b\n1,2\n" * 50)[:-10], {}, "Cannot unpack"),
        (zipped("a", "b"), {}, "zip of 2 files"),
        ("a,b\nSüd,1\n".encode() + b"S\xfcd,2\n", {}, "mixes UTF-8.*encoding="),
        (b"a,b\n\xfc,2\n", {"encoding": "utf-8"}, "not valid utf-8"),
        ("a,b\n1,2\n", {"encoding": "klingon"}, "encoding="),
        ("a,b\n1,2\n", {"delimiter": ";;"}, "delimiter="),
        ("a,b\n1,2\n", {"decimal": ";"}, "decimal="),
        ("a,b\n1,2\n", {"header": 0}, "counted from 1"),
        ("a,b\n1,2\n", {"header": 9}, "that line is empty"),
        ("a,b\n1,2\n", {"sheet": "one"}, "sheet= does not apply"),
        ("a,b\n1,2\n", {"missing": [None]}, "missing="),
        ("a,b\n1,2\n", {"missing": "NA", "not_missing": "NA"}, "both"),
        ("a,b\n1,2\n", {"format": "json"}, "format="),
        ("a,b\n1,2\n", {"format": "stata"}, "as format stata"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_cause(save, content, options, words):
    with pytest.raises(InputError, match=words) as caught:
        read_table(save(content), **options)
    assert "\n" not in str(caught.value)


def test_paths_that_are_no_data_file(tmp_path, save):
    for path, words in [
        (tmp_path / "no.csv", "no file"),
        (tmp_path, "Cannot open"),
        (save("x", "a.ods"), ".ods"),
        (save(b"\x28\xb5\x2f\xfd", "a.rds"), "Zstandard"),
    ]:
        with pytest.raises(InputError, match=words):
            read_table(path)

"""Stata, Parquet and Feather files, and files that cannot be read."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ivboot._errors import InputError, MissingExtraError
from ivboot._input.files.read import read_table
from ivboot._input.formula.build import problem_from_formula

FIRST_FEATHER = Path(__file__).with_name("version1.feather")


def assert_same_values(frame, clean):
    assert list(frame) == list(clean)
    for name in clean:
        np.testing.assert_equal(frame[name].tolist(), clean[name].tolist())


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata(clean, tmp_path, save, version):
    data = clean.assign(region=["", *clean.region[1:]], year=pd.to_datetime(["1999-01-01"] * 12))
    data.to_stata(tmp_path / "a.dta", write_index=False, version=version, convert_dates={"year": "ty"})
    frame = read_table(save(gzip.compress((tmp_path / "a.dta").read_bytes()), "a.dta.gz"))
    assert frame.pop("year").tolist() == [1999] * 12
    assert frame.region.isna().tolist() == [True] + [False] * 11
    assert_same_values(frame[1:], clean[1:].astype({"married": int}))


def test_stata_value_labels_leave_numbers_as_they_are(clean, tmp_path):
    labels = {"x": {int(code): "school" if code < 10 else "college" for code in clean.x}}
    clean.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    problem = problem_from_formula("y ~ [income ~ x]", read_table(tmp_path / "a.dta"))
    np.testing.assert_array_equal(problem.instruments.values, clean[["x"]])


@pytest.mark.parametrize("order", ["<", ">"])
@pytest.mark.parametrize("version", [117, 118, 119])
def test_stata_types_and_long_strings(clean, tmp_path, version, order):
    if order == ">":
        pytest.importorskip("pandas", "3", "older versions write big-endian long strings wrongly")
    data = clean.astype({"z": "float32", "x": "int8", "income": "int32"}).assign(
        gaps=pd.array([None, -32767, 32740] * 4, dtype="Int16"), essay=["Bern", "Chur" * 600] * 6
    )
    path = tmp_path / "a.dta"
    data.to_stata(path, write_index=False, version=version, byteorder=order, convert_strl=["essay"])
    expected = data.astype({"gaps": float, "married": "int8"})
    pd.testing.assert_frame_equal(read_table(path), expected, check_exact=True)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_text_in_a_code_page(tmp_path, save, version):
    pd.DataFrame({"city": ["Lodz", "Bern"]}).to_stata(tmp_path / "a.dta", version=version)
    path = save((tmp_path / "a.dta").read_bytes().replace(b"Lodz", "Łódź".encode("cp1250")), "b.dta")
    assert "read as Latin-1" in read_table(path).attrs["ivboot_notes"][0]
    assert read_table(path, encoding="cp1250").city.tolist() == ["Łódź", "Bern"]


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_arrow_files_keep_a_range_index_and_single_precision(clean, tmp_path, kind):
    pytest.importorskip("pyarrow")
    data = clean.astype({"z": "float32"}).assign(grade=pd.Categorical(["lo", "hi"] * 6, ["lo", "hi"], True))
    getattr(data.set_axis(pd.RangeIndex(1980, 2004, 2, name="year")), f"to_{kind}")(tmp_path / "a")
    expected = data.assign(year=np.arange(1980, 2004, 2)).astype({"x": "Int64", "income": "Int64"})
    pd.testing.assert_frame_equal(read_table(tmp_path / "a"), expected, check_exact=True)


def test_the_first_version_of_feather_is_read_without_a_warning():
    """pyarrow 27 wrote the file, with `write_feather(frame, path, version=1)`."""
    if int(pytest.importorskip("pyarrow").__version__.partition(".")[0]) > 27:
        pytest.skip("This pyarrow may have dropped the format.")
    assert read_table(FIRST_FEATHER).to_dict("list") == {"y": [0.5, -1.25], "city": ["Zürich", "Bern"]}


def test_a_pyarrow_without_the_first_version_of_feather_gives_advice(monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setitem(sys.modules, "pyarrow.feather", None)
    with pytest.raises(InputError, match=r"old version 1 of Feather.*Save the data again"):
        read_table(FIRST_FEATHER)


def test_an_index_that_no_longer_matches_its_rows_is_noted(clean, tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(arrow.Table.from_pandas(clean.rename_axis("id"))[3:], tmp_path / "a")
    frame = read_table(tmp_path / "a")
    assert list(frame) == list(clean)
    assert 'index "id"' in frame.attrs["ivboot_notes"][0]


@pytest.mark.parametrize("write", ["write_ipc", "write_ipc_stream", "write_parquet"])
def test_files_of_polars(clean, tmp_path, write):
    pytest.importorskip("pyarrow", minversion="16")
    polars = pytest.importorskip("polars")
    data = polars.DataFrame(clean.to_dict("list")).with_columns(
        g=polars.col("region").cast(polars.Categorical)
    )
    getattr(data, write)(tmp_path / "a")
    assert_same_values(read_table(tmp_path / "a"), clean.assign(g=clean.region))


def test_parquet_keeps_its_index_and_long_identifiers(clean, tmp_path):
    pytest.importorskip("pyarrow")
    ids = [None, *range(2**60, 2**60 + 11)]
    clean.assign(id=pd.array(ids, dtype="Int64")).set_index("region").to_parquet(tmp_path / "a.parquet")
    frame = read_table(tmp_path / "a.parquet")
    assert_same_values(frame[list(clean)], clean)
    assert frame.id[1:].tolist() == ids[1:]


@pytest.mark.parametrize("name", ["a.xlsx", "a.dta", "a.rds"])
def test_a_file_of_another_format_is_one_line(save, name):
    with pytest.raises(InputError, match=f'Cannot read "{name}"') as caught:
        read_table(save(b"\x07 not what its name says", name))
    assert "\n" not in str(caught.value)
    assert "damaged" not in str(caught.value)


def test_a_missing_reader_names_its_extra(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(MissingExtraError, match=r"\[parquet\]"):
        read_table(save(b"PAR1\x15", "a.parquet"))

"""Folders of Parquet files, single files, Arrow tables, and containers that are refused."""

import json
import signal
import sys
import threading

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from notes import codes_of

import ivboot
from ivboot._cli import main
from ivboot._engine.tables import engine_table

MODEL = "y ~ w + [x ~ z] | year"
OPTIONS = {"cluster": "county", "method": "bootstrap_ar", "seed": 1, "draws": 199}


def ends(data):
    return np.ravel(ivboot.fit(MODEL, data, **OPTIONS).confidence_set().intervals)


@pytest.fixture
def folder(claims, tmp_path):
    """As pandas writes parts: only some have an index, and a column with a gap changes its type."""
    (folder := tmp_path / "claims [2001]").mkdir()
    claims.head(5000).to_parquet(folder / "part-2.parquet")
    claims.tail(7000).astype({"year": float}).sample(frac=1, random_state=0).to_parquet(
        folder / "part-10.parquet"
    )
    (folder / "_SUCCESS").touch()
    return folder


def test_folders_as_their_writers_leave_them(claims, folder, tmp_path, monkeypatch):
    claims.to_parquet(tmp_path / "pandas", partition_cols=["year"])
    pl.from_pandas(claims).write_parquet(tmp_path / "polars", partition_by="year")
    duckdb.connect().from_df(claims).write_parquet(str(tmp_path / "duckdb"), partition_by=["county"])
    expected = ends(claims.sort_values("county"))
    monkeypatch.chdir(tmp_path)
    for data in (
        folder,
        "pandas",
        "polars/",
        tmp_path / "duckdb",
        "claims*/*.parquet",
        "pandas/**/*.parquet",
    ):
        np.testing.assert_allclose(ends(data), expected, rtol=1e-9)


def test_a_missing_value_of_a_partition_is_missing(claims, tmp_path):
    data = claims.assign(county=claims.name.mask(claims.index % 40 == 0))
    data.to_parquet(tmp_path / "parts", partition_cols=["county"])
    np.testing.assert_allclose(ends(tmp_path / "parts"), ends(data.sort_values("county")), rtol=1e-9)


def test_the_command_line_takes_a_folder(claims, folder, capsys):
    assert not main(
        ["fit", str(folder), MODEL, "--json", *(f"--{name}={one}" for name, one in OPTIONS.items())]
    )
    document = json.loads(capsys.readouterr().out)
    assert document["diagnostics"]["n_obs"] == len(claims.dropna(subset=["y", "w"]))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda data, path: data.drop(columns="age").to_parquet(path), "odd.parquet.*only one has age"),
        (
            lambda data, path: data.astype({"year": str}).to_parquet(path),
            '"year" holds text in .*odd.parquet',
        ),
        (lambda data, path: data.to_csv(path), "Cannot read .*odd.parquet"),
        (lambda data, path: path.write_bytes(data.to_parquet()[:-100]), "Cannot read .*odd.parquet"),
    ],
)
def test_an_odd_file_is_named(claims, folder, write, message):
    write(claims.head(50), folder / "odd.parquet")
    with pytest.raises(ivboot.InputError, match=message):
        ends(folder)


def test_a_pattern_that_matches_nothing(tmp_path):
    for data in (tmp_path, tmp_path / "*.parquet"):
        with pytest.raises(ivboot.InputError, match="There is no file"):
            ends(data)


def test_one_file_and_an_arrow_table_are_read_for_the_models_columns(claims, tmp_path, monkeypatch):
    claims.to_parquet(path := tmp_path / "claims.parquet")
    asked, read = [], pq.ParquetFile.read
    monkeypatch.setattr(pq.ParquetFile, "read", lambda file, names: asked.append(names) or read(file, names))
    for data in (path, pa.table(claims), pa.record_batch(claims)):
        np.testing.assert_array_equal(ends(data), ends(claims))
    assert asked == [["y", "x", "z", "w", "county", "year"]]
    fit = ivboot.fit(MODEL, path, **OPTIONS)
    assert "summed_rows" not in codes_of(fit)
    assert "Outcome" in ivboot.export(fit, format="markdown", labels={"y": "Outcome", "income": "Unused"})


def test_the_judges_checks_read_the_rows(claims, folder):
    arguments = {"formula": "y ~ [offer ~ C(year)]", "cluster": "county"}
    data = claims.assign(offer=(claims.z + (claims.year - 2004) / 3 > 0).astype(int))
    found, expected = (
        ivboot.judges.compliers(data=one, characteristics=["age"], **arguments)
        for one in (duckdb.connect().from_df(data), data)
    )
    np.testing.assert_allclose(found, expected)


def test_a_dask_frame_is_named(claims):
    dask = pytest.importorskip("dask.dataframe", exc_type=ImportError)  # It needs a later pyarrow than we do.
    with pytest.raises(ivboot.InputError, match=r"not dask.*folder of Parquet files"):
        ends(dask.from_pandas(claims))


def test_zarr_arrays_work(claims):
    columns = [claims[name].to_numpy() for name in ("y2", "x", "z")]
    expected = ivboot.fit_arrays(*columns, seed=1).confidence_set()
    assert ivboot.fit_arrays(*map(zarr.array, columns), seed=1).confidence_set() == expected
    stored = dict(zip("yxz", map(zarr.array, columns), strict=True))
    assert ivboot.fit("y ~ [x ~ z]", stored, seed=1).confidence_set() == expected


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_query_as_itself(request):
    """The query would run for minutes. A process that was started in the background ignores the signal."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    table = engine_table(duckdb.sql("SELECT i FROM range(50000000000) AS t(i) WHERE hash(i) % 7 = 0"))
    threading.Timer(1.0, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        _ = table.n_rows

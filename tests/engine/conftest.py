import os
import warnings

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest


@pytest.fixture(scope="session")
def claims():
    """Rows in no order, with gaps, zero weights, and groups from one row to hundreds."""
    random, n = np.random.default_rng(5), 12_000
    county = np.minimum(random.geometric(0.06, n), 45) * 7 % 46
    year = random.integers(2001, 2009, n)
    z, z2, w, error = random.standard_normal((4, n))
    error += random.standard_normal(46)[county]
    x = 0.4 * z + 0.2 * z2 + 0.5 * error + random.standard_normal(n)
    frame = pd.DataFrame(
        {
            "y": 0.5 * x + w + error,
            "y2": error - x,
            "x": x,
            "z": z,
            "z2": z2,
            "w": w,
            "offer": (z > 0).astype(int),
            "policy": random.standard_normal((46, 8))[county, year - 2001],
            "income": np.exp(random.standard_normal(n)),
            "age": random.integers(-20, 60, n),
            "county": county,
            "name": np.array([f"county {k}" for k in range(46)])[county],
            "year": year,
            "day": pd.to_datetime("2001-01-01") + pd.to_timedelta(random.integers(0, 700, n), "D"),
            "sex": random.choice(["f", "m", " "], n, p=[0.5, 0.49, 0.01]),
            "lat": 40 + county // 7.0,
            "lon": -90.0 + county % 7,
            "pop": random.integers(0, 30, n) / 7,
            "single": (random.integers(0, 10, n) / 10).astype(np.float32),
        }
    )
    frame.loc[::97, "w"] = frame.loc[::211, "y"] = frame.loc[::301, "pop"] = np.nan
    return frame


@pytest.fixture(scope="session")
def spark_session():
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.sql import SparkSession

    settings = {"ui.enabled": "false", "driver.host": "127.0.0.1", "sql.shuffle.partitions": "2"}
    builder = SparkSession.builder.master("local[2]")
    for name, value in settings.items():
        builder = builder.config(f"spark.{name}", value)
    yield (session := builder.getOrCreate())
    session.stop()


SPARK = [pytest.mark.spark, pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")]


@pytest.fixture(params=["duckdb", pytest.param("spark", marks=SPARK)])
def in_engine(request, tmp_path):
    """Puts a frame into the engine. Half of the missing numbers arrive as NaN, and half as null."""

    def put(frame):
        columns = {name: pa.array(frame[name]) for name in frame}
        for name in frame.select_dtypes("float"):
            values = frame[name].to_numpy()
            columns[name] = pa.array(values, mask=np.isnan(values) & (np.arange(len(frame)) % 2 == 0))
        if request.param == "duckdb":
            return duckdb.connect().from_arrow(pa.table(columns))
        with warnings.catch_warnings(action="ignore"):
            return request.getfixturevalue("spark_session").createDataFrame(pa.table(columns))

    return put

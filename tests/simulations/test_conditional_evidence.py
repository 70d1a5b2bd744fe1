"""The tables of the CLR tests are those of the committed results, which the code still gives."""

import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

sys.path.append(str(Path(__file__).parents[2]))
from simulations.conditional.__main__ import PAGE, RESULTS
from simulations.conditional.designs import CELLS
from simulations.conditional.measure import TESTS, measure
from simulations.conditional.tables import write_tables


@pytest.fixture(scope="module")
def records():
    return {(row["design"], row["test"]): row for row in pd.read_csv(RESULTS).to_dict("records")}


def test_every_design_is_reported(records, tmp_path):
    assert set(records) == {(cell.name, test) for cell in CELLS for test in TESTS}
    page = Path(shutil.copy(PAGE, tmp_path))
    write_tables(page, records)
    assert page.read_text("utf-8") == PAGE.read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("test", TESTS)
def test_a_design_gives_its_committed_figures(records, test):
    cell = next(cell for cell in CELLS if cell.name == "K = 10; strong")
    kept = records[cell.name, test]
    found = measure(cell, test, kept["samples"])
    for name in found.keys() & {"size", "length"}:
        assert found[name] == pytest.approx(kept[name], abs=1e-3)

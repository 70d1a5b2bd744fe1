"""Reading leaves the process as it was."""

import importlib.util
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ivboot._input.files.read import read_table

HERE = Path(__file__).parent
NEEDS = {
    "written_by_r/stata12.dta": "pandas",
    "written_by_r/stata14.dta": "pandas",
    "written_by_r/columns.rds": "pandas",
    "written_by_r/table_csv.txt": "pandas",
    "written_by_r/survey.sav": "pyreadstat",
    "workbooks/merged_cells.xlsx": "openpyxl",
}


def test_reading_in_threads_keeps_the_warning_filters():
    paths = [HERE / name for name, package in NEEDS.items() if importlib.util.find_spec(package)]
    expected = [read_table(path).shape for path in paths]  # importing a library may add its own filters
    filters, show, interval = list(warnings.filters), warnings.showwarning, sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            shapes = [frame.shape for frame in pool.map(read_table, paths * 20)]
    finally:
        sys.setswitchinterval(interval)
    assert shapes == expected * 20
    assert (warnings.filters, warnings.showwarning) == (filters, show)
    with pytest.raises(UserWarning, match="still heard"):
        warnings.warn("still heard", stacklevel=1)

"""Reading leaves the process as it was."""

import importlib.util
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from ivboot._input.files import read_table
from ivboot._input.files.text import compiled, scan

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


@pytest.mark.parametrize(("width", "wide"), [(4, 200), (6, 200), (4, 2)], ids=["numbers", "labels", "wide"])
def test_the_parsers_own_threads_never_touch_the_filters(clean, save, monkeypatch, width, wide):
    table = pd.concat([clean] * 300, ignore_index=True).iloc[:, :width]
    path = save(table.to_csv(index=False) + "oops,True" + ",1" * (width - 2))
    threads, enter = set(), warnings.catch_warnings.__enter__

    def watched(self):
        threads.add(threading.current_thread())
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    monkeypatch.setattr(scan, "default_threads", lambda: 3)
    monkeypatch.setattr(compiled, "_BLOCK_CELLS", 2000)
    monkeypatch.setattr(compiled, "WIDE", wide)
    assert read_table(path).income[:-1].tolist() == table.income.tolist()
    assert threads <= {threading.current_thread()}

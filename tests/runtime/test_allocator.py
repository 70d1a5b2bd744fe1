"""The extension asks Linux for huge pages only where NumPy would."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import re
import numpy as np
from ivboot import _core

cells, _ = _core.distinct_rows([(np.zeros((600_000, 1)), None)])
middle = cells.ctypes.data + cells.nbytes // 2
with open("/proc/self/smaps") as file:
    ranges = re.findall(r"(?ms)^([0-9a-f]+)-([0-9a-f]+) .*?^VmFlags:(.*?)$", file.read())
(flags,) = (flags for start, end, flags in ranges if int(start, 16) <= middle < int(end, 16))
print("hg" in flags.split())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the allocator is for Linux")
@pytest.mark.skipif(not Path("/sys/kernel/mm/transparent_hugepage").exists(), reason="needs huge pages")
@pytest.mark.parametrize(("switch", "is_advised"), [("0", False), ("1", True)])
def test_numpys_switch_is_obeyed(switch, is_advised):
    environment = os.environ | {"NUMPY_MADVISE_HUGEPAGE": switch}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True)
    assert printed.strip() == str(is_advised)

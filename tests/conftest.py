import os
import platform
from pathlib import Path

import pytest

# The matrices here are small, and idle BLAS threads spin while the tests' own threads want the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# No test may open a window, which matplotlib would do on Windows and on a desktop.
os.environ["MPLBACKEND"] = "agg"


def pytest_configure(config):
    # On some Apple processors, NumPy warns of floating-point flags that Accelerate sets in correct products.
    if (platform.system(), platform.machine()) == ("Darwin", "arm64"):
        config.addinivalue_line("filterwarnings", "ignore:.* encountered in (matmul|dot):RuntimeWarning")


@pytest.fixture(autouse=True)
def record_notes():
    """Keep the notes of each test, so that `codes_in` can find them in printed text."""
    from notes import MADE  # NumPy must not be imported before its threads are set above

    from ivboot._runtime.wording import Note

    MADE.clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Note, "__init__", lambda note, *_, **__: MADE.append(note))
        yield


@pytest.fixture(scope="session")
def data_file():
    """Find a file of outside data by name, or skip the test."""

    def find(name):
        folder = os.environ.get("IVBOOT_DATA_DIR")
        if not folder or not (Path(folder) / name).is_file():
            pytest.skip(f"{name} is outside data: set IVBOOT_DATA_DIR to a folder that holds it")
        return Path(folder) / name

    return find

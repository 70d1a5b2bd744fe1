"""Fits in several Python threads at once, which truly overlap on a free-threaded Python."""

import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from release.fits import panel

import ivboot

THREADS = 4


def at_once(work):
    barrier = threading.Barrier(THREADS)
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(lambda _: (barrier.wait(), work())[1], range(THREADS)))


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs a free-threaded Python")
def test_importing_the_core_does_not_bring_the_gil_back():
    script = "import sys, ivboot; print(sys._is_gil_enabled())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


@pytest.mark.parametrize(
    ("formula", "cluster"),
    [
        ("y ~ w0 + [x ~ z0 + z1]", None),
        ("y ~ w0 + [x ~ z0 + z1] | firm + year", "firm"),
        ("y ~ w0 + [x ~ z0 + z1] | firm + year", "region"),
        ("y ~ w0 + [x ~ C(region)] | year", None),
    ],
)
def test_threads_that_share_the_data_or_a_fit_get_the_answers_of_one_thread(formula, cluster):
    data = panel(100, 8)

    def new_fit():
        return ivboot.fit(formula, data, cluster=cluster, draws=199, seed=1)

    def answers(fit):
        return fit.confidence_set(), fit.test(0.3), str(fit.summary(full=True))

    expected, shared = answers(new_fit()), new_fit()
    assert at_once(lambda: answers(new_fit())) == [expected] * THREADS
    assert at_once(lambda: answers(shared)) == [expected] * THREADS

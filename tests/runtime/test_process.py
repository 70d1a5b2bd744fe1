"""Living in a Python process: forks, threads, Ctrl-C, panics and memory caps."""

import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from designs import continuous
from threadpoolctl import threadpool_info, threadpool_limits

import ivboot
from ivboot import _core
from ivboot._runtime.threads import interruptible

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")
PRELUDE = """
import os, signal, sys, numpy as np, ivboot
rng = np.random.default_rng(0)
def data(n, k):
    return rng.standard_normal(n), rng.standard_normal(n), rng.standard_normal((n, k))
"""


def run_script(body, **environment):
    """The time limit only turns a hang into a failure."""
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(body)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=120, env=os.environ | environment, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_fit_does_not_depend_on_the_arrays_afterwards():
    case = continuous(1)
    eta = np.random.default_rng(1).standard_normal((99, 60))
    fit = ivboot.fit_arrays(case.y, case.x, case.z, case.w, multipliers=eta)
    before = str(fit), fit.check_size(replications=20)
    for array in (case.y, case.x, case.z, case.w, eta):
        array[:] = 0
    assert (str(fit), fit.check_size(replications=20)) == before


@posix
@pytest.mark.parametrize("instruments", ["z", "np.eye(100)[np.arange(3000) % 100]"])
def test_a_forked_child_can_fit(instruments):
    script = f"""
        import multiprocessing
        y, x, z = data(3000, 5)
        def pvalue(_):
            return ivboot.fit_arrays(y, x, {instruments}, z[:, 0] ** 2, seed=1, threads=2).pvalue(0)
        first = pvalue(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map(pvalue, range(2)) == [first, first])
    """
    assert run_script(script).strip() == "True"


@posix
@pytest.mark.parametrize(
    ("routine", "arguments"),
    [
        *(
            ("bootstrap_grams", f"{instruments}, draws=8_000_000, multipliers={multipliers!r}")
            for instruments in ("z", "z > 2.5", "judges")
            for multipliers in ("rademacher", "normal")
        ),
        *(("null_statistics", f"z[:, :{rank}], draws=2_000_000, method='calibrated_ar'") for rank in (2, 8)),
    ],
)
def test_ctrl_c_stops_draws_that_would_take_many_minutes(routine, arguments):
    # Another Python thread sends the signal, which it can only do while the GIL is released.
    script = f"""
        import threading
        from scipy.sparse import csr_array
        y, x, z = data(400_000, 8)
        judges = csr_array((np.ones(400_000), (np.arange(400_000), np.arange(400_000) % 20_000)))
        draw = ivboot._core.{routine}
        def interrupted(*arguments):
            threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
            return draw(*arguments)
        ivboot._core.{routine} = interrupted
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            ivboot.fit_arrays(y, x, {arguments}, threads=1)
        except KeyboardInterrupt:
            print("stopped")
    """
    assert run_script(script).strip() == "stopped"


CROSSING = """
import pandas as pd
frame = pd.DataFrame(rng.standard_normal((12_000, 4)), columns=["y", "x", "w", "z"])
frame["worker"], frame["year"] = np.divmod(np.arange(12_000), 6)
frame["zone"], frame["day"] = rng.integers(0, [20, 1500], (12_000, 2)).T
ivboot._design.units.work.Blocks.operations = lambda *_: 1e10
def fit(**options):
    return ivboot.fit("y ~ w + [x ~ z] | {}", frame, cluster="{}", seed=1, threads=2, **options)
"""
each_crossing = pytest.mark.parametrize(
    ("effects", "cluster", "units"),
    [("worker", "zone", "FewCrossedUnits"), ("worker[year]", "day", "ManyCrossedUnits")],
)


@posix
@each_crossing
def test_a_forked_child_can_fit_crossing_clusters(effects, cluster, units):
    script = """
        import multiprocessing
        def answer(_):
            found = fit(draws=199, small_sample=True)
            return type(found._model.design.units).__name__, found.test(0)
        first = answer(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(first[0], pool.map(answer, range(2)) == [first, first])
    """
    assert run_script(CROSSING.format(effects, cluster) + textwrap.dedent(script)).split() == [units, "True"]


@posix
@each_crossing
def test_ctrl_c_stops_the_draws_of_crossing_clusters(effects, cluster, units):
    script = f"""
        import contextlib, threading
        from ivboot._api import pipeline
        shares, timer = [], threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT))
        def report(share):
            shares.append(share)
            if share and timer.ident is None:
                timer.start()
        expected = fit(draws=199).test(0)
        pipeline.progress_bar = lambda label, show: contextlib.nullcontext(report if show else float)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            fit(draws=8_000_000, progress=True)
        except KeyboardInterrupt:
            after = fit(draws=199)
            print(isinstance(after._model.design.units, ivboot._design.units.crossed.build.{units}))
            print(shares[-1] < 0.9, after.test(0) == expected)
    """
    assert run_script(CROSSING.format(effects, cluster) + textwrap.dedent(script)).split() == ["True"] * 3


def test_a_long_decomposition_runs_beside_the_caller_and_passes_on_errors():
    assert interruptible(threading.get_ident, 1e12) != threading.get_ident()
    with pytest.raises(np.linalg.LinAlgError):
        interruptible(lambda: np.linalg.inv(np.zeros((2, 2))), 1e12)


def test_a_panic_becomes_an_ordinary_error(capfd):
    with pytest.raises(ivboot.IVBootError, match="Internal error"):
        _core.apply_blocks(np.array([60]), np.ones(3), np.ones((60, 1)))
    assert capfd.readouterr().err == ""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_an_id_used_as_a_factor_is_refused_under_a_memory_cap():
    script = """
        import resource, pandas as pd, psutil
        y, x, _ = data(40_000, 1)
        row = np.arange(40_000)
        frame = pd.DataFrame({"y": y, "x": x, "person": row // 4, "judge": row % 9})
        ivboot.fit("y ~ [x ~ C(judge)]", frame, draws=99)
        cap = psutil.Process().memory_info().vms + 10**9
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        try:
            ivboot.fit("y ~ [x ~ C(person)]", frame, method="jackknife_k")
        except ivboot.IVBootError as error:
            print(error)
        print(ivboot.fit("y ~ [x ~ C(judge)] | person", frame, draws=99, threads=1).diagnostics.n_controls)
    """
    message, n_controls = run_script(script).splitlines()
    assert "GB is available" in message
    assert "10,000 instruments, such as C(person)" in message
    assert n_controls == "10000"


def test_the_stated_limit_refuses_and_can_be_changed(monkeypatch):
    case = continuous(1, n=2000, k=100)
    monkeypatch.setenv("IVBOOT_MEMORY_LIMIT_GB", "0.001")
    with pytest.raises(MemoryError, match=r"IVBOOT_MEMORY_LIMIT_GB.*100 instruments"):
        ivboot.fit_arrays(case.y, case.x, case.z)
    monkeypatch.setenv("IVBOOT_MEMORY_LIMIT_GB", "lots")
    with pytest.raises(ValueError, match="positive number of gigabytes"):
        ivboot.fit_arrays(case.y, case.x, case.z)


def test_concurrent_fits_agree_and_leave_the_blas_threads_as_they_were():
    case = continuous(1)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        fits = pool.map(lambda _: ivboot.fit_arrays(case.y, case.x, case.z, seed=1), range(12))
        assert len({fit.confidence_set() for fit in fits}) == 1
        assert threadpool_info() == before


def test_a_fit_that_outlasts_an_overlapping_one_leaves_the_blas_threads_as_they_were():
    script = """
        import threading, threadpoolctl
        from ivboot._runtime.threads import blas_threads_for
        before, started, first_ended = threadpoolctl.threadpool_info(), threading.Event(), threading.Event()
        def second():
            with blas_threads_for(1):
                started.set()
                first_ended.wait()
        with blas_threads_for(1):
            other = threading.Thread(target=second)
            other.start()
            started.wait()
        first_ended.set()
        other.join()
        print(threadpoolctl.threadpool_info() == before)
    """
    assert run_script(script, OPENBLAS_NUM_THREADS="2").strip() == "True"

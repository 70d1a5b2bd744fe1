"""The command line as a real process."""

import os
import re
import signal
import subprocess
import sys

import pytest

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def start(*arguments, before="", stdout=subprocess.PIPE, **environment):
    code = f"import runpy, sys\n{before}\nrunpy.run_module('ivboot', run_name='__main__')"
    return subprocess.Popen(
        [sys.executable, "-c", code, *arguments],
        stdout=stdout,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONIOENCODING": ""} | environment,
        encoding="utf-8",
    )


def test_the_demo_needs_no_extra():
    absent = ["matplotlib", "sklearn", "pyarrow", "openpyxl", "xlrd", "pyreadstat"]
    process = start("demo", before=f"sys.modules.update(dict.fromkeys({absent}))")
    out, err = process.communicate()
    assert (process.returncode, err) == (0, "")
    assert re.search(r"Instruments; controls +300 of rank 185", out)
    assert "95% confidence set for x" in out


def test_a_terminal_without_unicode(table):
    table.rename(columns={"x": "år"}).to_csv("data.csv", index=False)
    process = start("fit", "data.csv", "y ~ [år ~ z1]", PYTHONIOENCODING="ascii")
    out, err = process.communicate()
    assert (process.returncode, err) == (0, "")
    assert r"confidence set for \xe5r" in out


def test_redirected_output_is_utf8_whatever_the_code_page(table):
    table.rename(columns={"x": "βår"}).to_csv("data.csv", index=False)
    as_on_windows = "sys.stdout.reconfigure(encoding='cp1252'); sys.stderr.reconfigure(encoding='cp1252')"
    out, err = start("fit", "data.csv", "y ~ [βår ~ z1]", before=as_on_windows).communicate()
    assert ("confidence set for βår " in out, err) == (True, "")
    out, err = start("fit", "data.csv", "y ~ [βår ~ 工具]", before=as_on_windows).communicate()
    assert (out, "工具" in err) == ("", True)


@pytest.mark.parametrize("buffering", ["", "1"], ids=["buffered", "unbuffered"])
def test_a_closed_pipe_is_quiet(buffering):
    reading, writing = os.pipe()
    os.close(reading)
    process = start("demo", stdout=writing, PYTHONUNBUFFERED=buffering)
    os.close(writing)
    assert (process.communicate()[1], process.returncode) == ("", 141)


@posix_only
def test_ctrl_c_does_not_wait_for_a_call_that_cannot_be_stopped():
    endless = (
        "import signal, threading\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from ivboot._cli.commands import COMMANDS\n"
        "COMMANDS['demo'] = lambda _: (print('started', flush=True), threading.Event().wait())"
    )
    with start("demo", before=endless) as process:
        try:
            assert process.stdout.readline() == "started\n"
            process.send_signal(signal.SIGINT)
            _, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, err.count("\n")) == (130, 1)

"""The process around a command: its streams, its messages and its exit status."""

from __future__ import annotations

import contextlib
import errno
import io
import math
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import NoReturn

from ivboot._cli.arguments import parse
from ivboot._cli.commands import COMMANDS
from ivboot._errors import InternalError, IVBootError, IVBootWarning
from ivboot._result.text.tables import printable
from ivboot._runtime.threads import interruptible
from ivboot._runtime.wording import command_line_wording

_FAULT, _REFUSED, _INTERRUPTED, _BROKEN_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return the exit status."""
    _set_encodings()
    try:
        try:
            _run(sys.argv[1:] if argv is None else argv)
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except KeyboardInterrupt:
        _stop_at_once()
    except InternalError as error:
        _say("internal error", str(error))
        return _FAULT
    except (IVBootError, MemoryError) as error:
        _say("error", str(error) or "There is not enough memory.")
        return _REFUSED
    except OSError as error:
        _discard_output()
        if _is_closed_pipe(error):
            return _BROKEN_PIPE
        _say("error", f"Cannot write {error.filename or 'the output'}: {error.strerror or error}.")
        return _REFUSED
    except Exception as error:
        _say("internal error", f"{type(error).__name__}: {error}. The same call from Python shows where.")
        return _FAULT
    return 0


def _set_encodings() -> None:
    """Files and pipes get UTF-8, and not the code page of Windows, unless the user names an encoding."""
    is_named = os.environ.get("PYTHONIOENCODING", "").partition(":")[0]
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = None if is_named or stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _is_closed_pipe(error: OSError) -> bool:
    """Windows reports a write to a closed pipe as an invalid argument."""
    is_invalid_write = sys.platform == "win32" and error.errno == errno.EINVAL and error.filename is None
    return is_invalid_write or isinstance(error, BrokenPipeError)


def _run(argv: Sequence[str]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("default", IVBootWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", str(message))
        arguments = parse(argv)
        # On a thread of its own, so that this one hears Ctrl-C whatever the command is computing.
        interruptible(lambda: _command(arguments), math.inf)


def _command(arguments: Namespace) -> None:
    with command_line_wording():
        COMMANDS[arguments.command](arguments)


def _say(kind: str, message: str) -> None:
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"ivboot: {kind}: {printable(message)}", file=sys.stderr, flush=True)


def _discard_output() -> None:
    """Python flushes the output again as it exits, which would fail again, with a message."""
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _stop_at_once() -> NoReturn:
    """An ordinary exit would wait for the running computation."""
    _say("interrupted", "stopped by Ctrl-C.")
    os._exit(_INTERRUPTED)

"""Writing a file so that a failure leaves the old one whole."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from ivboot._errors import InputError
from ivboot._runtime.wording import why_not_opened


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """`write` makes a file of the same name in another folder, which then takes the place of `path`."""
    target = path.expanduser().resolve()
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            write(path.expanduser())  # a pipe takes the text as it is, and anything else gives its own error
            return
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".ivboot") as folder:
            write(draft := Path(folder) / path.name)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        cause = f'Cannot write "{path}": {why_not_opened(path, error)}.'
        raise InputError(cause, "Give another path.") from error

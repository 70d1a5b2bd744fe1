"""The files that flags name, other than the data."""

from __future__ import annotations

import io
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ivboot._errors import InputError
from ivboot._result.export import choose_format
from ivboot._result.plots.canvas import FIGURE
from ivboot._runtime.extras import require
from ivboot._runtime.files import write_whole
from ivboot._runtime.wording import option, why_not_opened

_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def check_outputs(arguments: Namespace) -> None:
    """Refuse before the fit, which may be long, what could not be written after it."""
    taken = {
        Path(name).expanduser().resolve() for name in (arguments.file, arguments.multipliers_file) if name
    }
    for name in ("plot", "plot_estimates", "plot_ridge", "plot_sets", "export"):
        if (path := getattr(arguments, name, None)) is None:
            continue
        flag, target = option(name), path.expanduser().resolve()
        if target in taken or (
            target.exists() and any(other.exists() and target.samefile(other) for other in taken)
        ):
            raise InputError(
                f'{flag} would overwrite "{path}", which this command also uses.', "Give another name."
            )
        if target.is_dir() or not target.parent.is_dir():
            raise InputError(f'{flag} cannot write "{path}".', "Name a file in a folder that exists.")
        taken.add(target)
        if name == "export":
            choose_format(path, None)
        elif path.suffix.lower() in _PICTURES:
            require("matplotlib.figure", extra="plot", purpose=flag)
        else:
            raise InputError(f'{flag} "{path}" must end in one of {", ".join(_PICTURES)}.')


def save_plot(draw: Callable[..., object], path: Path | None) -> None:
    if path is not None:
        figure = require("matplotlib.figure", extra="plot", purpose="Plotting").Figure(**FIGURE)
        draw(ax=figure.subplots())
        write_whole(path, lambda draft: figure.savefig(draft, dpi=200))


def read_multipliers(path: Path) -> Any:
    try:
        content = path.expanduser().read_bytes()
        if content.startswith(np.lib.format.MAGIC_PREFIX):
            return np.load(io.BytesIO(content), allow_pickle=False)
        text = content.decode("utf-8-sig")
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # an empty file only warns
            return np.loadtxt(
                text.splitlines(), delimiter="," if "," in text else None, ndmin=2, comments=None
            )
    except (OSError, ValueError, EOFError, UserWarning) as error:
        cause = why_not_opened(path.expanduser(), error).partition(";")[0][:120].rstrip(".")
        raise InputError(
            f'Cannot read --multipliers-file "{path}": {cause}.',
            "Give a .npy file, or UTF-8 text with one line per draw, commas or spaces between the numbers, "
            "and no header.",
        ) from error

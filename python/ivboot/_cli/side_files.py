"""What flags name besides the data: outputs, multipliers, and a covariance with its own files."""

from __future__ import annotations

import ast
import inspect
import io
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ivboot import vcov
from ivboot._errors import InputError
from ivboot._result.export import choose_format
from ivboot._result.plots.canvas import FIGURE
from ivboot._runtime.extras import require
from ivboot._runtime.files import write_whole
from ivboot._runtime.wording import option, why_not_opened

_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")
_SECTOR_ARGUMENTS = ("clusters", "shifts", "shift_controls")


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


def read_vcov(text: str | None) -> Any:
    """--vcov spells a covariance as Python does, with the quotes around names optional.

    Text that names no class of `ivboot.vcov` is returned as it is, for the fit to take or refuse.
    """
    name = (text or "").partition("(")[0].strip()
    if text is None or name not in vcov.__all__:
        return text
    kind = getattr(vcov, name)
    signature = inspect.signature(kind)
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call):
            raise TypeError("it has no arguments")
        keywords = {str(keyword.arg): _value(keyword.value) for keyword in call.keywords}
        arguments = signature.bind(*map(_value, call.args), **keywords).arguments
    except (SyntaxError, TypeError, ValueError) as error:
        cause = f": {error}" if isinstance(error, TypeError) else ""
        raise InputError(
            f"Cannot read --vcov {text}{cause}.",
            f"Write {name}({', '.join(f'{one}=...' for one in signature.parameters)}), with quotes around "
            "any value that is not a number or a plain name.",
        ) from None
    for argument in _SECTOR_ARGUMENTS:
        if arguments.get(argument) is not None:
            arguments[argument] = _sector_columns(arguments[argument], argument)
    return kind(**arguments)


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(part) for part in node.elts]
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)


def _sector_columns(text: Any, argument: str) -> Any:
    """From "FILE:COLUMN" or "FILE:A,B". The first other column of text names the shares."""
    from ivboot._input.data.source import Source
    from ivboot._input.files.read import read_table

    path, _, names = text.rpartition(":") if isinstance(text, str) else ("", "", "")
    if not path:
        raise InputError(
            f"{argument} in --vcov is {text!r}.",
            'Give "FILE:COLUMN", where the file has a row for each share and a column with its name.',
        )
    table = read_table(path)
    columns, source = [name.strip() for name in names.split(",")], Source(table)
    for name in columns:
        if name not in table.columns:
            raise source.unknown(name, f"{argument} in --vcov")
    texts = (name for name in source.names if name not in columns and source.column(name).is_text)
    return table[columns].set_axis(table[next(texts, table.columns[0])].astype(str).tolist())

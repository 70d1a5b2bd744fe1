"""The pieces that messages are made of.

A message names options as its reader types them: as arguments in Python and as flags on the command line.
So call `option` and `either` when the message is made, never when a module is imported.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from pathlib import Path
from string import Formatter
from typing import Any, Self

from ivboot._errors import IVBootWarning

_on_command_line = ContextVar("on_command_line", default=False)
_IN_DOUBT = " The test may not hold its level."
_SKIPPED_MODULES = ("ivboot", "functools", "contextlib")


class Note(str):
    """A sentence for a summary. A table for a paper shows its cause, and leaves the advice to its author.

    The `code` names the kind of note, and stays when the wording changes. With `fields`, the cause is given
    as a template for `str.format`, which a user's text may enter only as a field. In it, "{count:# row}" is
    `counted`, and "{columns}" or "{columns:3}" is `listed`. The field `column` is the name of a variable.
    """

    code: str
    template: str
    cause: str
    advice: str
    fields: dict[str, Any]
    is_warning = False
    """Whether it was also given as a warning. Such a note is never left out."""

    def __new__(cls, code: str, cause: str, advice: str = "", **fields: Any) -> Self:
        fields = {name: value.item() if hasattr(value, "item") else value for name, value in fields.items()}
        text = _Filler().format(cause, **fields) if fields else cause
        note = super().__new__(cls, f"{text} {advice}" if advice else text)
        note.code, note.template, note.cause, note.advice, note.fields = code, cause, text, advice, fields
        return note

    def __getnewargs__(self) -> tuple[str, str, str]:  # type: ignore[override]
        """A copy is made from the finished text, and then gets the template and the fields as its state."""
        return self.code, self.cause, self.advice

    def labelled(self, label: Callable[[str], str]) -> str:
        """The cause, with its `column` or `columns` passed through `label`."""
        named: dict[str, Any] = {"column": label, "columns": lambda names: list(map(label, names))}
        fields = {name: named[name](one) if name in named else one for name, one in self.fields.items()}
        return _Filler().format(self.template, **fields) if fields else self.cause


class Aside(Note):
    """A note on how the file or the formula was read, which a summary puts after all others."""


class Doubt(Note):
    """A reason why the test may not hold its level. The fit warns of it, and every table has it."""

    is_warning = True

    def __new__(cls, code: str, cause: str, advice: str = "", **fields: Any) -> Self:
        return super().__new__(cls, code, cause.removesuffix(_IN_DOUBT) + _IN_DOUBT, advice, **fields)


class _Filler(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        is_list = isinstance(value, list | tuple)
        if format_spec.startswith("# "):
            return counted(len(value) if is_list else value, format_spec[2:])
        return listed(value, int(format_spec or 5)) if is_list else format(value, format_spec)


@contextmanager
def command_line_wording() -> Iterator[None]:
    """Word the messages that this thread makes for the command line."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def either(python: str, command_line: str) -> str:
    return command_line if _on_command_line.get() else python


def option(name: str, value: str | float | None = None) -> str:
    """Such as `header=`, `ridge="auto"` and `small_sample=True`, or their flags."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return either(f"{name}=", flag)
    if isinstance(value, str):
        return either(f'{name}="{value}"', f"{flag} {value}" if value.isidentifier() else f'{flag} "{value}"')
    return either(f"{name}={value}", flag if value is True else f"{flag} {value}")


def use_method(name: str = "bootstrap_ar") -> str:
    return f"Use {option('method', name)}."


def see_size_check() -> str:
    return f"See {either('check_size()', 'ivboot fit --check-size')}."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 5) -> str:
    """The first names of a list that may be long."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def joined(words: Sequence[str], last: str = " and ") -> str:
    """All the words, with commas between them and `last` before the final one."""
    return last.join(filter(None, [", ".join(words[:-1]), words[-1]]))


def label(value: Any) -> str:
    """A level or a cell as text, where a whole float reads as a whole number."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def why_not_opened(path: Path, error: Exception) -> str:
    """The cause that a message gives. Of a folder, Windows itself says only "Permission denied"."""
    return "it is a folder" if os.path.isdir(path) else getattr(error, "strerror", None) or str(error)


def warn(note: str) -> None:
    """Give an `IVBootWarning` that points at the first caller outside this package."""
    if isinstance(note, Note):
        note.is_warning = True
    level, frame = 1, currentframe()
    # A cached property or a context manager puts a frame of the standard library between two of ours.
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _SKIPPED_MODULES:
        level, frame = level + 1, frame.f_back
    warnings.warn(note, IVBootWarning, stacklevel=level)

"""Finding the data frame among the objects of an R file, and reading it."""

from __future__ import annotations

import re
from collections import Counter, deque
from typing import NamedTuple

import pandas as pd

from ivboot._errors import InputError
from ivboot._input.files.r import objects
from ivboot._input.files.r.objects import NA_INTEGER, RObject
from ivboot._input.files.r.vectors import Vectors, why_packed
from ivboot._input.files.remarks import Remarks, frame_from_columns
from ivboot._input.files.settings import Settings
from ivboot._runtime.wording import Note, either, listed, option

_MOST_LISTED = 50
_PLAIN_NAME = re.compile(r"(?:[^\W\d_]|\.(?!\d))[\w.]*")
_STEP = re.compile(
    r"""(?:^|\$)(?:(?P<mark>[`"'])(?P<quoted>.+?)(?P=mark)|(?P<plain>[^$\[`"']+))"""
    r"""|\[\[(?:(?P<position>\d+)L?|(?P<inner_mark>["'])(?P<inner>.+?)(?P=inner_mark))\]\]"""
)


def read_r(content: bytes, settings: Settings, remarks: Remarks) -> pd.DataFrame:
    """Rows go by position. Dates and labelled values are the numbers that R stores."""
    stored, declared = objects.read_objects(content)
    vectors = Vectors(settings.encoding or declared)
    stored = choose_frame(stored, settings.r_object, vectors, remarks)
    if packed := why_packed(stored, ("names", "row.names")):
        raise InputError(f"The data frame {packed.predicate}.", packed.advice)
    n_rows = _count_rows(stored, vectors)
    given = vectors.words(stored, "names") or [""] * len(stored.value)
    names = [name or f"column{place}" for place, name in enumerate(given, start=1)]
    columns = [vectors.column(*pair, n_rows, remarks) for pair in zip(names, stored.value, strict=True)]
    return frame_from_columns(names, columns, n_rows, remarks)


def _count_rows(frame: RObject, vectors: Vectors) -> int:
    """R shortens the row names 1 to n to the pair (NA, -n). A frame without any goes by its first column."""
    names = frame.attributes.get("row.names") or frame.value[0]
    if names.kind == objects.INTEGER and len(names.value) == 2 and names.value[0] == NA_INTEGER:
        return abs(int(names.value[1]))
    is_text = names.kind in (objects.CHARACTER, objects.DEFERRED_TEXT)
    return len(vectors.texts(names, "replace") if is_text else names.value)


class _Step(NamedTuple):
    """A member of a list or workspace. Its position counts from 1, and its name may be empty."""

    name: str
    position: int
    is_named_alone: bool
    """Whether it has a name that no other member has."""


class _Frame(NamedTuple):
    path: tuple[_Step, ...]
    stored: RObject

    @property
    def name(self) -> str:
        """As R writes it, such as `study$waves[[2]]`. Outside any inner list, the name needs no backticks."""
        first = self.path[0]
        if len(self.path) == 1 and (first.is_named_alone or not first.name):
            return first.name or str(first.position)
        return "".join(map(_written, self.path)).removeprefix("$")

    def is_at(self, keys: list[str | int]) -> bool:
        return len(keys) == len(self.path) and all(
            key in (step.name, step.position) for key, step in zip(keys, self.path, strict=True)
        )


def choose_frame(stored: RObject, wanted: str | None, vectors: Vectors, remarks: Remarks) -> RObject:
    """The frame that `wanted` names, or else the only one.

    A frame that stands alone comes before those within lists, since each fitted model is a list with a frame.
    """
    if _is_frame(stored, vectors):
        if wanted is not None:
            advice = f"Leave out {option('r_object')}."
            raise InputError("The file holds one data frame, with no name.", advice)
        return stored
    members, frames = _members(stored, vectors), _find_frames(stored, vectors)
    if not frames:
        names = [step.name for step, _ in members if step.name]
        held = f", only {listed(names, _MOST_LISTED)}" if names else ""
        raise InputError(f"The file holds no data frame{held}.", "In R, save the result of as.data.frame().")
    if wanted is None:
        chosen = [frame for frame in frames if len(frame.path) == 1] or frames
    else:
        chosen = _named(frames, wanted)
    if not chosen:
        raise InputError(f'The file holds no data frame "{wanted}".', _choices(frames))
    if len(chosen) > 1 and wanted is not None:
        raise InputError(f'The file holds several data frames named "{wanted}".', _choices(chosen))
    if len(chosen) > 1:
        raise InputError("The file holds several data frames.", _choices(frames))
    (frame,) = chosen
    if len(members) > 1 or len(frame.path) > 1 or stored.kind == objects.LIST:
        others = [other.name for other in frames if other is not frame and wanted is None]
        advice = f"{option('r_object')} sets another: {listed(others)}." if others else ""
        remarks.notes.append(
            Note("chosen_object", 'The data is the object "{name}" of the R file.', advice, name=frame.name)
        )
    return frame.stored


def _is_frame(stored: RObject, vectors: Vectors) -> bool:
    return stored.kind == objects.LIST and "data.frame" in vectors.classes(stored)


def _members(stored: RObject, vectors: Vectors) -> list[tuple[_Step, RObject]]:
    """The objects of a workspace or a list. Any other object has none."""
    if stored.kind == objects.PAIRLIST:
        pairs = [(vectors.symbol(tag or b""), member) for tag, member in stored.value[:-1]]
    elif stored.kind == objects.LIST:
        names = vectors.words(stored, "names") or [""] * len(stored.value)
        pairs = list(zip(names, stored.value, strict=True))
    else:
        return []
    counts = Counter(name for name, _ in pairs)
    return [
        (_Step(name, position, bool(name) and counts[name] == 1), member)
        for position, (name, member) in enumerate(pairs, start=1)
    ]


def _find_frames(stored: RObject, vectors: Vectors) -> list[_Frame]:
    """The outermost first. A frame's own columns are not searched."""
    frames = []
    waiting: deque[tuple[tuple[_Step, ...], RObject]] = deque([((), stored)])
    while waiting:
        path, found = waiting.popleft()
        if _is_frame(found, vectors):
            frames.append(_Frame(path, found))
        else:
            waiting += [((*path, step), member) for step, member in _members(found, vectors)]
    return frames


def _named(frames: list[_Frame], wanted: str) -> list[_Frame]:
    """Those with this full name in any of R's spellings, or else with this last name."""
    keys = _keys(wanted)
    return (
        [frame for frame in frames if frame.name == wanted]
        or [frame for frame in frames if frame.is_at(keys)]
        or [frame for frame in frames if (name := frame.path[-1].name) and (name == wanted or [name] == keys)]
    )


def _keys(text: str) -> list[str | int]:
    """The names and positions in a text such as `a$b[["c"]][[2]]`, or none if it is not of that form."""
    steps = list(_STEP.finditer(text))
    if "".join(step[0] for step in steps) != text:
        return []
    return [step["plain"] or step["quoted"] or step["inner"] or int(step["position"]) for step in steps]


def _written(step: _Step) -> str:
    if not step.is_named_alone:
        return f"[[{step.position}]]"
    return f"${step.name}" if _PLAIN_NAME.fullmatch(step.name) else f"$`{step.name}`"


def _choices(frames: list[_Frame]) -> str:
    names = listed([frame.name for frame in frames], _MOST_LISTED)
    quoting = either("", " In a shell, put a name with $ in single quotes.") if "$" in names else ""
    return f"Give {option('r_object')} one of: {names}.{quoting}"

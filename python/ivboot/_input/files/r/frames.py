"""Reading a data frame from an R file."""

from __future__ import annotations

import pandas as pd

from ivboot._errors import InputError
from ivboot._input.files.r import objects
from ivboot._input.files.r.choice import choose_frame
from ivboot._input.files.r.objects import RObject
from ivboot._input.files.r.stream import NA_INTEGER
from ivboot._input.files.r.vectors import Vectors, why_packed
from ivboot._input.files.remarks import Remarks, frame_from_columns
from ivboot._input.files.settings import Settings


def read_r(content: bytes, settings: Settings, remarks: Remarks) -> pd.DataFrame:
    """Rows go by position. Dates and labelled values are the numbers that R stores."""
    stored, declared = objects.parse(content)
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

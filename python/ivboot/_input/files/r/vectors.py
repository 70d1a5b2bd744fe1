"""One column of an R data frame, from its own vector and attributes."""

from __future__ import annotations

import codecs
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivboot._input.files.r import objects
from ivboot._input.files.r.objects import NA_INTEGER, RObject, Stored
from ivboot._input.files.remarks import Remarks, Unusable, declared_missing
from ivboot._runtime.wording import option

_LATIN1, _UTF8 = 1 << 14, 1 << 15
_NUMERIC = (objects.LOGICAL, objects.INTEGER, objects.DOUBLE, objects.COMPLEX, objects.RAW)
_TEXT = (objects.CHARACTER, objects.DEFERRED_TEXT)
_PARTLY_IN_ATTRIBUTES = {"Period", "Interval", "bit", "bitwhich"}
_NEEDED_ATTRIBUTES = ("class", "dim", "levels", "na_range", "na_values")
_PLAIN_COLUMN = "In R, make it a column of one number or label per row."


class Vectors:
    """Reads the vectors of one file. `encoding` is that of the strings that do not state their own."""

    def __init__(self, encoding: str | None) -> None:
        try:
            known = codecs.lookup(encoding or "utf-8").name
        except LookupError:
            known = "utf-8"
        self._encoding = "utf-8" if known == "ascii" else known  # R in the C locale passes any bytes through

    def _decode(self, stored: Stored, errors: str) -> str | None:
        if stored is None:
            return None
        flags, text = stored
        if flags & _LATIN1:  # by which R means cp1252
            return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in text)
        return text.decode("utf-8" if flags & _UTF8 else self._encoding, errors)

    def texts(self, vector: RObject, errors: str = "strict") -> NDArray[Any]:
        """A vector as text, with None for NA."""
        if vector.kind == objects.CHARACTER:
            distinct, codes = vector.value
            return np.array([self._decode(stored, errors) for stored in distinct], dtype=object)[codes]
        numbers, penalty = vector.value if vector.kind == objects.DEFERRED_TEXT else (vector, 0)
        codes, values = pd.factorize(_numbers(numbers))
        is_double = numbers.kind == objects.DOUBLE
        labels = [_as_character(value, penalty) if is_double else str(value) for value in values.tolist()]
        return np.array([*labels, None], dtype=object)[codes]

    def words(self, owner: RObject, attribute: str) -> list[str]:
        """An attribute such as the names or the class. Bytes that are not text are shown as escapes."""
        vector = owner.attributes.get(attribute)
        if vector is None or vector.kind not in _TEXT:
            return []
        return ["NA" if text is None else text for text in self.texts(vector, "backslashreplace")]

    def symbol(self, name: bytes) -> str:
        return name.decode(self._encoding, "backslashreplace")

    def classes(self, vector: RObject) -> list[str]:
        return self.words(vector, "class") + self.words(vector, ".S3Class")

    def column(self, name: str, vector: RObject, n_rows: int, remarks: Remarks) -> Any:
        if packed := why_packed(vector):
            return packed
        classes = self.classes(vector)
        if vector.kind not in _NUMERIC + _TEXT or _PARTLY_IN_ATTRIBUTES.intersection(classes):
            plain = "list" if vector.kind == objects.LIST else "object"
            what = next((kind for kind in classes if kind != "AsIs"), plain)
            return Unusable(f"is an R {what}, not a vector of numbers or labels", _PLAIN_COLUMN)
        shape = vector.attributes.get("dim")
        if shape is not None and (width := int(np.prod(shape.value[1:]))) != 1:
            return Unusable(f"is an R matrix of {width:,} columns", "In R, make each a column of its own.")
        try:
            values = self._values(vector, classes)
            if len(values) != n_rows:
                return Unusable(f"has {len(values):,} values for {n_rows:,} rows", _PLAIN_COLUMN)
            if {"haven_labelled_spss", "labelled_spss"}.intersection(classes):
                return declared_missing(name, values, self._is_user_missing(vector, values), remarks)
        except UnicodeError:
            return Unusable(f"holds text that is not {self._encoding}", f"Give its {option('encoding')}.")
        return values

    def _values(self, vector: RObject, classes: list[str]) -> Any:
        if vector.kind in _TEXT:
            return self.texts(vector)
        if "factor" in classes and "levels" in vector.attributes:
            # A level that is NA, as addNA() makes, is a group in R's models.
            levels = ["<NA>" if text is None else text for text in self.texts(vector.attributes["levels"])]
            merged, distinct = pd.factorize(np.array(levels, dtype=object))
            stored = np.nan_to_num(np.asarray(vector.value)).astype(np.int64)
            codes = np.append(-1, merged)[np.where((stored > 0) & (stored <= len(levels)), stored, 0)]
            return pd.Categorical.from_codes(codes, pd.Index(distinct), ordered="ordered" in classes)
        if "integer64" in classes and vector.kind == objects.DOUBLE:  # kept in the bits of doubles
            whole = np.asarray(vector.value).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        return _numbers(vector)

    def _is_user_missing(self, vector: RObject, values: Any) -> Any:
        series = pd.Series(values)
        is_missing = np.zeros(len(series), dtype=bool)
        codes, bounds = (vector.attributes.get(name) for name in ("na_values", "na_range"))
        if codes is not None:
            is_missing |= series.isin(self._values(codes, [])).to_numpy(dtype=bool)
        if bounds is not None:
            is_missing |= series.between(*self._values(bounds, [])).to_numpy(dtype=bool, na_value=False)
        return is_missing


def why_packed(vector: RObject, attributes: tuple[str, ...] = _NEEDED_ATTRIBUTES) -> Unusable | None:
    """Why a vector cannot be read, if it or one of these attributes is in a package's own form."""
    for part in (vector, *map(vector.attributes.get, attributes)):
        if part is not None and part.kind == objects.PACKED:
            return Unusable(
                f"is saved in a form that only the R package {part.value} can read",
                "In R, give saveRDS() or save() the argument version = 2, which writes plain vectors.",
            )
    return None


def _numbers(vector: RObject) -> Any:
    values = vector.value
    if isinstance(values, range):
        kind = np.int32 if vector.kind == objects.INTEGER else np.float64
        return np.arange(values.start, values.stop, values.step).astype(kind)
    if vector.kind == objects.DOUBLE:  # R's NA is a NaN that makes NumPy warn
        return np.where(np.isnan(values), np.nan, values)
    if vector.kind not in (objects.LOGICAL, objects.INTEGER):
        return values
    is_missing = values == NA_INTEGER
    if vector.kind == objects.LOGICAL:
        return pd.arrays.BooleanArray(values != 0, is_missing) if is_missing.any() else values != 0
    return pd.arrays.IntegerArray(values, is_missing) if is_missing.any() else values


def _as_character(value: float, penalty: int) -> str:
    """R writes up to 15 digits, with an exponent if that is shorter by more than its option scipen."""
    if np.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    digits, exponent = f"{value + 0.0:.14e}".split("e")
    digits = digits.rstrip("0").rstrip(".")
    fixed = f"{value + 0.0:.{max(len(digits.partition('.')[2]) - int(exponent), 0)}f}"
    scientific = f"{digits}e{exponent}"
    return fixed if len(fixed) <= len(scientific) + penalty else scientific

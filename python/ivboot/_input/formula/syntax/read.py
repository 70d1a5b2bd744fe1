"""The one entry to the syntax: a formula is read as ivboot's, unless it is another program's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ivboot._errors import InputError
from ivboot._input.data.quoting import Masked
from ivboot._input.data.source import Source
from ivboot._input.formula.syntax.atoms import AtomReader
from ivboot._input.formula.syntax.dialects.refusal import refuse_foreign
from ivboot._input.formula.syntax.model import ModelTerms, read_model
from ivboot._input.formula.syntax.structure import FORM
from ivboot._runtime.wording import Note


def read_formula(formula: str, source: Source, context: Mapping[str, Any]) -> tuple[ModelTerms, list[Note]]:
    """The model, and notes on what its words were taken to mean."""
    if not isinstance(formula, str):
        raise InputError(f'formula must be a string such as "{FORM}", not {type(formula).__name__}.')
    reader = AtomReader(Masked(formula), source, context)
    refuse_foreign(reader)
    return read_model(reader), reader.notes

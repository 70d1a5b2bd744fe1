"""Notes by code, so that a test need not match their wording."""

from contextlib import contextmanager

import pytest

from ivboot import IVBootWarning
from ivboot._result.layout.notes import all_notes

MADE = []
"""The notes that the running test has made. A fixture in conftest.py fills it."""


def codes_of(fit, alpha=0.05, value=0.0):
    """The summary's notes by code, in its order. Of several with one code, the first is given."""
    found = {}
    for note in all_notes(fit._report(alpha, value, strict=False)):
        found.setdefault(note.code, note)
    return found


def codes_in(text):
    """The notes that stand in a printed text, by code, however its lines are broken or its signs escaped."""

    def letters(words):
        return "".join(filter(str.isalnum, str(words).lower()))

    printed = letters(text)
    return {note.code: note for note in MADE if letters(note.cause) in printed}


@contextmanager
def warns(code, **fields):
    """Expect a warning of the note with this code and these fields."""
    with pytest.warns(IVBootWarning) as caught:
        yield caught
    notes = [one.message.args[0] for one in caught if one.category is IVBootWarning]
    assert any(note.code == code and fields.items() <= note.fields.items() for note in notes), [
        (note.code, note.fields) for note in notes
    ]

"""Notes by code, so that a test need not match their wording."""

from ivboot._result.layout.notes import all_notes


def codes_of(fit, alpha=0.05, value=0.0):
    """The summary's notes by code, in its order. Of several with one code, the first is given."""
    found = {}
    for note in all_notes(fit._report(alpha, value, strict=False)):
        found.setdefault(note.code, note)
    return found

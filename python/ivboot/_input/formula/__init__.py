"""From a formula and a data frame to a `Problem`.

`syntax` turns the text into terms, which are products of atoms. Once the incomplete rows are known, the atoms
are evaluated (`evaluate`) and coded as matrices (`coding`, `assemble`). `transform` runs Python code, with
`stored_precision` for rounded columns.
"""

from ivboot._input.formula.build import problem_from_formula
from ivboot._input.formula.lazy import collected

__all__ = ["collected", "problem_from_formula"]

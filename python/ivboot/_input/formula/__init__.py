"""From a formula and a data frame to a `Problem`.

`syntax` turns the text into terms, which are products of atoms. Once the incomplete rows are known, the atoms
are evaluated (`evaluate`) and coded as matrices (`coding`, `assemble`). `transform` runs Python code, with
`stored_precision` for rounded columns.
"""

"""Data that stay in DuckDB or Spark, which sums the rows so that only a small frame comes back.

`tables` opens the data, `expressions` translates a formula's transforms, `sums` holds the query and turns its
result into equivalent rows, and `problems` makes the `Problem` from those.
"""

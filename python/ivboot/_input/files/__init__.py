"""Reading data files as people save them.

`text` and `workbook` both give numbered rows of cells, in which `grid` finds the table and each column's
type. The other formats carry their own types.
"""

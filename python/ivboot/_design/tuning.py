"""Every size threshold that chooses between two ways of computing one result.

The choice depends on the design alone, and never on the computer. "Paths" in docs/performance.md says how
closely the ways agree. Read a value as `tuning.NAME` where it is used, and never import it by name, so that a
test can set it and send a small design down the path of a large one.

Tolerances, which decide what counts as zero, stay beside the code that they guard. So do estimates of memory.
"""

from __future__ import annotations

# The storage of a design. Its width is the number of instruments, controls and levels of all fixed effects
# but the largest. A cell is a distinct row.

ALWAYS_DENSE_ENTRIES: float = 1 << 16
"""Up to so many rows times width, a design is held as dense rows without a look at the alternatives."""
MOST_DENSE_DUMMY_ENTRIES: float = 1 << 26
"""Beyond so many rows times dummies, the dummies stay sparse even if dense draws would be quicker."""
MOST_IDLE_DUMMY_ENTRIES: float = 1 << 22
"""The same for a test that makes no draws."""
FEW_DUMMIES = 32
"""Columns count as dummies only if a typical row has more zeros than this."""
ZEROS_PER_ENTRY = 3
"""They must also have more than so many zeros for each entry that is not zero."""
MOST_FACTORISED_ENTRIES = 32
"""Instruments are factorised only if a typical row has fewer entries than this that are not zero."""
FEW_OTHER_COLUMNS = 16
"""In small clusters that hold the largest effect, so many levels of the others may be dense columns."""
MOST_DENSE_CONTROLS = 100
"""The most controls beside the fixed effects that a factorisation takes, since it holds them densely."""
REPEATED_ENOUGH = ((4, 400), (32, 2500))
"""With so many rows per cell, and up to such a width, an eigendecomposition beats a factorisation."""
WIDE_ROWS_PER_CELL = 2
"""A design with more columns than cells is decomposed on its cells if it has more rows per cell than this."""
SAMPLED_ROWS = 500
"""About so many rows of a dense matrix are read to estimate how many of its entries are zero."""
DISTINCT_ROWS = 20_000
"""No search for cells is made if a dense column differs in all of so many first rows."""
CELL_ENTRY_COST = 45
"""In a draw, an entry of a sparse cell takes as long as so many of a dense row."""
FACTOR_ENTRY_COST = 9
"""The same for an entry of a row in a factorisation."""

# Rough counts of operations, of which two cores do a billion in a second.

BRIEF_OPERATIONS = 2e9
"""Up to so many, the usual way is taken without a look at the alternatives."""
SLOW_OPERATIONS = 2e10
"""Beyond so many, a fit says at once that it will be slow."""
FACTOR_PASSES = 30
"""The passes over a sparse factor in a typical fit, counting the draws."""
MOST_BYTES = 2e10
"""A way that needs more memory than this comes after all that do not."""

# The sparse eigendecomposition, and sums over the entries of P.

SMALL_GRAM = 300
"""With fewer columns than this, their Gram matrix is not searched for independent blocks."""
SPARSE_BASIS_SHARE = 0.02
"""Where at most this share of its coefficients are not zero, the basis is multiplied out and kept sparse."""
SPARSE_PRODUCT_COST = 20
"""One multiplication in a sparse product takes as long as so many in a dense one."""
PROJECTION_ENTRY_COST = 100
"""Handling one entry of P takes as long as so many multiplications in a dense product."""
FEATURES_PER_DIRECTION = 4
"""Up to so many sparse features per unit of rank, P's entries come from a matrix between the features."""

# Shrinking clusters.

WORTH_ROTATING = 1.5
"""A cluster is rotated if it has more than so many rows for each column that reaches it."""
CONDENSED_CLUSTER_ROWS = 200
"""Before that, its repeated rows are summed if the cluster of a typical row has at least so many rows."""
FEW_DENSE_COLUMNS = 16
"""With more dense columns than this, a few clusters are probed to see whether their rank is much lower."""
FEATURES_PER_DENSE_COLUMN = 2
"""Sparse bases are made dense if a typical cluster has more than so many features per column of them."""

# Clusters without their blocks. A cluster's size is the side of the block that it would have.

FEWEST_IMPLICIT_CUBES = 2e7
"""Blocks are stored if the cubes of their sizes sum to less than this."""
FEWEST_IMPLICIT_CLUSTERS = 30
"""With fewer clusters, lambda needs a search and the debiasing many terms, so other ways are quicker."""
MOST_SUMS_PER_ROW = 8
"""Each cluster has a sum for each crossing level, so there may be only so many such sums for each row."""
MOST_LEVERAGE = 0.3
"""No eigenvalue of a cluster's block of h may be larger. The series in h diverges from one half on."""
MOST_SINGLE_SHARE = 0.03
"""If no cluster has more than this share of any control, 32 bits round a result by about 1e-9."""
SIZE_PER_VECTOR = 4
"""Products with vectors do all the work if a typical size is so many times the number of dense columns."""
LEAST_PASSING_SIZE = 150
"""Otherwise blocks are formed anew in each pass, if a typical size is at least this."""

# Within crossing clusters.

MOST_MIXED_ROWS = 3
"""Factorised instruments take this path only if a level typically has at most so many rows in a cluster."""
WORTH_SHORTENING = 2
"""Rows that the largest effect does not reach are rotated if there are more than so many per column."""
WORTH_LEAVING_RAW = 2
"""In the draws a control is not partialled beforehand if that would give it so many times the entries."""
MOST_SPARSE_CONTROL_SHARE = 0.25
"""The other controls are held densely if more than this share of their entries are not zero."""
CONTROLS_PER_BLOCK_ROW = 2
"""With so many other controls per row of a cluster, its leverages come from its block, not their Gram."""
MOST_FORM_RANK = 8
"""Up to this rank, a search for lambda first writes the row sums as quadratic forms in P's eigenvalues."""
ROWS_PER_ROOT_COLUMN = 2
"""The draws use the low rank of D if a typical cluster has more than so many rows for each of its columns."""
SIZES_PER_DOUBLING = 6
"""Clusters are worked on together, padded to one size. There are so many sizes from any one to twice it."""

# The draws.

SINGLE_PRECISION_UNITS = 1000
"""Draws are summed in 32 bits if at least so many units carry y and x, since none can then tie."""
MOST_CANCELLED_CONTROLS = 50
"""Controls per unit of K_lambda up to which 32 bits round a factorised draw by a millionth of its spread."""

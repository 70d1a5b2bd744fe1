"""Every size threshold and fitted cost that chooses between two ways of computing one result.

No value here changes a result beyond rounding. The times are rough. Their ratios choose a path, and
their level sets the time that a slow fit announces. `nox -s costs` fits them again, and `nox -s costs --
NAME` shows the effect of changing any value. Read a value as `tuning.NAME` where it is used, and never import
it by name, so that a test can set it and send a small design down the path of a large one.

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

# Seconds of 10,000 draws without clusters, which choose between dense rows, sparse cells and a factorisation.

DRAW_SECONDS_PER_ROW = 4e-7
"""For each row, if the rows are not summed into cells."""
DRAW_SECONDS_PER_EFFECT = 2e-6
"""For each such row and each of its fixed effects."""
DENSE_SECONDS_PER_ENTRY = 1.33e-7
"""For each row and dense column. A control counts twice, and in a factorisation three times."""
SPARSE_SECONDS_PER_ROW = 1e-6
"""For summing a row into its cell."""
SPARSE_SECONDS_PER_ENTRY = 6e-6
"""For each entry of a cell that is not zero."""
SPARSE_SECONDS_PER_SQUARE = 5e-7
"""Times the square of the width, for turning the sparse sums into coordinates."""
SPARSE_SECONDS_PER_LEVEL = 1e-6
"""With clusters only, for each cell and each level of the smaller effects, which become dense columns."""
FACTORISED_SECONDS_PER_ENTRY = 1.2e-6
"""For each entry of a row in the sparse columns of a factorisation."""
FACTORISED_SECONDS_PER_PAIR = 1.5e-8
"""For each two entries of such a row, its controls included, in the passes that come before the draws."""

# Seconds of a whole fit, which choose between an eigendecomposition and a sparse factorisation.

SPECTRAL_SECONDS = 1.0
"""A factorisation that takes less than this is always good enough."""
SPECTRAL_SECONDS_PER_CUBE = 2e-10
"""Times the cube of the width, for the eigendecomposition."""
SPECTRAL_SECONDS_PER_SQUARE = 3e-6
"""Times the square of the width, for the draws' products."""
SPECTRAL_SECONDS_PER_ENTRY = 1e-7
"""Times rows times width, for the passes over the rows."""
PASS_SECONDS_PER_OPERATION = 1e-9
"""For each operation that the core counts in a pass over a sparse factor."""
ROW_SECONDS_PER_ENTRY = 8e-10
"""For each entry of the factor that a row's own forward substitution visits, as crossing clusters need."""
FACTOR_PASSES = 30
"""The passes over the sparse factor in a typical fit, counting the draws."""

# The sparse eigendecomposition, and sums over the entries of P.

SMALL_GRAM = 300
"""With fewer columns than this, their Gram matrix is not searched for independent blocks."""
SPARSE_BASIS_SHARE = 0.02
"""Where at most this share of its coefficients are not zero, the basis is multiplied out and kept sparse."""
SPARSE_PRODUCT_COST = 20
"""One multiplication in a sparse product takes as long as so many in a dense one."""
PROJECTION_ENTRY_COST = 100
"""Handling one entry of P takes as long as so many multiplications in a dense product."""
FEW_CELLS = 512
"""Up to so many cells, P is formed once and kept."""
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

# Seconds that clusters cost when their blocks are stored.

BRIEF_SECONDS = 2.0
"""Blocks that take less than this are stored without a look at the alternatives."""
SLOW_SECONDS = 20.0
"""A fit that should take longer than this says so at once. The true time is often half as long again."""
NEGLIGIBLE_SECONDS = 0.1
"""Where they take less than this, the fill that clusters cause in a sparse factor is not estimated."""
BLOCK_SECONDS_PER_CUBE = 2e-8
"""Times the cube of each cluster's coordinates, for the products of its blocks."""
BLOCK_SEARCH_REPEATS = 8
"""A search for lambda makes that so many times as long."""
NESTED_BLOCK_SHARE = 0.15
"""The share of that if few levels of the largest effect cross, since the debiasing then takes few steps."""
ROWS_PER_CROSSING_LEVEL = 100
"""They are few if there are so many rows for each."""
BLOCK_SECONDS_PER_PRODUCT = 6e-10
"""For each coordinate, times the dense controls, times those and the instruments."""
BLOCK_SECONDS_PER_PAIR = 6e-6
"""For each two levels of the largest effect that meet in a cluster, since every draw visits them."""
BLOCK_PASSES = 250
"""The passes over the fixed effects in a typical fit, most of them for the debiasing."""
FRONT_SECONDS_PER_CUBE = 1e-9 / 24
"""Times the cube of the levels that cross one cluster: the least time of a pass over their factor."""
MOST_ORDERED_PAIRS = 3e8
"""If the clusters link more pairs of levels than this, a factor is ruled out without being ordered."""
DENSE_PASS_SECONDS_PER_ENTRY = 5e-9
"""Times rows times levels, for a pass in which all effects but the largest are dense columns."""
DENSE_PASS_SECONDS_PER_PRODUCT = 1e-9 / 8
"""Times rows times the square of those levels, for the same pass."""

# Seconds that crossing clusters cost. A cluster's size is its coordinates after shortening, and the other
# controls are all but the largest effect.

CROSSED_SECONDS = 0.5
"""For the set-up of either kind of crossing clusters."""
TRIANGLE_STEPS = 5
"""The conjugate-gradient steps of a typical debiasing, for either kind."""
NESTED_TRIANGLE_STEPS = 30
"""The further steps if hardly any level of the largest effect crosses clusters, as with few movers."""
TRIANGLE_SECONDS_PER_ENTRY = 2e-9
"""In each step, for each entry of a block and each two columns of a level of the largest effect."""
TRIANGLE_SECONDS_PER_PRODUCT = 1e-10
"""In each step, for each multiplication of a block with the other controls."""
TRIANGLE_SECONDS_PER_CONTROL = 3e-8
"""In each step, for each coordinate and each of the other controls."""
FEW_SECONDS_PER_CLUSTER = 2e-3
"""For each cluster whose blocks are applied and not stored, as with few clusters."""
FEW_SECONDS_PER_PRODUCT = 3e-11
"""For each multiplication in the dense products that give their row sums."""
FEW_SECONDS_PER_ENTRY = 1.3e-9
"""For each entry of those products: clusters times the square of clusters times rank."""
MANY_SECONDS_PER_CLUSTER = 1e-4
"""For each cluster whose blocks are stored, as with many clusters."""
MANY_SECONDS_PER_PRODUCT = 3e-10
"""For each multiplication of a block with the instruments and the other controls, in all passes together."""
MANY_SECONDS_PER_ENTRY = 8e-8
"""For each entry of a block, in all passes together."""
SEARCHED_LEVERAGE = 0.1
"""If a rough value of the ridge rule's first criterion is above this, expect a search for lambda."""
SEARCH_REPEATS = 10
"""Such a search takes about as long as so many times all other passes over the blocks."""
MANY_SECONDS_PER_LINK = 4e-7
"""For all the draws, for each entry of the sparse sums that lead from the multipliers to a draw."""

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

# The search for lambda, and the draws.

PENALTY_BATCH_ENTRIES = 1 << 22
"""Several penalties share a pass as long as their diagonal blocks have at most so many entries in all."""
ONE_THREAD_ENTRIES = 1 << 15
"""On a basis with fewer entries, starting a second thread takes longer than the work."""
SPARE_PER_LEVERAGE = 1.0
"""UJIVE inverts the blocks of N by iteration if their eigenvalues are surely so many times those of I - N."""
SINGLE_PRECISION_UNITS = 1000
"""Draws are summed in 32 bits if at least so many units carry y and x, since none can then tie."""
MOST_CANCELLED_CONTROLS = 50
"""Controls per unit of K_lambda up to which 32 bits round a factorised draw by a millionth of its spread."""

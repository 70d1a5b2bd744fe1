"""The Rust core. Block-diagonal matrices are flat arrays: the blocks in order, each row by row.

`leverage` is h, the diagonal blocks of the projection on the controls. Crossing clusters do not store it.
"""

from collections.abc import Callable

from ivboot._design.native import (
    Draws,
    NativeChains,
    NativeCsr,
    NativeDesign,
    NativeFeatures,
    NativeMaker,
    NullErrors,
)
from ivboot._typing import Bools, Floats, Floats32, Ints

VERSION: str
RELEASE_BUILD: bool
NARROW_RANK: int
"""Up to this rank `null_statistics` computes its draws side by side."""
MOST_PER_LEVEL: int
"""The columns that `solve_triangles` takes for a level of the leading effect."""

class SparseColumns:
    """Sparse columns X of length at most one, whose rows may be grouped into runs of `cluster_sizes`.

    Without `ridge_weights` they must be orthonormal, and have only `leverage`. With them, Gamma is X'X plus
    the ridge times their diagonal matrix, and the last `n_dense` columns are eliminated last.
    """

    def __new__(
        cls,
        matrix: NativeCsr,
        cluster_sizes: Ints | None,
        ridge_weights: Floats | None,
        n_dense: int,
        threads: int,
    ) -> SparseColumns: ...
    def size(self) -> tuple[int, int, float, float]:
        """The factor's entries, the side of its largest front, and two counts of operations.

        They are those of one pass over the factor, and of a forward substitution for each unit on its own.
        """

    def forward(self, ridge: float) -> tuple[list[int], list[NativeCsr]]:
        """The order of elimination, and B' and R' in it. If t = u - B t, then u'Gamma^-1 u is |R t|^2."""

    def pivots(self) -> Floats:
        """Without a ridge, the squared length that each column keeps given those eliminated before it."""

    def leverage(self, ridge: float) -> Floats:
        """The diagonal blocks of X Gamma^-1 X'."""

    def solve(self, sums: Floats, ridge: float) -> Floats:
        """A generalised inverse of Gamma, times `sums`."""

    def quadratic_forms(self, rows: NativeCsr) -> Floats:
        """u'Gamma^-1 u for each row u, without a ridge."""

def simd_paths() -> list[str]:
    """The SIMD paths that this CPU can run; fits use the first."""

def distinct_rows(parts: list[NativeFeatures]) -> tuple[Ints, Ints]:
    """Each row's number among the distinct rows, and each distinct row's first appearance."""

def proportional_rows(matrix: NativeCsr, labels: Ints, most: int) -> tuple[Ints, Floats] | None:
    """Each row's cell and its scale there. A cell's rows have one label, and are multiples of each other.

    The squared scales sum to one in each cell. It returns None if there are more than `most` cells.
    """

def control_leverage(design: NativeDesign, threads: int) -> Floats:
    """The diagonal blocks of the projection on the controls."""

def projection_blocks(
    design: NativeDesign, leverage: Floats | None, middle: Floats | None, threads: int
) -> Floats:
    """The diagonal blocks of P without a ridge or, on a factorised design, of P `middle` P."""

def xi_parts(
    design: NativeDesign,
    leverage: Floats | None,
    penalty: tuple[float, float],
    with_rows: bool,
    with_projection_rows: bool,
    threads: int,
) -> tuple[list[float], list[Floats]]:
    """At a ridge and a scale of P: the four numbers of `Units.xi_sums`, and three arrays.

    These are each unit's sum of squares in Xi, which is empty unless asked for, and the blocks of D and of A.
    """

def solve_debiasing(
    design: NativeDesign, blocks: list[Floats], scale: float, threads: int
) -> tuple[Floats, float]:
    """S with blocks(M S M) = A, and its residual over `scale`. `blocks` are h, (I - h)^-1 and A."""

def residual_blocks(design: NativeDesign, leverage: Floats | None, blocks: Floats, threads: int) -> Floats:
    """The diagonal blocks of M S M, for the block-diagonal S that `blocks` holds."""

def apply_blocks(sizes: Ints, blocks: Floats, values: Floats) -> Floats:
    """A block-diagonal matrix times `values`."""

def solve_triangles(
    maker: NativeMaker, wanted: Floats, solution: Floats32, work: Floats32, threads: int
) -> float:
    """Write the lower triangles of X, with blocks(M X M) = D, and return the relative residual.

    `wanted` is D as flat blocks, or a matrix whose product with its transpose has them.
    `work` holds five padded copies of R as a dense matrix, and must start at zero.
    """

def apply_triangles(sizes: Ints, triangles: Floats32, vectors: Floats, threads: int) -> Floats:
    """The symmetric block-diagonal matrix with these lower triangles, times vectors that lie end to end."""

def chain_grams(
    chains: NativeChains,
    draws: Draws,
    threads: int,
    report: Callable[[float], None],
) -> Floats:
    """As `bootstrap_grams`, from one chain per variable. See `Chains` in the crate."""

def bootstrap_grams(
    design: NativeDesign,
    penalty: tuple[float, float],
    diagonals: list[Floats],
    draws: Draws,
    threads: int,
    report: Callable[[float], None],
) -> Floats:
    """Each draw's Gram entries under Xi, with one column per draw. `diagonals` holds D and D + A."""

def null_statistics(
    design: NativeDesign,
    penalty: tuple[float, float],
    errors: NullErrors,
    threads: int,
    report: Callable[[float], None],
) -> Floats:
    """The calibrated test's simulated statistics, with a row for each draw and a column for each share."""

def multipliers(seed: int, kind: str, n_units: int, first_draw: int, n_draws: int) -> Floats:
    """The seeded multipliers, draws by units; for kind "residual", resampled row numbers."""

def signed_sums(
    values: Floats, seed: int, out: Floats, path: str, single_precision: bool, threads: int
) -> None:
    """Write the Rademacher multipliers times `values` to `out`, by the table kernel alone."""

def leave_out_fragile_pairs(maker: Floats, threads: int) -> Bools:
    """The pairs of rows whose product of error variances has no unbiased leave-out estimate."""

def leave_out_row_sums(
    matrices: list[Floats], fragile: Bools, forms: Floats, threads: int, report: Callable[[float], None]
) -> tuple[Floats, Floats]:
    """Each row's cubic and stand-in forms, from N, w, b and the columns of outcomes, then residuals."""

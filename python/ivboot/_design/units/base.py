"""What tests and estimators may ask of a design's diagonal blocks, which belong to rows or to clusters."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ivboot._design.invariants import check_squares
from ivboot._design.native import Draws
from ivboot._design.units.layout import Layout
from ivboot._runtime.progress import Report
from ivboot._typing import Bools, Floats, Ints

BlockMap: TypeAlias = Callable[[Floats], Floats]
"""A block-diagonal matrix, as its product with a matrix in the units' coordinates."""
CANNOT_LEAVE_OUT = 1e-8
"""Where N is below this, the instruments and controls fit a row, or a direction in a cluster, exactly."""
_NOISE = 1e-10
"""Below this share of |P|^2, K_lambda is rounding."""


class ScaledRidge(NamedTuple):
    """Stands for `scale` times P at this ridge."""

    ridge: float
    scale: float

    def shrinkage(self, eigenvalues: Floats) -> Floats:
        """The eigenvalues of that matrix, from those of Z'Z."""
        return self.scale * eigenvalues / (eigenvalues + self.ridge)


class Wanted(NamedTuple):
    """Whether `Units.xi_sums` must give the sums over the rows of Xi and of P, which cost the most."""

    rows: bool = False
    projection_rows: bool = False
    in_search: bool = False
    """Dozens of penalties will follow, so work that serves them all is worth doing."""


class Debiasing(NamedTuple):
    projection: BlockMap
    """D, the diagonal blocks of P."""
    traces: Floats
    """The trace of each block of D."""
    removed: BlockMap
    """D + S, which the statistic removes from P."""
    draw_grams: Callable[[Draws, Report], Floats]
    """Each draw's Gram entries under Xi, with one column per draw."""


class LeaveOut(NamedTuple):
    """The blocks without a penalty, where N is the residual maker of the controls and instruments."""

    projection: BlockMap
    inverse: BlockMap
    """The pseudo-inverses of N's blocks."""
    exact_share: float
    """About how many of the instruments' directions lie where N's blocks vanish."""


class RowMap:
    """An orthonormal map of the rows, as sparse matrices that are applied in turn."""

    def __init__(self, *steps: csr_array) -> None:
        self.steps, self._back = steps, [step.T for step in reversed(steps)]

    def apply(self, values: Any) -> Any:
        for step in self.steps:
            values = step @ values
        return values

    def adjoint(self, values: Floats) -> Floats:
        for step in self._back:
            values = step @ values
        return values


@dataclass(eq=False)
class Units(ABC):
    """Block-diagonal matrices act on the units' *coordinates*, which `row_map` takes the rows to."""

    layout: Layout
    """It is in those coordinates."""
    row_map: RowMap
    is_one_row: Bools | None = None
    """Which clusters have a single row, if there are clusters."""
    fallback: Callable[[], Units] | None = None
    """It holds the same clusters in another way, for a debiasing that misses its tolerance."""
    name: ClassVar[str]
    """What the manual and `diagnostics` call this way of holding clusters."""
    control_factor: float = field(init=False)
    """One plus the sum of the squared eigenvalues of h, the controls' leverages. The paper calls it H.

    Controls that lie within one cluster cancel from the test, so they do not count. A row that is its own
    unit counts in full.
    """

    @property
    def sizes(self) -> Ints:
        """The number of coordinates of each unit."""
        if (sizes := self.layout.cluster_sizes) is not None:
            return sizes
        merged = self.layout.merged
        return np.broadcast_to(np.int64(1), self.layout.basis.n_rows if merged is None else len(merged[0]))

    def coordinates(self, values: Floats) -> Floats:
        return self.row_map.apply(values)

    def to_rows(self, values: Floats) -> Floats:
        """The adjoint of `coordinates`. It loses a part of each cluster on which P and I - M vanish."""
        return self.row_map.adjoint(values)

    @abstractmethod
    def whitening(self, variances: Floats | None = None) -> BlockMap:
        """The inverse roots of the blocks of M, which are zero where those are singular.

        With a variance for each unit, as the diagonal matrix V, it takes those of M V M over that variance.
        """

    @abstractmethod
    def xi_sums(self, penalty: ScaledRidge, wanted: Wanted) -> list[float]:
        """K_lambda, and then the largest over units of three sums of squares; NaN if not computed.

        They are those of P's own block, of Xi's rows and of the rest of P's rows.
        """

    @abstractmethod
    def debiasing(self, penalty: ScaledRidge) -> Debiasing:
        """Raises an `InternalError` if no solver meets its tolerance for S."""

    @abstractmethod
    def leave_out(self) -> LeaveOut:
        """What the jackknife estimators need to leave out one unit at a time."""

    def removed_by_fallback(self, penalty: ScaledRidge) -> BlockMap:
        """D + S in these coordinates, from the `fallback`."""
        assert self.fallback is not None
        return partial(self._apply_from, other := self.fallback(), other.debiasing(penalty).removed)

    def _apply_from(self, other: Units, blocks: BlockMap, values: Floats) -> Floats:
        return self.coordinates(other.to_rows(blocks(other.coordinates(self.to_rows(values)))))

    def sums(self, values: Floats) -> Floats:
        """Sum a matrix in coordinates by unit."""
        sizes = self.sizes
        return values if len(sizes) == len(values) else np.add.reduceat(values, np.cumsum(sizes) - sizes)

    def standardise(self, partialled: Floats) -> Floats:
        """The inverse root of M's blocks times a partialled n-row matrix."""
        values = self.coordinates(partialled)
        return partialled + self.to_rows(self.whitening()(values) - values)


def largest_sums(own: Floats, rows: Floats, whole: Floats) -> list[float]:
    """`Units.xi_sums`, from each unit's sums of squares in its block of P, and in its rows of Xi and P."""
    check_squares(rows, math.ceil(whole.sum()), "a row sum of Xi")
    total = rows.sum() if rows.sum() > _NOISE * whole.sum() else 0.0
    return [float(value) for value in (total, own.max(), rows.max(), (whole - own).max())]

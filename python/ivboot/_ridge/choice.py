"""The two criteria that bound the ridge penalty, and the rules that pick lambda."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ivboot._design.design import Design
from ivboot._design.invariants import check_squares
from ivboot._design.units.base import Wanted
from ivboot._errors import NotApplicableError
from ivboot._options.declared import Options
from ivboot._runtime.wording import option

_POINTS_PER_DECADE = 6
_GRID_FLOOR = 1e-3
"""The grid's last point above zero, as a share of the least eigenvalue; below it P barely moves."""
_NEAR_MISS = 1.1
"""A dip of the criteria to within this factor of their bounds may be feasible between grid points."""
_FLAT = 1e-9
_MINIMUM_PRECISION = 1e-4
_BOUNDARY_PRECISION = 1e-10
TRACE_SHARE = 0.1
_PRECISION = 1e-11


class CriteriaValues(NamedTuple):
    """The criteria at one penalty theta. Both are infinite where Xi is zero."""

    ridge: float
    effective_rank: float
    """K_lambda at this penalty: the sum of the squared entries of Xi."""
    leverage: float
    """The criterion C1, which is large if one unit has much leverage."""
    row_share: float
    """The criterion C2, one unit's largest share of K_lambda; NaN if it was not asked for."""


class Criteria:
    """Evaluates the criteria, and remembers them.

    With `published`, the leverage criterion takes the largest sum of a row's squared off-diagonal
    entries of P in place of the largest squared diagonal entry.
    """

    def __init__(self, design: Design, published: bool) -> None:
        self._design, self._published = design, published
        self.in_search = False
        """Set before a search, which asks for dozens of penalties."""
        self._known: dict[float, CriteriaValues] = {}

    def at(self, ridge: float, *, row_share: bool = True) -> CriteriaValues:
        """The row share costs the most."""
        if ridge not in self._known or (row_share and math.isnan(self._known[ridge].row_share)):
            self._known[ridge] = self._evaluate(ridge, Wanted(row_share, self._published, self.in_search))
        return self._known[ridge]

    def _evaluate(self, ridge: float, wanted: Wanted) -> CriteriaValues:
        # The criteria do not depend on the scale of P, and a huge penalty would underflow its square.
        units, penalty, rank = self._design.units, self._design.relative_penalty(ridge), self._design.rank
        total, own, row, projection_row = units.xi_sums(penalty, wanted)
        check_squares(total, rank, "K_lambda")
        if wanted.rows:
            check_squares(row, rank, "a row sum of Xi")
        if not total > 0:
            return CriteriaValues(ridge, 0.0, math.inf, math.inf)
        leverage = units.control_factor * (projection_row if self._published else own) / total
        return CriteriaValues(ridge, total / penalty.scale**2, leverage, row / total)


@dataclass(frozen=True)
class RidgeChoice:
    rule: str
    """One of auto, published, trace and fixed."""
    point: CriteriaValues
    ridge_max: float
    leverage_bound: float
    row_share_bound: float

    @property
    def feasible(self) -> bool:
        return self.point.leverage <= self.leverage_bound and self.point.row_share <= self.row_share_bound


def ridge_grid(design: Design) -> list[float]:
    """Penalties from theta_max down to zero, evenly spaced in logs."""
    largest, least = design.largest_eigenvalue, design.least_eigenvalue
    steps = math.ceil(_POINTS_PER_DECADE * math.log10(largest / (_GRID_FLOOR * least)) - 1e-6)
    return [largest * 10 ** (-step / _POINTS_PER_DECADE) for step in range(steps + 1)] + [0.0]


def choose_ridge(design: Design, options: Options) -> RidgeChoice:
    """The largest penalty that meets both criteria, or else the one with the least leverage criterion."""
    criteria = Criteria(design, options.ridge == "published")
    search = _Search(criteria, options.c1, options.c2 / math.sqrt(design.n_units))
    ridge_max = design.largest_eigenvalue
    if not isinstance(options.ridge, str):
        ridge = options.ridge
    elif design.rank == 1:
        ridge = 0.0
    elif options.ridge == "trace":
        ridge = trace_ridge(design)
    elif options.ridge == "published":
        ridge = search.on_grid([1 + step * ridge_max / 100 for step in range(99, -1, -1)])
    elif criteria.at(ridge_max).leverage <= options.c1 and search.excess(ridge_max) <= 1:
        ridge = ridge_max  # the usual case, which needs no least eigenvalue for a grid
    else:
        ridge = search.refined(ridge_grid(design))
    point = criteria.at(ridge)
    if not point.effective_rank > 0:
        unit = design.unit_name
        advice = (
            "Use other instruments" if isinstance(options.ridge, str) else f"Use {option('ridge', 'auto')}"
        )
        raise NotApplicableError(
            f"At lambda = {ridge:g} the instruments link no two {unit} (K_lambda is zero), so there is "
            "nothing to test.",
            f"{advice}; each must vary across {unit}, not just mark or lie within one.",
        )
    rule = options.ridge if isinstance(options.ridge, str) else "fixed"
    return RidgeChoice(rule, point, ridge_max, search.leverage_bound, search.row_share_bound)


class _Search:
    """Neither criterion is monotone, so a descending grid finds the region and a local search refines it."""

    def __init__(self, criteria: Criteria, leverage_bound: float, row_share_bound: float) -> None:
        self.criteria, self.leverage_bound, self.row_share_bound = criteria, leverage_bound, row_share_bound

    def leverage(self, ridge: float) -> float:
        return self.criteria.at(ridge, row_share=False).leverage

    def excess(self, ridge: float) -> float:
        """The larger ratio of a criterion to its bound. If the first is well over, the second is skipped."""
        excess = self.leverage(ridge) / self.leverage_bound
        if excess > _NEAR_MISS:
            return excess
        point = self.criteria.at(ridge)  # its leverage may round otherwise, and is the one that is reported
        return max(point.leverage / self.leverage_bound, point.row_share / self.row_share_bound)

    def is_feasible(self, ridge: float) -> bool:
        return self.leverage(ridge) <= self.leverage_bound and self.excess(ridge) <= 1

    def on_grid(self, grid: list[float]) -> float:
        first = self._first_feasible(grid)
        return grid[self._least_leverage(grid) if first is None else first]

    def refined(self, grid: list[float]) -> float:
        first = self._first_feasible(grid)
        for index in range(len(grid) - 1 if first is None else first - 1):
            if self._is_dip(grid, index):
                ridge = _minimise(self.excess, grid[index + 1], grid[max(index - 1, 0)])
                if self.excess(ridge) <= 1:
                    return self._upper_end(ridge, grid)
        if first is not None:
            return self._upper_end(grid[first], grid)
        index = self._least_leverage(grid)
        if index == len(grid) - 1 or not math.isfinite(self.leverage(grid[index])):
            return grid[index]
        ridge = _minimise(self.leverage, grid[index + 1], grid[max(index - 1, 0)])
        if self.leverage(ridge) >= (1 - _FLAT) * self.leverage(grid[index]):
            return grid[index]
        return self._upper_end(ridge, grid) if self.excess(ridge) <= 1 else ridge

    def _first_feasible(self, grid: list[float]) -> int | None:
        self.criteria.in_search = True
        return next((index for index, ridge in enumerate(grid) if self.is_feasible(ridge)), None)

    def _least_leverage(self, grid: list[float]) -> int:
        """Among ties, the largest penalty."""
        values = np.array([self.leverage(ridge) for ridge in grid])
        return int(np.argmax(values <= (1 + _FLAT) * values.min()))

    def _is_dip(self, grid: list[float], index: int) -> bool:
        here = self.excess(grid[index])
        if here > _NEAR_MISS:
            return False
        around = [self.excess(grid[other]) for other in (index - 1, index + 1) if other >= 0]
        return here < (1 - _FLAT) * min(around)

    def _upper_end(self, low: float, grid: list[float]) -> float:
        """From a feasible penalty up to where feasibility ends.

        Brent's method may end on either side, so the result is the last feasible penalty that it tried.
        """

        def overshoot(ridge: float) -> float:
            nonlocal low
            excess = self.excess(ridge)
            low = ridge if excess <= 1 else low
            return min(excess - 1, 1.0) or -_FLAT

        high = min(ridge for ridge in grid if ridge > low)
        scipy.optimize.brentq(overshoot, low, high, xtol=1e-300, rtol=_BOUNDARY_PRECISION, maxiter=1000)
        return low


def _minimise(function: Callable[[float], float], low: float, high: float) -> float:
    """Golden-section search. It only compares values, so rounding does not move the result."""
    share, enough = (math.sqrt(5) - 1) / 2, _MINIMUM_PRECISION * high
    left, right = high - share * (high - low), low + share * (high - low)
    while high - low > enough:
        if function(left) < function(right):
            high, right, left = right, left, right - share * (right - low)
        else:
            low, left, right = left, right, left + share * (high - left)
    return min(left, right, key=function)


def trace_ridge(design: Design, most: float | None = None) -> float:
    """The least penalty at which the trace of P is at most `most`, by default (n - d) / 10.

    It is zero unless the instruments are very many, so it keeps the directions that the paper's rule shrinks.
    """
    bound = most or TRACE_SHARE * (design.n_obs - design.n_controls)
    if design.rank <= bound:
        return 0.0

    def slack(ridge: float) -> float:
        """It is linear in the penalty if all eigenvalues are equal, so the search takes few steps."""
        return bound / (design.projection_diagonal(ridge).sum() if ridge else design.rank) - 1

    # The eigenvalues of Z'Z sum to n K, and the trace is largest if they are all equal.
    enough = design.n_obs * design.n_instruments / bound
    return float(scipy.optimize.brentq(slack, 0.0, enough, xtol=1e-300, rtol=_PRECISION))

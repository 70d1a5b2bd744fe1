"""What tests, estimators and diagnostics may ask of a design, however it is held."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ivboot._dependence.base import Dependence
from ivboot._dependence.factor import Factor
from ivboot._design import rank
from ivboot._design.fixed_effects import Absorbed
from ivboot._design.lanczos import fixed_noise
from ivboot._design.rounding import ControlRounding
from ivboot._design.units.base import ScaledRidge, Units
from ivboot._input.problem import Description, Problem
from ivboot._runtime.matrices import group_sums
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Floats, Ints


class Reach(NamedTuple):
    """Where some regressors, or combinations of them, vary only in rows in which no instrument does.

    In the other rows, x b is the `kept` regressors times `folding @ b`.
    """

    kept: list[int]
    folding: Floats

    @property
    def unreached(self) -> list[int]:
        """The regressors whose coefficient can take any value without changing `folding @ b`."""
        folded = [row.any() for row in np.delete(self.folding, self.kept, axis=1)]
        determined = [column for column, is_folded in zip(self.kept, folded, strict=True) if not is_folded]
        return [column for column in range(self.folding.shape[1]) if column not in determined]


@dataclass(frozen=True)
class Sample:
    """The outcome and the endogenous regressors, n by (1 + p), each row times its root weight."""

    raw: Floats
    partialled: Floats
    reach: Reach | None = None
    """None unless some regressor is out of the instruments' reach."""
    emphasis: Floats | None = None
    """A column of row weights, under which the rows of the instruments make up the variables' lengths.

    It is None unless other rows dwarf them. The tests choose their coordinates by it; no statistic has it.
    """

    def emphasised(self) -> Floats:
        """The partialled variables, weighted for the choice of coordinates."""
        return self.partialled if self.emphasis is None else self.partialled * self.emphasis

    def reached(self) -> Sample:
        """Without the regressors that no test can see."""
        if self.reach is None:
            return self
        columns = [0, *(1 + column for column in self.reach.kept)]
        return Sample(self.raw[:, columns], self.partialled[:, columns], emphasis=self.emphasis)


@dataclass(frozen=True)
class Omissions:
    """What the design left out or found redundant, for the summary."""

    spanned_instruments: tuple[str, ...] = ()
    """Dropped: the controls and fixed effects span them."""
    collinear_instruments: tuple[str, ...] = ()
    """Kept, since the ridge sees them, but other instruments span them."""
    redundant_controls: tuple[str, ...] = ()
    """Dropped: the fixed effects or other controls span them."""
    rounded: tuple[str, ...] = ()
    """Those of the above that are spanned only up to the precision that the columns were stored with."""
    doubtful: tuple[str, ...] = ()
    """Kept, although so little is left of them that it may be rounding."""
    n_singletons: int = 0
    """Rows alone in a fixed-effect group. They are kept, and carry no information."""


class Needs(IntEnum):
    """What a test asks of a design beyond the interface `Design`. Each level includes those before it."""

    INTERFACE = 0
    BASIS = 1
    """A `SpectralDesign`."""
    INSTRUMENTS = 2
    """A `SpectralDesign` that keeps its partialled instruments."""


class ScoreCovariance(ABC):
    """Sigma: the rank-by-rank covariance of the scores U_i v_i, for a vector v of residuals."""

    @abstractmethod
    def trace(self) -> float: ...

    @abstractmethod
    def squared_norm(self) -> float:
        """The trace of the square of Sigma."""

    @abstractmethod
    def largest_eigenvalue(self) -> float: ...

    @abstractmethod
    def inverse_gram(self, values: Floats, given: Floats | None = None) -> Floats | None:
        """Y' U Sigma^-1 U' Y for an n-row matrix Y; None unless Sigma is positive definite.

        `given` are orthonormal combinations of the instruments. U then spans only what they leave.
        """


class ProjectionEntries(NamedTuple):
    """Rows of the data that have the same row of P form a *group*."""

    groups: Ints
    leaders: Ints
    """One row of each group."""
    bands: Callable[[], Iterator[tuple[slice, Floats]]]
    """Yields a few groups at a time, with the entries of P between their leaders and all leaders."""


@dataclass(frozen=True, kw_only=True)
class Design(ABC):
    """Instruments and controls, weighted, partialled and scaled. It knows nothing of y or x.

    M takes residuals on the controls and P is the ridge projection on the instruments. Both act on matrices
    of n rows that are already multiplied by their root weights. The subclasses differ in how they hold P.

    Rows with the same instruments and controls may share a *cell*, and each stored matrix has a row for each
    cell. Row i of the n-row matrix that it stands for is `row_scale[i]` times its row `cells[i]`. The squares
    of `row_scale` sum to one in each cell, so a basis is orthonormal in both forms.
    """

    path: str
    """How the design is held: a `Storage`, which docs/performance.md calls by the same name."""
    n_controls: int
    """d: the rank of the controls, the intercept and fixed effects included."""
    n_instruments: int
    """K: the instrument columns that the controls do not span."""
    rank: int
    """r: the rank of the partialled instruments."""
    root_weights: Floats | None
    dependence: Dependence
    omissions: Omissions
    cells: Ints
    row_scale: Floats
    absorbed: Absorbed
    controls: ProductMatrix
    """An orthonormal basis of the other controls and the intercept, orthogonal to `absorbed`."""
    control_rounding: ControlRounding
    threads: int

    @property
    @abstractmethod
    def largest_eigenvalue(self) -> float:
        """theta_max, of Z'Z."""

    @property
    @abstractmethod
    def least_eigenvalue(self) -> float:
        """The least positive eigenvalue of Z'Z."""

    def relative_penalty(self, ridge: float) -> ScaledRidge:
        """P at this ridge, scaled to a largest eigenvalue of one so that a huge penalty cannot underflow."""
        return ScaledRidge(ridge, 1 + ridge / self.largest_eigenvalue if ridge else 1.0)

    @property
    @abstractmethod
    def units(self) -> Units:
        """The diagonal blocks of M and P, by row or by cluster."""

    @abstractmethod
    def project(self, values: Floats, ridge: float = 0.0) -> Floats:
        """P times `values`."""

    @abstractmethod
    def projection_diagonal(self, ridge: float = 0.0) -> Floats:
        """The diagonal of P."""

    @abstractmethod
    def absorbing(self, rows: Ints) -> Design:
        """This design with a dummy for each of `rows` among the controls, for use without a penalty.

        The instruments and controls together must already fit those rows exactly.
        """

    @abstractmethod
    def score_covariance(self, residuals: Floats) -> ScoreCovariance:
        """The covariance of the instruments' scores, estimated from a vector of residuals."""

    @abstractmethod
    def squared_pair_sum(self, values: Floats) -> float:
        """The sum of P_ij^2 a_i a_j over i != j for a vector a, without a penalty."""

    @abstractmethod
    def projection_entries(self) -> ProjectionEntries:
        """The entries of P without a penalty."""

    @cached_property
    def probe(self) -> Floats:
        """A combination of the instruments in general position, of length one, the same in every run."""
        found = self.project(fixed_noise(self.n_rows)[:, None])[:, 0]
        return found / np.linalg.norm(found)

    def unit_sums(self, values: Floats) -> Floats:
        """Sum the rows of a matrix by unit."""
        return values if self.cluster is None else group_sums(self.cluster.codes, values)

    @property
    def cluster(self) -> Factor | None:
        """The independent clusters, if any. A dependence that has no partition raises an error."""
        return self.dependence.partition

    @property
    def n_rows(self) -> int:
        """The rows of every matrix. They are the observations, unless a database has summed those."""
        return self.dependence.n_rows

    @property
    def n_obs(self) -> int:
        """n, the number of observations."""
        return self.dependence.n_obs

    @property
    def roots(self) -> Floats:
        """The root weights, which are ones if there are no weights."""
        return np.ones(self.n_rows) if self.root_weights is None else self.root_weights

    @property
    def n_units(self) -> int:
        """The clusters, or without them the rows."""
        return self.dependence.n_units

    @property
    def unit_name(self) -> str:
        return self.dependence.unit_name

    @property
    def n_cells(self) -> int:
        return self.controls.n_rows

    @property
    def n_distinct_rows(self) -> int:
        """A bound on the number of different rows of P, which costs nothing to find."""
        return self.n_cells if self.root_weights is None else self.n_rows

    @property
    def merged(self) -> tuple[Ints, Floats] | None:
        """Each row's cell and its scale there, if any rows share a cell."""
        return None if self.n_cells == self.n_rows else (self.cells, self.row_scale)

    @property
    def residual_df(self) -> int:
        """n - d - rank."""
        return self.n_obs - self.n_controls - self.rank

    def to_cells(self, values: Floats) -> Floats:
        """Sum an n-row matrix into cells, so that `matrix.t_dot(to_cells(v))` is the n-row product."""
        if self.n_cells == self.n_rows:
            return values
        sums = [np.bincount(self.cells, column * self.row_scale, self.n_cells) for column in values.T]
        return np.column_stack(sums).astype(np.float64, copy=False)

    def to_rows(self, values: Floats) -> Floats:
        """Spread a matrix with one row per cell over the n rows."""
        if self.n_cells == self.n_rows:
            return values
        rows = values.take(self.cells, axis=0)
        rows *= self.row_scale[:, None]
        return rows

    def fitted(self, values: Floats) -> Floats:
        """The fit of `values` on the controls, in one pass."""
        sums = self.to_cells(values)
        return self.to_rows(
            self.absorbed.columns.project(sums) + self.controls.dot(self.controls.t_dot(sums))
        )

    def partial(self, values: Floats) -> Floats:
        """M times `values`. A second pass removes what rounding left of a large fitted part."""
        least, left = rank.SECOND_PASS * rank.squared_lengths(values), values - self.fitted(values)
        is_exact = self.absorbed.columns.is_orthonormal and self.controls.coefficients is None
        return left if is_exact and (rank.squared_lengths(left) > least).all() else left - self.fitted(left)

    def split_controls(self, values: Floats) -> tuple[Floats, Floats]:
        """What the absorbed columns leave of `values`, and its products with the other controls' basis."""
        sums = self.to_cells(values)
        return values - self.to_rows(self.absorbed.columns.project(sums)), self.controls.t_dot(sums)

    def control_leverage(self) -> Floats:
        """The diagonal of I - M."""
        by_cell = self.absorbed.columns.leverage() + self.controls.squared_row_lengths()
        return by_cell[self.cells] * self.row_scale**2

    def sample(self, variables: Floats) -> Sample:
        """Weight and partial the outcome and regressors, given as an n by (1 + p) matrix."""
        raw = np.array(variables) if self.root_weights is None else variables * self.root_weights[:, None]
        return Sample(raw, self.partial(raw))

    def unexplained(self, sample: Sample, column: int) -> Floats:
        """What the instruments and controls leave of one variable: exactly zero if that is only rounding."""
        partialled = sample.partialled[:, [column]]
        left = partialled - self.project(partialled)
        squares = (rank.squared_lengths(part) for part in (left, partialled, sample.raw[:, [column]]))
        return left[:, 0] * ~rank.is_spanned(*squares)


@dataclass(frozen=True)
class Model:
    """What every test, estimator and diagnostic of one regression starts from."""

    problem: Problem
    """With the named columns, which the design has replaced by orthonormal ones."""
    design: Design
    sample: Sample

    @property
    def description(self) -> Description:
        return self.problem.description

"""What every covariance provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ivboot._dependence.factor import Factor
from ivboot._dependence.scores import Layer, ScorePair, Scores
from ivboot._errors import NotApplicableError
from ivboot._runtime.wording import Note
from ivboot._typing import Floats


@dataclass(frozen=True, eq=False)
class Summed:
    """Each group of observations is replaced by a few weighted rows with the same sums of products."""

    n_obs: int
    copies: Floats
    """For each row, the observations of its group over the rows that replace them."""
    has_weights: bool
    """Whether the observations had weights of their own. If not, the rows' weights are just `copies`."""
    binary: frozenset[str]
    """The numeric terms that are 0 or 1 in every observation, which the rows no longer show."""


@dataclass(frozen=True, eq=False)
class Dependence(ABC):
    """Which pairs of rows may have correlated errors.

    It gives each pair a weight k_ij. The *middle matrix* of two sets of scores a and b is then the sum of
    k_ij a_i b_j', and every covariance in the package is made from it.

    A new covariance supplies `name`, the two labels, its weights as `pair_layers`, and errors that have its
    dependence as `shared_layers`. The other members follow from those, or have the defaults of robust errors.
    """

    n_rows: int
    summed: Summed | None = field(default=None, kw_only=True)
    """What the rows stand for, if they are not the data's own."""

    name: ClassVar[str]
    """As in "the test takes no two-way clusters"."""
    has_partition: ClassVar[bool] = False
    """Whether the rows fall into independent groups, as the bootstrap and the jackknives need."""
    is_definite: ClassVar[bool] = True
    """Whether a variance can never be negative."""
    allows_differing_effects: ClassVar[bool] = True
    """Whether it can take any scores, and not only those of an instrument times a residual."""
    is_for_instrument_alone: ClassVar[bool] = False
    """Whether it gives no errors for the controls, nor for a regression without the instrument."""

    @property
    @abstractmethod
    def label(self) -> str:
        """What completes the sentence "Standard errors are ..."."""

    @property
    def short_label(self) -> str:
        """For a cell of a table: the covariance's name, and after a comma any setting."""
        return "Clustered" if self.clusterings else "Robust"

    @property
    def clusterings(self) -> tuple[Factor, ...]:
        """The kinds of cluster, if there are any."""
        return ()

    @property
    def summed_groups(self) -> tuple[Factor, ...]:
        """The groups whose scores are summed: clusters, or the rows of a period or of a place."""
        return self.clusterings

    @property
    def n_obs(self) -> int:
        """The number of observations, which exceeds `n_rows` if the rows are summed."""
        return self.n_rows if self.summed is None else self.summed.n_obs

    @property
    def root_copies(self) -> Floats | float:
        """A column with the root of the number of observations that each row stands for."""
        return 1.0 if self.summed is None else np.sqrt(self.summed.copies)[:, None]

    def require_rows(self, figure: str) -> None:
        """Refuse a figure that the sums do not determine."""
        if self.summed is not None:
            raise NotApplicableError(
                f"{figure} needs the rows of the data, and the fit has only their sums.",
                "Read the rows, or a sample of the clusters, into a data frame and fit that.",
            )

    @property
    def n_units(self) -> int:
        """The number of observations that a variance is estimated from."""
        return min((groups.n_levels for groups in self.summed_groups), default=self.n_obs)

    @property
    def counts(self) -> dict[str, int]:
        """The sizes that a reader must know, other than those of the clusters."""
        return {}

    def after_partialling(self, partial: Callable[[Floats], Floats]) -> Dependence:
        """This dependence, with whatever it must learn from the function that removes the controls."""
        return self

    @property
    def unit_name(self) -> str:
        return "clusters" if self.clusterings else "rows"

    @property
    def partition(self) -> Factor | None:
        """The independent clusters, or None if each row is independent of the others."""
        if not self.has_partition:
            raise NotApplicableError(f"It needs independent rows or clusters, so it takes no {self.name}.")
        return self.clusterings[0] if self.clusterings else None

    def _terms(self, left: Scores, right: Scores) -> Iterator[ScorePair]:
        """The terms that add up to the middle matrix. A subclass may have a quicker way to them."""
        return (layer.term(left, right) for layer in self.pair_layers)

    def meat(self, left: Scores, right: Scores | None = None) -> Floats:
        """The middle matrix. It is symmetric only if `right` is `left`, which is the default."""
        return _total(self._terms(left, right or left))

    def meat_bound(self, left: Scores, right: Scores | None = None) -> Floats:
        """A middle matrix that is never negative, and is singular only where the scores do not vary."""
        return _total(term for term in self._terms(left, right or left) if term[0] > 0)

    def unit_scores(self, scores: Scores) -> dict[tuple[str, str], Floats]:
        """The scores of each kind of unit, under a key such as ("clusters", "state") or ("rows", "")."""
        groupings = {
            (self.unit_name, one.name if self.clusterings else ""): one.codes for one in self.summed_groups
        }
        groupings = groupings or {("rows", ""): np.arange(self.n_rows)}
        return {name: scores.summed(codes).columns.rows() for name, codes in groupings.items()}

    def trace(self, scores: Scores) -> float:
        """The trace of the middle matrix, which costs far less than the matrix."""
        return sum(sign * left.inner(right) for sign, left, right in self._terms(scores, scores))

    def sandwich(self, scores: Scores, inverse_bread: Floats, axes: Floats) -> Floats:
        """The covariance of estimates that err by `axes @ inverse_bread` times the sum of the scores.

        The bread is in the coordinates of the scores, and `axes` leads from those to the coefficients.
        """
        return self.meat(replace(scores, columns=scores.columns.times((axes @ inverse_bread).T)))

    def factor(self, n_parameters: int) -> float:
        """What fixest and Stata multiply a sandwich by, in a regression with so many parameters."""
        return (self.n_obs - 1) / (self.n_obs - n_parameters) * self.n_units / (self.n_units - 1)

    def degrees_of_freedom(self, n_parameters: int) -> float:
        """Those of the t distribution that fixest and Stata compare a coefficient with."""
        return self.n_units - 1 if self.clusterings else self.n_obs - n_parameters

    def missed_share(self, instruments: Callable[[], Floats]) -> float:
        """The share of the variance that the k_ij miss, if the errors are as dependent as these columns."""
        return 0.0

    def cautions(self, weights: Floats | None) -> Iterable[Note]:
        """Why a variance of this kind may be unreliable on these rows."""
        return ()

    @property
    def pair_layers(self) -> tuple[Layer, ...]:
        """The weight k_ij is the sum of these layers' entries between the sites of rows i and j."""
        return (Layer(1.0, None, self.n_rows),)

    @property
    def shared_layers(self) -> tuple[Layer, ...]:
        """Each times independent shocks of its own, they add up to a shared error of variance one."""
        return ()


def clustered_by(names: Iterable[str]) -> str:
    return f"clustered by {' and by '.join(names)}"


def fixest_label(dependence: Dependence) -> str:
    """The covariance's name as pyfixest words it."""
    if names := [cluster.name for cluster in dependence.clusterings]:
        return "by: " + "+".join(names)
    return dependence.short_label.partition(",")[0].replace("Robust", "hetero")


def _total(terms: Iterator[ScorePair]) -> Floats:
    return np.sum([sign * left.products(right) for sign, left, right in terms], axis=0)

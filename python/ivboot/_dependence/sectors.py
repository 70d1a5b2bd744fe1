"""A shift-share instrument whose shifts are independent, whatever the errors of the rows are."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse import csr_array, diags_array

from ivboot._dependence.base import Dependence
from ivboot._dependence.factor import Factor
from ivboot._dependence.scores import Layer, ScorePair, Scores
from ivboot._errors import InputError
from ivboot._runtime.matrices import group_sums
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import Doubt, Note
from ivboot._typing import Floats, Ints

MISMATCH = 0.01
"""The relative length of a residual that rounding in a data file can explain."""
_COLLINEAR = 1e-7
_FEW_SECTORS = 30
_LEAST_SPANNED = 0.85


class Shifts(NamedTuple):
    values: Floats
    controls: Floats
    """A row for each sector. The first column is the constant."""
    control_names: Sequence[str]


class Estimated(NamedTuple):
    """What depends on the controls."""

    direction: Floats
    """The partialled instrument, scaled to length one."""
    shifts: Floats
    """The shifts less their mean given the controls, ghat, on the scale of `direction`."""
    collinear: Sequence[str] = ()
    spanned: float = 1.0
    """If the shifts are recovered from the shares: how much of the variance of `direction` they give."""


@dataclass(frozen=True, eq=False)
class Sectors(Dependence):
    """The covariance of Adao, Kolesar and Morales (2019), or of Borusyak, Hull and Jaravel (2022).

    The score of sector j is ghat_j times the sum over the rows of s_ij e_i. That is a score of the instrument
    alone, so the middle matrix is NaN for any column that is not a multiple of the partialled instrument.
    """

    shares: csr_array
    """This, and the instrument, have each row multiplied by its root weight."""
    instrument: Floats
    instrument_name: str
    root_weights: Floats
    names: Sequence[str]
    cluster: Factor | None
    """Of the sectors."""
    shifts: Shifts | None
    estimated: Estimated | None = None

    name = "correlation across sectors"
    allows_differing_effects = False
    is_for_instrument_alone = True

    @property
    def _authors(self) -> str:
        return "AKM" if self.shifts is None else "BHJ"

    @property
    def label(self) -> str:
        by = "sector" if self.cluster is None else "cluster of sectors"
        return f"shift-share ({self._authors}), by {by}"

    @property
    def short_label(self) -> str:
        return self._authors if self.cluster is None else f"{self._authors}, clustered"

    @property
    def n_units(self) -> int:
        return len(self.names) if self.cluster is None else self.cluster.n_levels

    @property
    def unit_name(self) -> str:
        return "sectors" if self.cluster is None else "clusters of sectors"

    @property
    def counts(self) -> dict[str, int]:
        return {"Sectors": len(self.names), self.unit_name.capitalize(): self.n_units}

    def factor(self, n_parameters: int) -> float:
        return 1.0

    def degrees_of_freedom(self, n_parameters: int) -> float:
        return math.inf

    def _by_unit(self, values: Floats) -> Floats:
        return values if self.cluster is None else group_sums(self.cluster.codes, values)

    @property
    def shared_layers(self) -> tuple[Layer, ...]:
        """Each sector, or cluster of sectors, has a shock that reaches the rows through their shares."""
        count = len(self.names)
        units = np.arange(count) if self.cluster is None else self.cluster.codes
        exposure = self.shares @ csr_array((np.ones(count), units, np.arange(count + 1)))
        exposure = csr_array(diags_array(1 / self.root_weights) @ exposure)
        return (Layer(math.sqrt(self.n_rows / exposure.power(2).sum()), None, self.n_rows, exposure),)

    def unit_scores(self, scores: Scores) -> dict[tuple[str, str], Floats]:
        assert self.estimated is not None
        direction, shifts, *_ = self.estimated
        everything = np.zeros(self.n_rows, dtype=np.int64)
        multiples = replace(scores, residuals=direction).summed(everything).columns.rows()[0]
        columns = replace(scores, residuals=np.ones(self.n_rows))
        is_instrument = multiples**2 >= (1 - 1e-8) * columns.products(columns).diagonal()
        by_sector = shifts * (scores.residuals @ self.shares)
        by_unit = self._by_unit(by_sector[:, None]) * np.where(is_instrument, multiples, np.nan)
        return {(self.unit_name, ""): by_unit}

    def _terms(self, left: Scores, right: Scores) -> Iterator[ScorePair]:
        first = Scores.of(self.unit_scores(left)[self.unit_name, ""])
        yield 1.0, first, first if right is left else Scores.of(self.unit_scores(right)[self.unit_name, ""])

    def after_partialling(self, partial: Callable[[Floats], Floats]) -> Sectors:
        partialled = partial(self.instrument[:, None])[:, 0]
        length = float(np.linalg.norm(partialled))
        if self.shifts is None:
            return replace(self, estimated=self._from_shares(partialled / length, self.instrument / length))
        return replace(self, estimated=self._from_shifts(self.shifts, partialled / length, partial))

    def _from_shares(self, direction: Floats, instrument: Floats) -> Estimated:
        """Regress the partialled instrument on the shares, without those that earlier ones span."""
        count = len(self.names)
        require_memory(48.0 * count**2, f"A regression on {count:,} shares", "Give shifts as well.")
        scales = np.sqrt(self.shares.power(2).sum(axis=0))
        others = np.column_stack(
            [direction, instrument, self.root_weights / np.linalg.norm(self.root_weights)]
        )
        triangle: Any = np.zeros((0, count + 3))
        step = max(4 * count, 4096)
        for rows in (slice(first, first + step) for first in range(0, self.n_rows, step)):
            block = np.hstack([self.shares[rows].toarray() / scales, others[rows]])
            triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
        kept: Ints = np.arange(count)
        while (small := np.flatnonzero(np.abs(triangle.diagonal()[: len(kept)]) < _COLLINEAR)).size:
            triangle = linalg.qr_delete(np.eye(len(triangle)), triangle, int(small[0]), which="col")[1]
            kept = np.delete(kept, small[0])
        rank = len(kept)
        unexplained, constant = triangle[rank:, -2], triangle[rank:, -1]
        if (
            square := constant @ constant
        ) > _COLLINEAR**2:  # a constant may have been added to the instrument
            unexplained = unexplained - constant * (constant @ unexplained) / square
        self._require_match(float(np.linalg.norm(unexplained)), "No weighted sum of the shares makes")
        shifts = np.zeros(count)
        shifts[kept] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, -3]) / scales[kept]
        collinear = [self.names[k] for k in np.setdiff1d(np.arange(count), kept)]
        return Estimated(direction, shifts, collinear, float(np.square(triangle[:rank, -3]).sum()))

    def _from_shifts(
        self, shifts: Shifts, direction: Floats, partial: Callable[[Floats], Floats]
    ) -> Estimated:
        """Regress the shifts on their controls, with each sector weighted by the rows' exposure to it."""
        roots = np.sqrt(self.root_weights @ self.shares)[:, None]
        controls = shifts.controls / np.maximum(np.linalg.norm(shifts.controls * roots, axis=0), 1e-300)
        sums = self.shares @ np.column_stack([shifts.values, controls])
        left = partial(np.ascontiguousarray(sums))
        made, slope = left[:, 0], float(left[:, 0] @ direction)
        gap = float(np.linalg.norm(made - slope * direction)) / max(float(np.linalg.norm(made)), 1e-300)
        self._require_match(gap if slope else 1.0, "The shares times the shifts do not make")
        lacking = np.linalg.norm(left[:, 1:], axis=0) > MISMATCH * np.linalg.norm(sums[:, 1:], axis=0)
        if lacking.any():
            name = shifts.control_names[first := int(np.argmax(lacking))]
            what = (
                f"the sum of the shares times the shift control {name}" if first else "the sum of the shares"
            )
            raise InputError(
                f"With shifts, the model must control for {what}, and it does not.",
                "Add that sum to the data, and to the controls of the formula.",
            )
        fitted = controls @ np.linalg.lstsq(controls * roots, shifts.values * roots[:, 0], rcond=1e-10)[0]
        return Estimated(direction, (shifts.values - fitted) / slope)

    def _require_match(self, gap: float, subject: str) -> None:
        if gap > MISMATCH:
            raise InputError(
                f"{subject} the instrument {self.instrument_name}: they miss it by {gap:.0%} of its "
                "variation.",
                "Give every share that it was built from, with the rows and the sectors in matching order.",
            )

    def cautions(self, weights: Floats | None) -> Iterator[Note]:
        exposure = self._by_unit((self.root_weights @ abs(self.shares))[:, None])
        if self.n_units < 2:
            raise InputError("The shares have a single sector or cluster of sectors.", "Give many.")
        if (effective := float(exposure.sum() ** 2 / np.square(exposure).sum())) < _FEW_SECTORS:
            yield Note(
                "few_sectors",
                "The exposure to the {count:,} {units} is as concentrated as that to {effective:.3g} equal "
                "ones. With fewer than {limit} the standard errors may be too small, so rely on the set.",
                count=self.n_units,
                units=self.unit_name,
                effective=effective,
                limit=_FEW_SECTORS,
            )
        if self.estimated and self.estimated.spanned < _LEAST_SPANNED:
            yield Doubt(
                "shifts_not_recovered",
                "Once the controls and fixed effects are removed, the shares make up only {share:.0%} of the "
                "instrument's variance. So the shifts that AKM recovers from them, and its standard errors, "
                "are too small.",
                "Give ShiftShare the shifts.",
                share=self.estimated.spanned,
            )
        if self.estimated and (collinear := self.estimated.collinear):
            yield Note(
                "collinear_shares",
                "The standard errors leave out {columns:# share} that earlier ones span, and depend on their "
                "order: {columns}.",
                columns=collinear,
            )

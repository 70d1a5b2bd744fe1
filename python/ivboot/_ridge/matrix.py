"""The paper's two matrices at the chosen penalty: that of the statistic, and Xi for the draws."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ivboot._design import tuning
from ivboot._design.design import Design, Sample
from ivboot._design.native import Draws, Multipliers
from ivboot._design.units.base import ScaledRidge
from ivboot._options.declared import Options
from ivboot._ridge.choice import choose_ridge
from ivboot._runtime.memory import require_memory
from ivboot._runtime.progress import Report, part_of
from ivboot._runtime.sharing import shared
from ivboot._typing import Floats

_NEGLIGIBLE_SHARE = 1e-10


def debiased_matrix(design: Design, options: Options) -> DebiasedMatrix:
    """The matrix of this design and ridge rule, shared with any test that already holds it."""
    return shared(
        design,
        (DebiasedMatrix, options.ridge, options.c1, options.c2),
        lambda: DebiasedMatrix(design, options),
    )


class DebiasedMatrix:
    """G = M (P - D - S) M and Xi, both divided by the root of K_lambda."""

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.choice = design, choose_ridge(design, options)
        self.ridge = self.choice.point.ridge
        self._penalty = ScaledRidge(self.ridge, 1 / math.sqrt(self.choice.point.effective_rank))
        self.blocks = design.units.debiasing(self._penalty)

    def gram(self, partialled: Floats) -> Floats:
        """V'G V, for the matrix G of the statistic and partialled columns V."""
        units = self.design.units
        values = units.coordinates(partialled)
        projected = self.design.project(partialled, self.ridge) * self._penalty.scale
        return partialled.T @ projected - values.T @ self.blocks.removed(values)

    def times(self, partialled: Floats) -> Floats:
        """The matrix G of the statistic, times partialled columns."""
        design, units = self.design, self.design.units
        own = units.to_rows(self.blocks.removed(units.coordinates(partialled)))
        return design.project(partialled, self.ridge) * self._penalty.scale - design.partial(own)

    def draw_grams(
        self,
        samples: Sequence[Sample],
        values: Sequence[Floats],
        multipliers: Multipliers,
        n_draws: int,
        report: Report,
    ) -> list[Floats]:
        """For each V, the upper triangle of (eta V)' Xi (eta V) in each draw, with one column per draw.

        Each V is made from its sample, and is in the coordinates of the units. A column that several have is
        drawn once.
        """
        size = sum(8 + 3 * part.shape[1] ** 2 for part in values)
        require_memory(8.0 * n_draws * size, "The bootstrap", "Use fewer draws.")
        precisions = [sample.emphasis is None and self._cannot_tie(sample.partialled) for sample in samples]
        grams: dict[int, Floats] = {}
        for turn, precision in enumerate(set(precisions)):
            members = [index for index, other in enumerate(precisions) if other == precision]
            columns, wanted = _distinct_columns([values[index] for index in members])
            pairs = sorted({pair for own in wanted for pair in own})
            draws = Draws(columns, pairs, multipliers, n_draws, precision)
            found = self.blocks.draw_grams(draws, part_of(report, turn, len(set(precisions))))
            grams |= {
                index: found[list(map(pairs.index, own))] for index, own in zip(members, wanted, strict=True)
            }
        return [grams[index] for index in range(len(values))]

    def _cannot_tie(self, partialled: Floats) -> bool:
        """Whether 32-bit sums will do. Where few units carry y or x, a draw can equal the statistic."""
        units = self.design.units
        if self.design.n_units < tuning.SINGLE_PRECISION_UNITS:
            return False
        values = units.coordinates(partialled)
        shares = units.sums(values * self.blocks.projection(values))
        return all(
            np.count_nonzero(column > _NEGLIGIBLE_SHARE * column.sum()) >= tuning.SINGLE_PRECISION_UNITS
            for column in shares.T
        )


def _distinct_columns(matrices: Sequence[Floats]) -> tuple[Floats, list[list[tuple[int, int]]]]:
    """The columns side by side, and for each matrix the pairs of them that make up its upper triangle."""
    columns, pairs = list(matrices[0].T), []
    for matrix in matrices:
        places = list(range(matrix.shape[1]))
        for index, column in enumerate(matrix.T if matrix is not matrices[0] else []):
            if not np.array_equal(column, columns[index]):
                places[index] = len(columns)
                columns.append(column)
        pairs.append(list(itertools.combinations_with_replacement(places, 2)))
    return matrices[0] if len(matrices) == 1 else np.column_stack(columns), pairs

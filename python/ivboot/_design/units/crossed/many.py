"""Many crossing clusters, or many instruments. The blocks of P and of the bias are stored, and no others."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ivboot import _core
from ivboot._design import tuning
from ivboot._design.invariants import check_leverages
from ivboot._design.native import Draws, NativeDesign
from ivboot._design.units.base import BlockMap, Debiasing, ScaledRidge
from ivboot._design.units.crossed.chains import chains_of
from ivboot._design.units.crossed.stacks import Stack
from ivboot._design.units.crossed.units import TYPICAL_STEPS, CrossedUnits, StackMap, sums_from_forms
from ivboot._design.units.spectrum import diagonal_blocks, diagonal_places
from ivboot._runtime.progress import Report
from ivboot._typing import Floats


class ManyCrossedUnits(CrossedUnits):
    name = "many crossing clusters"

    @cached_property
    def _native(self) -> NativeDesign:
        return self._layout.native()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_native"}

    def xi_sums(
        self, penalties: Sequence[ScaledRidge], *, rows: bool, projection_rows: bool, in_search: bool
    ) -> list[list[float]]:
        if in_search and 0 < len(eigenvalues := self._layout.eigenvalues) <= tuning.MOST_FORM_RANK:
            return [sums_from_forms(*self._forms, penalty.shrinkage(eigenvalues)) for penalty in penalties]
        return [
            _core.xi_sums(self._native, None, [one], rows, projection_rows, self._threads)[0]
            for one in penalties
        ]

    @cached_property
    def _forms(self) -> tuple[Floats, Floats]:
        """The arguments of `sums_from_forms`, from the row sums with one or two directions of U alone."""
        rank = self._basis.shape[1]
        forms = np.empty((len(self.sizes), rank, rank))
        for k in range(rank):
            forms[:, k, k] = self._row_sums([k])
        for k, other in itertools.combinations(range(rank), 2):
            both = self._row_sums([k, other]) - forms[:, k, k] - forms[:, other, other]
            forms[:, k, other] = forms[:, other, k] = both / 2
        return self._controls.grams(self._basis), forms

    def _row_sums(self, directions: list[int]) -> Floats:
        basis = ((np.ascontiguousarray(self._basis[:, directions]), None), None)
        design = replace(self._native, basis=basis, eigenvalues=np.ones(len(directions)))
        return _core.xi_row_sums(design, self._threads)

    def debiasing(self, penalty: ScaledRidge) -> Debiasing:
        blocks, bias = _core.xi_blocks(self._native, None, penalty, self._threads)
        projection, diagonal = (
            partial(_core.apply_blocks, self.sizes, blocks),
            blocks[diagonal_places(self.sizes)],
        )
        check_leverages(diagonal / penalty.scale, "the instruments")
        bias += blocks
        return Debiasing(
            projection=projection,
            traces=self.sums(diagonal),
            removed=self._removed(penalty, blocks, projection),
            draw_grams=partial(self._draw_grams, penalty, blocks, bias),
        )

    def _draw_grams(
        self, penalty: ScaledRidge, blocks: Floats, within: Floats, draws: Draws, report: Report
    ) -> Floats:
        """`blocks` holds D, and `within` holds D + A."""
        values, image = draws.values, _core.apply_blocks(self.sizes, within, draws.values)
        own = self.sums(np.column_stack([values[:, a] * image[:, b] for a, b in draws.pairs])).T
        chains = chains_of(self._layout, self._controls, penalty, blocks, values, own)
        return _core.chain_grams(
            chains, self._layout.precise_enough(draws, penalty.scale), self._threads, report
        )

    def _unpenalised(self) -> tuple[BlockMap, StackMap]:
        blocks = _core.projection_blocks(self._native, None, None, self._threads)
        return partial(_core.apply_blocks, self.sizes, blocks), partial(self._stored, blocks)

    def _covariance_blocks(self, variances: Floats) -> StackMap:
        blocks = _core.residual_blocks(
            self._native, None, diagonal_blocks(variances, self.sizes), self._threads
        )
        blocks /= np.repeat(variances, self.sizes**2)
        return partial(self._stored, blocks)

    def _maker_blocks(self) -> StackMap:
        """The blocks of M. They are stored if they are smaller than the controls' Gram matrix."""
        if len(self._controls.inverse) ** 2 * len(self.sizes) <= self.sizes @ self.sizes:
            return super()._maker_blocks()
        blocks = -_core.control_leverage(self._native, self._threads)
        blocks[diagonal_places(self.sizes)] += 1
        return partial(self._stored, blocks)

    def _stack_entries(self, height: int) -> int:
        return height * max(height, TYPICAL_STEPS)

    def _stored(self, blocks: Floats, stack: Stack) -> Callable[[Floats], Floats]:
        """A `StackMap` of flat `blocks`."""
        sizes, padded = self.sizes, np.zeros((len(stack.members), stack.height, stack.height))
        starts = (np.cumsum(sizes**2) - sizes**2)[stack.members].tolist()
        for own, start, size in zip(padded, starts, sizes[stack.members].tolist(), strict=True):
            own[:size, :size] = blocks[start : start + size**2].reshape(size, size)
        return lambda vectors: (padded @ vectors[:, :, None])[:, :, 0]

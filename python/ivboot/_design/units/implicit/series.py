"""The debiasing D + S as a power series in h. See "Implicit blocks" in docs/algebra.md."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ivboot._design import tuning
from ivboot._design.invariants import check_converged
from ivboot._design.lanczos import Operator, fixed_noise
from ivboot._design.units.implicit.columns import ClusterColumns
from ivboot._design.units.implicit.grams import Middle
from ivboot._runtime.memory import require_memory
from ivboot._typing import Floats

_TOLERANCE = 1e-5
"""The most by which the debiasing may move the statistic's mean, as a share of the draws' spread."""
_TRUNCATION = 1e-6
"""The same for the terms that a series leaves out."""
_MOST_TERMS, _PROBES = 80, 2


class Series:
    """Solves V - h V - V h = R within each cluster. Its `step` is h, shifted to converge sooner."""

    def __init__(self, columns: ClusterColumns, start: Floats) -> None:
        """The power method looks for h's largest eigenvalue in each cluster, from noise and U times noise."""
        self._columns, self.largest, count = columns, 0.0, 0
        self._noise = [columns.swept(part) for part in fixed_noise(_PROBES * len(start)).reshape(_PROBES, -1)]
        vector = start / np.linalg.norm(start) + self._noise[0] / math.sqrt(len(start))
        after = np.bincount(columns.owners, vector**2)
        while self.largest < 0.45 and count < max(3, 1.5 * self.order(_TRUNCATION)):
            vector, count = columns.leverage(vector), count + 1
            before, after = after, np.bincount(columns.owners, vector**2)
            self.largest = 1.1 * math.sqrt((after / (before + 1e-20 * before.max() + 1e-300)).max())

    @property
    def ratio(self) -> float:
        """Of the sizes of two successive terms."""
        return max(self.largest / (1 - self.largest), _TRUNCATION**2)

    def order(self, precision: float) -> int:
        return max(0, math.ceil(math.log(precision) / math.log(self.ratio)) - 1)

    def step(self, vector: Floats) -> Floats:
        image = self._columns.leverage(vector)
        image -= self.largest / 2 * vector
        image /= 1 - self.largest
        return image

    def powers(self, vector: Floats, precision: float) -> list[Floats]:
        """The vector times the powers of `step`. They go on if it finds an eigenvalue that was missed."""
        found, least, length = [vector], self.order(precision), float(np.linalg.norm(vector)) + 1e-300
        while True:
            left = self.ratio * 2.0 ** (len(found) - 1) * float(np.linalg.norm(found[-1])) / length
            if len(found) > _MOST_TERMS or (len(found) > least and left <= 2 * precision):
                check_converged(left, 2 * precision, "the series for the controls")
                return found
            found.append(self.step(found[-1]))

    def _sum(self, powers: list[Floats], projection: Operator | None, fitted: Middle | None) -> Floats:
        """V times the first of the `powers`, by Horner's rule, where R is D less the blocks of `fitted`.

        Those blocks are smaller than D by about the largest leverage, so they get one term fewer.
        """
        total = np.zeros_like(powers[0])
        for a in reversed(range(len(powers))):
            terms = [math.comb(a + b, a) * powers[b] for b in range(1, len(powers) - a)]
            total = self.step(total) if total.any() else total
            if projection:
                total += projection(sum(terms, powers[0]))
            if fitted and (terms or not a):
                total -= self._columns.blocks(fitted, sum(terms[:-1], powers[0]))
        return total / (1 - self.largest)

    def _apply(self, projection: Operator, fitted: Middle, precision: float, vector: Floats) -> Floats:
        return self._sum(self.powers(vector, precision), projection, fitted)

    def passed(self, middle: Middle, order: int) -> Middle:
        """The middle of P_W V P_W, where R has the given one. It is summed to about this `order`."""
        columns = self._columns
        require_memory(64.0 * columns.shape[1] ** 2, "The correction for the controls", "Use fewer levels.")
        sums = columns.grams.summed(middle, columns.inverse, order, self.largest)
        return Middle(columns.inverse(columns.inverse(sums).T).astype(columns.kind, copy=False))

    def solve(
        self, projection: Operator, first_guess: Callable[[int], Middle], trace: float, spread: float
    ) -> Operator | None:
        """D + S, or None if the error stops falling. D has this `trace`, and the draws this `spread`.

        The unknown is the middle of P_W (D + S) P_W. Each guess after the first is a pass over the last.
        Least squares combines them to fit the equation on random vectors, whose residuals estimate the error.
        """
        columns, middles, images = self._columns, list[Middle](), list[Floats]()
        on_controls, precision = partial(columns.whole, columns.inverse), _TRUNCATION * spread / trace
        # Their products are smaller than D by about the largest leverage, so fewer terms will do.
        probes = columns.map(
            lambda noise: self.powers(on_controls(noise), precision / self.ratio), self._noise
        )

        def image(middle: Middle, powers: list[Floats]) -> Floats:
            return columns.whole(middle, powers[0]) - on_controls(self._sum(powers, None, middle))

        wanted = np.ravel(columns.map(lambda some: on_controls(self._sum(some, projection, None)), probes))
        (count, width), scale = columns.shape, math.sqrt(columns.shape[1] / _PROBES) / spread
        errors = [scale * float(np.linalg.norm(wanted))]
        # A pass holds dense middles, which must be small, or no larger than crossing clusters would be.
        may_pass = 64 * width**2 <= max(tuning.MOST_BYTES / 10, 2 * len(columns.owners) ** 2 / count)
        while not middles or (may_pass and (len(middles) < 2 or errors[-1] < errors[-2] / 2)):
            order = self.order(_TOLERANCE / 3 / max(errors[-1], _TOLERANCE))
            middles.append(middle := self.passed(middles[-1], order) if middles else first_guess(order))
            images.append(np.ravel(columns.map(partial(image, middle), probes)))
            lengths = np.linalg.norm(images, axis=1) + 1e-300
            found = np.linalg.lstsq(np.transpose(images) / lengths, wanted, rcond=None)[0] / lengths
            errors.append(scale * float(np.linalg.norm(wanted - found @ images)))
            if errors[-1] <= _TOLERANCE:
                middle = Middle(float(found[0]) * middle.left, middle.right)
                if len(middles) > 1:
                    parts = (share * one.rows() for share, one in zip(found, middles, strict=True))
                    middle = Middle(np.asarray(sum(parts), columns.kind))
                return partial(self._apply, projection, middle, precision)
        return None

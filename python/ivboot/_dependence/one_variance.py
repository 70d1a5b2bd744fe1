"""Independent rows that all have the same variance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ivboot._dependence.independent import Independent
from ivboot._dependence.layer import ScorePair
from ivboot._dependence.scores import Scores
from ivboot._typing import Floats


class OneVariance(Independent):
    """The classical covariance, `vcov="iid"`. Each squared residual gives way to the mean of them all."""

    name = "errors of one variance"
    allows_differing_effects = False

    @property
    def label(self) -> str:
        return "for errors of one variance (iid)"

    @property
    def short_label(self) -> str:
        return "iid"

    def _terms(self, left: Scores, right: Scores) -> Iterator[ScorePair]:
        ones, mean = np.ones(self.n_rows), left.residuals @ right.residuals / self.n_obs
        yield 1.0, replace(left, residuals=mean * ones), replace(right, residuals=ones)

    def sandwich(self, scores: Scores, inverse_bread: Floats, axes: Floats) -> Floats:
        """The residuals' variance times the inverse bread, which is also the convention for LIML."""
        return scores.residuals @ scores.residuals / self.n_obs * axes @ inverse_bread @ axes.T

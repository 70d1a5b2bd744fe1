"""Independent rows, each with its own variance or all with the same."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ivboot._dependence.base import Dependence
from ivboot._dependence.scores import ScorePair, Scores
from ivboot._typing import Floats


class Independent(Dependence):
    """The covariance of White (1980). With its factor it is Stata's `robust`, also known as HC1."""

    name = "independent rows"
    has_partition = True

    @property
    def label(self) -> str:
        return "robust to heteroskedasticity"


def without_instruments(dependence: Dependence) -> Dependence:
    """The dependence for a regression that does not use the instruments, such as OLS."""
    return Independent(dependence.n_rows) if dependence.is_for_instrument_alone else dependence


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

"""Least squares, 2SLS, LIML and Fuller's estimator: those whose matrix is P - k N.

P projects on the partialled instruments, and N takes residuals on instruments and controls together.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import svdvals

from ivboot._dependence.scores import Scores
from ivboot._design.design import Model
from ivboot._errors import NotApplicableError
from ivboot._estimators.base import Solution
from ivboot._runtime.matrices import outcome_last_qr
from ivboot._typing import Floats

_NO_FIRST_STAGE = 1e-10
FULLER_CONSTANT = 1


class KClass:
    """Holds (x, y) in orthonormal coordinates, in which least squares gives zero."""

    def __init__(self, model: Model) -> None:
        self._design = model.design
        self._columns, triangle = outcome_last_qr(model.sample.partialled)
        self._axes = np.asarray(np.linalg.inv(triangle[:-1, :-1]))
        self._least_squares, self._residual_length = self._axes @ triangle[:-1, -1], triangle[-1, -1]

    @cached_property
    def _fitted(self) -> Floats:
        if self._design.residual_df <= 0:
            raise NotApplicableError("The instruments and controls fit every row, so it is least squares.")
        if self._design.rank < len(self._axes):
            raise NotApplicableError("There are fewer instruments than endogenous regressors.")
        fitted = self._design.project(self._columns)
        if svdvals(fitted[:, :-1], check_finite=False)[-1] < _NO_FIRST_STAGE:
            raise NotApplicableError("The instruments are exactly unrelated to a regressor.")
        return fitted

    @cached_property
    def _gram(self) -> Floats:
        return self._fitted.T @ self._fitted

    @cached_property
    def _liml_k(self) -> float:
        """With u the least eigenvalue of the coordinates' Gram matrix under P, it is u / (1 - u)."""
        least = max(float(np.linalg.eigvalsh(self._gram)[0]), 0.0)
        if np.linalg.eigvalsh(self._gram[:-1, :-1])[0] - least <= 1e-13 * np.linalg.norm(self._gram):
            raise NotApplicableError("The likelihood has no unique, finite maximum.")
        return least / (1 - least)

    def ols(self) -> Solution:
        return self._solution(np.eye(len(self._axes) + 1), self._columns)

    def tsls(self) -> Solution:
        return self._solution(self._gram, self._fitted)

    def liml(self) -> Solution:
        """Anderson and Rubin (1949). As in Stata, the scores are those of 2SLS at LIML's residuals."""
        return self._at(self._liml_k)

    def fuller(self) -> Solution:
        """Fuller (1977): LIML with a smaller k, which gives it finite moments."""
        return self._at(self._liml_k - FULLER_CONSTANT / self._design.residual_df)

    def tsls_with_differing_effects(self) -> Solution:
        """With effects that differ, the first-stage residual adds to the score (Lee, 2018)."""
        solution, fitted = self.tsls(), self._fitted
        fitted_residuals = fitted @ self._mix(self._gram) * self._residual_length
        scores = fitted[:, :-1] * solution.scores.residuals[:, None]
        scores += (self._columns[:, :-1] - fitted[:, :-1]) * fitted_residuals[:, None]
        return replace(solution, scores=Scores.of(scores))

    def _at(self, k: float) -> Solution:
        return self._solution((1 + k) * self._gram - k * np.eye(len(self._gram)), self._fitted)

    def _solution(self, gram: Floats, instruments: Floats) -> Solution:
        """`gram` is that of the coordinates under the estimator's matrix."""
        mix = self._mix(gram) * self._residual_length
        return Solution(
            self._least_squares - self._axes @ mix[:-1],
            Scores.of(instruments[:, :-1], self._columns @ mix),
            np.asarray(np.linalg.inv(gram[:-1, :-1])),
            self._axes,
        )

    @staticmethod
    def _mix(gram: Floats) -> Floats:
        """The combination of the coordinates that is the residual at the estimate."""
        return np.r_[-np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), 1.0]

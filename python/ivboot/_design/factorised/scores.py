"""The covariance of the instruments' scores, through products with P alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ivboot._design.design import Design, ScoreCovariance
from ivboot._design.lanczos import largest_eigenvalue
from ivboot._errors import NotApplicableError
from ivboot._typing import Floats

_MOST_STEPS = 5000
_TOLERANCE = 1e-9
_SINGULAR = 1e-11


class ImplicitCovariance(ScoreCovariance):
    """Sigma has the eigenvalues of P blocks(v v') P on the range of P, so it needs no basis."""

    def __init__(self, design: Design, residuals: Floats, traces: Callable[[], tuple[float, float]]) -> None:
        """`traces` computes the traces of Sigma and of its square."""
        self._design, self._residuals, self._compute_traces = design, residuals[:, None], traces

    @cached_property
    def _traces(self) -> tuple[float, float]:
        return self._compute_traces()

    def _times(self, values: Floats) -> Floats:
        design = self._design
        return design.project(self._residuals * design.dependence.times(self._residuals * values))

    def trace(self) -> float:
        return self._traces[0]

    def squared_norm(self) -> float:
        return self._traces[1]

    def largest_eigenvalue(self) -> float:
        return largest_eigenvalue(lambda vector: self._times(vector[:, None])[:, 0], self._design.probe, 1e-6)

    def inverse_gram(self, values: Floats, given: Floats | None = None) -> Floats | None:
        """By conjugate gradients. On a vector in general position they converge only at full rank."""
        from scipy.sparse.linalg import LinearOperator, cg

        design = self._design
        if design.n_units < design.rank:
            return None

        def without_given(columns: Floats) -> Floats:
            return columns if given is None else columns - given @ (given.T @ columns)

        targets = without_given(np.hstack([design.project(values), design.probe[:, None]]))
        lengths, largest = np.maximum(np.linalg.norm(targets, axis=0), np.finfo(float).tiny), 0.0

        def times(flat: Floats) -> Floats:
            """Sigma times all the columns, as one vector. It watches for a direction of no variance."""
            nonlocal largest
            image = without_given(self._times(flat.reshape(targets.shape))).ravel()
            quotient = float(flat @ image / (flat @ flat))
            if quotient <= _SINGULAR * (largest := max(largest, quotient)):
                raise np.linalg.LinAlgError
            return image

        operator = LinearOperator((targets.size,) * 2, times, dtype=np.float64)
        try:
            solution, failed = cg(operator, (targets / lengths).ravel(), rtol=_TOLERANCE, maxiter=_MOST_STEPS)
        except np.linalg.LinAlgError:
            return None
        if failed:
            raise NotApplicableError(
                "The covariance of the instruments' scores is too near to singular to invert."
            )
        return targets[:, :-1].T @ (solution.reshape(targets.shape) * lengths)[:, :-1]

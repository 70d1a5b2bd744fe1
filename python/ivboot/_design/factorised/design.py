"""A design whose instruments stay sparse and raw: P is H - P_W, for the projection H on all columns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy.sparse import csc_array, csr_array

from ivboot._design.design import Design, ProjectionEntries, ScoreCovariance
from ivboot._design.factorised.instruments import JointColumns
from ivboot._design.fixed_effects import Absorbed
from ivboot._design.lanczos import fixed_noise, largest_eigenvalue
from ivboot._design.spans.dense import DenseSpan
from ivboot._design.units.base import Units
from ivboot._design.units.blocks import UnitBlocks
from ivboot._design.units.build import build_units
from ivboot._design.units.layout import Layout
from ivboot._errors import NotApplicableError
from ivboot._input.problem import NamedMatrix
from ivboot._runtime.matrices import chunks
from ivboot._runtime.memory import require_memory
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Floats, Ints

_LEAST_RESOLVED = 1e-6
"""The least eigenvalue that is told from zero, as a share of the largest."""
_MOST_STEPS = 5000
_TOLERANCE = 1e-9
_SINGULAR = 1e-11


@dataclass(frozen=True, kw_only=True)
class FactorisedDesign(Design):
    partialled: JointColumns

    @cached_property
    def largest_eigenvalue(self) -> float:
        return largest_eigenvalue(self._gram_times, fixed_noise(self.n_instruments))

    @cached_property
    def least_eigenvalue(self) -> float:
        """With a small ridge, s / (s + ridge)^2 is largest at the least eigenvalue s that is not zero."""
        ridge, partialled = _LEAST_RESOLVED * self.largest_eigenvalue, self.partialled
        root = np.sqrt(partialled.instruments.mean_squares)

        def inverse_times(vector: Floats) -> Floats:
            sums = np.zeros((partialled.joint.n_columns, 1))
            sums[partialled.places, 0] = root * vector
            return root * partialled.joint.solve(sums, ridge)[partialled.places, 0]

        peak = largest_eigenvalue(
            lambda vector: inverse_times(self._gram_times(inverse_times(vector))),
            fixed_noise(len(root)),
            1e-5,
        )
        return (1 + math.sqrt(max(1 - 4 * peak * ridge, 0.0))) / (2 * peak) - ridge

    @cached_property
    def _cross_products(self) -> tuple[csr_array, csr_array, csr_array, Floats]:
        """Z'Z, F'Z, Z'F and Z'Q for the raw instruments Z."""
        matrix = self.partialled.instruments.matrix
        on_absorbed = csr_array(matrix.T @ self.absorbed.columns.matrix)
        return (
            csr_array(matrix.T @ matrix),
            csr_array(on_absorbed.T),
            on_absorbed,
            matrix.T @ self.controls.rows(),
        )

    def _gram_times(self, vector: Floats) -> Floats:
        """The Gram matrix of the partialled, scaled instruments, times a vector."""
        own, to_absorbed, from_absorbed, on_controls = self._cross_products
        scale = self.partialled.instruments.mean_squares**-0.5
        vector = scale * vector
        absorbed = from_absorbed @ self.absorbed.columns.solve((to_absorbed @ vector)[:, None])[:, 0]
        return scale * (own @ vector - absorbed - on_controls @ (vector @ on_controls))

    @cached_property
    def units(self) -> Units:
        basis, held = ProductMatrix(np.empty((self.n_rows, 0))), self.partialled
        layout = Layout(basis, np.empty(0), self.absorbed, self.controls, None, held.instruments, held.joint)
        return build_units(layout, self.cluster)

    def project(self, values: Floats, ridge: float = 0.0) -> Floats:
        return self.partialled.joint.project(values, ridge) - self.fitted(values)

    def projection_diagonal(self, ridge: float = 0.0) -> Floats:
        return np.maximum(self.partialled.joint.leverage(ridge) - self.control_leverage(), 0)

    def absorbing(self, rows: Ints) -> FactorisedDesign:
        dummies = csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(self.n_rows, len(rows))
        )
        effects = Absorbed.of([self.absorbed.columns.matrix, dummies], self.threads).columns
        absorbed, span = Absorbed(effects, self.absorbed.n_leading), DenseSpan(effects, None)
        if count := self.controls.n_columns:
            span.extend(span.decompose(NamedMatrix(self.controls.rows(), ["a control"] * count)))
        partialled = JointColumns.of(
            self.partialled.instruments.matrix, absorbed, span.others, self.n_obs, strict=False
        )
        return replace(
            self,
            absorbed=absorbed,
            controls=ProductMatrix(span.others),
            partialled=partialled,
            rank=partialled.rank,
            n_controls=effects.rank + span.others.shape[1],
            n_instruments=int(partialled.kept.sum()),
        )

    def score_covariance(self, residuals: Floats) -> ScoreCovariance:
        return ImplicitCovariance(self, residuals)

    def score_traces(self, residuals: Floats) -> tuple[float, float]:
        """The traces of the scores' covariance and of its square."""
        if isinstance(units := self.units, UnitBlocks):
            blocks = units.outer(units.coordinates(residuals[:, None])[:, 0])
            return float(blocks @ units.projection_blocks()), float(blocks @ units.projection_blocks(blocks))
        # Crossing clusters have no blocks of P V P. So take the K-by-K covariance of the partialled
        # instruments' scores, times the inverse of their Gram matrix.
        assert self.cluster is not None
        joint, places, effects = self.partialled.joint, self.partialled.places, self.absorbed.columns
        require_memory(24.0 * self.n_instruments**2, "The covariance of the scores", "Use fewer instruments.")
        _, _, from_absorbed, on_controls = self._cross_products
        apart: Any = csr_array((residuals, self.cluster.codes, np.arange(self.n_rows + 1))).tocsc()
        own, absorbed = (
            csc_array(part.T @ apart) for part in (self.partialled.instruments.matrix, effects.matrix)
        )
        product, controls = np.zeros((self.n_instruments,) * 2), (apart.T @ self.controls.rows()).T
        for some in chunks(self.n_units, joint.n_columns // 4):
            scores = own[:, some].toarray(order="C") - on_controls @ controls[:, some]
            scores -= from_absorbed @ effects.solve(absorbed[:, some].toarray(order="C"))
            product += scores @ scores.T
        for some in chunks(self.n_instruments, joint.n_columns):
            sums = np.zeros((joint.n_columns, some.stop - some.start))
            sums[places] = product[:, some]
            product[:, some] = joint.solve(sums)[places]
        return float(np.trace(product)), float(np.einsum("ij,ji->", product, product))

    def squared_pair_sum(self, values: Floats) -> float:
        assert isinstance(self.units, UnitBlocks)
        return float(
            values @ self.units.projection_blocks(values)
            - np.square(values * self.projection_diagonal()).sum()
        )

    def projection_entries(self) -> ProjectionEntries:
        rows, parts = np.arange(self.n_rows), (self.partialled.joint, self.absorbed.columns)

        def bands() -> Iterator[tuple[slice, Floats]]:
            for band in chunks(self.n_rows, self.n_rows):
                whole, absorbed = (part.matrix @ part.solve(part.matrix[band].toarray().T) for part in parts)
                whole -= absorbed
                whole -= self.controls.dot(self.controls.rows(band).T)
                yield band, whole.T

        return ProjectionEntries(rows, rows, bands)


class ImplicitCovariance(ScoreCovariance):
    """Sigma has the eigenvalues of P blocks(v v') P on the range of P, so it needs no basis."""

    def __init__(self, design: FactorisedDesign, residuals: Floats) -> None:
        self._design, self._residuals = design, residuals[:, None]

    @cached_property
    def _traces(self) -> tuple[float, float]:
        return self._design.score_traces(self._residuals[:, 0])

    def _times(self, values: Floats) -> Floats:
        design, sums = self._design, self._design.unit_sums(self._residuals * values)
        return design.project(self._residuals * (sums[design.cluster.codes] if design.cluster else sums))

    def trace(self) -> float:
        return self._traces[0]

    def squared_norm(self) -> float:
        return self._traces[1]

    def largest_eigenvalue(self) -> float:
        return largest_eigenvalue(lambda vector: self._times(vector[:, None])[:, 0], self._design.probe, 1e-6)

    def inverse_gram(self, values: Floats, given: Floats | None = None) -> Floats | None:
        """By conjugate gradients. On a vector in general position they converge only at full rank."""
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

        operator = scipy.sparse.linalg.LinearOperator((targets.size,) * 2, times, dtype=np.float64)
        try:
            solution, failed = scipy.sparse.linalg.cg(
                operator, (targets / lengths).ravel(), rtol=_TOLERANCE, maxiter=_MOST_STEPS
            )
        except np.linalg.LinAlgError:
            return None
        if failed:
            raise NotApplicableError(
                "The covariance of the instruments' scores is too near to singular to invert."
            )
        return targets[:, :-1].T @ (solution.reshape(targets.shape) * lengths)[:, :-1]

"""The regressions of one model. One routine gives the coefficients of them all."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csr_array

from ivboot._dependence.base import Dependence
from ivboot._dependence.independent import Independent, without_instruments
from ivboot._dependence.scores import Scores
from ivboot._design.columns import SparseColumns
from ivboot._design.design import Model
from ivboot._design.lanczos import noise_columns
from ivboot._errors import NotApplicableError
from ivboot._estimators.base import Coefficients, Solution
from ivboot._estimators.k_class import KClass
from ivboot._estimators.regression import listing
from ivboot._estimators.regression.listing import Listing, as_written, count_effects, effect_columns
from ivboot._runtime.product import ProductMatrix
from ivboot._typing import Bools, Floats

K_CLASS: dict[str, Callable[[KClass], Solution]] = {
    "ols": KClass.ols,
    "tsls": KClass.tsls,
    "liml": KClass.liml,
    "fuller": KClass.fuller,
}
KINDS = (*K_CLASS, "first_stage", "reduced_form")
FEW_INSTRUMENTS = 10
"""Up to so many instrument columns, their coefficients are found without those of the controls."""
_LEAST_SHARE = 0.2
"""With one treated cluster in six, the residuals keep a sixth of the variance. With two they keep half."""
_CLEAR_SHARE = 0.5
_FEWEST_PROBES, _MOST_PROBES, _PROBE_ENTRIES = 8, 32, 20_000_000


class Listed(NamedTuple):
    columns: Listing | None
    """Those that get coefficients, if there are any."""
    effects: SparseColumns
    """What is taken out of them."""
    wide: list[str]
    """The terms that have too many columns to be listed."""


class Regressions:
    """Holds the work that the regressions of a model share."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._listings: dict[bool, Listed] = {}
        self.inestimable: dict[Hashable, frozenset[str]] = {}
        """The verdicts of `estimable` so far, by the regression's columns and its dependence."""

    def equation(self, kind: str, regressor: int = 0, dependence: Dependence | None = None) -> Equation:
        """`regressor` is the number of the one whose first stage is meant."""
        design, sample = self.model.design, self.model.sample
        dependence = dependence or design.dependence
        dependence = without_instruments(dependence) if kind == "ols" else dependence
        if kind in K_CLASS:
            solution = K_CLASS[kind](self.k_class)
            return Equation(self, kind, 0, solution.scores.residuals, solution, dependence)
        if design.residual_df <= 0:
            raise NotApplicableError("The instruments and controls fit every row.")
        column = 0 if kind == "reduced_form" else 1 + regressor
        return Equation(self, kind, column, design.unexplained(sample, column), None, dependence)

    def partialled_noise(self, probe: int) -> Floats:
        """What the controls leave of a numbered column of random signs. All regressions share the first."""
        return self._noise(probe) if probe else self._first_noise

    @cached_property
    def _first_noise(self) -> Floats:
        return self._noise(0)

    def _noise(self, probe: int) -> Floats:
        design = self.model.design
        return design.partial(noise_columns(design.n_rows, 1, probe, "rademacher"))

    @cached_property
    def k_class(self) -> KClass:
        return KClass(self.model)

    @cached_property
    def effects(self) -> SparseColumns:
        return effect_columns(self.model)

    @cached_property
    def instruments(self) -> Listing:
        return listing.listing_of_instruments(listing.instrument_terms(self.model.problem), self.model.design)

    def n_parameters(self, n_regressors: int, dependence: Dependence) -> int:
        """fixest's K, in a regression on the controls and so many other columns.

        Its count of the fixed effects can exceed their rank. The rank is used if no row would be left.
        """
        problem, design = self.model.problem, self.model.design
        if problem.n_absorbed_controls:
            n_controls = design.n_controls - self.effects.rank
        else:
            n_controls = len(problem.controls.names) - len(design.omissions.redundant_controls)
            n_controls += self.has_intercept
        count = n_regressors + n_controls + count_effects(problem, dependence)
        return count if count < design.n_obs else n_regressors + design.n_controls

    @property
    def dense_operations(self) -> float:
        """About the cost of the matrix products of a regression with every column listed."""
        problem = self.model.problem
        blocks = filter(None, [problem.controls, problem.instruments, problem.factor_controls])
        return float(problem.n_rows) * sum(len(block.names) for block in blocks) ** 2

    @property
    def has_intercept(self) -> bool:
        return self.model.problem.intercept and not as_written(self.model.problem).absorbed

    def listed(self, with_instruments: bool) -> Listed:
        if with_instruments not in self._listings:
            problem, design = self.model.problem, self.model.design
            terms = [listing.intercept_term(design.n_rows)] * self.has_intercept
            terms += listing.control_terms(problem)
            terms += listing.instrument_terms(problem) if with_instruments else []
            flags = listing.too_wide(terms)
            wide = [term for term, flag in zip(terms, flags, strict=True) if flag]
            terms = [term for term, flag in zip(terms, flags, strict=True) if not flag]
            found, effects = None, self.effects
            if terms:
                effects = (
                    effect_columns(self.model, [csr_array(one.values) for one in wide]) if wide else effects
                )
                count = design.n_controls + with_instruments * design.rank - effects.rank
                found = listing.listing_within(terms, design, effects, count)
            self._listings[with_instruments] = Listed(found, effects, [term.name for term in wide])
        return self._listings[with_instruments]


@dataclass(frozen=True)
class Equation:
    """One regression. Its residuals come from the design, so they cost nothing for any number of dummies."""

    regressions: Regressions
    kind: str
    column: int
    """Which variable of the sample it explains."""
    residuals: Floats
    """Each times its root weight."""
    solution: Solution | None
    """For the endogenous regressors, if they are in it."""
    dependence: Dependence

    @property
    def _model(self) -> Model:
        return self.regressions.model

    @property
    def outcome(self) -> str:
        return (self._model.description.outcome, *self._model.description.endogenous)[self.column]

    @cached_property
    def n_parameters(self) -> int:
        count = self._model.design.rank if self.solution is None else len(self.solution.coefficients)
        return self.regressions.n_parameters(count, self.dependence)

    @property
    def degrees_of_freedom(self) -> float:
        return self.dependence.degrees_of_freedom(self.n_parameters)

    @cached_property
    def main(self) -> Coefficients:
        """The coefficients of the endogenous regressors, or else of the instruments, which must be few."""
        if self.solution is not None:
            return self._coefficients(list(self._model.description.endogenous), self.solution)
        columns = self.regressions.instruments
        outcome = self._model.sample.partialled[:, [self.column]]
        return self._coefficients(columns.names, self._extended(columns, outcome))

    @cached_property
    def every(self) -> Coefficients:
        """Those of all the listed columns: any intercept, the regressors or instruments, and the controls."""
        columns, effects, _ = self.regressions.listed(self.solution is None)
        if columns is None:
            return Coefficients([], np.empty(0), np.eye(0)) if self.solution is None else self.main
        raw = self._model.sample.raw
        variables = _within(raw[:, [self.column]] if self.solution is None else raw, effects)
        names = columns.names if self.solution is None else [*self.main.terms, *columns.names]
        found, problem = self._coefficients(names, self._extended(columns, variables)), self._model.problem
        leading = set(problem.instruments.names if self.solution is None else problem.description.endogenous)
        places = [0 if name == "Intercept" else 1 if name in leading else 2 for name in names]
        return found.reordered(np.argsort(places, kind="stable"))

    def _extended(self, columns: Listing, variables: Floats) -> Solution:
        """Add the coefficients of exogenous columns C. `variables` are y and any endogenous regressors x.

        They are those of y - x b on C. So they err by the usual amount, less the coefficients of x on C times
        the error in b.
        """
        on_columns, own = columns.axes @ columns.coordinates(variables), self.solution
        identity = np.eye(len(columns.names))
        if own is None:
            return Solution(on_columns[:, 0], Scores(columns.basis, self.residuals), identity, columns.axes)
        axes = linalg.block_diag(own.axes, columns.axes)
        axes[len(own.axes) :, : len(own.axes)] = -on_columns[:, 1:] @ own.axes
        return Solution(
            np.r_[own.coefficients, on_columns @ np.r_[1.0, -own.coefficients]],
            replace(own.scores, columns=_side_by_side(own.scores.columns.rows(), columns.basis)),
            linalg.block_diag(own.inverse_bread, identity),
            axes,
        )

    def _coefficients(self, names: list[str], solution: Solution) -> Coefficients:
        factor = self.dependence.factor(self.n_parameters)
        found = Coefficients.of(names, solution, self.dependence, self._outcome, factor)
        known, key = self.regressions.inestimable, (self.kind == "ols", *names, self.dependence.label)
        if key not in known:
            is_lost = ~estimable(solution, self.dependence, factor, self._residuals_of_noise)
            known[key] = frozenset(itertools.compress(names, is_lost))
        return replace(found, inestimable=known[key])

    def _residuals_of_noise(self, probe: int) -> Floats:
        noise = self.regressions.partialled_noise(probe)
        if self.solution is None:
            return (noise - self._model.design.project(noise))[:, 0]
        regressors = self.solution.scores.columns
        slopes: Any = np.linalg.solve(regressors.t_dot(regressors.rows()), regressors.t_dot(noise))
        return (noise - regressors.dot(slopes))[:, 0]

    @property
    def _outcome(self) -> Floats:
        return self._model.sample.raw[:, self.column]

    @property
    def outcome_mean(self) -> float:
        return weighted_mean(self._model, self.column)

    @property
    def rmse(self) -> float:
        return float(np.linalg.norm(self.residuals) / np.linalg.norm(self._model.design.roots))

    @property
    def r_squared(self) -> float:
        """About the mean, unless the model has no constant of any kind."""
        problem = self._model.problem
        mean = self.outcome_mean if problem.intercept or as_written(problem).absorbed else 0.0
        return self._share_explained(self._outcome - mean * self._model.design.roots)

    @property
    def adjusted_r_squared(self) -> float | None:
        """As in fixest, every level of the fixed effects counts here, whatever the clusters."""
        n_obs, problem = self._model.design.n_obs, self._model.problem
        left = n_obs - replace(self, dependence=Independent(problem.n_rows)).n_parameters
        total = n_obs - bool(problem.intercept or as_written(problem).absorbed)
        return 1 - (1 - self.r_squared) * total / left if left > 0 else None

    @property
    def within_r_squared(self) -> float | None:
        if not self._model.description.fixed_effects:
            return None
        return self._share_explained(_within(self._outcome[:, None], self.regressions.effects))

    def _share_explained(self, total: Floats) -> float:
        return 1 - float(np.linalg.norm(self.residuals) / np.linalg.norm(total)) ** 2


def weighted_mean(model: Model, column: int) -> float:
    """Of the outcome, which is column 0, or of an endogenous regressor."""
    return float(np.average(model.problem.variables[:, column], weights=model.problem.weights))


def _within(values: Floats, effects: SparseColumns) -> Floats:
    """The second pass removes what rounding left of a large fitted part."""
    for _ in range(2 if effects.n_columns else 0):
        values = values - effects.project(np.ascontiguousarray(values))
    return values


def _side_by_side(dense: Floats, other: ProductMatrix) -> ProductMatrix:
    if other.coefficients is None:
        return ProductMatrix(np.hstack([dense, other.rows()]))
    features = csr_array(sparse.hstack([csr_array(dense), csr_array(other.features)], format="csr"))
    return ProductMatrix(features, linalg.block_diag(np.eye(dense.shape[1]), other.coefficients))


def estimable(
    solution: Solution, dependence: Dependence, factor: float, residuals_of: Callable[[int], Floats]
) -> Bools:
    """Estimate each variance from independent errors of variance one, for which the true one is known.

    A coefficient that rests on a single row, cluster or period fits that unit's score exactly. Its estimated
    variance is then near zero whatever the true one is, as with one treated state or a dummy for one period.
    `residuals_of` gives the regression's residuals of a numbered set of such errors. One set clears nearly
    all coefficients, and the others get more.
    """
    truth = np.einsum("ij,ij->i", solution.axes @ solution.inverse_bread, solution.axes)

    def shares(probe: int, which: Bools) -> Floats:
        scores = replace(solution.scores, residuals=residuals_of(probe))
        found = dependence.sandwich(scores, solution.inverse_bread, solution.axes[which])
        return factor * found.diagonal() / truth[which]

    verdicts = np.ones(len(truth), dtype=bool)
    if dependence.allows_differing_effects and (doubtful := shares(0, verdicts) < _CLEAR_SHARE).any():
        count = np.clip(_PROBE_ENTRIES // (dependence.n_rows * doubtful.sum()), _FEWEST_PROBES, _MOST_PROBES)
        verdicts[doubtful] = (
            np.mean([shares(1 + probe, doubtful) for probe in range(count)], axis=0) >= _LEAST_SHARE
        )
    return verdicts

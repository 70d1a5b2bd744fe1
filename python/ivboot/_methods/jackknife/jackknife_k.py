"""The jackknife K test (JK), with its cross-validated lasso on scikit-learn's solver."""

from __future__ import annotations

import math
from collections.abc import Iterator
from types import ModuleType

import numpy as np
from scipy.special import ndtr, ndtri

from ivboot import _core
from ivboot._design.crossfit import inverse_spare
from ivboot._design.design import Needs, Sample
from ivboot._design.spectral.design import Projection, SpectralDesign
from ivboot._errors import refusal
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.line.base import SearchedInference
from ivboot._methods.base import SpectralMethod
from ivboot._methods.cautions import partialling_caution, require_pairs
from ivboot._options.declared import Options
from ivboot._ridge.choice import trace_ridge
from ivboot._runtime.extras import require
from ivboot._runtime.progress import Report, silent
from ivboot._runtime.wording import Note, option, use_method
from ivboot._typing import Bools, Floats, Ints

MAX_ROWS = 5_000
MAX_INSTRUMENTS = 500
_N_FOLDS = 10
_ROWS_PER_DEGREE = 5
_PENALTY_SHARES = np.geomspace(1.0, 0.01, 20).reshape(4, 5)
"""The penalties, as shares of the smallest that keeps every coefficient at zero, in rounds of five."""
_ONLY_ROUNDING = 1e-14
_NEWCOMERS = 40
_FOLD_TOLERANCE = 1e-3
"""The folds only rank the penalties, so their fits may be rougher than the final one."""
_FINAL_TOLERANCE = 1e-6
_MAX_SWEEPS = 1_000_000


class JackknifeK(SpectralMethod):
    """The test of H0: beta = b0 by Navjeevan (arXiv 2311.14892).

    With e = y - x b0, a lasso of x on e_i (1, z_i), its first coefficient free and its penalty chosen by
    ten-fold cross-validation, leaves a part r of x that is uncorrelated with the error. With P the ridge
    projection of the smallest penalty that has trace at most n / 5, and
    f_i = sum_{j != i} P_ij r_j / (1 - P_ii), it rejects when

        (sum_i e_i f_i)^2 / sum_i e_i^2 f_i^2

    exceeds a chi-squared(1) quantile. It is valid at any K, with few controls, if the covariance of x and
    the error is sparse in the instruments. It follows equations 2.2, 2.3 and 2.5 of the author's later
    draft. The lasso is fitted anew at each b0, so the numbers of rows and instruments are limited.
    """

    name = "jackknife_k"
    title = "Jackknife K test"
    source = "Navjeevan (arXiv:2311.14892)"
    supported_options = frozenset({"weights"})
    needs = Needs.INSTRUMENTS
    is_random, default_seed = True, None

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        super().__init__(design, options)
        self.require_at_most(design.n_obs, MAX_ROWS, "rows")
        self.require_at_most(design.n_instruments, MAX_INSTRUMENTS, "instruments")
        if design.n_obs < 2 * _N_FOLDS:
            raise refusal(self.name, f"needs at least {2 * _N_FOLDS} rows for its folds.", use_method())
        _require_solver()
        assert design.instruments is not None, "the design must keep its instruments"
        self.instruments = design.to_rows(design.instruments.rows())
        self.ridge = trace_ridge(design, design.n_obs / _ROWS_PER_DEGREE)
        self.projection = Projection(design, self.ridge)
        require_pairs(self.projection, self.name)
        self.cautions = partialling_caution(self.projection, many_scores=False)

    def run(self, sample: Sample, seed: int, report: Report = silent) -> JackknifeKInference:
        plane = Plane.of(sample)
        shuffle = np.argsort(_core.multipliers(seed, "normal", self.design.n_obs, 0, 1)[0], kind="stable")
        residuals = plane.basis(sample.partialled)
        return JackknifeKInference(plane, residuals, self.instruments, self.projection, shuffle % _N_FOLDS)


class JackknifeKInference(SearchedInference):
    """Holds the data and the folds, which are the same at every value."""

    n_grid = 48
    resolution = 1e-6
    notes = (
        Note(
            "searched_set",
            "The p-value jumps where cross-validation changes the lasso penalty, and the confidence set "
            "comes from a search, which can overlook a narrow piece or gap.",
        ),
    )

    def __init__(
        self, plane: Plane, residuals: Floats, instruments: Floats, projection: Projection, folds: Ints
    ) -> None:
        super().__init__(plane)
        self._residuals = residuals * math.sqrt(len(residuals))
        self._instruments = instruments
        self._projection = projection
        self.folds = folds

    def _score(self, cosine: float, sine: float) -> float:
        first, second = self._residuals.T
        error = cosine * first + sine * second
        # The free coefficient absorbs the part of x along e. Using the rest keeps far values accurate.
        across = sine * first - cosine * second
        cleaned = lasso_residuals(across, error, error[:, None] * self._instruments, self.folds)
        fitted = self._projection.off_diagonal_dot(cleaned[:, None])[:, 0]
        terms = error * fitted * inverse_spare(self._projection.diagonal)
        return float(terms.sum() / math.sqrt(terms @ terms)) if terms.any() else math.nan

    def _assess(self, directions: Floats) -> Iterator[tuple[float, float]]:
        scores = np.array([self._score(*direction) for direction in directions.T])
        return zip(2 * ndtr(-np.abs(scores)), scores, strict=True)

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        return self._score(*direction[:, 0]) ** 2, float(ndtri(alpha / 2)) ** 2

    def _thresholds(self, alpha: float) -> tuple[float, ...]:
        return float(ndtri(alpha / 2)), -float(ndtri(alpha / 2))


def _require_solver() -> ModuleType:
    return require("sklearn.linear_model", extra="lasso", purpose=option("method", "jackknife_k"))


def lasso_residuals(target: Floats, free: Floats, features: Floats, folds: Ints) -> Floats:
    """The residuals of `target` on `free` and the penalised `features`, at the cross-validated penalty.

    Small penalties are by far the slowest, so the search goes on only while the best penalty so far is
    one of the last three tried.
    """
    columns = np.column_stack([target, features])
    whole = _LassoPath(columns, free, np.ones(len(target), dtype=bool), _FINAL_TOLERANCE)
    # In fixed-effect groups of two, the features are exactly orthogonal to the target.
    if whole.largest_penalty <= _ONLY_ROUNDING * np.abs(whole.target).max() * np.abs(whole.features).max():
        return whole.target
    penalties = whole.largest_penalty * _PENALTY_SHARES
    paths = [_LassoPath(columns, free, folds != fold, _FOLD_TOLERANCE) for fold in np.unique(folds)]
    losses = np.zeros(0)
    for batch in penalties:
        losses = np.append(losses, sum(path.held_out_losses(batch) for path in paths))
        if losses.argmin() < len(losses) - 3:
            break
    last, position = divmod(int(losses.argmin()), penalties.shape[1])
    for batch in penalties[:last]:
        whole.descend(batch)
    return whole.target - whole.features @ whole.descend(penalties[last, : position + 1])[:, -1]


class _LassoPath:
    """Lasso fits on some training rows at falling penalties, each started from the one before."""

    def __init__(self, columns: Floats, free: Floats, training: Bools, tolerance: float) -> None:
        self._tolerance = tolerance
        used = free * training
        if used.any():
            columns = columns - np.outer(free, used @ columns / (used @ used))
        self.target = np.ascontiguousarray(columns[training, 0])
        self.features = columns[training, 1:]
        self._held_out = columns[~training]
        self._moments = self.target @ self.features
        self._latest = np.zeros(len(self._moments))
        self.largest_penalty = float(np.abs(self._moments).max()) / len(self.target)

    def descend(self, penalties: Floats) -> Floats:
        """The coefficients, one column per penalty.

        The solver sees a working set of features, which grows until no other feature would enter.
        """
        working = self._latest != 0
        coefficients = np.repeat(self._latest[:, None], len(penalties), axis=1)
        pull = self._pull(coefficients, penalties)
        while True:
            working[np.argsort(np.where(working, np.inf, -pull), kind="stable")[:_NEWCOMERS]] = True
            coefficients[working] = self._solve(working, penalties)
            pull = self._pull(coefficients, penalties)
            if (pull[~working] <= 1).all():
                self._latest = coefficients[:, -1]
                return coefficients

    def _pull(self, coefficients: Floats, penalties: Floats) -> Floats:
        """Each feature's largest covariance with the residual, over the penalty: above 1 it must enter."""
        errors = self.target[:, None] - self.features @ coefficients
        return (np.abs(self.features.T @ errors) / penalties).max(axis=1) / len(errors)

    def _solve(self, working: Bools, penalties: Floats) -> Floats:
        from sklearn import config_context

        features = np.asfortranarray(self.features[:, working])
        with config_context(skip_parameter_validation=True):
            return _require_solver().lasso_path(
                features,
                self.target,
                alphas=penalties,
                precompute=np.ascontiguousarray(features.T @ features),
                Xy=self._moments[working],
                coef_init=self._latest[working],
                check_input=False,
                tol=self._tolerance,
                max_iter=_MAX_SWEEPS,
            )[1]

    def held_out_losses(self, penalties: Floats) -> Floats:
        errors = self._held_out[:, :1] - self._held_out[:, 1:] @ self.descend(penalties)
        return np.square(errors).sum(axis=0)

"""The jackknife K test (JK)."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr, ndtri

from ivboot import _core
from ivboot._design.crossfit import inverse_spare
from ivboot._design.design import Needs, Sample
from ivboot._design.spectral.design import SpectralDesign
from ivboot._design.spectral.projection import Projection
from ivboot._errors import refusal
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.line.search import SearchedInference
from ivboot._methods.base import SpectralMethod
from ivboot._methods.cautions import partialling_caution, require_pairs
from ivboot._methods.jackknife import lasso
from ivboot._options import Options
from ivboot._runtime.progress import Report, silent
from ivboot._runtime.wording import Note, use_method
from ivboot._typing import Floats, Ints

MAX_ROWS = 5_000
MAX_INSTRUMENTS = 500
_N_FOLDS = 10
_ROWS_PER_DEGREE = 5


class JackknifeK(SpectralMethod):
    """The test of H0: beta = b0 by Navjeevan (arXiv 2311.14892).

    With e = y - x b0, a lasso of x on e_i (1, z_i), its first coefficient free and its penalty chosen by
    ten-fold cross-validation, leaves a part r of x that is uncorrelated with the error. With P the ridge
    projection of the smallest penalty that has trace at most n / 5, and
    f_i = sum_{j != i} P_ij r_j / (1 - P_ii), it rejects when

        (sum_i e_i f_i)^2 / sum_i e_i^2 f_i^2

    exceeds a chi-squared(1) quantile. It is valid at any K, with few controls, if the covariance of x and
    the error is sparse in the instruments. It follows equations 2.2, 2.3 and 2.5 of the author's later
    draft. The lasso is fitted anew at each b0, so there may be only `MAX_ROWS` rows and `MAX_INSTRUMENTS`
    instruments.
    """

    name = "jackknife_k"
    title = "Jackknife K test"
    source = "Navjeevan (arXiv:2311.14892)"
    supported_options = frozenset({"weights"})
    needs = Needs.INSTRUMENTS
    is_random, default_seed = True, None

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        super().__init__(design, options)
        if not 2 * _N_FOLDS <= design.n_obs <= MAX_ROWS or design.n_instruments > MAX_INSTRUMENTS:
            raise refusal(
                self.name,
                f"needs {2 * _N_FOLDS} to {MAX_ROWS:,} rows and at most {MAX_INSTRUMENTS} "
                f"instruments; here are {design.n_obs:,} and {design.n_instruments:,}.",
                use_method(),
            )
        lasso.require_solver()
        assert design.instruments is not None, "the design must keep its instruments"
        self.instruments = design.to_rows(design.instruments.rows())
        self.ridge = _ridge_with_trace(design, design.n_obs / _ROWS_PER_DEGREE)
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

    def _score(self, direction: Floats) -> float:
        cosine, sine = direction[:, 0]
        first, second = self._residuals.T
        error = cosine * first + sine * second
        # The free coefficient absorbs the part of x along e. Using the rest keeps far values accurate.
        across = sine * first - cosine * second
        cleaned = lasso.residuals(across, error, error[:, None] * self._instruments, self.folds)
        fitted = self._projection.off_diagonal_dot(cleaned[:, None])[:, 0]
        terms = error * fitted * inverse_spare(self._projection.diagonal)
        return float(terms.sum() / math.sqrt(terms @ terms)) if terms.any() else math.nan

    def _assess(self, direction: Floats) -> tuple[float, float]:
        score = self._score(direction)
        return 2 * float(ndtr(-abs(score))), score

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        return self._score(direction) ** 2, float(ndtri(alpha / 2)) ** 2

    def _thresholds(self, alpha: float) -> tuple[float, ...]:
        return float(ndtri(alpha / 2)), -float(ndtri(alpha / 2))

    def _breaks(self, alpha: float) -> Floats:
        return np.zeros(0)


def _ridge_with_trace(design: SpectralDesign, trace: float) -> float:
    """The smallest penalty at which the trace of P is at most `trace`."""
    from scipy.optimize import brentq

    if design.rank <= trace:
        return 0.0
    enough = design.eigenvalues.sum() / trace
    return float(
        brentq(lambda ridge: design.shrinkage(ridge).sum() - trace, 0.0, enough, xtol=1e-300, maxiter=500)
    )

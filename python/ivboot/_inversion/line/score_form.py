"""Tests that compare J'V^-1 J with a chi-squared quantile, for scores J and their variance V."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular
from scipy.special import chdtrc, chdtri

from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane, directions_at
from ivboot._inversion.line.base import LineInference, intervals_where, probes_between, undefined_notes
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import Note
from ivboot._typing import Bools, Floats, Ints

_SINGULAR = 1e-13
_ONLY_ROUNDING = 1e-26
_TRIAL_TURNS = 0.3 + np.pi * np.arange(5) / 5
_NEARLY_REAL = 1e-4


class RobustInference(LineInference):
    """Holds the scores J, linear in the direction, and their variance V, quadratic in it."""

    def __init__(self, plane: Plane, scores: Floats, variance: Floats) -> None:
        super().__init__(plane)
        kept = _varying(variance[0] + variance[2])
        self._kept = kept if len(kept) < len(scores) else slice(None)
        if len(kept) < len(scores):
            self.notes = (
                Note(
                    "singular_variance",
                    "The variance of the scores has rank {rank}, not {n_scores}, since y and x do not vary "
                    "where some instruments do, or cancel within clusters. That rank is used as the degrees "
                    "of freedom.",
                    rank=len(kept),
                    n_scores=len(scores),
                ),
            )
        self.scores = scores[self._kept]
        self.variance = polynomials.kept_positive(self.restricted(variance))

    def restricted(self, matrices: Floats) -> Floats:
        """The rows and columns of the scores that vary."""
        return matrices[..., self._kept, :][..., self._kept]

    def _statistic(self, cosine: float, sine: float) -> float:
        if not len(self.scores):
            return np.nan
        kept, factor = _independent(combine(self.variance, cosine, sine), 0.0)
        scores = self.scores[kept, 0] * cosine + self.scores[kept, 1] * sine
        return _whitened_square(factor, scores)

    def _pvalues(self, directions: Floats) -> Floats:
        return chdtrc(len(self.scores), np.array([self._statistic(*direction) for direction in directions.T]))

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        return self._statistic(*direction[:, 0]), float(chdtri(len(self.scores), alpha))

    def _breaks(self, alpha: float) -> Floats:
        """The statistic equals c where cV - JJ' is singular: a quadratic eigenvalue problem."""
        rank = len(self.scores)
        if not rank:
            return np.zeros(0)
        require_memory(160.0 * rank**2, "The confidence set of robust_ar", "Use fewer instruments.")
        first, second = self.scores.T
        cross = np.outer(first, second)
        outer = np.array([np.outer(first, first), cross + cross.T, np.outer(second, second)])
        return _singular_angles(chdtri(rank, alpha) * self.variance - outer)


class IndefiniteInference(RobustInference):
    """Its variance need not be positive definite. `bound` never is negative, and tells which scores vary."""

    def __init__(self, plane: Plane, scores: Floats, bound: Floats, variance: Floats) -> None:
        super().__init__(plane, scores, bound)
        self.variance = self.variance + self.restricted(variance - bound)
        require_memory(160.0 * len(self.scores) ** 2, "The variance of the scores", "Use fewer instruments.")
        self._edges = _singular_angles(self.variance) if len(self.scores) else np.zeros(0)

        def undefined(values: Floats) -> Bools:
            return np.isnan(self.pvalues(values[:, None]))

        pieces = intervals_where(undefined, plane, probes_between(self._edges))
        self.notes += undefined_notes("The estimated variance is not positive definite", pieces)

    def _statistic(self, cosine: float, sine: float) -> float:
        if not len(self.scores):
            return np.nan
        factor, failed = lapack.dpotrf(combine(self.variance, cosine, sine), lower=1)
        return np.nan if failed else _whitened_square(factor, self.scores @ [cosine, sine])

    def _breaks(self, alpha: float) -> Floats:
        return np.concatenate([super()._breaks(alpha), self._edges])


def _singular_angles(pencil: Floats) -> Floats:
    """Where a matrix that is quadratic in the direction is singular."""
    turn, roots = _singular_tangents(pencil)
    nearly_real = np.abs(roots.imag) <= _NEARLY_REAL * (1 + np.abs(roots) ** 2)
    return polynomials.wrap(turn + np.arctan(roots.real[nearly_real]))


def complex_singular_angles(pencil: Floats) -> NDArray[np.complex128]:
    """The same with the complex angles. One with a small imaginary part marks a nearly singular matrix."""
    turn, roots = _singular_tangents(pencil)
    return turn + np.arctan(roots[np.abs(roots**2 + 1) > _NEARLY_REAL].astype(np.complex128))


def _singular_tangents(pencil: Floats) -> tuple[float, NDArray[Any]]:
    """An angle, and the tangents of the turns from it to where the matrix is singular."""
    rank = pencil.shape[1]

    # Turn the basis so that the leading coefficient, which is inverted, is far from singular.
    def log_determinant(turn: float) -> float:
        return float(np.linalg.slogdet(combine(pencil, -np.sin(turn), np.cos(turn)))[1])

    turn = max(_TRIAL_TURNS, key=log_determinant)
    cosine, sine = directions_at(turn)
    constant, leading = combine(pencil, cosine, sine), combine(pencil, -sine, cosine)
    linear = 2 * cosine * sine * (pencil[2] - pencil[0]) + (cosine**2 - sine**2) * pencil[1]
    companion = np.eye(2 * rank, k=rank)
    companion[rank:] = -np.linalg.solve(leading, np.hstack([constant, linear]))
    return turn, np.linalg.eigvals(companion)


def _whitened_square(factor: Floats, scores: Floats) -> float:
    return float(np.square(solve_triangular(factor, scores, lower=True, check_finite=False)).sum())


def combine(matrices: Floats, cosine: float, sine: float) -> Floats:
    """A matrix that is quadratic in the direction, at one direction."""
    return cosine**2 * matrices[0] + cosine * sine * matrices[1] + sine**2 * matrices[2]


def _independent(variance: Floats, least: float) -> tuple[Ints, Floats]:
    """A largest set of scores whose variance is not singular, and its Cholesky factor.

    The scores always lie in the range of their variance, so these give the generalised-inverse statistic.
    """
    factor, pivots, rank, _ = lapack.dpstrf(variance, tol=least, lower=1)
    rank = rank if variance.diagonal().max() > least else 0  # LAPACK never tests the first pivot
    return pivots[:rank] - 1, factor[:rank, :rank]


def is_always_singular(variance: Floats) -> bool:
    """Whether the variance is singular at every value, in directions that turn with the value."""
    ranks = (len(_varying(combine(variance, *directions_at(turn)))) for turn in _TRIAL_TURNS)
    needed = len(_varying(variance[0] + variance[2]))
    return all(rank < needed for rank in ranks)


def _varying(variance: Floats) -> Ints:
    return _independent(variance, max(_SINGULAR * variance.diagonal().max(), _ONLY_ROUNDING))[0]

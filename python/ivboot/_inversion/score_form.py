"""The Anderson-Rubin statistic J'V^-1 J of scores J with variance V, for one coefficient or several."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular

from ivboot._design.design import Reach
from ivboot._inversion.base import ChiSquared, Inference
from ivboot._inversion.joint import Pencil, Unreached
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane, directions_at
from ivboot._inversion.line.base import LineInference
from ivboot._inversion.smooth.base import LeastStatistic, Objective, SmoothInference, symmetric
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import Note
from ivboot._typing import Floats, Ints

_SINGULAR = 1e-13
_ONLY_ROUNDING = 1e-26
_TRIAL_TURNS = 0.3 + np.pi * np.arange(5) / 5
_NEARLY_REAL = 1e-4
_JOINT_SINGULAR = 1e-11
"""Beside the variance of the scores of all coordinates together, a smaller one is rounding."""


class RobustInference(LineInference):
    """Holds the scores J, linear in the direction, and their variance V, quadratic in it.

    `covariances[j, k]` is the covariance of columns j and k of the scores. `bound` is an estimate of it that
    is never negative, and tells which scores vary. It is `covariances` itself where that has the property.
    """

    def __init__(self, plane: Plane, scores: Floats, covariances: Floats, bound: Floats) -> None:
        super().__init__(plane)
        kept = _varying(np.trace(bound))
        self._is_definite = bound is covariances
        if len(kept) < len(scores):
            cause = (
                "The variance of the scores has rank {rank}, not {n_scores}, since y and x do not vary where "
                "some instruments do, or cancel within clusters. That rank is used as the degrees of freedom."
            )
            self.notes = (Note("singular_variance", cause, rank=len(kept), n_scores=len(scores)),)
            covariances, bound = (one[:, :, kept[:, None], kept] for one in (covariances, bound))
            scores = scores[kept]
        self.scores, self.null, self._edges = scores, ChiSquared(len(scores)), np.zeros(0)
        self.skew = (covariances[0, 1] - covariances[1, 0]) / 2
        """The part of the covariance of the two columns that is not symmetric, and so is not in V."""
        self.variance = polynomials.kept_positive(as_form(bound))
        if not self._is_definite:
            self.variance += as_form(covariances - bound)
            self._edges = _singular_angles(self.variance)
            self._note_undefined("The estimated variance is not positive definite", self._edges)

    def _statistic(self, cosine: float, sine: float) -> float:
        if not len(self.scores):
            return np.nan
        variance, scores = combine(self.variance, cosine, sine), self.scores @ (cosine, sine)
        if self._is_definite:
            kept, factor = _independent(variance, 0.0)
            return _whitened_square(factor, scores[kept])
        factor, failed = lapack.dpotrf(variance, lower=1)
        return np.nan if failed else _whitened_square(factor, scores)

    def statistics(self, directions: Floats) -> Floats:
        return np.array([self._statistic(*direction) for direction in directions.T])

    def _breaks(self, alpha: float) -> Floats:
        """The statistic equals c where cV - JJ' is singular: a quadratic eigenvalue problem."""
        outer = as_form(np.einsum("aj,bk->jkab", self.scores, self.scores))
        crossings = _singular_angles(self.null.critical_value(alpha) * self.variance - outer)
        return np.append(crossings, self._edges)


def as_form(blocks: Floats) -> Floats:
    """From the covariances of two columns, the matrices of c^2, c s and s^2 in the variance of their sum."""
    return np.array([blocks[0, 0], blocks[0, 1] + blocks[1, 0], blocks[1, 1]])


def _singular_angles(pencil: Floats) -> Floats:
    """The angles where a matrix that is quadratic in the direction is singular."""
    turn, roots = _singular_tangents(pencil)
    nearly_real = np.abs(roots.imag) <= _NEARLY_REAL * (1 + np.abs(roots) ** 2)
    return polynomials.wrap(turn + np.arctan(roots.real[nearly_real]))


def complex_singular_angles(pencil: Floats) -> NDArray[np.complex128]:
    """The complex angles where such a matrix is singular. Near the real line, one marks a narrow peak."""
    turn, roots = _singular_tangents(pencil)
    return turn + np.arctan(roots[np.abs(roots**2 + 1) > _NEARLY_REAL].astype(np.complex128))


def _singular_tangents(pencil: Floats) -> tuple[float, NDArray[Any]]:
    """An angle, and the tangents of the turns from it to where the matrix is singular."""
    rank = pencil.shape[1]
    require_memory(160.0 * rank**2, "The confidence set of robust_ar", "Use fewer instruments.")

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


def is_always_singular(covariances: Floats) -> bool:
    """Whether the variance is singular at every value, in directions that turn with the value."""
    # Two residuals in general position stand for all.
    pair = np.cos(np.outer([1, 2], 1 + np.arange(len(covariances))))
    variance = as_form(np.einsum("aj,bk,jk...->ab...", pair, pair, covariances, optimize=True))
    ranks = (len(_varying(combine(variance, *directions_at(turn)))) for turn in _TRIAL_TURNS)
    needed = len(_varying(variance[0] + variance[2]))
    return all(rank < needed for rank in ranks)


def _varying(variance: Floats) -> Ints:
    return _independent(variance, max(_SINGULAR * variance.diagonal().max(), _ONLY_ROUNDING))[0]


class JointScoreForm(SmoothInference):
    """The test of `RobustInference` for several coefficients, with the same `variance` and `bound`."""

    def __init__(
        self, scores: Floats, variance: Floats, bound: Floats, whitening_factor: Floats, reach: Reach | None
    ) -> None:
        sizes, axes = np.linalg.eigh(np.trace(bound))
        is_varying = sizes > _JOINT_SINGULAR * sizes[-1]
        axes = axes[:, is_varying] / np.sqrt(sizes[is_varying])
        super().__init__(axes.T @ scores, symmetric(axes.T @ variance @ axes), whitening_factor, reach)
        self._bound = None if bound is variance else symmetric(axes.T @ bound @ axes)
        self.null = ChiSquared(len(self.scores))

    def statistics(self, points: Floats) -> Floats:
        """Scores that vanish with their variance drop out. It is NaN where a variance is negative."""
        sizes, axes = np.linalg.eigh(_at(self.variance, points))
        squares = np.square((points @ self.scores.T)[:, None, :] @ axes)[:, 0]
        found = (squares / np.maximum(sizes, _JOINT_SINGULAR)).sum(axis=1)
        return np.where(sizes[:, 0] < -_JOINT_SINGULAR, np.nan, found)

    def objective(self, points: Floats, variance: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """Where the variance is singular only its limits count, which the points around it give."""
        variance = self.variance if variance is None else variance
        sizes, axes = np.linalg.eigh(_at(variance, points))
        is_defined = sizes[:, 0] > _JOINT_SINGULAR
        roots = (
            axes * np.where(is_defined[:, None], np.maximum(sizes, _JOINT_SINGULAR) ** -0.5, 0.0)[:, None, :]
        )
        whitened = (points @ self.scores.T)[:, None, :] @ roots
        solved = (whitened @ roots.swapaxes(1, 2))[:, 0]
        pulled = np.tensordot(solved, variance, axes=(1, 3))
        changes = (points[:, None, None, :] @ pulled)[:, :, 0]
        slopes = 2 * ((self.scores.T - changes) @ solved[..., None])[..., 0]
        purged = (self.scores.T - 2 * changes) @ roots
        curvatures = 2 * (purged @ purged.swapaxes(1, 2) - (pulled @ solved[:, None, :, None])[..., 0])
        return np.where(is_defined, np.square(whitened).sum(axis=(1, 2)), np.inf), slopes, curvatures

    def least(self, subspaces: Floats, objective: Objective | None = None) -> tuple[Floats, Floats]:
        """Where the variance is not positive definite, the statistic with `bound` stands in."""
        values, points = super().least(subspaces)
        if self._bound is None:
            return values, points
        others, places = super().least(subspaces, partial(self.objective, variance=self._bound))
        stands_in = (others < values) & np.isinf(self.objective(places)[0])
        return np.where(stands_in, others, values), np.where(stands_in[:, None], places, points)

    def _profile(self, pencil: Pencil) -> Inference:
        degrees = len(self.scores) - pencil.free.shape[1]
        return self._subvector(pencil, ChiSquared(degrees)) if degrees > 0 else Unreached(1.0, None)

    def _subvector(self, pencil: Pencil, null: ChiSquared) -> Inference:
        return LeastStatistic(self, pencil, null)


class JointClassical(JointScoreForm):
    """The test for errors of one variance, where V is the residuals' Gram matrix times the identity."""

    def __init__(self, scores: Floats, gram: Floats, whitening_factor: Floats, reach: Reach | None) -> None:
        SmoothInference.__init__(self, scores, gram[:, :, None, None], whitening_factor, reach)
        self.null, self.squares, self.gram = ChiSquared(len(scores)), scores.T @ scores, gram

    def statistics(self, points: Floats) -> Floats:
        spreads = np.maximum(((points @ self.gram) * points).sum(axis=1), 1e-300)
        return np.square(points @ self.scores.T).sum(axis=1) / spreads

    def least(self, subspaces: Floats, objective: Objective | None = None) -> tuple[Floats, Floats]:
        """The least eigenvalue of a pair of matrices. Their sum is positive definite, as neither need be."""
        scale = np.trace(self.squares) / np.trace(self.gram)
        total = subspaces.swapaxes(1, 2) @ (self.squares + scale * self.gram) @ subspaces
        scaled = subspaces @ np.linalg.inv(np.linalg.cholesky(total)).swapaxes(1, 2)
        points = (scaled @ np.linalg.eigh(scaled.swapaxes(1, 2) @ self.squares @ scaled)[1])[..., 0]
        return self.statistics(points), points

    def _subvector(self, pencil: Pencil, null: ChiSquared) -> Inference:
        return _LeastRatio(self, pencil, null)


class _LeastRatio(LeastStatistic):
    """The classical set is exact: the statistic is c where J'J less c times the Gram matrix is singular."""

    _joint: JointClassical
    is_costly = False

    def statistics(self, directions: Floats) -> Floats:
        return self._joint.least(self._pencil.subspaces(directions))[0]

    def _probes(self, alpha: float) -> Floats:
        axes, joint = self._pencil.axes, self._joint
        form = axes.T @ (joint.squares - self.null.critical_value(alpha) * joint.gram) @ axes
        rest = (
            form[-2:, -2:] - form[-2:, :-2] @ np.linalg.pinv(form[:-2, :-2], hermitian=True) @ form[:-2, -2:]
        )
        roots = polynomials.root_angles(np.array([rest[1, 1], -2 * rest[0, 1], rest[0, 0]]))
        # Angles just beside the roots leave the bisection only a few steps.
        return np.concatenate(
            [polynomials.between(roots), *(polynomials.wrap(roots + gap) for gap in (-4e-12, 4e-12))]
        )


def _at(variance: Floats, points: Floats) -> Floats:
    """The variance of the scores at each point."""
    return np.tensordot(points[:, :, None] * points[:, None, :], variance)

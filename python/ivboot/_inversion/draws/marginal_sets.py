"""Projecting the bootstrap's joint confidence region on one coefficient, or on one combination of them.

The p-value of a value c is the largest joint one among the points with that coefficient at c. With one other
coefficient, an exact sweep along it gives that. With more it comes from a `Search`, so a value can be missed
but never wrongly accepted. That search is dear, so it is skipped where the count at a quick guess is far from
what is needed. The values of c that are tried cover the whole real line, and each change of verdict is
bisected.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy

from ivboot._inversion.base import least_count, plus_one_pvalues
from ivboot._inversion.draws.region import Region, monomials, upper_triangle
from ivboot._inversion.draws.strip import accepted_runs
from ivboot._inversion.joint import Pencil
from ivboot._inversion.line.angles import directions_at
from ivboot._inversion.line.base import LineInference
from ivboot._typing import Floats, Interval

_GRID_POINTS = 128
_SWEPT_PRECISION, _SEARCHED_PRECISION, _ROUGH_PRECISION = 1e-7, 3e-6, 1e-4
"""The precision of each end, as a share of the angle between the outermost accepted values."""
_NEAR_MISS = 0.6
"""Sweeps climb on only where the count is at least this share of what is needed."""
_GUESSING_ROUNDS, _CLIMBING_ROUNDS = 8, 4
_SETTLED_SCORE = 1e-7
_HOPELESS_SCORE = 12.0


class Projected(LineInference):
    """The test of one combination. `compare_at` gives the joint statistic and critical value at a point."""

    is_costly = True
    draws: int

    def __init__(
        self, search: Search, pencil: Pencil, compare_at: Callable[[Floats, float], tuple[float, float]]
    ) -> None:
        super().__init__(pencil.plane)
        self._search, self._pencil, self._compare_at = search, pencil, compare_at
        self.draws = self.counted_draws = search.region.draw_minus_statistic.shape[1]
        self._is_swept = pencil.free.shape[1] == 1
        self._quick: dict[float, int] = {}
        """For each angle that was tried, the largest count if it was swept, and else that of the guesses."""

    def _peak(self, subspace: Floats) -> tuple[int, Floats]:
        """The largest count in a subspace, and its point."""
        if self._is_swept:
            count, step = self._search.region.on_line(*subspace.T).peak()
            return count, subspace @ [1.0, step]
        (count,), (guess,) = self._search.guess(subspace[None])
        climbed = (self._search.climb(start, subspace) for start in self._search.starts(subspace, 1e-3))
        return max([(count, guess), *(climbed if count else ())], key=lambda found: found[0])

    def _pvalues(self, directions: Floats) -> Floats:
        counts = [self._peak(subspace)[0] for subspace in self._pencil.subspaces(directions)]
        return plus_one_pvalues(np.array(counts), self.draws)

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        return self._compare_at(self._peak(self._pencil.subspaces(direction)[0])[1], alpha)

    def intervals(self, alpha: float) -> list[Interval]:
        return self._project(alpha, _SWEPT_PRECISION if self._is_swept else _SEARCHED_PRECISION)

    def rough_intervals(self, alpha: float) -> list[Interval]:
        return self.intervals(alpha) if self._is_swept else self._project(alpha, _ROUGH_PRECISION)

    def _verdicts(self, angles: list[float], count: int, climbs: bool) -> dict[float, bool]:
        """Whether the count reaches `count` at each angle."""
        if new := [angle for angle in angles if angle not in self._quick]:
            subspaces = self._pencil.subspaces(directions_at(np.array(new)))
            found = (
                [self._peak(one)[0] for one in subspaces]
                if self._is_swept
                else self._search.guess(subspaces)[0]
            )
            self._quick |= zip(new, found, strict=True)

        def accepts(angle: float) -> bool:
            best = self._quick[angle]
            noise = 3 * math.sqrt(best + 1)
            if self._is_swept or not climbs or best - noise >= count or best + noise < _NEAR_MISS * count:
                return best >= count
            [subspace] = self._pencil.subspaces(directions_at(np.array([angle])))
            starts = self._search.starts(subspace, 1e-3)
            return any(self._search.climb(start, subspace, count)[0] >= count for start in starts)

        return {angle: accepts(angle) for angle in angles}

    def _project(self, alpha: float, precision: float) -> list[Interval]:
        count, half, climbs = least_count(alpha, self.draws), math.pi / 2, precision < _ROUGH_PRECISION
        # The region's peaks are tried too, so that a small region is not stepped over.
        promising = (self._pencil.angle_of(point) for _, point in self._search.peaks)
        verdicts = self._verdicts(
            [*np.linspace(-half, half, _GRID_POINTS + 1).tolist(), *promising], count, climbs
        )
        if not any(verdicts.values()):
            return []
        # A second grid between the outermost rejections resolves a region that is small beside the first.
        ordered = sorted(verdicts)
        accepted = [index for index, angle in enumerate(ordered) if verdicts[angle]]
        first, last = ordered[max(accepted[0] - 1, 0)], ordered[min(accepted[-1] + 1, len(ordered) - 1)]
        verdicts |= self._verdicts(np.linspace(first, last, _GRID_POINTS)[1:-1].tolist(), count, climbs)

        pieces = accepted_runs(
            verdicts,
            lambda angle: self._verdicts([angle], count, climbs)[angle],
            lambda angle: precision * (last - first) * min(1.0, half - abs(angle)),
        )
        ends = np.array(pieces)
        return list(map(tuple, np.where(np.isinf(ends), ends, self.plane.values(ends.clip(-2, 2))).tolist()))


class Search:
    """Seeks the point of a subspace at which most draws reach the statistic.

    A smooth stand-in for that count, the *score*, says how far the statistic stands above the draws, in their
    standard deviations. It is minimised from several starts, and exact sweeps along lines climb on.
    """

    def __init__(self, region: Region) -> None:
        self.region, forms = region, region.draw_minus_statistic
        self._mean, self._covariance = forms.mean(axis=1), np.atleast_2d(np.cov(forms, ddof=0))
        self._mean_form = self._as_matrices(self._mean)
        self._widest = math.sqrt(2 * np.square(forms - self._mean[:, None]).sum(axis=0).max())
        """No draw's form is further than this from the mean one, in any direction."""

    def _as_matrices(self, triangles: Floats) -> Floats:
        size = len(self.region.whitening_factor)
        places = np.zeros((size, size), dtype=np.int64)
        places[upper_triangle(size)] = places.T[upper_triangle(size)] = np.arange(len(self._mean))
        return triangles[..., places]

    @cached_property
    def peaks(self) -> list[tuple[int, Floats]]:
        """The counts and the points that the search reaches in the whole space."""
        axes = Pencil(self.region.whitening_factor, np.eye(self.region.n_coefficients)[0]).axes
        return [self.climb(start, axes) for start in self.starts(axes, 1e-6)]

    def guess(self, subspaces: Floats) -> tuple[list[int], Floats]:
        """In each subspace, the best count of three points of low score, and its point.

        They start from the principal axes of the mean form. Each round holds the spread's own form fixed,
        which turns the least score into an eigenproblem.
        """
        means = subspaces.swapaxes(1, 2) @ self._mean_form @ subspaces
        starts = (subspaces @ np.linalg.eigh(means)[1][..., -3:]).swapaxes(1, 2)
        points, owners = starts.reshape(-1, subspaces.shape[1]), np.arange(len(subspaces)).repeat(3)
        best, least, active = points.copy(), np.full(len(points), np.inf), np.arange(len(points))
        for turn in range(_GUESSING_ROUNDS):
            terms = monomials(points, points)
            pulled = terms @ self._covariance
            spreads = np.sqrt(np.maximum((terms * pulled).sum(axis=1), 1e-300))
            scores = -(terms @ self._mean) / spreads
            is_better, goes_on = scores < least[active], np.abs(scores - least[active]) > _SETTLED_SCORE
            best[active[is_better]], least[active[is_better]] = points[is_better], scores[is_better]
            goes_on &= (least[active] < _HOPELESS_SCORE) | (turn == 0)
            active, bases = active[goes_on], subspaces[owners[active[goes_on]]]
            if turn + 1 == _GUESSING_ROUNDS or not len(active):
                break
            forms = self._as_matrices(self._mean + (pulled * (scores / spreads)[:, None])[goes_on])
            points = (bases @ np.linalg.eigh(bases.swapaxes(1, 2) @ forms @ bases)[1][..., -1:])[..., 0]
        counts = np.zeros(len(best), dtype=np.int64)
        counts[least < _HOPELESS_SCORE] = self.region.counts_at(best[least < _HOPELESS_SCORE])
        chosen = (
            3 * np.arange(len(subspaces)) + np.lexsort([least.reshape(-1, 3), -counts.reshape(-1, 3)])[:, 0]
        )
        return counts[chosen].tolist(), best[chosen]

    def starts(self, subspace: Floats, slope: float) -> Iterator[Floats]:
        """The score's distinct local minima, to within `slope`, from the mean form's principal axes."""
        pairs = monomials(subspace.T[:, None, :], subspace.T[None, :, :])

        def objective(weights: Floats) -> tuple[float, Floats]:
            slopes = weights @ pairs
            terms = weights @ slopes
            pulled = self._covariance @ terms
            spread = math.sqrt(max(float(terms @ pulled), 1e-300))
            score = -float(terms @ self._mean) / spread
            return score, slopes @ (self._mean + score / spread * pulled) * (-2 / spread)

        found: list[Floats] = []
        for axis in np.linalg.eigh(pairs @ self._mean)[1].T[::-1][:3]:
            point = subspace @ scipy.optimize.minimize(objective, axis, jac=True, method="BFGS", tol=slope).x
            point /= np.linalg.norm(point)
            if all(abs(point @ other) < 1 - slope**2 for other in found):
                found.append(point)
                yield point

    def climb(self, point: Floats, subspace: Floats, enough: int | None = None) -> tuple[int, Floats]:
        """Raise the count by exact sweeps along directions that are orthogonal to the current point."""
        region = self._within_reach(point, subspace)
        best = int(region.counts_at(point))
        for turn in range(_CLIMBING_ROUNDS):
            before, tangents = best, _tangents(point, subspace)
            mixed = np.roll(tangents, 1, axis=1) * math.sin(turn) + tangents * math.cos(turn)
            for direction in mixed.T:
                if enough is not None and (best >= enough or (turn > 0 and best < _NEAR_MISS * enough)):
                    return best, point
                count, step = region.on_line(point, direction).peak()
                if count > best:
                    best, point = count, point + step * direction
                    point /= np.linalg.norm(point)
            if best == before and turn > 0:
                break
        return best, point

    def _within_reach(self, point: Floats, subspace: Floats) -> Region:
        """The region, without draws that reach the statistic nowhere in the subspace.

        With strong instruments every form falls away from the point at least as fast as some parabola.
        """
        tangents, forms = _tangents(point, subspace), self.region.draw_minus_statistic
        falls, axes = np.linalg.eigh(-tangents.T @ self._mean_form @ tangents)
        if falls[0] <= self._widest:
            return self.region
        along = monomials(np.vstack([point, (tangents @ axes).T]), point) @ forms
        is_kept = along[0] + 1 / (falls - self._widest) @ np.square(along[1:]) >= 0
        return Region(forms[:, is_kept], self.region.whitening_factor)


def _tangents(point: Floats, subspace: Floats) -> Floats:
    return subspace @ np.linalg.svd((subspace.T @ point)[None, :])[2][1:].T

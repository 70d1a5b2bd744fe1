"""The bootstrap conditional likelihood-ratio test, an extension of this package."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ivboot import _core
from ivboot._design import tuning
from ivboot._design.design import Design, Sample
from ivboot._design.native import Multipliers
from ivboot._inversion.base import TIE, Inference, critical_draw, least_count, plus_one_pvalues
from ivboot._inversion.draws.inference import QuadraticBootstrap
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane, directions_at
from ivboot._inversion.line.base import LineInference
from ivboot._methods.base import DebiasedMethod
from ivboot._methods.robust_conditional import likelihood_ratio
from ivboot._options.declared import TUNING_OPTIONS, Options
from ivboot._runtime.matrices import chunks
from ivboot._runtime.memory import require_memory
from ivboot._runtime.progress import Report, silent
from ivboot._runtime.threads import map_in_threads
from ivboot._typing import Bools, Floats

_BATCH = 32
"""The generator makes so many normal multipliers of a unit at once."""
_GRID = 64
_FINE_STEP, _SAME_ANGLE = math.pi / 2000, 1e-13
_ONLY_ROUNDING = 1e-12
"""Draws whose spread is below this share of the largest in any direction are all zero but for rounding."""
_LOPSIDED = 1e-2
"""Below this ratio of the draws' two singular values, the roots of their polynomials lie too close."""


class BootstrapCLR(DebiasedMethod["ConditionalBootstrap"]):
    """Tests b = b0 with any number of instruments, and spends its power where the first stage points.

    It carries the test of Moreira (2003), "A Conditional Likelihood Ratio Test for Structural Models", over
    to the matrices of Lim, Wang and Zhang: G of their statistic and Xi of their draws. Simulation alone
    supports it. A tilde is the rescaling of `small_sample`, m[.] is the mean over draws, e = y - x b0, and

        Q(u, v) = u'G v      Q*(u, v) = (eta u~)' Xi (eta v~)      L*(u, v) = sum_g eta_g u~_g'(G v)_g

        w   = x - e m[Q*(x,e) Q*(e,e)] / m[Q*(e,e)^2], the part of x that tells nothing about e
        s_e = sqrt(m[Q*(e,e)^2]), and s_w likewise
        k^2 = min(1, max(0, m[Q*(w,w) Q*(e,e)] / 2) / m[Q*(w,e)^2])
        a   = Q(e,e) / s_e      r = Q(w,w) / s_w      s  = Q(w,e) / sqrt(s_e s_w)
        a*  = Q*(e,e) / s_e                           s* = (L*(e,w) + k Q*(w,e)) / sqrt(s_e s_w)

    The statistic is LR(a, r, s) = (a - r + sqrt((a - r)^2 + 4 s^2)) / 2, and a draw is LR(a*, r, s*). The
    draws hold w fixed and change the signs of e. Where the correlation of x and e differs between rows, w is
    not independent of e, and the term in k restores the variance that is then missing.
    """

    name = "bootstrap_clr"
    title = "Bootstrap conditional likelihood-ratio test"
    extension = "The bootstrap CLR test"
    companion = "overidentification_pvalue"
    supported_options = TUNING_OPTIONS | {"weights", "cluster"}

    def __init__(self, design: Design, options: Options) -> None:
        ridge = options.ridge if "ridge" in options.given else "trace"
        settled = replace(options, ridge=ridge, small_sample=True, given=options.given | {"ridge"})
        super().__init__(design, settled)

    def run_each(
        self, samples: Sequence[Sample], seed: int, report: Report = silent
    ) -> list[ConditionalBootstrap]:
        units, n_draws, multipliers = self.design.units, self.options.draws, self._seeded(seed)
        require_memory(8.0 * n_draws * 40 * len(samples), "The bootstrap", "Use fewer draws.")
        planes = [Plane.of(sample) for sample in samples]
        values, grams, scores = [], [], []
        for plane, sample in zip(planes, samples, strict=True):
            residuals = plane.basis(sample.partialled)
            products = self.matrix.times(residuals)
            values.append(self._rescaling(units.coordinates(residuals)))
            gram = residuals.T @ products
            grams.append((gram + gram.T) / 2)
            pairs = values[-1][:, :, None] * units.coordinates(products)[:, None, :]
            scores.append(units.sums(pairs.reshape(-1, 4)))
        quadratic = self.matrix.draw_grams(samples, values, multipliers, n_draws, report)
        linear = linear_draws(np.hstack(scores), multipliers, n_draws, self.options.threads)
        return list(map(ConditionalBootstrap, planes, grams, quadratic, np.split(linear, len(samples))))

    def anderson_rubin_draws(self, inference: Inference) -> QuadraticBootstrap:
        assert isinstance(inference, ConditionalBootstrap)
        return inference.anderson_rubin


def linear_draws(scores: Floats, multipliers: Multipliers, n_draws: int, threads: int) -> Floats:
    """For each column of `scores` and each draw, the sum over the units of multiplier times score."""
    if isinstance(multipliers, np.ndarray):
        return scores.T @ multipliers.T
    (kind, seed), n_units = multipliers, len(scores)
    if kind == "rademacher":
        sums = np.empty((n_draws, scores.shape[1]))
        is_single = n_units >= tuning.SINGLE_PRECISION_UNITS  # it rounds a draw by 1e-7 of its spread
        _core.signed_sums(scores, seed, sums, _core.simd_paths()[0], is_single, threads)
        return sums.T

    def of_batches(batches: slice) -> Floats:
        first, end = _BATCH * batches.start, min(_BATCH * batches.stop, n_draws)
        # BLAS might round by the number of columns, and `fit_many` must give the bits of `fit`.
        return np.einsum("uc,du->cd", scores, _core.multipliers(seed, kind, n_units, first, end - first))

    require_memory(8.0 * _BATCH * n_units * threads, "The bootstrap", "Use Rademacher multipliers.")
    pieces = list(chunks(-(-n_draws // _BATCH), _BATCH * n_units))
    return np.hstack(list(map_in_threads(of_batches, pieces, threads)))


class _Point(NamedTuple):
    """The test at one value, in the notation of `BootstrapCLR`."""

    statistic: float
    strength: float
    """r = Q(w,w) / s_w, which measures the strength of the instruments."""
    weights: Floats
    """Two rows, which combine the seven numbers of a draw into a* and s*."""


class ConditionalBootstrap(LineInference):
    """Holds Q, Q* and L* for the two columns of the plane's basis. All three are bilinear.

    `gram` is the 2-by-2 matrix of Q. `quadratic` has the upper triangle of Q* and `linear` the four entries
    of L*, row by row, with one column per draw.
    """

    draws: int

    def __init__(self, plane: Plane, gram: Floats, quadratic: Floats, linear: Floats) -> None:
        super().__init__(plane)
        self.draws = self.counted_draws = quadratic.shape[1]
        self._gram, self._terms = gram, np.vstack([quadratic, linear])
        # A mean over the draws of Q*(a, b) Q*(u, v) is an inner product of two combinations of these columns.
        self._root = np.asarray(np.linalg.qr(quadratic.T, mode="r")) / math.sqrt(self.draws)
        self._negligible = _ONLY_ROUNDING * float(np.linalg.norm(self._root))
        factor = plane.x_length * np.array([[-plane.centre, -1.0], [plane.scale, 0.0]])
        self.anderson_rubin = QuadraticBootstrap(gram[::-1, ::-1], quadratic[::-1], factor)
        """The bootstrap Anderson-Rubin test from the same draws. It takes x first."""
        self.notes = self.anderson_rubin.notes

    def _at(self, cosine: float, sine: float) -> _Point | None:
        """The test at one direction, or None where the draws of e or of w do not vary."""
        e, other = (cosine, sine), (-sine, cosine)  # any vector that spans the plane with e can stand for x
        ee = _entries(e, e)
        own = self._root.dot(ee)
        if (e_spread := math.sqrt(own.dot(own))) <= self._negligible:
            return None
        slope = float(self._root.dot(_entries(other, e)).dot(own)) / e_spread**2
        w = (other[0] - slope * cosine, other[1] - slope * sine)
        we, ww = _entries(w, e), _entries(w, w)
        mixed, rest = self._root.dot(we), self._root.dot(ww)
        if (w_spread := math.sqrt(rest.dot(rest))) <= self._negligible * (1 + slope**2):
            return None
        missing, available = max(0.0, float(rest.dot(own)) / 2), float(mixed.dot(mixed))
        share = math.sqrt(missing / available) if missing < available else 1.0
        scale = math.sqrt(e_spread * w_spread)
        (first, both), (_, second) = self._gram.tolist()
        a, s, r = (u * first + v * both + t * second for u, v, t in (ee, we, ww))
        a, s, r = a / e_spread, s / scale, r / w_spread
        weights = [
            [entry / e_spread for entry in ee] + [0.0] * 4,
            [share * entry / scale for entry in we] + [u * v / scale for u in e for v in w],
        ]
        return _Point(likelihood_ratio(a - r, s * s), r, np.array(weights))

    def _reaching(self, cosine: float, sine: float) -> Bools | None:
        """Which draws reach the statistic. For m > 0, LR(a, r, s) >= m just when s^2 >= m (m + r - a)."""
        if (point := self._at(cosine, sine)) is None:
            return None
        level = max(point.statistic - TIE, 0.0)
        a, s = point.weights.dot(self._terms)
        return s * s >= level * (level + point.strength - a)

    def _pvalues(self, directions: Floats) -> Floats:
        found = (self._reaching(*direction) for direction in directions.T.tolist())
        counts = [math.nan if reaching is None else np.count_nonzero(reaching) for reaching in found]
        return plus_one_pvalues(np.array(counts), self.draws)

    def at(self, direction: Floats) -> tuple[float, Floats]:
        """The statistic and its draws at a 2-by-1 direction where the test is defined."""
        point = self._at(*direction[:, 0].tolist())
        assert point is not None
        pairs = point.weights.dot(self._terms).T.tolist()
        return point.statistic, np.array([likelihood_ratio(a - point.strength, s * s) for a, s in pairs])

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        statistic, draws = self.at(direction)
        return statistic, critical_draw(draws, alpha)

    def _probes(self, alpha: float) -> Floats:
        """Halve each step in which the draws that change sides could take the count across its threshold.

        That goes on until one draw at most changes sides in a step. So the search follows single draws, and
        finds the narrow gaps that bootstrap noise leaves near the ends of a set. A draw could also leave and
        return within a step, so steps are fine wherever a single draw would change the decision.
        """
        threshold, everything = least_count(alpha, self.draws) - 0.5, np.ones(self.draws, dtype=bool)

        def probe(angle: float) -> tuple[float, Bools, int]:
            reaching = self._reaching(math.cos(angle), math.sin(angle))
            reaching = everything if reaching is None else reaching
            return angle, reaching, int(np.count_nonzero(reaching))

        starts = np.union1d(np.linspace(-np.pi / 2, np.pi / 2, _GRID + 1), self._landmarks()).tolist()
        left, found = probe(starts[0]), []
        for start in starts[1:]:
            ahead = [probe(start)]
            while ahead:
                right = ahead[-1]
                changes = np.count_nonzero(left[1] != right[1])
                distance = abs((left[2] + right[2]) / 2 - threshold)
                least_step = _SAME_ANGLE if changes > 1 and distance < changes else _FINE_STEP
                if distance < changes + 1 and right[0] - left[0] > least_step:
                    ahead.append(probe((left[0] + right[0]) / 2))
                    continue
                if (left[2] > threshold) != (right[2] > threshold):
                    found += [left[0], right[0]]
                left = ahead.pop()
        return np.array(found)

    def _landmarks(self) -> Floats:
        """The angles of `_turning_angles`, which the search must not step over.

        If the draws of e nearly vanish in one direction, several of those angles crowd there, and rounding
        hides them. They are then found again in a basis in which the draws vary alike in all directions.
        """
        forms = self._root[:, [[0, 1], [1, 2]]]
        angles = _turning_angles(self._gram, forms)
        _, spreads, axes = np.linalg.svd(forms.reshape(-1, 2))
        if not 0 < spreads[1] < _LOPSIDED * spreads[0]:
            return angles
        basis = axes.T / np.sqrt(spreads[0]) * [1.0, spreads[0] / spreads[1]]
        magnified = _turning_angles(basis.T @ self._gram @ basis, basis.T @ forms @ basis)
        cosines, sines = basis @ directions_at(magnified)
        return np.append(angles, polynomials.wrap(np.arctan2(sines, cosines)))


def _turning_angles(gram: Floats, forms: Floats) -> Floats:
    """The angles where a is stationary, and those where the draws of e vary least.

    At the first kind s is zero, so a set lies around one of them, however narrow it is. Near the second kind
    everything changes quickly. The variance of the draws is the sum of squares of the 2-by-2 `forms`.
    """
    doubled = forms[:, [0, 0, 1], [0, 1, 1]] * [1.0, 2.0, 1.0]
    variance = polynomials.from_gram(doubled.T @ doubled)
    statistic = polynomials.from_gram(gram)
    slope = 2 * polynomials.multiply(polynomials.derivative(statistic), variance)
    slope -= polynomials.multiply(statistic, polynomials.derivative(variance))
    return np.append(polynomials.root_angles(slope), polynomials.root_angles(variance))


def _entries(u: tuple[float, float], v: tuple[float, float]) -> tuple[float, float, float]:
    """What multiplies the upper triangle of a symmetric matrix A in u'Av."""
    return u[0] * v[0], u[0] * v[1] + u[1] * v[0], u[1] * v[1]

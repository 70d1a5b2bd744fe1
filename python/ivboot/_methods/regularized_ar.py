"""The ridge-regularised Anderson-Rubin test (CT)."""

from __future__ import annotations

from typing import get_args

import numpy as np

from ivboot import _core
from ivboot._design.design import Sample
from ivboot._design.spectral.design import Projection, SpectralDesign
from ivboot._inversion.base import TIE, critical_draw, least_count, plus_one_pvalues
from ivboot._inversion.line import polynomials
from ivboot._inversion.line.angles import Plane
from ivboot._inversion.line.base import LineInference
from ivboot._methods.base import ASSUMES_HOMOSKEDASTICITY, SpectralMethod
from ivboot._methods.cautions import partialling_caution
from ivboot._options.declared import Options
from ivboot._runtime.matrices import chunks
from ivboot._runtime.memory import require_memory
from ivboot._runtime.progress import Report, silent
from ivboot._typing import Floats, MultiplierKind

MAX_ROWS = 50_000
_RIDGE = 0.05
_SQUARED_LENGTH = np.array([1.0, 0.0, 1.0])
_BYTES_PER_DRAW = 800.0


class RegularizedAR(SpectralMethod):
    """The test of H0: beta = b0 by Carrasco and Tchuente (2016), as Lim, Wang and Zhang run it.

    With e = y - x b0 and P = Z (Z'Z + 0.05 I)^-1 Z', it compares

        n e'Pe / (e'e - e'Pe)

    with the same statistic of bootstrap residuals, from which the controls are not removed again. By
    default these are e times standard normal multipliers: that is inferred from the published intervals,
    which it matches. With `multipliers="residual"` they are drawn with replacement from the centred e,
    as the paper describes. Its theory assumes errors of equal variance, and few controls.
    """

    name = "regularized_ar"
    title = "Regularised Anderson-Rubin test"
    source = "Carrasco and Tchuente (2016)"
    supported_options = frozenset({"weights", "draws", "multipliers"})
    default_multipliers = "normal"
    multiplier_kinds = get_args(MultiplierKind)
    is_random, default_seed = True, None
    ridge = _RIDGE

    def __init__(self, design: SpectralDesign, options: Options) -> None:
        super().__init__(design, options)
        self.require_at_most(design.n_obs, MAX_ROWS, "rows")
        self._multipliers = self.multipliers()
        self._resamples = isinstance(self._multipliers, str) and self._multipliers == "residual"
        self.projection = Projection(design, _RIDGE)
        self.cautions = partialling_caution(self.projection)
        if self._resamples:
            self.cautions += (ASSUMES_HOMOSKEDASTICITY,)

    def run(self, sample: Sample, seed: int, report: Report = silent) -> RegularizedInference:
        n_draws, n_obs = self.options.draws, self.design.n_obs
        require_memory(_BYTES_PER_DRAW * n_draws, "The bootstrap", "Lower draws.")
        plane = Plane.of(sample)
        residuals = plane.basis(sample.partialled)
        fitted, total = np.empty((n_draws, 3)), np.empty((n_draws, 3))
        for block in chunks(n_draws, min(8 * n_obs, 4096 + n_obs)):
            pair = self._draw(residuals, seed, block)
            total[block] = _squared_lengths(*pair)
            fitted[block] = _squared_lengths(*map(self.projection.coordinates, pair))
            report(block.stop / n_draws)
        coordinates = self.projection.coordinates(residuals)
        observed, length = (polynomials.from_gram(part.T @ part) for part in (coordinates, residuals))
        return RegularizedInference(plane, n_obs, observed, length, fitted, total)

    def _draw(self, residuals: Floats, seed: int, block: slice) -> list[Floats]:
        """The bootstrap versions of both columns of `residuals`, one draw per column."""
        if isinstance(self._multipliers, str):
            count = block.stop - block.start
            draws = _core.multipliers(seed, self._multipliers, len(residuals), block.start, count)
        else:
            draws = self._multipliers[block]
        if self._resamples:
            rows = draws.astype(np.intp)
            return [(column - column.mean())[rows].T for column in residuals.T]
        return [(draws * column).T for column in np.ascontiguousarray(residuals.T)]


class RegularizedInference(LineInference):
    """Holds e'Pe and e'e, and those of each draw, as quadratic forms.

    The statistic rises with e'Pe / e'e, so a draw reaches it where one quartic is not negative.
    """

    def __init__(
        self, plane: Plane, n_obs: int, observed: Floats, length: Floats, fitted: Floats, total: Floats
    ) -> None:
        super().__init__(plane)
        self.draws = self.counted_draws = len(fitted)
        self._n_obs = n_obs
        self._observed, self._length, self._fitted, self._total = observed, length, fitted, total
        scale = 2 * (total[:, :1] + total[:, 2:]) / (length[0] + length[2])
        tolerance = TIE * (observed[0] + observed[2]) * scale * _SQUARED_LENGTH
        self._excess = polynomials.multiply(length, fitted + tolerance) - polynomials.multiply(
            observed, total
        )

    def _pvalues(self, directions: Floats) -> Floats:
        reaching = np.empty(directions.shape[1])
        for block in chunks(len(reaching), len(self._excess)):
            reaching[block] = (polynomials.evaluate(self._excess, directions[:, block]) >= 0).sum(axis=0)
        return plus_one_pvalues(reaching, len(self._excess))

    def _ratios(self, fitted: Floats, total: Floats, direction: Floats) -> Floats:
        explained = polynomials.evaluate(fitted, direction).ravel()
        rest = polynomials.evaluate(total, direction).ravel() - explained
        return np.divide(self._n_obs * explained, rest, out=np.full_like(rest, np.inf), where=rest > 0)

    def _compare(self, direction: Floats, alpha: float) -> tuple[float, float]:
        statistic = float(self._ratios(self._observed, self._length, direction)[0])
        return statistic, critical_draw(self._ratios(self._fitted, self._total, direction), alpha)

    def _breaks(self, alpha: float) -> Floats:
        angles, reaching = polynomials.sign_changes(self._excess)
        rejected = reaching < least_count(alpha, len(self._excess))
        return angles[rejected[:-1] != rejected[1:]]


def _squared_lengths(first: Floats, second: Floats) -> Floats:
    """The quadratic form |c a + s b|^2 for each column a of `first` and its column b of `second`."""
    pairs = [(first, first), (first, second), (second, second)]
    return np.column_stack([np.einsum("ij,ij->j", *pair) for pair in pairs]) * [1.0, 2.0, 1.0]

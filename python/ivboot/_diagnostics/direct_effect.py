"""A fit's own test when its one instrument may have a direct effect: y = x b + z gamma + error.

The test of (b, gamma) is the fit's test on the residual y - x b - z gamma. Its verdict is a count of
quadratic forms in that residual, so one pass over (y, x, z) serves every b and every gamma.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ivboot._dependence.independent import OneVariance
from ivboot._design.design import Model, Sample
from ivboot._errors import NotApplicableError, refusal
from ivboot._estimators.regression.listing import require_unchanged
from ivboot._inversion.base import Inference, least_count
from ivboot._inversion.draws.region import Region, upper_triangle
from ivboot._inversion.draws.strip import project_strip
from ivboot._inversion.joint import whiten
from ivboot._inversion.smooth.calibrated import CalibratedInference
from ivboot._methods.base import Method
from ivboot._methods.bootstrap.bootstrap_ar import BootstrapAR
from ivboot._methods.calibrated_ar import CalibratedAR
from ivboot._methods.robust_ar import RobustAR, covariances
from ivboot._runtime.matrices import densify
from ivboot._runtime.progress import progress_bar
from ivboot._runtime.wording import listed, option
from ivboot._typing import Floats, Interval


@dataclass(frozen=True)
class DirectEffects:
    """The pair (b, gamma) is not rejected where at least `count` of the region's forms are not negative."""

    instrument: str
    reduced_form: float
    """The instrument's coefficient in the regression of y on it and the controls."""
    region: Region
    count: int
    own_set: tuple[Interval, ...]
    """The fit's set, which is the one at gamma = 0."""
    landmarks: tuple[float, ...] = ()
    """Values of b at which a piece of the region could lie apart from the rest."""
    can_be_undefined: bool = False
    """Whether the estimated variance is negative at some b and gamma."""

    def set_at(self, effect: float) -> list[Interval]:
        if effect == 0:
            return list(self.own_set)
        return self.region.along(np.array([0.0, effect]), 0).at_least(self.count)

    def set_over(self, low: float, high: float) -> list[Interval]:
        """The union of the sets at all direct effects from `low` to `high`."""
        if low == high:
            return self.set_at(low)
        known = [piece for effect in {low, high, min(max(low, 0.0), high)} for piece in self.set_at(effect)]
        return project_strip(self.region, self.count, (low, high), known, self.landmarks)

    def breakdown(self, value: float) -> float | None:
        """The direct effect nearest to zero at which `value` is not rejected, if there is any."""
        if any(low <= value <= high for low, high in self.own_set):
            return 0.0
        pieces = self.region.along(np.array([value, 0.0]), 1).at_least(self.count)
        return min((min(max(low, 0.0), high) for low, high in pieces), key=abs, default=None)


def require_sensitivity(model: Model, method: Method) -> None:
    if len(regressors := model.description.endogenous) > 1:
        raise NotApplicableError(
            f"sensitivity takes one endogenous regressor, but the fit has {len(regressors)}: "
            f"{listed(regressors)}."
        )
    if len(names := [model.problem.instruments.names[column] for column in _kept_columns(model)]) != 1:
        raise NotApplicableError(
            f"sensitivity takes one instrument, but the fit has {len(names):,}: {listed(names)}.",
            "Fit with one numeric column as the instrument; the direct effect is in its units.",
        )
    if not isinstance(method, RobustAR | CalibratedAR) and method.name != BootstrapAR.name:
        raise refusal(
            method.name,
            "has no sensitivity analysis.",
            f"Omit {option('method')}, and the fit takes a test that has.",
        )


def direct_effects(model: Model, method: Method, inference: Inference, alpha: float) -> DirectEffects:
    """The fit must have passed `require_sensitivity`. The direct effect is in the units of the data."""
    instruments, (column,) = model.problem.instruments, _kept_columns(model)
    require_unchanged(instruments)
    name = instruments.names[column]
    added = model.design.sample(densify(instruments.select(np.array([column]))))
    sample = Sample(
        np.hstack([model.sample.raw, added.raw]),
        np.hstack([model.sample.partialled, added.partialled]),
        emphasis=model.sample.emphasis,
    )
    y, _, z = sample.partialled.T
    reduced_form, own_set = float(z @ y / (z @ z)), tuple(inference.intervals(alpha))
    if isinstance(method, RobustAR | CalibratedAR):
        columns, whitening_factor = whiten(sample)
        forms = _accepting_forms(method, inference, columns, alpha)
        region = Region(np.column_stack([form[upper_triangle(3)] for form in forms]), whitening_factor)
        centres = tuple(_centre(form, whitening_factor) for form in forms)
        can_be_undefined = len(forms) > 1 and isinstance(method, RobustAR)
        return DirectEffects(name, reduced_form, region, 1, own_set, centres, can_be_undefined)
    assert isinstance(method, BootstrapAR)
    with progress_bar("Sensitivity", method.options.progress) as report:
        joint = method.run(sample, method.options.seed, report)
    return DirectEffects(name, reduced_form, joint.region, least_count(alpha, joint.draws), own_set)


def _kept_columns(model: Model) -> list[int]:
    spanned = set(model.design.omissions.spanned_instruments)
    return [column for column, name in enumerate(model.problem.instruments.names) if name not in spanned]


def _accepting_forms(
    method: RobustAR | CalibratedAR, inference: Inference, columns: Floats, alpha: float
) -> list[Floats]:
    """With the score J, its variance V and the critical value c, `RobustAR` accepts where c V - J^2 >= 0.

    Where a variance can be negative, it is undefined there and does not reject. That is the form -V. The
    calibrated test accepts where J^2 - V <= c |V|, which is one form for each sign of V.
    """
    design, dependence = method.design, method.design.dependence
    (score,) = design.scores(columns)
    if isinstance(dependence, OneVariance) and isinstance(method, RobustAR):
        columns = (columns - design.project(columns)) * math.sqrt(design.n_obs / design.residual_df)
    variance = covariances(dependence.meat, list(map(design.row_scores, columns.T)))[:, :, 0, 0]
    square, is_definite = (
        np.outer(score, score),
        dependence.is_definite or np.linalg.eigvalsh(variance)[0] >= 0,
    )
    if not isinstance(inference, CalibratedInference):
        return [chdtri(1, alpha) * variance - square, -variance][: 2 - is_definite]
    if math.isinf(critical := inference.null.critical_value(alpha)):
        return [np.eye(3)]
    return [(1 + critical) * variance - square, (1 - critical) * variance - square][
        : 2 - (is_definite or critical <= 1)
    ]


def _centre(form: Floats, whitening_factor: Floats) -> float:
    """The b at which a form is stationary in both b and gamma."""
    lengths = np.linalg.norm(whitening_factor[:, 1:], axis=0)
    axes = whitening_factor[:, 1:] / lengths
    found = np.linalg.lstsq(axes.T @ form @ axes, axes.T @ form @ whitening_factor[:, 0], rcond=None)[0]
    return float(found[0] / lengths[0])

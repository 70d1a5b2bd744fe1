"""Two tests of the model: that the regressors are exogenous, and that the instruments agree."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, fdtrc

from ivboot._dependence.base import Dependence
from ivboot._dependence.scores import Scores
from ivboot._design import rank
from ivboot._design.design import Model
from ivboot._diagnostics.residual_variance import singular_covariance
from ivboot._errors import NotApplicableError
from ivboot._estimators.regression.regressions import Regressions
from ivboot._typing import Floats


def control_function_test(regressions: Regressions, dependence: Dependence) -> tuple[float, float, int, int]:
    """The F statistic, its p-value and both degrees of freedom (Wu, 1973; Hausman, 1978).

    The outcome is regressed on the regressors, the controls and the first-stage residuals, and the
    coefficients of those residuals are tested. Residuals that others span count once.
    """
    design, sample = regressions.model.design, regressions.model.sample
    if dependence.is_for_instrument_alone:
        raise NotApplicableError("Shift-share errors are defined for the instrument's coefficient alone.")
    regressions.k_class.tsls()  # refuses a model that is not identified
    regressors = np.linalg.qr(sample.partialled[:, 1:])[0]
    residuals = regressors - design.project(np.ascontiguousarray(regressors))
    added, singular, _ = rank.svd(residuals - regressors @ (regressors.T @ residuals))
    added = added[:, ~rank.is_negligible(singular**2)]
    if not (count := added.shape[1]):
        raise NotApplicableError("The instruments and controls fit the regressors exactly, so 2SLS is OLS.")
    outcome, both = sample.partialled[:, 0], np.hstack([regressors, added])
    errors = outcome - both @ (outcome @ both)
    if rank.is_negligible((errors @ errors) / (outcome @ outcome)):
        raise NotApplicableError("The first-stage residuals and the regressors fit the outcome exactly.")
    n_parameters = regressions.n_parameters(both.shape[1], dependence)
    covariance = dependence.meat(Scores.of(added, errors)) * dependence.factor(n_parameters)
    eigenvalues = np.linalg.eigvalsh(covariance)
    if not eigenvalues[0] > 1e-12 * eigenvalues[-1] or dependence.n_units <= count:
        raise NotApplicableError("The covariance of the tested coefficients is not positive definite.")
    statistic = float(outcome @ added @ np.linalg.solve(covariance, outcome @ added)) / count
    degrees = int(dependence.degrees_of_freedom(n_parameters))
    return statistic, float(fdtrc(count, degrees, statistic)), count, degrees


def hansen_j(model: Model, tsls: Floats) -> tuple[float, float]:
    """The two-step J of Hansen (1982), weighted by the 2SLS residuals, and its p-value."""
    design, partialled = model.design, model.sample.partialled
    columns = np.column_stack([partialled[:, 1:], partialled @ np.r_[1.0, -tsls]])
    columns /= np.linalg.norm(columns, axis=0)
    too_few_clusters = design.n_units <= design.rank
    gram = None if too_few_clusters else design.score_covariance(columns[:, -1]).inverse_gram(columns)
    if gram is None:
        raise singular_covariance(design)
    statistic = max(float(gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])), 0.0)
    return statistic, float(chdtrc(design.rank - len(tsls), statistic))

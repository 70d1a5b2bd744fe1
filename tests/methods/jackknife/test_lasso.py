import numpy as np
import pytest

from ivboot._methods.jackknife.jackknife_k import lasso_residuals


@pytest.mark.parametrize("n_features", [5, 120])
def test_the_fit_meets_the_optimality_conditions_of_a_lasso(n_features):
    """The features that tie for the largest covariance with the residual explain the whole fit."""
    rng = np.random.default_rng(n_features)
    free, features = rng.standard_normal(80), rng.standard_normal((80, n_features))
    target = 2 * free + features[:, :3] @ [1.0, -1.0, 0.5] + rng.standard_normal(80)
    residuals = lasso_residuals(target, free, features, np.arange(80) % 10)
    covariances = features.T @ residuals
    active = np.abs(covariances) > (1 - 1e-4) * np.abs(covariances).max()
    used = np.column_stack([free, features[:, active]])
    coefficients = np.linalg.lstsq(used, target - residuals, rcond=None)[0]
    assert active[:3].all()
    assert free @ residuals == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(used @ coefficients, target - residuals, atol=1e-9)
    assert (np.sign(coefficients[1:]) == np.sign(covariances[active])).all()

"""The trace rule for lambda, an extension of this package."""

from __future__ import annotations

from ivboot._design.design import Design

TRACE_SHARE = 0.1
_PRECISION = 1e-11


def trace_ridge(design: Design, most: float | None = None) -> float:
    """The least penalty at which the trace of P is at most `most`, by default (n - d) / 10.

    It is zero unless the instruments are very many, so it keeps the directions that the paper's rule shrinks.
    """
    bound = most or TRACE_SHARE * (design.n_obs - design.n_controls)
    if design.rank <= bound:
        return 0.0
    from scipy.optimize import brentq  # slow to load, and most fits do not get here

    def slack(ridge: float) -> float:
        """It is linear in the penalty if all eigenvalues are equal, so the search takes few steps."""
        return bound / (design.projection_diagonal(ridge).sum() if ridge else design.rank) - 1

    # The eigenvalues of Z'Z sum to n K, and the trace is largest if they are all equal.
    enough = design.n_obs * design.n_instruments / bound
    return float(brentq(slack, 0.0, enough, xtol=1e-300, rtol=_PRECISION))

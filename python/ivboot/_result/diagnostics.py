"""The facts about a fit's design."""

from __future__ import annotations

from dataclasses import dataclass

from ivboot._input.problem import Description
from ivboot._methods.base import Method
from ivboot._result.text.tables import for_stdout


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """Sizes, the ridge penalty and what was left out. Fields that a method does not have are None.

    Attributes:
        n_obs: n, the rows used.
        n_instruments: K, the instrument columns that the controls do not span.
        instrument_rank: The rank of the instruments after partialling.
        n_controls: d, the rank of the controls, the intercept and fixed effects included.
        n_clusters: The number of clusters; with two-way clusters, of the first kind.
        n_second_clusters: With two-way clusters, the number of the second kind.
        ridge: lambda, the ridge penalty.
        ridge_rule: "auto", "published", "trace" or "fixed".
        ridge_max: theta_max, the largest eigenvalue of Z'Z.
        ridge_feasible: Whether lambda meets both criteria.
        effective_rank: K_lambda.
        leverage: C1, in the form that the ridge rule uses.
        leverage_bound: c1.
        row_share: C2.
        row_share_bound: c2 over the root of the number of rows, or of clusters.
        n_missing_rows: Rows dropped because a used column was missing.
        n_singletons: Rows alone in a fixed-effect group. They carry no information, but count in n and d,
            and so in the ridge rule.
        n_dropped_singletons: Rows that `drop_singletons` dropped.
        dropped_instruments: Instruments that the controls span.
        collinear_instruments: Instruments that other instruments span. They are kept, since the ridge sees
            them. None are named when there are more instruments than distinct rows.
        dropped_controls: Controls that the fixed effects or other controls span.
        path: How the design was held, such as "sparse" or "dense, stored blocks". The manual's page on
            performance lists the paths. All give the same result, and the choice may change between releases.
    """

    n_obs: int
    n_instruments: int
    instrument_rank: int
    n_controls: int
    n_clusters: int | None
    ridge: float | None
    ridge_rule: str | None
    ridge_max: float
    ridge_feasible: bool | None
    effective_rank: float | None
    leverage: float | None
    leverage_bound: float | None
    row_share: float | None
    row_share_bound: float | None
    n_missing_rows: int
    n_singletons: int
    dropped_instruments: tuple[str, ...]
    collinear_instruments: tuple[str, ...]
    dropped_controls: tuple[str, ...]
    n_second_clusters: int | None = None
    n_dropped_singletons: int = 0
    path: str = ""

    def __str__(self) -> str:
        return for_stdout(repr(self))


def diagnose(method: Method, description: Description) -> Diagnostics:
    design, omissions = method.design, method.design.omissions
    counts = [*(cluster.n_levels for cluster in design.dependence.clusterings), None, None]
    choice = method.matrix.choice if method.matrix else None
    return Diagnostics(
        n_obs=design.n_obs,
        n_instruments=design.n_instruments,
        instrument_rank=design.rank,
        n_controls=design.n_controls,
        n_clusters=counts[0],
        ridge=method.ridge,
        ridge_rule=method.ridge_rule,
        ridge_max=design.largest_eigenvalue,
        ridge_feasible=choice.feasible if choice else None,
        effective_rank=choice.point.effective_rank if choice else None,
        leverage=choice.point.leverage if choice else None,
        leverage_bound=choice.leverage_bound if choice else None,
        row_share=choice.point.row_share if choice else None,
        row_share_bound=choice.row_share_bound if choice else None,
        n_missing_rows=description.n_missing_rows,
        n_singletons=omissions.n_singletons,
        dropped_instruments=omissions.spanned_instruments,
        collinear_instruments=omissions.collinear_instruments,
        dropped_controls=omissions.redundant_controls,
        n_second_clusters=counts[1],
        n_dropped_singletons=description.n_dropped_singletons,
        path=f"{design.path}, {design.units.name}"
        if choice and design.n_units < design.n_obs
        else design.path,
    )

"""What a referee expects to see of each design. Summaries and tables both start from this."""

from __future__ import annotations

from typing import NamedTuple

from ivboot._diagnostics.checks import FIGURES
from ivboot._estimators.registry import ESTIMATORS
from ivboot._result.report import FitReport

MANY_INSTRUMENTS = 5
"""From this rank on, the bias of 2SLS calls for the jackknife estimators."""
_MOST_FOR_WALD = 30
"""Beyond this rank Hansen's J and the critical value of the effective F are both unreliable and slow."""
_MOST_JACKKNIFE_ROWS = 1500
"""The jackknife F can visit every pair of distinct rows."""
_OF_SEVERAL: tuple[str, ...] = (
    "conditional_f",
    "robust_conditional_f",
    "cragg_donald_f",
    "kleibergen_paap_f",
)
_OF_ONE_REGRESSOR = (
    "effective_f",
    "effective_f_critical",
    "effective_f_critical_tsls",
    "jackknife_f",
    "ujive",
    "debiased_jive",
)


class Contents(NamedTuple):
    estimators: list[str]
    figures: list[str]
    shows_ridge: bool
    shows_criteria: bool


def contents_of(report: FitReport, full: bool = False) -> Contents:
    """Unless `full`, nothing is listed that would take a second bootstrap."""
    design, n_regressors = report.model.design, len(report.values)
    if full:
        unwanted = _OF_ONE_REGRESSOR if report.is_joint else _OF_SEVERAL
        unwanted += ("conditional_f",) if report.is_joint and report.checks.has_uneven_variance else ()
        estimators, figures = (
            [name for name in names if name not in unwanted] for names in (ESTIMATORS, FIGURES)
        )
        return Contents(estimators, figures, True, True)
    is_many, is_overidentified = design.rank >= MANY_INSTRUMENTS, design.rank > n_regressors
    has_first_stage = design.residual_df > 0 and design.rank >= n_regressors
    is_single, has_draws = not report.is_joint, report.checks.has_draws
    has_jackknife, is_few = (
        is_many and is_single and report.method.matrix is not None,
        design.rank <= _MOST_FOR_WALD,
    )
    is_by_row = design.dependence.has_partition and design.n_units == design.n_obs
    wanted = {
        "ols": True,
        "tsls": has_first_stage,
        "liml": has_first_stage and is_overidentified,
        "ujive": has_first_stage and has_jackknife,
        "debiased_jive": has_jackknife,
        "effective_f": has_first_stage and is_single,
        "effective_f_critical_tsls": has_first_stage and is_single and is_few,
        "robust_conditional_f": has_first_stage and not is_single,
        "kleibergen_paap_f": has_first_stage and not is_single and is_few,
        "jackknife_f": has_first_stage
        and is_many
        and is_single
        and is_by_row
        and design.n_distinct_rows <= _MOST_JACKKNIFE_ROWS,
        "irrelevance_pvalue": has_draws
        and is_single
        and report.test is not None
        and (is_many or not _has_f(report)),
        "overidentification_pvalue": has_draws
        and is_overidentified
        and is_single
        and report.test is not None,
        "hansen_pvalue": has_first_stage and is_overidentified and is_few and design.n_units > design.rank,
    }
    estimators, figures = ([name for name in names if wanted.get(name)] for names in (ESTIMATORS, FIGURES))
    return Contents(estimators, figures, design.rank > 1, is_many)


def _has_f(report: FitReport) -> bool:
    return report.checks.figure("effective_f").value is not None

"""The rows of `Fit.estimates`, and the estimates as summaries, tables and plots report them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from ivboot._estimators.base import Coefficients, Estimate
from ivboot._estimators.registry import ESTIMATORS, Estimators
from ivboot._estimators.regression.regressions import K_CLASS
from ivboot._result.text.numbers import format_number
from ivboot._runtime.wording import Note

TITLES = {name: ESTIMATORS[name].title for name in K_CLASS}
TITLES |= {"first_stage": "First stage", "reduced_form": "Reduced form"}
TITLES |= {name: estimator.title for name, estimator in ESTIMATORS.items()}
"""Of each regression and estimator."""
_NOTABLE = 0.05
NOT_DEFINITE = "Its variance is not positive definite, so its standard errors are undefined or unreliable."
_NOT_ESTIMABLE = (
    "No standard error can be estimated for {columns}. Such a coefficient rests on about one row, cluster or "
    "period, whose errors the regression fits exactly."
)


class EstimateRow(NamedTuple):
    """The numbers are NaN, and `n_obs` None, where the estimator is not available."""

    estimator: str
    term: str
    estimate: float = math.nan
    std_error: float = math.nan
    std_error_constant_effects: float = math.nan
    conf_low: float = math.nan
    conf_high: float = math.nan
    n_obs: int | None = None
    note: str = ""


class TermRow(NamedTuple):
    """A coefficient with its t test and Wald interval. A standard error of zero gives no test."""

    term: str
    estimate: float = math.nan
    std_error: float = math.nan
    statistic: float = math.nan
    pvalue: float = math.nan
    conf_low: float = math.nan
    conf_high: float = math.nan


def term_rows(found: Coefficients, degrees_of_freedom: float, alpha: float) -> list[TermRow]:
    estimates, errors = found.estimates, found.std_errors
    statistics = estimates / np.where(errors > 0, errors, np.nan)
    margins = -stdtrit(degrees_of_freedom, alpha / 2) * errors
    pvalues = 2 * stdtr(degrees_of_freedom, -np.abs(statistics))
    columns = (estimates, errors, statistics, pvalues, estimates - margins, estimates + margins)
    return [TermRow(*row) for row in zip(found.terms, *(column.tolist() for column in columns), strict=True)]


class Reported(NamedTuple):
    """An estimator as a reader should see it. It has no rows if it is undefined or means nothing."""

    estimator: str
    rows: list[TermRow]
    n_obs: int | None = None
    is_corrected: bool = False
    """Whether UJIVE's standard error is corrected for the controls."""
    reason: str = ""
    """Why it has no rows, or what is wrong with their standard errors."""

    @property
    def title(self) -> str:
        return ESTIMATORS[self.estimator].title


def reported(estimators: Estimators, name: str, alpha: float) -> Reported:
    """OLS, 2SLS, LIML and Fuller have the conventional standard error, which is that of their regression."""
    found = estimators[name]
    if isinstance(found, str) or found.fault:
        return Reported(name, [], reason=found if isinstance(found, str) else found.fault)
    shown, degrees_of_freedom, is_corrected = found.general, math.inf, False
    if name in K_CLASS:
        equation = estimators.regressions.equation(name)
        shown, degrees_of_freedom = equation.main, equation.degrees_of_freedom
    elif (better := found.corrected) and better.std_errors[0] > (1 + _NOTABLE) * shown.std_errors[0]:
        shown, is_corrected = better, True
    caveat = inestimable_note(shown.terms, shown) or NOT_DEFINITE * (not shown.is_definite)
    return Reported(name, term_rows(shown, degrees_of_freedom, alpha), found.n_obs, is_corrected, caveat)


def inestimable_note(terms: Iterable[str], found: Coefficients) -> Note | Literal[""]:
    """On those of `terms` that have no standard error."""
    if not (columns := [term for term in terms if term in found.inestimable]):
        return ""
    return Note("inestimable_errors", _NOT_ESTIMABLE, columns=columns)


def estimate_rows(
    estimators: Estimators, names: Iterable[str], endogenous: tuple[str, ...], alpha: float
) -> list[EstimateRow]:
    rows, quantile = [], -float(ndtri(alpha / 2))
    for name in names:
        found = estimators[name]
        if isinstance(found, str):
            rows += [EstimateRow(name, term, note=f"Not available. {found}") for term in endogenous]
            continue
        columns = (found.coefficients, found.general.std_errors, found.constant_effects.std_errors)
        for index, (estimate, error, constant) in enumerate(
            zip(*(part.tolist() for part in columns), strict=True)
        ):
            ends = estimate - quantile * error, estimate + quantile * error
            note = " ".join(_remarks(estimators, name, found, index))
            rows.append(
                EstimateRow(name, endogenous[index], estimate, error, constant, *ends, found.n_obs, note)
            )
    return rows


def _remarks(estimators: Estimators, name: str, found: Estimate, index: int) -> Iterator[str]:
    if found.fault:
        yield f"Do not report it. {found.fault}"
    if note := inestimable_note(found.general.terms[index : index + 1], found.general):
        yield note
    elif not (found.general.is_definite and found.constant_effects.is_definite):
        yield NOT_DEFINITE
    shown, own = reported(estimators, name, 0.05), found.general.std_errors[index]
    if shown.is_corrected:
        yield (
            "std_error is too small with this many controls. Corrected for them, as in summaries and "
            f"tables, it is {format_number(shown.rows[index].std_error)}."
        )
    elif shown.rows and abs(shown.rows[index].std_error - own) > _NOTABLE * own:
        yield (
            "The conventional standard error, with its degrees-of-freedom factor and for one effect in all "
            f"rows, is {format_number(shown.rows[index].std_error)}."
        )
    yield ESTIMATORS[name].caveat

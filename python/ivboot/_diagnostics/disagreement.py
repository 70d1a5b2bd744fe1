"""Which diagnostic to believe, where two of them disagree or one is known to be too large."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from ivboot._diagnostics.checks import Checks
from ivboot._diagnostics.first_stage import JACKKNIFE_CUTOFF
from ivboot._runtime.wording import Note

_RULE_OF_THUMB = 10.0
_NOTABLY_FITTED = 2 / 3
"""An F statistic is then too large by half."""


def first_stage_verdicts(checks: Checks, shown: Collection[str], alpha: float) -> Iterator[Note]:
    """On the figures that are `shown`, for one regressor."""
    effective, jackknife, pvalue = (
        _number(checks, name, shown) for name in ("effective_f", "jackknife_f", "irrelevance_pvalue")
    )
    looks_strong = (effective or 0) > _RULE_OF_THUMB or (jackknife or 0) > JACKKNIFE_CUTOFF
    if looks_strong and pvalue is not None and pvalue > alpha:
        yield Note(
            "irrelevance_not_rejected",
            "The F says that the instruments are strong, but the bootstrap test of their irrelevance does "
            "not reject (p-value {pvalue:.2g}). Believe that test: an F is inflated where a few {units} "
            "carry the first stage.",
            pvalue=pvalue,
            units=checks.variance.design.unit_name,
        )
    elif effective is not None and (share := checks.variance.kept_share) < _NOTABLY_FITTED:
        yield Note(
            "inflated_f",
            "The robust F is about {factor:.1f} times too large, and the standard errors of the first stage "
            "too small, because it fits much of the errors in the few {units} where the instruments vary. "
            "Believe the confidence set.",
            factor=1 / share,
            units=checks.variance.design.unit_name,
        )


def overidentification_verdicts(checks: Checks, shown: Collection[str], alpha: float) -> Iterator[Note]:
    largest, hansen = (
        _number(checks, name, shown) for name in ("overidentification_pvalue", "hansen_pvalue")
    )
    if largest is None or hansen is None or (largest <= alpha) == (hansen <= alpha):
        return
    subject = "The two tests of overidentification disagree."
    if largest <= alpha:
        yield Note(
            "only_ar_rejects",
            f"{subject} Believe the Anderson-Rubin one, which rejects although it is conservative.",
        )
    elif is_strong(checks):
        yield Note(
            "only_hansen_rejects",
            f"{subject} Believe Hansen's J: the instruments are strong, and the other is conservative.",
        )
    else:
        yield Note(
            "only_hansen_rejects_weak",
            f"{subject} Believe the Anderson-Rubin one: Hansen's J needs stronger instruments.",
        )


def is_strong(checks: Checks) -> bool:
    """Whether the effective F exceeds its critical value."""
    effective, critical = (checks.figure(name).value for name in ("effective_f", "effective_f_critical_tsls"))
    return isinstance(effective, float) and isinstance(critical, float) and effective > critical


def _number(checks: Checks, name: str, shown: Collection[str]) -> float | None:
    value = checks.figure(name).value if name in shown else None
    return value if isinstance(value, float) else None

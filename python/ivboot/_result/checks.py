"""The results of `Fit.first_stage`, `Fit.overidentification` and `Fit.endogeneity`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ivboot._dependence.base import Dependence
from ivboot._diagnostics.checks import FIGURES, Checks, Value
from ivboot._diagnostics.disagreement import first_stage_verdicts
from ivboot._diagnostics.endogeneity import control_function_test
from ivboot._diagnostics.first_stage import JACKKNIFE_CUTOFF
from ivboot._errors import attempt
from ivboot._result.text.numbers import format_number, probability
from ivboot._result.text.tables import Table, as_text
from ivboot._runtime.wording import Note

_FIRST_STAGE = {
    **{name: name for name in ("f", "robust_f", "effective_f", "effective_f_critical", "jackknife_f")},
    **{name: name for name in ("conditional_f", "robust_conditional_f", "effective_f_critical_tsls")},
    "pvalue": "irrelevance_pvalue",
    **{name: name for name in FIGURES if name.startswith(("cragg", "kleibergen"))},
}
_OVERIDENTIFICATION = {
    "pvalue": "overidentification_pvalue",
    "hansen_j": "hansen_j",
    "hansen_pvalue": "hansen_pvalue",
}
"""The figure that each field holds."""


def format_figure(value: Value, style: Callable[[float], str] = format_number) -> str:
    values = value if isinstance(value, tuple) else (math.nan if value is None else value,)
    return ", ".join("not available" if math.isnan(one) else style(one) for one in values)


def format_pvalue(value: Value) -> str:
    return format_figure(value, lambda pvalue: probability(pvalue, 0.05))


def _with(value: Value, remark: str) -> str:
    return format_figure(value) + ("" if value is None else remark)


@dataclass(frozen=True, kw_only=True, repr=False)
class FirstStage:
    """How strongly the instruments predict the endogenous regressor.

    A figure that is not defined is None, and `notes` says why. With several regressors `f`, `robust_f`,
    `pvalue` and both conditional F are tuples in the order of `endogenous`, with NaN for an undefined entry.
    Robust figures use the fit's covariance, and so respect its clusters.

    Attributes:
        endogenous: The names of the regressors.
        f: The classical F statistic, which assumes independent errors of one variance.
        robust_f: The robust Wald statistic over the instruments' rank.
        effective_f: That of Montiel Olea and Pflueger (2013), for few instruments. It is robust.
        effective_f_critical_tsls: Above it, a bias of 2SLS over 10% of the worst case is rejected at 5%.
            Stata's `weakivtest` prints it, and the summary judges by it.
        effective_f_critical: Their simplified critical value, which is larger with several instruments.
        jackknife_f: The F-tilde of Mikusheva and Sun (2022), for many instruments. Their cutoff is 4.14.
        conditional_f: With several regressors, the conditional F of Sanderson and Windmeijer (2016), which
            assumes errors of one variance. Where that is far from true, as with effects by group, it is
            `robust_conditional_f`, and a note says so.
        robust_conditional_f: The conditional F, made robust in the same way as the effective F.
        pvalue: The bootstrap test that the instruments are irrelevant, for any number of them. The
            Anderson-Rubin set of one regressor is bounded when it rejects.
        cragg_donald_f: The classical F of the least predictable combination of the regressors (Cragg and
            Donald, 1993). With one regressor it is `f`.
        kleibergen_paap_f: Its robust form, the rk Wald F of Kleibergen and Paap (2006). With one regressor it
            is `robust_f`.
        kleibergen_paap_lm: Their rk LM statistic, which tests that the model is not identified.
        kleibergen_paap_pvalue: Its chi-squared p-value, which needs few instruments.
        notes: Why a figure is missing, and how to read the others.
    """

    endogenous: tuple[str, ...]
    f: float | tuple[float, ...] | None
    robust_f: float | tuple[float, ...] | None
    effective_f: float | None
    effective_f_critical: float | None
    jackknife_f: float | None
    conditional_f: tuple[float, ...] | None
    pvalue: float | tuple[float, ...] | None
    notes: tuple[str, ...]
    robust_conditional_f: tuple[float, ...] | None = None
    cragg_donald_f: float | None = None
    kleibergen_paap_f: float | None = None
    kleibergen_paap_lm: float | None = None
    kleibergen_paap_pvalue: float | None = None
    effective_f_critical_tsls: float | None = None

    def __repr__(self) -> str:
        if len(self.endogenous) > 1:
            rows = [
                ["Robust conditional F", format_figure(self.robust_conditional_f)],
                ["Kleibergen-Paap F (robust, joint)", format_figure(self.kleibergen_paap_f)],
                ["Robust Wald F", format_figure(self.robust_f)],
                ["Cragg-Donald F (iid errors, joint)", format_figure(self.cragg_donald_f)],
                ["Classical F (iid errors)", format_figure(self.f)],
            ]
        else:
            limit = self.effective_f_critical_tsls
            critical = f" (critical value {format_number(limit)})" if limit else ""
            rows = [
                ["Effective F (robust)", _with(self.effective_f, critical)],
                ["  its simplified critical value", format_figure(self.effective_f_critical)],
                ["Robust Wald F (Kleibergen-Paap)", format_figure(self.robust_f)],
                [
                    "Jackknife F (robust)",
                    _with(self.jackknife_f, f" (cutoff {JACKKNIFE_CUTOFF}, for many instruments)"),
                ],
                ["Classical F (iid errors; Cragg-Donald)", format_figure(self.f)],
            ]
        lm = _with(self.kleibergen_paap_lm, f", p-value {format_pvalue(self.kleibergen_paap_pvalue)}")
        rows += [["Kleibergen-Paap LM", lm], ["Bootstrap p-value of irrelevance", format_pvalue(self.pvalue)]]
        return as_text(
            Table(rows, heading=[f"First stage for {', '.join(self.endogenous)}"], notes=self.notes)
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class Overidentification:
    """Tests that all the instruments point to the same coefficient.

    They reject for an invalid instrument, and also where effects differ between rows. A figure that is not
    defined is None, and `notes` says why.

    Attributes:
        pvalue: The largest bootstrap Anderson-Rubin p-value over all coefficients. It is conservative, and
            valid with weak and many instruments.
        hansen_j: The two-step J of Hansen (1982), which needs few, strong instruments.
        hansen_pvalue: Its chi-squared p-value.
        notes: Why a figure is missing, and how to read the others.
    """

    pvalue: float | None
    hansen_j: float | None
    hansen_pvalue: float | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        hansen = format_figure(self.hansen_j)
        if self.hansen_j is not None:
            hansen += f", p-value {format_pvalue(self.hansen_pvalue)} (needs few, strong instruments)"
        robust = "" if self.pvalue is None else " (valid with weak and many instruments)"
        rows = [
            ["Largest Anderson-Rubin p-value", format_pvalue(self.pvalue) + robust],
            ["Hansen's J", hansen],
        ]
        return as_text(Table(rows, heading=["Overidentification"], notes=self.notes))


@dataclass(frozen=True, kw_only=True, repr=False)
class Endogeneity:
    """The control-function (Wu-Hausman) test that the regressors are exogenous, so that OLS would do.

    It needs few, strong instruments. If it is not defined its figures are None, and `notes` says why.

    Attributes:
        statistic: The F statistic of the first-stage residuals, when they are added to the OLS regression.
        pvalue: Its p-value.
        degrees_of_freedom: Those of the F distribution.
        vcov: The covariance that it uses.
        notes: Why the figures are missing.
    """

    statistic: float | None
    pvalue: float | None
    degrees_of_freedom: tuple[int, int] | None
    vcov: str
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        name = "F" if self.degrees_of_freedom is None else "F({:,}, {:,})".format(*self.degrees_of_freedom)
        rows = [
            [f"{name}, {self.vcov}", format_figure(self.statistic)],
            ["p-value", format_pvalue(self.pvalue)],
        ]
        title = "Wu-Hausman test of exogeneity (needs few, strong instruments)"
        return as_text(Table(rows, heading=[title], notes=self.notes))


def _fields(checks: Checks, names: Mapping[str, str], remarks: Iterable[Note] = ()) -> dict[str, Any]:
    """The values of some figures by field, and notes on those that are missing."""
    figures = {field: checks.figure(name) for field, name in names.items()}
    missing: dict[str, list[str]] = {}
    for field, figure in figures.items():
        if figure.reason:
            missing.setdefault(figure.reason, []).append(
                field if figure.value is None else f"{field} in part"
            )
    notes = [
        Note("missing_figures", "No {names}. {reason}", names=", ".join(fields), reason=reason)
        for reason, fields in missing.items()
    ]
    return {field: figure.value for field, figure in figures.items()} | {"notes": (*notes, *remarks)}


def first_stage_of(checks: Checks, endogenous: tuple[str, ...]) -> FirstStage:
    def remarks() -> Iterable[Note]:
        if len(endogenous) > 1:
            yield Note(
                "one_regressor_at_a_time",
                "f, robust_f and pvalue take one regressor at a time. The model can be weakly identified "
                "when all look strong; robust_conditional_f and kleibergen_paap_f show that.",
            )
            if checks.has_uneven_variance:
                yield Note(
                    "uneven_variance",
                    "The first-stage errors are far from one variance, so conditional_f is the robust one.",
                )
        if error := checks.jackknife_error:
            yield Note(
                "approximate_jackknife_f",
                f"With so many rows, jackknife_f takes each pair's weight to within {error:.1g} of itself.",
            )
        yield from first_stage_verdicts(checks, list(_FIRST_STAGE.values()), 0.05)

    names = {
        field: name for field, name in _FIRST_STAGE.items() if "conditional" not in field or endogenous[1:]
    }
    fields: dict[str, Any] = {"conditional_f": None, **_fields(checks, names, remarks())}
    return FirstStage(endogenous=endogenous, **fields)


def overidentification_of(checks: Checks, n_regressors: int) -> Overidentification:
    is_searched = n_regressors > 1 and checks.figure("overidentification_pvalue").value is not None
    remark = Note(
        "searched_pvalue", "With several regressors pvalue comes from a search, and can be slightly too low."
    )
    return Overidentification(**_fields(checks, _OVERIDENTIFICATION, [remark] * is_searched))


def endogeneity_of(checks: Checks, dependence: Dependence) -> Endogeneity:
    found = attempt(lambda: control_function_test(checks.estimators.regressions, dependence))
    if isinstance(found, str):
        note = Note("no_endogeneity_test", found)
        return Endogeneity(
            statistic=None, pvalue=None, degrees_of_freedom=None, vcov=dependence.label, notes=(note,)
        )
    return Endogeneity(
        statistic=found[0], pvalue=found[1], degrees_of_freedom=found[2:], vcov=dependence.label, notes=()
    )

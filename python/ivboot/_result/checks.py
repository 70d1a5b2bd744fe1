"""The results of a fit's checks: of its first stage, its specification and its size."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from ivboot._dependence.base import Dependence
from ivboot._diagnostics.checks import FIGURES, Checks
from ivboot._diagnostics.specification import control_function_test
from ivboot._errors import attempt
from ivboot._result.layout.figures import figure_lines, first_stage_verdicts, format_figure
from ivboot._result.sets import binomial_error
from ivboot._result.text.tables import Table, as_text
from ivboot._runtime.wording import Note

_Result = TypeVar("_Result", "FirstStage", "Overidentification")
_TOLERATED_EXCESS = 0.5
"""A rate up to this share above the nominal level is called close to it."""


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
        others = "single" if len(self.endogenous) > 1 else "several"
        title = f"First stage for {', '.join(self.endogenous)}"
        return _text(self, "irrelevance_pvalue", title, without=others)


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
        title = "Overidentification (only the AR test is valid with weak and many instruments)"
        return _text(self, "overidentification_pvalue", title)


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
            ["p-value", format_figure(self.pvalue, is_pvalue=True)],
        ]
        title = "Wu-Hausman test of exogeneity (needs few, strong instruments)"
        return as_text(Table(rows, heading=[title], notes=self.notes))


def _text(result: _Result, pvalue: str, title: str, without: str | None = None) -> str:
    """`pvalue` is the figure in the field of that name. Figures that take `without` are not shown."""
    values = vars(result) | {pvalue: result.pvalue}
    shown = {name: values[name] for name, one in FIGURES.items() if name in values and one.takes != without}
    shown.pop("conditional_f", None)  # it may be the robust one
    rows = [[FIGURES[name].title, line] for name, line in figure_lines(shown).items()]
    return as_text(Table(rows, heading=[title], notes=result.notes))


def _filled(kind: type[_Result], checks: Checks, pvalue: str, **given: Any) -> _Result:
    """Each field that is not `given` holds the figure of its name. A note says why any is missing."""
    missing: dict[str, list[str]] = {}
    for name in (field.name for field in fields(kind) if field.name not in (*given, "notes")):
        figure = checks.figure(pvalue if name == "pvalue" else name)
        given[name] = figure.value
        if figure.reason:
            missing.setdefault(figure.reason, []).append(name + " in part" * (figure.value is not None))
    cause = "No {names} is given. {reason}"
    notes = (Note("missing_figures", cause, names=", ".join(own), reason=why) for why, own in missing.items())
    return kind(**given, notes=tuple(notes))


def first_stage_of(checks: Checks) -> FirstStage:
    endogenous = checks.model.description.endogenous
    unused = dict.fromkeys([] if endogenous[1:] else ["conditional_f", "robust_conditional_f"])
    found = _filled(FirstStage, checks, "irrelevance_pvalue", endogenous=endogenous, **unused)
    return replace(found, notes=(*found.notes, *_first_stage_notes(checks)))


def _first_stage_notes(checks: Checks) -> Iterator[Note]:
    if checks.holds("several"):
        yield Note(
            "one_regressor_at_a_time",
            "f, robust_f and pvalue take one regressor at a time. The model can be weakly identified when "
            "all look strong; robust_conditional_f and kleibergen_paap_f show that.",
        )
    if checks.has_uneven_variance:
        cause = "The first-stage errors are far from one variance, so conditional_f is the robust one."
        yield Note("uneven_variance", cause)
    if error := checks.jackknife_error:
        cause = f"With so many rows, jackknife_f takes each pair's weight to within {error:.1g} of itself."
        yield Note("approximate_jackknife_f", cause)
    yield from first_stage_verdicts(checks, FIGURES, 0.05)


def overidentification_of(checks: Checks) -> Overidentification:
    found = _filled(Overidentification, checks, "overidentification_pvalue")
    if checks.holds("single") or found.pvalue is None:
        return found
    cause = "With several regressors pvalue comes from a search, and can be slightly too low."
    return replace(found, notes=(*found.notes, Note("searched_pvalue", cause)))


def endogeneity_of(checks: Checks, dependence: Dependence) -> Endogeneity:
    found = attempt(lambda: control_function_test(checks.regressions, dependence))
    if isinstance(found, str):
        note = Note("no_endogeneity_test", found)
        return Endogeneity(
            statistic=None, pvalue=None, degrees_of_freedom=None, vcov=dependence.label, notes=(note,)
        )
    return Endogeneity(
        statistic=found[0], pvalue=found[1], degrees_of_freedom=found[2:], vcov=dependence.label, notes=()
    )


@dataclass(frozen=True, repr=False)
class SizeCheck:
    """How often the test rejected a true null on the fit's own design.

    Attributes:
        rates: The rejection rate for each kind of error.
        alpha: The nominal level.
        replications: Simulated samples for each kind of error.
        seed: The seed that repeats this check.
    """

    rates: dict[str, float]
    alpha: float
    replications: int
    seed: int

    @property
    def standard_errors(self) -> dict[str, float]:
        """The simulation error of each rate."""
        return {kind: binomial_error(rate, self.replications) for kind, rate in self.rates.items()}

    def __repr__(self) -> str:
        errors, width = self.standard_errors, max(map(len, self.rates))
        lines = [
            f"Rejections of a true null at alpha = {self.alpha:g} "
            f"({self.replications:,} replications, seed {self.seed})",
            f"  {'errors':<{width}}   rate  std. error",
            *(f"  {kind:<{width}}  {rate:.3f}  {errors[kind]:10.3f}" for kind, rate in self.rates.items()),
        ]
        return "\n".join([*lines, self._verdict()])

    def _verdict(self) -> str:
        noise, bound = 2 * binomial_error(self.alpha, self.replications), self.alpha * _TOLERATED_EXCESS
        worst = max(self.rates, key=self.rates.__getitem__)
        excess = self.rates[worst] - self.alpha
        if excess > max(noise, bound):
            return f"The test over-rejects on this design ({worst}): its confidence sets may be too short."
        if noise > bound:
            return "There are too few replications for a verdict."
        if excess > noise:
            return f"The test over-rejects mildly on this design ({worst})."
        return "No rate exceeds the nominal level by more than simulation error."

"""The diagnostics of a model, as named figures. Each is computed when it is first asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import chdtrc

from ivboot._design.design import Design, Model
from ivboot._diagnostics.first_stage import (
    JACKKNIFE_CUTOFF,
    Strength,
    bias_bound,
    conditional_on_others,
    weakest_combination,
)
from ivboot._diagnostics.residual_variance import ResidualVariance
from ivboot._diagnostics.specification import control_function_test, hansen_j
from ivboot._errors import InputError, NotApplicableError, attempt
from ivboot._estimators.registry import Estimators
from ivboot._estimators.regression.regressions import Regressions
from ivboot._inversion.base import Inference
from ivboot._inversion.draws.inference import QuadraticBootstrap
from ivboot._methods.base import Method
from ivboot._methods.bootstrap.bootstrap_ar import BootstrapAR
from ivboot._methods.tf import LEVELS, tf_critical_value
from ivboot._runtime.progress import progress_bar
from ivboot._typing import Interval

Value: TypeAlias = float | tuple[float, ...] | None


class Figure(NamedTuple):
    """A diagnostic: how it is declared in `FIGURES` and, once `Checks` has computed it, its value."""

    label: str
    """As it would stand within a sentence."""
    compute: Callable[[Checks], float | list[float | str]]
    """It gives a list for a value of each regressor, with a reason in place of one that is undefined."""
    takes: str = ""
    """The `CONDITIONS` that must hold for it to be shown at all, with spaces between them."""
    usual: str = "never"
    """The further conditions under which a summary shows it unasked."""
    in_tables: bool = False
    """Whether a table for a paper then does so too."""
    beside: tuple[str, str] = ("", "")
    """The figure that shares its line of a summary, and the word for that one."""
    cutoff: float | None = None
    source: str = ""
    """The sentence with which a table cites it."""
    noun: str = ""
    """What a note calls it, if not by its label."""
    name: str = ""
    value: Value = None
    reason: str = ""
    """Why the value, or a part of it, is missing."""

    @property
    def title(self) -> str:
        return self.label[0].upper() + self.label[1:]

    @property
    def is_pvalue(self) -> bool:
        return self.name.endswith("pvalue")


class Checks:
    """Any figure of a model, whichever test was fitted to it.

    A few figures come from the paper's test. Unless the fitted `inference` holds that test's draws already,
    it is run for them with the options of the `method`.
    """

    def __init__(self, model: Model, method: Method, inference: Inference) -> None:
        self.model, self.method, self._options = model, method, method.options
        self._draws = method.anderson_rubin_draws(inference)
        self._n_regressors = len(model.description.endogenous)
        self.estimators = Estimators(model, method.options, method.matrix)
        self.has_draws = self._draws is not None
        """Whether the figures that need the bootstrap cost nothing more."""
        self.jackknife_error = 0.0
        """Once the jackknife F is known: a bound on the relative error of its weights."""
        self._known: dict[str, tuple[Value, str]] = {}  # whole figures hold functions, which do not pickle

    @property
    def regressions(self) -> Regressions:
        return self.estimators.regressions

    def holds(self, conditions: str) -> bool:
        return all(CONDITIONS[name](self, self.model.design) for name in conditions.split())

    def figure(self, name: str) -> Figure:
        if name not in self._known:
            found = attempt(partial(FIGURES[name].compute, self))
            parts = found if isinstance(found, list) else [found]
            reasons = dict.fromkeys(part for part in parts if isinstance(part, str))
            values = tuple(math.nan if isinstance(part, str) else float(part) for part in parts)
            value = None if all(map(math.isnan, values)) else values if len(values) > 1 else values[0]
            self._known[name] = value, " ".join(reasons)
        value, reason = self._known[name]
        return FIGURES[name]._replace(name=name, value=value, reason=reason)

    def tf_interval(self, alpha: float) -> Interval:
        """The interval of Lee, McCrary, Moreira and Porter (2022), which widens as the first-stage F falls.

        That F and the standard error of 2SLS have the fit's covariance and the regressions' factor.
        """
        rank, n_regressors = self.model.design.rank, self._n_regressors
        if rank > 1 or n_regressors > 1:
            raise NotApplicableError(
                f"The tF interval is for one regressor and one instrument, not {n_regressors} and {rank:,}.",
            )
        level = next((level for level in LEVELS if math.isclose(alpha, level)), None)
        if level is None:
            raise InputError(f"The tF interval is defined for an alpha of 0.05 or 0.01, not {alpha:g}.")
        strength = self.figure("effective_f")
        if not isinstance(strength.value, float):
            raise NotApplicableError(f"The tF interval needs the first-stage F. {strength.reason}")
        if math.isinf(multiple := tf_critical_value(strength.value, level)):
            return -math.inf, math.inf
        tsls = self.regressions.equation("tsls").main
        estimate, error = float(tsls.estimates[0]), float(tsls.std_errors[0])
        if not error > 0:
            raise NotApplicableError(
                "The tF interval needs the variance of 2SLS, whose estimate is not positive."
            )
        return estimate - multiple * error, estimate + multiple * error

    @cached_property
    def variance(self) -> ResidualVariance:
        """Its factor is fixest's, except that it never counts more parameters than their rank."""
        design = self.model.design
        counted = self.regressions.n_parameters(design.rank, design.dependence)
        return ResidualVariance(design, min(counted, design.n_obs - design.residual_df))

    @cached_property
    def _strengths(self) -> list[Strength]:
        return [Strength(self.variance, self.model.sample, mix) for mix in np.eye(self._n_regressors)]

    @cached_property
    def _weakest(self) -> Strength:
        return (
            self._only if self._n_regressors == 1 else weakest_combination(self.variance, self.model.sample)
        )

    @property
    def _only(self) -> Strength:
        if self._n_regressors > 1:
            raise NotApplicableError("It is defined for one regressor.")
        return self._strengths[0]

    def _of_each(self, statistic: Callable[[Strength], float]) -> list[float | str]:
        return [attempt(partial(statistic, strength)) for strength in self._strengths]

    @cached_property
    def _conditionals(self) -> list[Strength]:
        if self._n_regressors == 1:
            raise NotApplicableError("It is defined for several regressors.")
        return [conditional_on_others(self.variance, self.model.sample, k) for k in range(self._n_regressors)]

    @cached_property
    def has_uneven_variance(self) -> bool:
        """With effects by group, each first stage has errors in its own group alone.

        The classical conditional F averages their squares over all rows, and so grows with the number of
        groups.
        """
        return attempt(lambda: any(one.has_uneven_variance() for one in self._conditionals)) is True

    def _conditional_f(self, *, is_robust: bool) -> list[float | str]:
        statistic = Strength.effective_f if is_robust or self.has_uneven_variance else Strength.conditional_f
        return [attempt(partial(statistic, one)) for one in self._conditionals]

    def _critical_f(self) -> float:
        return self._only.effective_f_critical(partial(bias_bound, self.model.design, self.model.sample))

    def _jackknife_f(self) -> float:
        with progress_bar("Jackknife F", self._options.progress) as report:
            statistic, self.jackknife_error = self._only.jackknife_f(report)
        return statistic

    @cached_property
    def _lm(self) -> float:
        return self._weakest.lm()

    def _require_spare_instruments(self) -> None:
        if self.model.design.rank <= self._n_regressors:
            raise NotApplicableError(
                "The instruments do not outnumber the regressors, so there is nothing to test."
            )

    def _largest_pvalue(self) -> float:
        self._require_spare_instruments()
        return self._bootstrap.largest_pvalue()

    @cached_property
    def _hansen(self) -> tuple[float, float]:
        self._require_spare_instruments()
        if isinstance(tsls := self.estimators["tsls"], str):
            raise NotApplicableError(f"It starts from 2SLS. {tsls}")
        return hansen_j(self.model, tsls.coefficients)

    @cached_property
    def _endogeneity(self) -> tuple[float, float, int, int]:
        return control_function_test(self.regressions, self.model.design.dependence)

    @property
    def _bootstrap(self) -> QuadraticBootstrap:
        """The bootstrap Anderson-Rubin test, with those of the fit's options that it takes."""
        if self._draws is None:
            design, options = self.model.design, self._options
            if not design.dependence.has_partition:
                raise NotApplicableError(
                    f"It comes from the bootstrap test, which takes no {design.dependence.name}."
                )
            if not BootstrapAR.takes("multipliers", options.multipliers):
                options = replace(options, multipliers=None)
            with progress_bar(BootstrapAR.name, options.progress) as report:
                self._draws = BootstrapAR(design, options).run(self.model.sample, options.seed, report)
        return self._draws


CONDITIONS: dict[str, Callable[[Checks, Design], bool]] = {
    "never": lambda checks, design: False,
    "single": lambda checks, design: checks._n_regressors == 1,
    "several": lambda checks, design: checks._n_regressors > 1,
    "first_stage": lambda checks, design: design.residual_df > 0 and design.rank >= checks._n_regressors,
    "overidentified": lambda checks, design: design.rank > checks._n_regressors,
    # From this rank on, the bias of 2SLS calls for the jackknife estimators.
    "many": lambda checks, design: design.rank >= 5,
    "many_or_no_f": lambda checks, design: checks.holds("many") or bool(checks.figure("effective_f").reason),
    # Beyond this rank Hansen's J and the critical value of the effective F are both unreliable and slow.
    "few": lambda checks, design: design.rank <= 30,
    "spare_units": lambda checks, design: design.n_units > design.rank,
    "by_row": lambda checks, design: design.dependence.has_partition and design.n_units == design.n_obs,
    "few_pairs": lambda checks, design: design.n_distinct_rows <= 1500,
    "even_variance": lambda checks, design: not checks.has_uneven_variance,
    "matrix": lambda checks, design: checks.method.matrix is not None,
    "draws": lambda checks, design: checks.has_draws,
}
"""What decides whether an estimate or a figure is shown."""

FIGURES = {
    "effective_f": Figure(
        "effective F",
        lambda checks: checks._only.effective_f(),
        takes="single",
        usual="first_stage",
        in_tables=True,
        beside=("effective_f_critical_tsls", "critical value"),
        source="The first-stage F is the effective F of Montiel Olea and Pflueger (2013).",
        noun="robust F",
    ),
    "effective_f_critical": Figure(
        "simplified critical value of the F", lambda checks: checks._only.effective_f_critical(), "single"
    ),
    "effective_f_critical_tsls": Figure(
        "critical value of the F for 2SLS", Checks._critical_f, "single", usual="first_stage few"
    ),
    "robust_f": Figure("robust Wald F", lambda checks: checks._of_each(Strength.robust_f)),
    "robust_conditional_f": Figure(
        "robust conditional F",
        partial(Checks._conditional_f, is_robust=True),
        takes="several",
        usual="first_stage",
        in_tables=True,
        source="The conditional F is a robust form of that of Sanderson and Windmeijer (2016).",
    ),
    "jackknife_f": Figure(
        "jackknife F",
        Checks._jackknife_f,
        takes="single",
        usual="first_stage many by_row few_pairs",
        cutoff=JACKKNIFE_CUTOFF,
        source="The jackknife F is that of Mikusheva and Sun (2022).",
    ),
    "f": Figure("classical F (iid errors)", lambda checks: checks._of_each(Strength.f)),
    "conditional_f": Figure(
        "conditional F (iid errors)", partial(Checks._conditional_f, is_robust=False), "several even_variance"
    ),
    "cragg_donald_f": Figure("Cragg-Donald F (iid errors)", lambda checks: checks._weakest.f(), "several"),
    "kleibergen_paap_f": Figure(
        "Kleibergen-Paap F", lambda checks: checks._weakest.robust_f(), "several", "first_stage few", True
    ),
    "kleibergen_paap_lm": Figure("Kleibergen-Paap LM", lambda checks: checks._lm),
    "kleibergen_paap_pvalue": Figure(
        "Kleibergen-Paap LM, p-value",
        lambda checks: chdtrc(checks._weakest.n_restrictions, checks._lm),
        beside=("kleibergen_paap_lm", "statistic"),
    ),
    "irrelevance_pvalue": Figure(
        "irrelevant instruments, p-value",
        lambda checks: checks._bootstrap.pvalues_of_each()[1:].tolist(),
        usual="draws single many_or_no_f",
        in_tables=True,
        noun="test of irrelevance",
    ),
    "overidentification_pvalue": Figure(
        "overidentification (AR), p-value",
        Checks._largest_pvalue,
        usual="draws single overidentified",
        noun="Anderson-Rubin test of overidentification",
    ),
    "hansen_j": Figure("Hansen's J", lambda checks: checks._hansen[0]),
    "hansen_pvalue": Figure(
        "Hansen's J, p-value",
        lambda checks: checks._hansen[1],
        usual="first_stage overidentified few spare_units",
        beside=("hansen_j", "statistic"),
    ),
    "endogeneity_f": Figure("Wu-Hausman F", lambda checks: checks._endogeneity[0], noun="Wu-Hausman test"),
    "endogeneity_pvalue": Figure(
        "Wu-Hausman test, p-value",
        lambda checks: checks._endogeneity[1],
        beside=("endogeneity_f", "statistic"),
    ),
}
"""Every diagnostic, in the order of the summary. `export(statistics=...)` takes these names."""

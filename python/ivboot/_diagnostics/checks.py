"""The diagnostics of a model, as named figures. Each is computed when it is first asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import chdtrc

from ivboot._design.design import Model
from ivboot._diagnostics.endogeneity import control_function_test
from ivboot._diagnostics.first_stage import Strength
from ivboot._diagnostics.identification import conditional_on_others, weakest_combination
from ivboot._diagnostics.overidentification import hansen_j
from ivboot._diagnostics.residual_variance import ResidualVariance
from ivboot._diagnostics.tsls_bias import bias_bound
from ivboot._errors import NotApplicableError, attempt
from ivboot._estimators.registry import Estimators
from ivboot._inversion.draws.inference import QuadraticBootstrap
from ivboot._methods.bootstrap.bootstrap_ar import BootstrapAR
from ivboot._options import Options
from ivboot._ridge.matrix import DebiasedMatrix
from ivboot._runtime.progress import progress_bar

Value: TypeAlias = float | tuple[float, ...] | None


class Figure(NamedTuple):
    """A diagnostic under its name. With several regressors some have a value for each, NaN if undefined."""

    name: str
    label: str
    value: Value
    reason: str = ""
    """Why the value, or a part of it, is missing."""

    @property
    def is_pvalue(self) -> bool:
        return self.name.endswith("pvalue")


class Checks:
    """Any figure of a model, whichever test was fitted to it.

    A few figures come from the paper's test. It is run for them with the fit's `options`, unless the fit
    hands over the `matrix` or the `draws` that it has already.
    """

    def __init__(
        self, model: Model, options: Options, matrix: DebiasedMatrix | None, draws: QuadraticBootstrap | None
    ) -> None:
        self.model, self._options, self._draws = model, options, draws
        self._n_regressors = len(model.description.endogenous)
        self.estimators = Estimators(model, options, matrix)
        self.has_draws = draws is not None
        """Whether the figures that need the bootstrap cost nothing more."""
        self.jackknife_error = 0.0
        """Once the jackknife F is known: a bound on the relative error of its weights."""
        self._known: dict[str, Figure] = {}

    def figure(self, name: str) -> Figure:
        if name not in self._known:
            label, compute = FIGURES[name]
            found = attempt(partial(compute, self))
            parts = found if isinstance(found, list) else [found]
            reasons = dict.fromkeys(part for part in parts if isinstance(part, str))
            values = tuple(math.nan if isinstance(part, str) else float(part) for part in parts)
            value = None if all(map(math.isnan, values)) else values if len(values) > 1 else values[0]
            self._known[name] = Figure(name, label, value, " ".join(reasons))
        return self._known[name]

    @cached_property
    def variance(self) -> ResidualVariance:
        """Its factor is fixest's, except that it never counts more parameters than their rank."""
        design = self.model.design
        counted = self.estimators.regressions.n_parameters(design.rank, design.dependence)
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
        return control_function_test(self.estimators.regressions, self.model.design.dependence)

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


FIGURES: dict[str, tuple[str, Callable[[Checks], float | list[float | str]]]] = {
    "effective_f": ("Effective F", lambda checks: checks._only.effective_f()),
    "effective_f_critical": (
        "Simplified critical value of the effective F",
        lambda checks: checks._only.effective_f_critical(),
    ),
    "effective_f_critical_tsls": (
        "Critical value of the effective F for 2SLS",
        lambda checks: checks._only.effective_f_critical(
            partial(bias_bound, checks.model.design, checks.model.sample)
        ),
    ),
    "robust_f": ("Robust Wald F", lambda checks: checks._of_each(Strength.robust_f)),
    "robust_conditional_f": ("Robust conditional F", partial(Checks._conditional_f, is_robust=True)),
    "jackknife_f": ("Jackknife F", Checks._jackknife_f),
    "f": ("Classical F (iid errors)", lambda checks: checks._of_each(Strength.f)),
    "conditional_f": ("Conditional F (iid errors)", partial(Checks._conditional_f, is_robust=False)),
    "cragg_donald_f": ("Cragg-Donald F (iid errors)", lambda checks: checks._weakest.f()),
    "kleibergen_paap_f": ("Kleibergen-Paap F", lambda checks: checks._weakest.robust_f()),
    "kleibergen_paap_lm": ("Kleibergen-Paap LM", lambda checks: checks._lm),
    "kleibergen_paap_pvalue": (
        "Kleibergen-Paap LM, p-value",
        lambda checks: chdtrc(checks._weakest.n_restrictions, checks._lm),
    ),
    "irrelevance_pvalue": (
        "Irrelevant instruments, p-value",
        lambda checks: checks._bootstrap.pvalues_of_each()[1:].tolist(),
    ),
    "overidentification_pvalue": ("Overidentification (AR), p-value", Checks._largest_pvalue),
    "hansen_j": ("Hansen's J", lambda checks: checks._hansen[0]),
    "hansen_pvalue": ("Hansen's J, p-value", lambda checks: checks._hansen[1]),
    "endogeneity_f": ("Wu-Hausman F", lambda checks: checks._endogeneity[0]),
    "endogeneity_pvalue": ("Wu-Hausman test, p-value", lambda checks: checks._endogeneity[1]),
}
"""Each figure's label, and how it is computed."""

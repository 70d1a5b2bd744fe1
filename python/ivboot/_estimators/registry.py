"""The estimators by name, each computed once per model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

from ivboot._dependence.independent import without_instruments
from ivboot._design.design import Model
from ivboot._errors import NotApplicableError, attempt
from ivboot._estimators.base import Coefficients, Estimate
from ivboot._estimators.jackknife import Ujive, debiased_jive
from ivboot._estimators.regression.regressions import K_CLASS, Regressions
from ivboot._options.checks import check_names
from ivboot._options.declared import Options
from ivboot._ridge.matrix import DebiasedMatrix, debiased_matrix
from ivboot._runtime.sharing import shared


class Estimators:
    """`matrix` is the fit's own, if its test has one."""

    def __init__(self, model: Model, options: Options, matrix: DebiasedMatrix | None) -> None:
        self._model, self._options, self._matrix = model, options, matrix
        self._known: dict[str, Estimate | str] = {}

    def __getitem__(self, name: str) -> Estimate | str:
        """The estimate, or why there is none."""
        if name not in self._known:
            found = attempt(partial(ESTIMATORS[name].compute, self))
            self._known[name] = found if isinstance(found, str) else found.without(self._inestimable(name))
        return self._known[name]

    def __getstate__(self) -> dict[str, Any]:
        """UJIVE's blocks may be local functions, which do not pickle. They are made again when needed."""
        return {name: value for name, value in vars(self).items() if name != "_leave_out"}

    def _inestimable(self, name: str) -> frozenset[str]:
        """The estimators that use the instruments all rest on the rows that 2SLS does."""
        found = attempt(lambda: self.regressions.equation("ols" if name == "ols" else "tsls").main)
        return frozenset() if isinstance(found, str) else found.inestimable

    @cached_property
    def regressions(self) -> Regressions:
        return shared(self._model, Regressions, lambda: Regressions(self._model))

    def _k_class(self, name: str) -> Estimate:
        model, family = self._model, self.regressions.k_class
        dependence = model.design.dependence
        coefficients = partial(
            Coefficients.of,
            model.description.endogenous,
            dependence=without_instruments(dependence) if name == "ols" else dependence,
            outcome=model.sample.raw[:, 0],
        )
        general = constant = coefficients(K_CLASS[name](family))
        if name == "tsls" and dependence.allows_differing_effects:
            general = coefficients(family.tsls_with_differing_effects())
        return Estimate(general, constant, model.design.n_obs)

    @cached_property
    def _leave_out(self) -> Ujive:
        """Kept, so that other outcomes on the design can share it."""
        return shared(self._model.design, Ujive, lambda: Ujive(self._model.design))

    def _ujive(self) -> Estimate:
        self._require_jackknife()
        return self._leave_out.estimate(self._model)

    def _debiased(self) -> Estimate:
        self._require_jackknife()
        return debiased_jive(self._model, self._matrix or debiased_matrix(self._model.design, self._options))

    def _require_jackknife(self) -> None:
        dependence = self._model.design.dependence
        if len(self._model.description.endogenous) > 1:
            raise NotApplicableError("It takes one endogenous regressor.")
        if not dependence.has_partition:
            raise NotApplicableError(
                f"It leaves out one cluster at a time, so it takes no {dependence.name}."
            )


class Estimator(NamedTuple):
    title: str
    compute: Callable[[Estimators], Estimate]
    caveat: str
    """What `Fit.estimates` says of it."""
    usual: str
    """The conditions under which a summary shows it unasked, as for a `Figure` of the diagnostics."""
    takes: str = ""
    """Those that must hold for it to be shown at all."""


def _k_class(title: str, name: str, usual: str) -> Estimator:
    caveat = "The interval is not robust to weak or many instruments."
    caveat = "It ignores endogeneity." if name == "ols" else caveat
    return Estimator(title, partial(Estimators._k_class, name=name), caveat, usual)


_STRONG = "The interval is not robust to weak instruments."
_EXTENSION = f"{_STRONG} The estimator is an extension."
ESTIMATORS = {
    "ols": _k_class("OLS", "ols", ""),
    "tsls": _k_class("2SLS", "tsls", "first_stage"),
    "liml": _k_class("LIML", "liml", "first_stage overidentified"),
    "ujive": Estimator("UJIVE", Estimators._ujive, _STRONG, "first_stage many matrix", "single"),
    "debiased_jive": Estimator("Debiased JIVE", Estimators._debiased, _EXTENSION, "many matrix", "single"),
    "fuller": _k_class("Fuller", "fuller", "never"),
}
DEFAULT_ESTIMATORS = ("ols", "tsls", "liml", "ujive", "debiased_jive")
EXTENSIONS = ("debiased_jive",)


def check_estimators(names: Any) -> list[str]:
    return list(DEFAULT_ESTIMATORS) if names is None else check_names(names, "estimators", list(ESTIMATORS))

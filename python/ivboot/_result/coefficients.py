"""What `coef=` stands for: a regressor, a control or a linear combination, with its test and its estimate."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from ivboot._design.design import Sample
from ivboot._errors import InputError, NotApplicableError
from ivboot._estimators.regression import listing
from ivboot._estimators.regression.regressions import Regressions
from ivboot._inversion.base import Inference
from ivboot._methods.base import Method
from ivboot._options.checks import is_real
from ivboot._result.text.numbers import format_exact
from ivboot._runtime.wording import either, listed, option
from ivboot._typing import Floats

Coef: TypeAlias = str | Mapping[str, float]
_MOST_CHOICES = 20


class Combination(NamedTuple):
    terms: tuple[tuple[str, float], ...]
    """Each name as it was given, with its weight, which is not zero."""

    @classmethod
    def of(cls, coef: object, method: Method, regressions: Regressions) -> Combination:
        """None stands for the only regressor."""
        endogenous = regressions.model.description.endogenous
        coef = endogenous[0] if coef is None and len(endogenous) == 1 else coef
        weights = dict(coef) if isinstance(coef, Mapping) else {coef if isinstance(coef, str) else None: 1}
        if unknown := [name for name in weights if name not in endogenous]:
            _require_controls(unknown, coef, method, regressions)
        if not all(is_real(weight) and math.isfinite(weight) for weight in weights.values()):
            raise InputError(f"The weights in {_argument()} must be finite numbers, not {coef!r}.")
        if not any(weights.values()):
            raise InputError(
                f"{_argument()} has no weight other than zero.",
                f"Give one to any of {_quoted(endogenous)}.",
            )
        return cls(tuple((str(name), float(weight)) for name, weight in weights.items() if weight))

    @property
    def name(self) -> str:
        """Such as "slack - boom" or "educ + 0.5 educ:black"."""
        sizes = ("" if abs(weight) == 1 else f"{format_exact(abs(weight))} " for _, weight in self.terms)
        parts = zip(self.terms, sizes, strict=True)
        text = " ".join(f"{'-' if weight < 0 else '+'} {size}{name}" for (name, weight), size in parts)
        return text[2:] if text[0] == "+" else f"-{text[2:]}"

    def weights(self, regressions: Regressions) -> tuple[Floats, Floats | None]:
        """Those of the regressors, and those of the listed controls if any has one."""
        endogenous, given = regressions.model.description.endogenous, dict(self.terms)
        own = np.array([given.pop(name, 0.0) for name in endogenous])
        if not given:
            return own, None
        places = _control_places(regressions)
        others = np.zeros(max(places.values()) + 1)
        np.add.at(others, [places[name] for name in given], list(given.values()))
        return own, others

    def test(self, method: Method, inference: Inference, regressions: Regressions) -> Inference:
        """A control counts among both the regressors and the instruments."""
        own, of_controls = self.weights(regressions)
        if of_controls is None:
            return inference.of(own)
        sample, columns = regressions.model.sample, regressions.listed(False).columns
        assert columns is not None
        named = {columns.names[place] for place in np.flatnonzero(of_controls)}
        lost = named & regressions.equation("ols").every.inestimable
        if lost or sample.reach or method.design.dependence.is_for_instrument_alone or not named:
            raise NotApplicableError(
                f"The variance of the coefficient of {self.name} cannot be estimated on this design.",
                "It must vary in many independent rows or clusters, the instruments must reach every "
                "regressor, and the errors cannot be shift-share ones.",
            )
        # Least squares gives the combination as this column times y. So the column, over its squared length,
        # is the regressor that has the combination as its coefficient.
        direction = columns.basis.dot(columns.axes.T @ of_controls[:, None])
        length = np.linalg.norm(direction)
        control = direction / length
        restored = np.hstack([sample.partialled + control @ (control.T @ sample.raw), control / length])
        return method.joint(Sample(restored, restored), control).of(np.r_[own, 1.0])

    def estimate(self, regressions: Regressions) -> float:
        """That of 2SLS."""
        (own, of_controls), equation = self.weights(regressions), regressions.equation("tsls")
        total = float(own @ equation.main.estimates)
        if of_controls is None:
            return total
        places = _control_places(regressions)
        every = zip(equation.every.terms, equation.every.estimates, strict=True)
        return total + sum(of_controls[places[name]] * estimate for name, estimate in every if name in places)


def _control_places(regressions: Regressions) -> dict[str, int]:
    """A level of a factor goes by both of its spellings."""
    if (columns := regressions.listed(False).columns) is None:
        return {}
    places = {name: place for place, name in enumerate(columns.names)}
    return places | {other: places[name] for name, other in columns.contrasts.items()}


def _require_controls(
    names: list[str | None], coef: object, method: Method, regressions: Regressions
) -> None:
    problem, takes_controls = regressions.model.problem, method.takes_controls
    places = _control_places(regressions) if takes_controls else {}
    if not (unknown := [name for name in names if name not in places]):
        return
    choices = _quoted(
        [*problem.description.endogenous, *dict(zip(places.values(), places, strict=False)).values()]
    )
    advice, controls = "", listing.control_terms(problem)
    if unknown[0] in {
        "Intercept",
        *problem.controls.names,
        *(name for term in controls for name in term.names),
    }:
        advice = f"{unknown[0]} has no coefficient, since the fixed effects or the other controls span it."
        advice = advice if takes_controls else f"A control needs {option('method', 'robust_ar')}."
    shown = unknown[0] if isinstance(coef, Mapping) else coef
    raise InputError(f"{_argument()} must be one of {choices}, not {shown!r}.", advice)


def _quoted(names: list[str] | tuple[str, ...]) -> str:
    return listed(list(map(repr, names)), _MOST_CHOICES)


def _argument() -> str:
    return either("coef", "--coef")

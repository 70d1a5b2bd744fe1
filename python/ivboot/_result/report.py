"""Everything that is reported about one fit, at one level and one tested value."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ivboot._design.design import Model
from ivboot._diagnostics.checks import Checks, Figure
from ivboot._diagnostics.ridge_effect import differ_much, set_without_ridge
from ivboot._errors import attempt
from ivboot._estimators.registry import Estimator
from ivboot._estimators.regression.regressions import FEW_INSTRUMENTS
from ivboot._input.problem import Description
from ivboot._inversion.base import Inference
from ivboot._methods.base import Method
from ivboot._result.diagnostics import Diagnostics, diagnose
from ivboot._result.estimates import EstimateRow, Reported, estimate_rows, reported
from ivboot._result.sets import DisplayedSet, TestResult
from ivboot._result.text.numbers import format_exact
from ivboot._runtime.wording import Note
from ivboot._typing import Interval, pd

_FIRST = (
    "method outcome term conf_low conf_high n_intervals length intervals alpha value statistic "
    "critical_value pvalue tsls n_obs n_instruments instrument_rank n_controls n_clusters ridge "
    "ridge_feasible effective_rank small_sample draws seed n_second_clusters"
)
_LAST = "ridge_rule overidentification_pvalue warning own_pvalue"
_TYPES = {
    "Int64": "n_intervals n_obs n_instruments instrument_rank n_controls n_clusters n_second_clusters draws",
    "UInt64": "seed",
    "object": "intervals",
    "boolean": "ridge_feasible small_sample",
    "string": "method outcome estimator term note ridge_rule warning",
}


@dataclass(frozen=True)
class FitReport:
    checks: Checks
    inference: Inference
    alpha: float
    values: tuple[float, ...]
    test: TestResult | None
    sets: tuple[DisplayedSet, ...]
    """One for each endogenous regressor."""
    doubts: tuple[Note, ...]
    """What the fit warned of: why the test may not hold its level, or cannot reject."""
    reasons: tuple[Note, ...]
    """What the fit chose, and why."""
    refusal: Note | None = None
    """Why there is no test or no set at this level."""
    asked: DisplayedSet | None = None
    """The coefficient or combination that the command line names."""

    @property
    def model(self) -> Model:
        return self.checks.model

    @property
    def method(self) -> Method:
        return self.checks.method

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self.method, self.description)

    def shown(self, declared: Mapping[str, Estimator | Figure], full: bool = False) -> list[str]:
        """Those of `ESTIMATORS` or `FIGURES` that a referee expects of this design, or all that it takes."""
        return [
            name
            for name, one in declared.items()
            if self.checks.holds(one.takes if full else f"{one.usual} {one.takes}")
            and (full or self.test is not None or "draws" not in one.usual)
        ]

    @property
    def description(self) -> Description:
        return self.model.description

    @property
    def tsls(self) -> tuple[float, ...] | None:
        found = self.checks.estimators["tsls"]
        return None if isinstance(found, str) else tuple(found.coefficients.tolist())

    def estimates(self, names: Iterable[str]) -> list[EstimateRow]:
        return estimate_rows(self.checks.estimators, names, self.description.endogenous, self.alpha)

    def reported(self, names: Iterable[str]) -> list[Reported]:
        return [reported(self.checks.estimators, name, self.alpha) for name in names]

    @cached_property
    def other_set_without_ridge(self) -> list[Interval] | None:
        """With one regressor and a few instruments: the set without a penalty, if that is much different."""
        found = set_without_ridge(self.model, self.method, self.alpha) if len(self.sets) == 1 else None
        return found if found is not None and differ_much(self.sets[0].pieces, found) else None

    @cached_property
    def tf_interval(self) -> Interval | str:
        """The interval, or why there is none."""
        return attempt(lambda: self.checks.tf_interval(self.alpha))

    @property
    def companion(self) -> Figure | None:
        """The test of overidentification that belongs beside a set which is hardly ever empty."""
        name = self.method.companion
        return self.checks.figure(name) if name and self.test and self.model.design.rank > 1 else None

    @property
    def has_few_instruments(self) -> bool:
        """Whether their coefficients are few enough for a table."""
        return len(self.model.problem.instruments.names) <= FEW_INSTRUMENTS

    @property
    def is_joint(self) -> bool:
        return len(self.values) > 1

    @property
    def hypothesis(self) -> str:
        pairs = zip(self.description.endogenous, self.values, strict=True)
        return ", ".join(f"{name} = {format_exact(value)}" for name, value in pairs)

    def records(self, more: Sequence[Mapping[str, Any]] = ()) -> list[dict[str, Any]]:
        """The rows of `tidy()`. A joint test gets its own, so that it is not read as a regressor's.

        `more` has further columns for each row.
        """
        shared = vars(self.diagnostics) | {
            "method": self.method.name,
            "outcome": self.description.outcome,
            "alpha": self.alpha,
            "small_sample": self.method.options.small_sample,
            "draws": self.inference.draws,
            "seed": self.method.seed,
            "overidentification_pvalue": self.companion and self.companion.value,
            "warning": " ".join(doubt.cause for doubt in self.doubts) or None,
        }
        rows = [shared | self._own_fields(index) for index in range(len(self.values))]
        rows += [shared | {"term": f"joint test of {self.hypothesis}"}] * self.is_joint
        rows[-1] |= vars(self.test) if self.test else {}
        rows[-1]["value"] = None if self.is_joint else self.values[0]
        return [tidy_row(*pair) for pair in zip(rows, more or [{}] * len(rows), strict=False)]

    def _own_fields(self, index: int) -> dict[str, Any]:
        fields = {"term": self.description.endogenous[index], "tsls": self.tsls and self.tsls[index]}
        if not self.sets:
            return fields
        found = self.sets[index].exact
        return fields | {
            "conf_low": math.nan if found.is_empty else found.intervals[0][0],
            "conf_high": math.nan if found.is_empty else found.intervals[-1][1],
            "n_intervals": len(found.intervals),
            "length": found.length,
            "intervals": found.intervals,
            "own_pvalue": self.sets[index].test.pvalue,
        }


def tidy_row(fields: Mapping[str, Any], more: Mapping[str, Any]) -> dict[str, Any]:
    """The columns of `tidy()`. Those in `more` come before the newest ones, which keeps their places."""
    first, last = ({name: fields.get(name) for name in names.split()} for names in (_FIRST, _LAST))
    return {**first, **more, **last}


def typed_frame(records: list[dict[str, Any]]) -> Any:
    """A pandas frame whose numeric columns stay numeric where a value is absent."""
    types = {name: kind for kind, names in _TYPES.items() for name in names.split()}
    return pd.DataFrame(
        {name: pd.Series([row[name] for row in records], dtype=types.get(name, float)) for name in records[0]}
    )

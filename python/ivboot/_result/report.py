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
from ivboot._diagnostics.tf_interval import tf_interval
from ivboot._errors import attempt
from ivboot._estimators.regression.regressions import FEW_INSTRUMENTS
from ivboot._input.problem import Description
from ivboot._inversion.base import Inference
from ivboot._methods.base import Method
from ivboot._result.diagnostics import Diagnostics
from ivboot._result.displayed_set import DisplayedSet, binomial_error
from ivboot._result.estimates import EstimateRow, Reported, estimate_rows, reported
from ivboot._result.sets import TestResult
from ivboot._result.text.numbers import format_exact
from ivboot._runtime.wording import Note
from ivboot._typing import Interval

_COLUMNS = (
    "method outcome term conf_low conf_high n_intervals length intervals alpha value statistic "
    "critical_value pvalue tsls n_obs n_instruments instrument_rank n_controls n_clusters ridge "
    "ridge_feasible effective_rank small_sample draws seed n_second_clusters"
)
COLUMNS = tuple(_COLUMNS.split())
"""The first columns of `tidy()`."""
_LAST = ("ridge_rule", "overidentification_pvalue", "warning", "own_pvalue")


@dataclass(frozen=True)
class FitReport:
    model: Model
    method: Method
    inference: Inference
    diagnostics: Diagnostics
    checks: Checks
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
        return attempt(lambda: tf_interval(self.checks, self.alpha))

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
    def unreached(self) -> list[str]:
        """The regressors whose coefficients are unknown because they vary only where no instrument does."""
        reach = self.model.sample.reach
        return [self.description.endogenous[index] for index in (reach.unreached if reach else ())]

    @property
    def is_joint(self) -> bool:
        return len(self.values) > 1

    @property
    def hypothesis(self) -> str:
        pairs = zip(self.description.endogenous, self.values, strict=True)
        return ", ".join(f"{name} = {format_exact(value)}" for name, value in pairs)

    @property
    def pvalue_error(self) -> float | None:
        """The Monte Carlo standard error of the p-value."""
        draws = self.inference.counted_draws
        return None if draws is None or self.test is None else binomial_error(self.test.pvalue, draws)

    def records(self, more: Sequence[Mapping[str, Any]] = ()) -> list[dict[str, Any]]:
        """One row per regressor. A joint test gets its own row, so that it is not read as a regressor's.

        `more` has further columns for each row. They come before the ridge rule, which keeps their places.
        """
        shared = {
            name: getattr(self.diagnostics, name) for name in COLUMNS if hasattr(self.diagnostics, name)
        }
        shared |= {
            "method": self.method.name,
            "outcome": self.description.outcome,
            "alpha": self.alpha,
            "small_sample": self.method.options.small_sample,
            "draws": self.inference.draws,
            "seed": self.method.seed,
        }
        rows = [
            {"term": name, "tsls": self.tsls[index] if self.tsls else None, **self._set_fields(index)}
            for index, name in enumerate(self.description.endogenous)
        ]
        if self.is_joint:
            rows.append({"term": f"joint test of {self.hypothesis}"})
        else:
            rows[0]["value"] = self.values[0]
        if self.test is not None:
            rows[-1] |= {name: getattr(self.test, name) for name in ("statistic", "critical_value", "pvalue")}
        warning = " ".join(doubt.cause for doubt in self.doubts) or None
        figures = self.diagnostics.ridge_rule, self.companion and self.companion.value, warning, None
        last = dict(zip(_LAST, figures, strict=True))
        pvalues = [found.test.pvalue for found in self.sets] + [None] * len(rows)
        further = more or [{}] * len(rows)
        return [
            {**dict.fromkeys(COLUMNS), **shared, **row, **own, **last, "own_pvalue": pvalue}
            for row, own, pvalue in zip(rows, further, pvalues, strict=False)
        ]

    def _set_fields(self, index: int) -> dict[str, Any]:
        if not self.sets:
            return {}
        found = self.sets[index].exact
        return {
            "conf_low": math.nan if found.is_empty else found.intervals[0][0],
            "conf_high": math.nan if found.is_empty else found.intervals[-1][1],
            "n_intervals": len(found.intervals),
            "length": found.length,
            "intervals": found.intervals,
        }


@dataclass(frozen=True)
class Entry:
    """One test of a comparison. It has no report if it does not apply."""

    name: str
    report: FitReport | None
    relative_lengths: tuple[float, ...]
    """For each regressor; NaN unless this set is not empty and the bootstrap test's has a finite length."""
    notes: tuple[str, ...]


@dataclass(frozen=True)
class ComparisonReport:
    entries: Sequence[Entry]
    remarks: tuple[Note, ...]
    reference: str | None
    """The test that lengths are relative to, if it ran."""

    @property
    def reports(self) -> list[FitReport]:
        """Those of the tests that apply."""
        return [entry.report for entry in self.entries if entry.report]

    @property
    def model_report(self) -> FitReport:
        """The one that gives the model's estimates: of a test that took the ridge options, if any ran."""
        return min(
            self.reports, key=lambda report: (report.method.name != self.reference, not report.method.matrix)
        )

    def records(self) -> list[dict[str, Any]]:
        records = []
        for entry in self.entries:
            lengths, note = [*entry.relative_lengths, math.nan], " ".join(entry.notes)
            if entry.report is None:
                blank = {"relative_length": math.nan, "note": note, **dict.fromkeys(_LAST)}
                records.append(dict.fromkeys(COLUMNS) | {"method": entry.name} | blank)
            else:
                lengths += [math.nan] * len(entry.report.values)
                records += entry.report.records([{"relative_length": one, "note": note} for one in lengths])
        return records


def frame_of(records: list[dict[str, Any]]) -> Any:
    """A pandas frame whose numeric columns stay numeric where a value is absent."""
    import pandas as pd

    counts = ("n_intervals", "n_obs", "n_instruments", "instrument_rank", "n_controls", "n_clusters", "draws")
    types: dict[str, Any] = dict.fromkeys((*counts, "n_second_clusters"), "Int64")
    types |= {"seed": "UInt64", "intervals": object}
    types |= dict.fromkeys(("ridge_feasible", "small_sample"), "boolean")
    types |= dict.fromkeys(
        ("method", "outcome", "estimator", "term", "note", "ridge_rule", "warning"), "string"
    )
    return pd.DataFrame(
        {name: pd.Series([row[name] for row in records], dtype=types.get(name, float)) for name in records[0]}
    )

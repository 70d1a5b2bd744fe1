"""The figures of one fit's column in a table for a paper."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ivboot._diagnostics.checks import FIGURES
from ivboot._errors import attempt
from ivboot._estimators.base import Coefficients
from ivboot._estimators.registry import ESTIMATORS
from ivboot._estimators.regression import listing
from ivboot._estimators.regression.regressions import KINDS, Equation, weighted_mean
from ivboot._result.estimates import TITLES, TermRow, inestimable_note, term_rows
from ivboot._result.influence import influence_frame, unit_text
from ivboot._result.layout.cells import Cell, Key, Style
from ivboot._result.layout.figures import figure_title
from ivboot._result.layout.labels import TIMES, labelled, parts_of, plain, spelling_of
from ivboot._result.report import FitReport
from ivboot._result.text.numbers import format_exact, percent
from ivboot._runtime.matrices import densify
from ivboot._runtime.wording import Note, listed

OF_PANELS = {
    "r_squared": "R\N{SUPERSCRIPT TWO}",
    "adjusted_r_squared": "Adjusted R\N{SUPERSCRIPT TWO}",
    "within_r_squared": "Within R\N{SUPERSCRIPT TWO}",
    "rmse": "RMSE",
}
STATISTICS = (*OF_PANELS, "regressor_mean", "control_mean", "tf_interval", "influence", *FIGURES)
"""The rows that a table has only on request."""


@dataclass(frozen=True)
class Request:
    """What the user asked a table to show."""

    panels: Sequence[str]
    has_headings: bool = True
    """Without them each row's label names its estimator."""
    labels: Mapping[str, str] = field(default_factory=dict)
    keep: Sequence[str] = ()
    statistics: Sequence[str] = ()
    stars: bool = False

    def label(self, name: str) -> str:
        return labelled(name, self.labels)

    @property
    def estimators(self) -> list[str]:
        return [name for name in self.panels if name in ESTIMATORS]

    @property
    def panel_of_set(self) -> str:
        """The set stands under 2SLS, or else under the last estimator that uses the instruments."""
        instrumented = [name for name in self.estimators if name != "ols"]
        return "tsls" if "tsls" in instrumented else instrumented[-1] if instrumented else "test"


class FitColumn:
    """The `cells` of one fit, and the `notes` that say what they are and what they leave out."""

    def __init__(self, report: FitReport, request: Request) -> None:
        own = {spelling_of(name): name for name in (terms_of(report, True) if request.keep else ())}
        keep = [name if name in own.values() else own.get(spelling_of(name), name) for name in request.keep]
        self._report, self._request, self._label = report, replace(request, keep=keep), request.label
        self._names = report.description.endogenous
        self.cells: list[Cell] = []
        self.notes: list[str] = [note for note in report.description.notes if note.code == "base_group"]
        usual = [name for name in report.shown(FIGURES) if FIGURES[name].in_tables and request.panels]
        usual += [report.companion.name] if report.companion else []
        self.figures = [name for name in FIGURES if name in (*usual, *request.statistics)]

    def add(self, key: Iterable[str], label: str, value: Any, style: Style = "text", **more: Any) -> None:
        more = {"tested": self._report.alpha} | more
        value = None if isinstance(value, float) and math.isnan(value) and style == "number" else value
        self.cells.append(Cell(Key(*key), label, value, style, **more))

    def add_panels(self) -> None:
        for panel in self._request.panels:
            if panel in ESTIMATORS:
                self._add_estimator(panel)
            else:
                for index in range(len(self._names) if panel == "first_stage" else 1):
                    self._add_instruments(panel, index)
        for index in range(len(self._names)) if self._request.panel_of_set == "test" else ():
            self._add_set("test", index)

    def _add_estimator(self, panel: str) -> None:
        [found] = self._report.reported([panel])
        for index, term in enumerate(self._names):
            self.add_coefficient(panel, found.rows[index] if found.rows else TermRow(term))
            if panel == self._request.panel_of_set:
                self._add_set(panel, index)
        if found.rows and panel in KINDS:
            self._add_others(panel, self._report.checks.regressions.equation(panel), ())

    def _add_instruments(self, kind: str, index: int) -> None:
        """The first stage of a regressor, or the reduced form."""
        report, regressions = self._report, self._report.checks.regressions
        panel = f"{kind}:{self._names[index]}" if kind == "first_stage" else kind
        equation = attempt(lambda: regressions.equation(kind, index))
        main: Coefficients | str = f"There are {report.model.design.n_instruments:,} of them."
        if isinstance(equation, str) or report.has_few_instruments:
            main = equation if isinstance(equation, str) else attempt(lambda: equation.main)
        if isinstance(main, str):
            self.notes.append(
                Note("instruments_not_shown", f"The instruments' coefficients are not shown. {main}")
            )
            value = None if isinstance(equation, str) else "not shown"
            self.add((panel, "", "instruments"), "Instruments", value)
        if isinstance(equation, str):
            return
        if not isinstance(main, str):
            self._add_terms(panel, equation, main, main.terms, regressions.instruments.references)
        self._add_others(panel, equation, () if isinstance(main, str) else main.terms)

    def _add_others(self, panel: str, equation: Equation, shown: Sequence[str]) -> None:
        """The coefficients that are to be kept, and the measures of fit that were asked for."""
        own = terms_of(self._report, with_instruments=equation.solution is None)
        kept = {name: own[name] for name in self._request.keep if name in own}
        if wanted := list(dict.fromkeys(one for terms in kept.values() for one in terms if one not in shown)):
            columns = equation.regressions.listed(equation.solution is None).columns
            references = [name for name in (columns.references if columns else ()) if name in wanted]
            self._add_terms(panel, equation, equation.every, wanted, references)
            for name in (name for name in kept if not set(kept[name]) & set(equation.every.terms)):
                why = "it is a reference level, other terms span it, or it has too many levels to list"
                self.notes.append(Note("no_coefficient", f"{self._label(name)} has no coefficient: {why}."))
        for name, label in OF_PANELS.items():
            if name in self._request.statistics and (value := getattr(equation, name)) is not None:
                self.add((panel, "", name), label, value, "number")

    def _add_terms(
        self, panel: str, equation: Equation, found: Coefficients, terms: Sequence[str], references: list[str]
    ) -> None:
        rows = {row.term: row for row in term_rows(found, equation.degrees_of_freedom, self._report.alpha)}
        for term in filter(rows.get, terms):
            self.add_coefficient(panel, rows[term])
        self.notes += filter(None, [inestimable_note(terms, found)])
        if labels := list(map(self._label, references)):
            self.notes.append(
                Note(
                    "reference_levels",
                    f"The reference level{'s are' if labels[1:] else ' is'} {listed(labels)}.",
                )
            )

    def add_coefficient(self, panel: str, row: TermRow) -> None:
        """Without a heading above it, the label names the estimator. The group "test" has 2SLS."""
        label, is_there = self._label(row.term), not math.isnan(row.estimate)
        label = label if self._request.has_headings else f"{TITLES.get(panel, '2SLS')} for {label}"
        estimate = row.estimate if is_there else None
        self.add((panel, row.term, "estimate"), label, estimate, "estimate", pvalue=row.pvalue)
        if is_there:
            self.add((panel, row.term, "std_error"), "", row.std_error, "error")

    def _add_set(self, panel: str, index: int) -> None:
        """The set and p-value of a regressor and, after the last one, any joint test and tF interval."""
        report, name, found = self._report, self._names[index], self._report.sets[index]
        coverage, indent = percent(report.alpha, complement=True), ""
        pairs = zip(self._names, report.values, strict=True)
        nulls = [f"{self._label(one)} = {format_exact(value)}" for one, value in pairs]
        subject, null = f"set for {self._label(name)}", nulls[index]
        if panel != "test" and self._request.has_headings:  # it stands under its estimate
            null = f"an effect of {format_exact(found.tested)}" if found.tested else "no effect"
            subject, indent = "confidence set", "  "
        label = f"{indent}{coverage} {subject}"
        self.add((panel, name, "confidence_set"), label, found.pieces, "set", tested=found.tested)
        self.add((panel, name, "pvalue"), f"{indent}p-value of {null}", found.test.pvalue, "pvalue")
        if name != self._names[-1]:
            return
        if report.is_joint and report.test:
            key = panel, ", ".join(self._names), "pvalue"
            self.add(key, f"p-value of {', '.join(nulls)}", report.test.pvalue, "pvalue")
        if "tf_interval" in self._request.statistics:
            interval, label = report.tf_interval, f"{indent}{coverage} tF interval"
            source = "The tF interval is that of Lee, McCrary, Moreira and Porter (2022), around 2SLS."
            self.notes.append(interval if isinstance(interval, str) else source)
            pieces = None if isinstance(interval, str) else (interval,)
            self.add((panel, name, "tf_interval"), label, pieces, "set", tested=found.tested)

    def add_model(self) -> None:
        """Which controls and fixed effects the model has."""
        problem, request = self._report.model.problem, self._request
        unshown = [term for term in listing.control_terms(problem) if term.name not in request.keep]
        if any(not term.is_dummy and not set(term.names) <= set(request.keep) for term in unshown):
            label = "Other controls" if request.keep else "Controls"
            self.add(("model", "", "controls"), label, "Yes", otherwise="No")
        for name in (*problem.description.fixed_effects, *(term.name for term in unshown if term.is_dummy)):
            bare, is_named = plain(name), spelling_of(name) in map(spelling_of, request.labels)
            # The brackets of a trend hold its variable, and not a level.
            parts = [part if part.endswith("]") else request.label(part) for part in parts_of(bare)]
            label = request.label(name) if is_named else TIMES.join(parts)
            kind = "trends" if name.endswith("]") else "fixed effects"
            self.add(("model", bare, "fixed_effect"), f"{label} {kind}", "Yes", otherwise="No")

    def add_sizes(self, shows_instruments: bool) -> None:
        model, design, wanted = self._report.model, self._report.model.design, self._request.statistics
        self.add(("sizes", "", "n_obs"), "Observations", design.n_obs, "count")
        for one in design.dependence.clusterings:
            label = f"Clusters ({self._label(one.name)})"
            self.add(("sizes", one.name, "n_clusters"), label, one.n_levels, "count")
        for name, count in design.dependence.counts.items():
            self.add(("sizes", "", f"n_{name.lower().replace(' ', '_')}"), name, count, "count")
        if shows_instruments:
            self.add(("sizes", "", "instrument_rank"), "Instruments (rank)", design.rank, "count")
        self.add(("sizes", "", "outcome_mean"), "Mean of the outcome", weighted_mean(model, 0), "number")
        if "control_mean" in wanted:
            self.add(("sizes", "", "control_mean"), "Control mean", self._control_mean(), "number")
        for column, name in enumerate(self._names if "regressor_mean" in wanted else (), 1):
            label = f"Mean of {self._label(name)}"
            self.add(("sizes", name, "regressor_mean"), label, weighted_mean(model, column), "number")

    def _control_mean(self) -> float | None:
        problem = self._report.model.problem
        instruments, summed = problem.instruments, problem.dependence.summed
        # A factor of two levels, such as a logical column, has a column for each.
        ranks = [part.ranks[0].tolist() for part in instruments.terms if part.ranks is not None]
        is_pair, place = ranks in ([[0, 1]], [[1, 0]]), int(ranks == [[0, 1]])
        name, values = instruments.names[place], densify(instruments.select(np.array([place])))[:, 0]
        is_binary = (summed and name in summed.binary) or set(np.unique(values).tolist()) == {0, 1}
        if len(instruments.names) > 1 + is_pair or not is_binary:
            self.notes.append(
                Note(
                    "no_control_mean",
                    "There is no control mean, which needs a single instrument that is 0 or 1.",
                )
            )
            return None
        self.notes.append(
            Note(
                "control_mean", f"The control mean is that of the outcome where {self._label(name)} is zero."
            )
        )
        weights = (1 - values) * (1.0 if problem.weights is None else problem.weights)
        return float(np.average(problem.variables[:, 0], weights=weights))

    def add_figures(self, covariance: str, shows_instruments: bool) -> None:
        for figure in map(self._report.checks.figure, self.figures):
            title, values = figure_title(figure.name, covariance, shows_instruments), figure.value
            if figure.source and values and (shows_instruments or self._report.is_joint):
                self.notes.append(figure.source)
            pairs = zip(self._names, values, strict=True) if isinstance(values, tuple) else [("", values)]
            for term, value in pairs:
                label = f"{title}, {self._label(term)}" if term else title
                style: Style = "pvalue" if figure.is_pvalue else "number"
                self.add(("sizes", term, figure.name), label, value, style)

    def add_influence(self) -> None:
        """The cluster or row whose absence moves 2SLS the most, or leaves none."""
        frame = attempt(lambda: influence_frame(self._report.checks, with_f=False))
        if isinstance(frame, str):
            self.notes.append(
                Note("no_influence", f"No cluster or row is named as the most influential. {frame}")
            )
            return
        self.notes += frame.attrs["notes"][1:]
        clusterings = self._report.model.design.dependence.clusterings
        unit = self._label(str(frame.index.names[0])) if clusterings else "row"
        for index, name in enumerate(self._names):
            own, of = frame.iloc[index :: len(self._names)], f", {self._label(name)}" * self._report.is_joint
            place = int(np.argmax(np.abs(own.change.to_numpy())))  # NaN counts as the largest
            text = f"{unit} {unit_text(own.index.get_level_values(0)[place])}"
            self.add(("sizes", name, "most_influential"), f"Most influential{of}", text)
            self.add(("sizes", name, "tsls_without"), "  2SLS without it", own.estimate.iloc[place], "number")


def terms_of(report: FitReport, with_instruments: bool) -> dict[str, list[str]]:
    """What `keep` may name, each with the columns that it stands for."""
    problem = report.model.problem
    terms = listing.control_terms(problem) + (listing.instrument_terms(problem) if with_instruments else [])
    found = {"Intercept": ["Intercept"]} if report.checks.regressions.has_intercept else {}
    for term in terms:
        names = term.names
        found |= {name: [name] for name in names}
        found.setdefault(term.name, [names[place] for place in term.order.argsort()])
    return found


def names_of(report: FitReport) -> Iterator[str]:
    """What `labels` may name."""
    description = report.description
    yield from (description.outcome, *description.endogenous, *terms_of(report, with_instruments=True))
    yield from (cluster.name for cluster in report.model.design.dependence.clusterings)
    yield from filter(None, [description.weights, description.frequency])
    for name in description.fixed_effects:
        yield from (name, *parts_of(plain(name)))

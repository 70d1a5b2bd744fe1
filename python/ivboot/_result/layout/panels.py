"""The figures of one fit's column in a table for a paper."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ivboot._diagnostics.checks import FIGURES
from ivboot._errors import attempt
from ivboot._estimators.base import Coefficients
from ivboot._estimators.registry import ESTIMATORS
from ivboot._estimators.regression import listing
from ivboot._estimators.regression.regressions import KINDS, Equation, weighted_mean
from ivboot._result.estimates import TermRow, inestimable_note, term_rows
from ivboot._result.layout.cells import Cell, Key
from ivboot._result.layout.contents import contents_of
from ivboot._result.layout.labels import TIMES, labelled, parts_of, plain, spelling_of
from ivboot._result.regression import TITLES
from ivboot._result.report import FitReport
from ivboot._result.text.numbers import format_exact, percent
from ivboot._runtime.matrices import densify
from ivboot._runtime.wording import listed

PANELS = TITLES | {name: estimator.title for name, estimator in ESTIMATORS.items()}
"""Each panel's title."""
OF_PANELS = {
    "r_squared": "R\N{SUPERSCRIPT TWO}",
    "adjusted_r_squared": "Adjusted R\N{SUPERSCRIPT TWO}",
    "within_r_squared": "Within R\N{SUPERSCRIPT TWO}",
    "rmse": "RMSE",
}
_USUAL_FIGURES = ("effective_f", "robust_conditional_f", "kleibergen_paap_f", "irrelevance_pvalue")
STATISTICS = (*OF_PANELS, "regressor_mean", "control_mean", "tf_interval", *FIGURES)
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


class Column:
    """`notes` gathers what the panels leave out, as their cells are made."""

    def __init__(self, report: FitReport, request: Request) -> None:
        own = {spelling_of(name): name for name in (terms_of(report, True) if request.keep else ())}
        keep = [name if name in own.values() else own.get(spelling_of(name), name) for name in request.keep]
        self.report, self._request = report, replace(request, keep=keep)
        self.notes = [
            note.labelled(request.label) for note in report.description.notes if note.code == "base_group"
        ]
        usual = [name for name in contents_of(report).figures if name in _USUAL_FIGURES]
        usual += [report.companion.name] if report.companion else []
        self.figures = [name for name in FIGURES if name in (*usual, *request.statistics)]

    def panel_cells(self) -> Iterator[Cell]:
        for panel in self._request.panels:
            if panel in ESTIMATORS:
                yield from self._estimator_cells(panel)
            else:
                for index in range(len(self.report.values) if panel == "first_stage" else 1):
                    yield from self._instrument_cells(panel, index)
        if self._request.panel_of_set == "test":
            yield from self.set_cells("test", range(len(self.report.values)))

    def _estimator_cells(self, panel: str) -> Iterator[Cell]:
        report = self.report
        [found] = report.reported([panel])
        for index, term in enumerate(report.description.endogenous):
            yield from self._coefficient(panel, found.rows[index] if found.rows else TermRow(term))
            if panel == self._request.panel_of_set:
                yield from self.set_cells(panel, [index])
        if found.rows and panel in KINDS:
            yield from self._other_cells(panel, report.checks.estimators.regressions.equation(panel), ())

    def _instrument_cells(self, panel: str, index: int) -> Iterator[Cell]:
        """The first stage of a regressor, or the reduced form."""
        report, regressions = self.report, self.report.checks.estimators.regressions
        name = f"{panel}:{report.description.endogenous[index]}" if panel == "first_stage" else panel
        equation = attempt(lambda: regressions.equation(panel, index))
        main = equation if isinstance(equation, str) else attempt(lambda: self._main(equation))
        if isinstance(main, str):
            self.notes.append(f"{PANELS[panel]}: {main}")
            yield Cell(
                Key(name, "", "instruments"),
                "Instruments",
                None if isinstance(equation, str) else "not shown",
            )
        if isinstance(equation, str):
            return
        rows = [] if isinstance(main, str) else term_rows(main, equation.degrees_of_freedom, report.alpha)
        for row in rows:
            yield from self._coefficient(name, row)
        if not isinstance(main, str):
            self._note_references(regressions.instruments.references)
            self._note_inestimable(main.terms, main)
        yield from self._other_cells(name, equation, [row.term for row in rows])

    def _main(self, equation: Equation) -> Coefficients | str:
        if self.report.has_few_instruments:
            return equation.main
        return (
            f"The coefficients of the {self.report.model.design.n_instruments:,} instruments are not shown."
        )

    def _other_cells(self, panel: str, equation: Equation, shown: Sequence[str]) -> Iterator[Cell]:
        """The coefficients that are to be kept, and the measures of fit that were asked for."""
        own = terms_of(self.report, with_instruments=equation.solution is None)
        wanted = [
            column for name in self._request.keep for column in own.get(name, ()) if column not in shown
        ]
        if wanted:
            every = term_rows(equation.every, equation.degrees_of_freedom, self.report.alpha)
            rows = {row.term: row for row in every}
            for column in filter(rows.get, dict.fromkeys(wanted)):
                yield from self._coefficient(panel, rows[column])
            self._note_inestimable(dict.fromkeys(wanted), equation.every)
            columns = equation.regressions.listed(equation.solution is None).columns
            self._note_references(
                [name for name in (columns.references if columns else ()) if name in wanted]
            )
            for name in self._request.keep:
                if name in own and not any(column in rows for column in own[name]):
                    self.notes.append(
                        f"{self._request.label(name)} has no coefficient: it is a reference level, other "
                        "terms span it, or it has too many levels to list."
                    )
        for name, label in OF_PANELS.items():
            if name in self._request.statistics and (value := getattr(equation, name)) is not None:
                yield Cell(Key(panel, "", name), self._row_label(panel, label), value, "number")

    def _note_inestimable(self, terms: Iterable[str], found: Coefficients) -> None:
        if note := inestimable_note(terms, found):
            self.notes.append(note.labelled(self._request.label))

    def _note_references(self, names: Sequence[str]) -> None:
        if names:
            labels = [self._request.label(name) for name in names]
            self.notes.append(f"The reference level{' is' if len(names) == 1 else 's are'} {listed(labels)}.")

    def _coefficient(self, panel: str, row: TermRow) -> Iterator[Cell]:
        label = self._row_label(panel, self._request.label(row.term))
        is_there = not math.isnan(row.estimate)
        yield Cell(
            Key(panel, row.term, "estimate"),
            label,
            row.estimate if is_there else None,
            "estimate",
            row.pvalue,
        )
        if is_there:
            yield Cell(Key(panel, row.term, "std_error"), "", row.std_error, "error")

    def _row_label(self, panel: str, label: str) -> str:
        return label if self._request.has_headings else f"{PANELS[panel]} for {label}"

    def set_cells(self, panel: str, indices: Sequence[int]) -> Iterator[Cell]:
        """The sets and p-values of some regressors and, after the last one, any joint test."""
        report, names = self.report, self.report.description.endogenous
        assert report.test is not None
        coverage, is_under_estimate = percent(report.alpha, complement=True), panel != "test"
        for index in indices:
            label = f"{coverage} set for {self._request.label(names[index])}"
            if is_under_estimate and self._request.has_headings:
                label = f"  {coverage} confidence set"
            key = Key(panel, names[index], "confidence_set")
            found, value = report.sets[index], report.values[index]
            yield Cell(key, label, found.pieces, "set", tested=value)
            label = f"p-value of {self._request.label(names[index])} = {format_exact(value)}"
            if is_under_estimate and self._request.has_headings:
                label = (
                    f"  p-value of an effect of {format_exact(value)}" if value else "  p-value of no effect"
                )
            yield Cell(
                Key(panel, names[index], "pvalue"), label, found.test.pvalue, "pvalue", tested=report.alpha
            )
        if len(names) - 1 in indices:
            if report.is_joint:
                pairs = zip(map(self._request.label, names), map(format_exact, report.values), strict=True)
                label = f"p-value of {', '.join(map(' = '.join, pairs))}"
                key = Key(panel, ", ".join(names), "pvalue")
                yield Cell(key, label, report.test.pvalue, "pvalue", tested=report.alpha)
            if "tf_interval" in self._request.statistics:
                yield self._tf_cell(panel, "  " * (is_under_estimate and self._request.has_headings))

    def _tf_cell(self, panel: str, indent: str) -> Cell:
        report, found = self.report, self.report.tf_interval
        source = "The tF interval is that of Lee, McCrary, Moreira and Porter (2022), around 2SLS."
        self.notes.append(found if isinstance(found, str) else source)
        return Cell(
            Key(panel, report.description.endogenous[-1], "tf_interval"),
            f"{indent}{percent(report.alpha, complement=True)} tF interval",
            None if isinstance(found, str) else (found,),
            "set",
            tested=report.values[-1],
        )

    def model_cells(self) -> Iterator[Cell]:
        """Which controls and fixed effects the model has."""
        problem, request = self.report.model.problem, self._request
        unshown = [term for term in listing.control_terms(problem) if term.name not in request.keep]
        factors = [term.name for term in unshown if term.is_dummy]
        for term in unshown:
            if term.name not in factors and not set(term.names) <= set(request.keep):
                label = "Other controls" if request.keep else "Controls"
                yield Cell(Key("model", "", "controls"), label, "Yes", otherwise="No")
                break
        for name in (*problem.description.fixed_effects, *factors):
            bare, is_named = plain(name), spelling_of(name) in map(spelling_of, request.labels)
            # The brackets of a trend hold its variable, and not a level.
            parts = [part if part.endswith("]") else request.label(part) for part in parts_of(bare)]
            label = request.label(name) if is_named else TIMES.join(parts)
            kind = "trends" if name.endswith("]") else "fixed effects"
            yield Cell(Key("model", bare, "fixed_effect"), f"{label} {kind}", "Yes", otherwise="No")

    def size_cells(self, shows_instruments: bool) -> Iterator[Cell]:
        model, label = self.report.model, self._request.label
        design, description = model.design, model.description
        yield Cell(Key("sizes", "", "n_obs"), "Observations", design.n_obs, "count")
        for cluster in design.dependence.clusterings:
            key = Key("sizes", cluster.name, "n_clusters")
            yield Cell(key, f"Clusters ({label(cluster.name)})", cluster.n_levels, "count")
        for name, count in design.dependence.counts.items():
            yield Cell(Key("sizes", "", f"n_{name.lower().replace(' ', '_')}"), name, count, "count")
        if shows_instruments:
            yield Cell(Key("sizes", "", "instrument_rank"), "Instruments (rank)", design.rank, "count")
        yield Cell(Key("sizes", "", "outcome_mean"), "Mean of the outcome", weighted_mean(model, 0), "number")
        if "control_mean" in self._request.statistics:
            yield Cell(Key("sizes", "", "control_mean"), "Control mean", self._control_mean(), "number")
        for index, name in enumerate(
            description.endogenous if "regressor_mean" in self._request.statistics else ()
        ):
            key = Key("sizes", name, "regressor_mean")
            yield Cell(key, f"Mean of {label(name)}", weighted_mean(model, 1 + index), "number")

    def _control_mean(self) -> float | None:
        problem = self.report.model.problem
        names = problem.instruments.names
        # A factor of two levels, such as a logical column, has a column for each.
        ranks = [run.ranks[0].tolist() for run in problem.instruments.runs if run.ranks is not None]
        place = (
            0
            if len(names) == 1
            else ranks[0].index(1)
            if len(names) == 2 and ranks in ([[0, 1]], [[1, 0]])
            else None
        )
        values = None if place is None else densify(problem.instruments.select(np.array([place])))[:, 0]
        binary = problem.dependence.summed.binary if problem.dependence.summed else ()
        if (
            place is None
            or values is None
            or (names[place] not in binary and set(np.unique(values).tolist()) != {0, 1})
        ):
            self.notes.append(
                "There is no control mean, since that needs a single instrument that is 0 or 1."
            )
            return None
        self.notes.append(
            f"The control mean is that of the outcome where {self._request.label(names[place])} is zero."
        )
        weights = (1 - values) * (1.0 if problem.weights is None else problem.weights)
        return float(np.average(problem.variables[:, 0], weights=weights))

    def figure_cells(self, shows_instruments: bool, covariance: str) -> Iterator[Cell]:
        names = self.report.description.endogenous
        for figure in map(self.report.checks.figure, self.figures):
            label = figure.label
            if figure.name == "effective_f":
                label = f"First-stage F ({'effective, ' * shows_instruments}{covariance})"
            values = (
                dict(zip(names, figure.value, strict=True))
                if isinstance(figure.value, tuple)
                else {"": figure.value}
            )
            for term, value in values.items():
                yield Cell(
                    Key("sizes", term, figure.name),
                    f"{label}, {self._request.label(term)}" if term else label,
                    None if value is None or math.isnan(value) else value,
                    "pvalue" if figure.is_pvalue else "number",
                    tested=self.report.alpha,
                )


def terms_of(report: FitReport, with_instruments: bool) -> dict[str, list[str]]:
    """What `keep` may name, each with the columns that it stands for."""
    problem = report.model.problem
    terms = listing.control_terms(problem) + (listing.instrument_terms(problem) if with_instruments else [])
    found = {"Intercept": ["Intercept"]} if report.checks.estimators.regressions.has_intercept else {}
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

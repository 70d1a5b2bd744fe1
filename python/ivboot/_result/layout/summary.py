"""The printed summary of a fit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from ivboot._diagnostics.first_stage import JACKKNIFE_CUTOFF
from ivboot._errors import attempt
from ivboot._estimators.registry import EXTENSIONS
from ivboot._estimators.regression.regressions import K_CLASS
from ivboot._result.checks import format_figure, format_pvalue
from ivboot._result.displayed_set import DisplayedSet, binomial_error
from ivboot._result.layout.contents import Contents, contents_of
from ivboot._result.layout.data_notes import data_notes
from ivboot._result.layout.facts import design_facts, f_label, model_line
from ivboot._result.layout.notes import noise_notes, reading_notes
from ivboot._result.report import FitReport
from ivboot._result.sets import TestResult
from ivboot._result.text.gaps import one_line
from ivboot._result.text.numbers import format_distinct, format_exact, format_number, percent, probability
from ivboot._result.text.tables import Math, Table, as_html, as_text
from ivboot._runtime.wording import counted

Line = tuple[str, ...]

_MULTIPLIERS = {
    "rademacher": "Rademacher multipliers",
    "normal": "normal multipliers",
    "residual": "resampled residuals",
}
_MOST_ERRORS = 4
_SECOND_FIGURES = {
    "effective_f": "effective_f_critical_tsls",
    "kleibergen_paap_pvalue": "kleibergen_paap_lm",
    "hansen_pvalue": "hansen_j",
    "endogeneity_pvalue": "endogeneity_f",
}
"""Each of these shares the line of the figure that it belongs to."""


class Summary:
    """A result laid out for reading: text when printed, HTML in a notebook.

    The wording may change between releases. Programs should read `tidy()`.
    """

    def __init__(self, table: Table) -> None:
        self._table = table

    def __repr__(self) -> str:
        return as_text(self._table)

    def _repr_html_(self) -> str:
        return as_html(self._table)


def summary_table(report: FitReport, full: bool = False) -> Table:
    shown = contents_of(report, full)
    figures = [name for name in shown.figures if name != report.method.companion]
    groups = [
        [*_result_rows(report, full)],
        [
            *_estimate_rows(report, shown.estimators),
            *_first_stage_rows(report),
            *_figure_rows(report, figures, shown),
        ],
        [*_size_rows(report, full), *_ridge_rows(report, shown), *_draw_rows(report, full)],
    ]
    rows = [row for group in groups for row in ((), *group)][1:]
    notes = [
        *reading_notes(report, shown.estimators, shown.figures),
        *report.reasons,
        *data_notes(report, full),
    ]
    return Table(rows, heading=(report.method.title, model_line(report, full)), notes=notes)


def _result_rows(report: FitReport, full: bool) -> Iterator[Line]:
    coverage, names = percent(report.alpha, complement=True), report.description.endogenous
    for index, name in enumerate(names):
        if not report.sets:
            yield f"{coverage} confidence set for {name}", "not available; see below"
            continue
        yield _set_row(report.sets[index])
        if report.is_joint:
            yield from _own_test_rows(report.sets[index], report, full)
    label = f"{'Joint test' if report.is_joint else 'Test'} of {report.hypothesis}"
    yield from _test_rows(label, report.test, report, full)
    if report.companion:
        yield from _figure_rows(report, [report.companion.name], contents_of(report, full))
    if full and not isinstance(report.tf_interval, str):
        yield f"{coverage} tF interval", Math(one_line([report.tf_interval], beside=report.values))


def coefficient_table(report: FitReport, full: bool) -> Table:
    assert report.asked is not None
    rows = [_set_row(report.asked), *_own_test_rows(report.asked, report, full)]
    # With several regressors, the summary already says how one of them is tested.
    is_control = not report.is_joint and report.asked.exact.coef not in report.description.endogenous
    notes = [
        *(report.method.one_coefficient_notes() if is_control else ()),
        *noise_notes(report.asked, report),
    ]
    return Table(rows, heading=(f"Outcome: {report.description.outcome}",), notes=notes)


def _set_row(found: DisplayedSet) -> Line:
    exact, errors = found.exact, _end_errors(found)
    pieces = one_line(found.pieces, beside=[found.tested]) + (
        f" (Monte Carlo errors {errors})" if errors else ""
    )
    return f"{percent(exact.alpha, complement=True)} confidence set for {exact.coef}", Math(pieces)


def _own_test_rows(found: DisplayedSet, report: FitReport, full: bool) -> Iterator[Line]:
    return _test_rows(
        f"  test of {found.exact.coef} = {format_exact(found.tested)}", found.test, report, full
    )


def _end_errors(found: DisplayedSet) -> str:
    if found.errors is None or len(found.pieces) > _MOST_ERRORS:
        return ""
    return ", ".join(
        format_number(error, 2) if math.isfinite(error) else "not settled"
        for piece, errors in zip(found.pieces, found.errors, strict=True)
        for end, error in zip(piece, errors, strict=True)
        if math.isfinite(end)
    )


def _test_rows(label: str, test: TestResult | None, report: FitReport, full: bool) -> Iterator[Line]:
    draws = report.inference.counted_draws
    if test is None or math.isnan(test.pvalue):
        yield label, f"{'undefined' if test else 'not available'}; see below"
        return
    pvalue = probability(test.pvalue, test.alpha)
    if draws is not None and test.pvalue <= 1 / (draws + 1):
        pvalue += f" (the least that {draws:,} draws can give)"
    elif draws is not None and (error := binomial_error(test.pvalue, draws)):
        pvalue += f" (Monte Carlo error {format_number(error, 2)})"
    yield label, f"{'rejected' if test.reject else 'not rejected'} at {percent(test.alpha)}, p-value {pvalue}"
    if full:
        yield (
            "  statistic",
            "{} (critical value {})".format(*format_distinct([test.statistic, test.critical_value])),
        )


def _estimate_rows(report: FitReport, names: Sequence[str]) -> Iterator[Line]:
    estimates = [found for found in report.reported(names) if found.rows]
    dependence = report.model.design.dependence
    kind = dependence.cell_label if dependence.counts else dependence.label
    errors = f"(s.e. {kind}; not robust to weak instruments)"
    for index, term in enumerate(report.description.endogenous):
        yield f"Estimates for {term}", "" if index else errors
        width = max(len(format_number(found.rows[index].estimate)) for found in estimates)
        for found in estimates:
            row = found.rows[index]
            remarks = {
                "s.e. for differing effects": found.estimator not in K_CLASS,
                "s.e. robust to heteroskedasticity alone": found.estimator == "ols"
                and dependence.is_for_instrument_alone,
                "corrected for the controls": found.is_corrected,
                f"on {found.n_obs:,} rows": found.n_obs != report.diagnostics.n_obs,
                "an extension": found.estimator in EXTENSIONS,
            }
            figures = f"{format_number(row.estimate):<{width}} ({format_number(row.std_error)})"
            yield f"  {found.title}", ", ".join([figures, *filter(remarks.get, remarks)])


def _first_stage_rows(report: FitReport) -> Iterator[Line]:
    """With one instrument its coefficient says which way it works, and how much."""
    if report.model.design.rank > 1 or report.is_joint or not report.has_few_instruments:
        return
    found = attempt(lambda: report.checks.estimators.regressions.equation("first_stage").main)
    if not isinstance(found, str):
        is_estimable = report.checks.figure("effective_f").value is not None and not found.inestimable
        error = f" ({format_number(found.std_errors[0])})" if is_estimable else ""
        yield "First-stage coefficient", f"{format_number(found.estimates[0])}{error} on {found.terms[0]}"


def _figure_rows(report: FitReport, names: Sequence[str], shown: Contents) -> Iterator[Line]:
    for figure in map(report.checks.figure, names):
        if figure.value is None or figure.name in _SECOND_FIGURES.values():
            continue
        text = format_pvalue(figure.value) if figure.is_pvalue else format_figure(figure.value)
        second = _SECOND_FIGURES.get(figure.name)
        if second in shown.figures and (value := report.checks.figure(str(second)).value) is not None:
            text += f" ({'statistic' if figure.is_pvalue else 'critical value'} {format_figure(value)})"
        if figure.name == "jackknife_f":
            text += f" (cutoff {JACKKNIFE_CUTOFF})"
        yield f_label(figure, report), text


def _size_rows(report: FitReport, full: bool) -> Iterator[Line]:
    facts = {fact.label: fact for fact in design_facts(report)}
    if full:
        yield from ((fact.label + fact.symbol, fact.value + fact.remark) for fact in facts.values())
        return
    design = report.model.design
    ways = {"Weights": "weighted by", "Frequencies": "counting the copies in"}
    weighting = [f"{way} {facts[label].value}" for label, way in ways.items() if label in facts]
    yield "Observations", ", ".join([f"{design.n_obs:,}", *weighting])
    if clusters := facts.get("Clusters"):
        yield clusters.label, clusters.value + clusters.remark
    if counts := design.dependence.counts:
        yield "; ".join(counts).capitalize(), "; ".join(f"{count:,}" for count in counts.values())
    rank = f" of rank {design.rank:,}" if design.rank < design.n_instruments else ""
    controls = f"{design.n_controls:,}{facts['Controls'].remark}"
    yield "Instruments; controls", f"{design.n_instruments:,}{rank}; {controls}"


def _ridge_rows(report: FitReport, shown: Contents) -> Iterator[Line]:
    facts = report.diagnostics
    if facts.ridge is None or not shown.shows_ridge or not (facts.ridge or report.method.matrix):
        return
    if facts.ridge_rule is None:
        yield "Ridge penalty", format_number(facts.ridge)
        return
    remarks = ["given" if facts.ridge_rule == "fixed" else f"{facts.ridge_rule} rule"]
    if shown.shows_criteria:
        is_idle = facts.instrument_rank == 1
        remarks.append("no effect at rank 1" if is_idle else f"theta_max {format_number(facts.ridge_max)}")
    yield "Ridge penalty (lambda)", f"{format_number(facts.ridge)} ({'; '.join(remarks)})"
    if shown.shows_criteria and facts.effective_rank is not None:
        yield "  effective rank (K_lambda)", format_number(facts.effective_rank)
    for label, criterion, bound in [
        ("  leverage (C1)", facts.leverage, facts.leverage_bound),
        ("  row share (C2)", facts.row_share, facts.row_share_bound),
    ]:
        if shown.shows_criteria and criterion is not None and bound is not None:
            yield label, _against(criterion, bound)


def _against(criterion: float, bound: float) -> str:
    if criterion <= bound:
        return f"{format_number(criterion, 3)}, within its bound of {format_number(bound, 3)}"
    return "{}, over its bound of {}".format(*format_distinct([criterion, bound], 3))


def _draw_rows(report: FitReport, full: bool) -> Iterator[Line]:
    method, draws, parts = report.method, report.inference.draws, []
    if draws is not None and not method.default_multipliers:
        parts.append(counted(draws, "simulated draw"))
    elif draws is not None:
        chosen = method.multipliers()
        parts.append(counted(draws, "bootstrap draw"))
        if not isinstance(chosen, str):
            parts.append("from the given multipliers")
        elif full or chosen != "rademacher":
            parts.append(_MULTIPLIERS[chosen])
    if method.options.small_sample:
        parts.append("small-sample correction")
    if method.seed is not None:
        yield "Seed", str(method.seed) + (f" ({', '.join(parts)})" if parts else "")
    elif parts:
        yield "Bootstrap", ", ".join(parts)

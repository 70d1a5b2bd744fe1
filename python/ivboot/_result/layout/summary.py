"""The printed summary of a fit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from ivboot._diagnostics.checks import FIGURES
from ivboot._errors import attempt
from ivboot._estimators.registry import ESTIMATORS, EXTENSIONS
from ivboot._estimators.regression.listing import control_terms, instrument_terms
from ivboot._estimators.regression.regressions import K_CLASS
from ivboot._result.layout.figures import covariance_word, figure_lines, figure_title
from ivboot._result.layout.notes import all_notes, noise_notes
from ivboot._result.report import FitReport
from ivboot._result.sets import DisplayedSet, TestResult, binomial_error
from ivboot._result.text.numbers import (
    format_distinct,
    format_exact,
    format_number,
    one_line,
    percent,
    probability,
)
from ivboot._result.text.tables import WIDTH, Math, Printed, Table
from ivboot._runtime.wording import counted

Line = tuple[str, ...]

_MULTIPLIERS = {
    "rademacher": "Rademacher multipliers",
    "normal": "normal multipliers",
    "residual": "resampled residuals",
}
_MOST_ERRORS = 4


class Summary(Printed):
    """A result laid out for reading: text when printed, HTML in a notebook.

    The wording may change between releases. Programs should read `tidy()`.
    """

    def __init__(self, table: Table) -> None:
        self._laid_out = table

    def _table(self) -> Table:
        return self._laid_out


def summary_table(report: FitReport, full: bool = False) -> Table:
    figures = [name for name in report.shown(FIGURES, full) if name != report.method.companion]
    rows = [
        *_result_rows(report, full),
        (),
        *_estimate_rows(report, report.shown(ESTIMATORS, full)),
        *_first_stage_rows(report),
        *_figure_rows(report, figures),
        (),
        *_size_rows(report),
        *_ridge_rows(report, full),
        *_draw_rows(report, full),
    ]
    return Table(rows, heading=(report.method.title, model_line(report, full)), notes=all_notes(report, full))


def model_line(report: FitReport, full: bool = True) -> str:
    """The formula. Unless `full`, one that is too long for a line has its terms counted."""
    description, problem = report.description, report.model.problem
    if description.formula is None:
        return f"Outcome: {description.outcome}"
    if full or len(description.formula) <= WIDTH:
        return description.formula
    controls, instruments, effects = (
        " + ".join(names) if len(names) < 3 else f"({len(names):,} {kind})"
        for names, kind in (
            ([term.name for term in control_terms(problem)], "controls"),
            ([term.name for term in instrument_terms(problem)], "instruments"),
            (description.fixed_effects, "fixed effects"),
        )
    )
    bracket = f"[{' + '.join(description.endogenous)} ~ {instruments}]"
    return f"{description.outcome} ~ {controls and f'{controls} + '}{bracket}{effects and f' | {effects}'}"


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
        yield from _figure_rows(report, [report.companion.name])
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
    text = one_line(found.pieces, beside=[found.tested])
    errors = [
        format_number(error, 2) if math.isfinite(error) else "not settled"
        for piece, pair in zip(found.pieces, found.errors or (), strict=False)
        for end, error in zip(piece, pair, strict=True)
        if math.isfinite(end)
    ]
    if errors and len(found.pieces) <= _MOST_ERRORS:
        text += f" (Monte Carlo errors {', '.join(errors)})"
    return f"{percent(found.exact.alpha, complement=True)} confidence set for {found.exact.coef}", Math(text)


def _own_test_rows(found: DisplayedSet, report: FitReport, full: bool) -> Iterator[Line]:
    label = f"  test of {found.exact.coef} = {format_exact(found.tested)}"
    return _test_rows(label, found.test, report, full)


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
        statistic, critical_value = format_distinct([test.statistic, test.critical_value])
        yield "  statistic", f"{statistic} (critical value {critical_value})"


def _estimate_rows(report: FitReport, names: Sequence[str]) -> Iterator[Line]:
    estimates = [found for found in report.reported(names) if found.rows]
    dependence = report.model.design.dependence
    kind = dependence.label if dependence.has_partition or dependence.clusterings else dependence.short_label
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
    found = attempt(lambda: report.checks.regressions.equation("first_stage").main)
    if not isinstance(found, str):
        is_estimable = report.checks.figure("effective_f").value is not None and not found.inestimable
        error = f" ({format_number(found.std_errors[0])})" if is_estimable else ""
        yield "First-stage coefficient", f"{format_number(found.estimates[0])}{error} on {found.terms[0]}"


def _figure_rows(report: FitReport, names: Sequence[str]) -> Iterator[Line]:
    design, values = report.model.design, {name: report.checks.figure(name).value for name in names}
    for name, line in figure_lines(values).items():
        if values[name] is not None:
            yield figure_title(name, covariance_word(design.dependence), design.rank > 1), line


def _size_rows(report: FitReport) -> Iterator[Line]:
    design, description = report.model.design, report.description
    ways = {"weighted by": description.weights, "counting the copies in": description.frequency}
    weighting = (f"{way} {name}" for way, name in ways.items() if name)
    yield "Observations", ", ".join([f"{design.n_obs:,}", *weighting])
    if clusters := [f"{one.n_levels:,} ({one.name})" for one in design.dependence.clusterings]:
        yield "Clusters", " and ".join(clusters) + ", two-way" * (len(clusters) > 1)
    if counts := design.dependence.counts:
        yield "; ".join(counts).capitalize(), "; ".join(f"{count:,}" for count in counts.values())
    rank = f" of rank {design.rank:,}" if design.rank < design.n_instruments else ""
    controls = f"{design.n_controls:,}, counting any intercept and fixed effects"
    yield "Instruments; controls", f"{design.n_instruments:,}{rank}; {controls}"


def _ridge_rows(report: FitReport, full: bool) -> Iterator[Line]:
    facts, has_details = report.diagnostics, full or report.checks.holds("many")
    is_idle = facts.instrument_rank == 1
    if facts.ridge is None or (is_idle and not full) or not (facts.ridge or report.method.matrix):
        return
    if facts.ridge_rule is None:
        yield "Ridge penalty", format_number(facts.ridge)
        return
    rule = "given" if facts.ridge_rule == "fixed" else f"{facts.ridge_rule} rule"
    if has_details:
        rule += "; no effect at rank 1" if is_idle else f"; theta_max {format_number(facts.ridge_max)}"
    yield "Ridge penalty (lambda)", f"{format_number(facts.ridge)} ({rule})"
    if has_details and report.method.matrix:
        choice = report.method.matrix.choice
        yield "  effective rank (K_lambda)", format_number(choice.point.effective_rank)
        yield "  leverage (C1)", _against(choice.point.leverage, choice.leverage_bound)
        yield "  row share (C2)", _against(choice.point.row_share, choice.row_share_bound)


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

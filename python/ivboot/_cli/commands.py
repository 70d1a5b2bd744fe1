"""What each command does."""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ivboot import simulate
from ivboot._api.choice import Choice
from ivboot._api.compare import compare_problem, plan_tests
from ivboot._api.fit import fit_arrays
from ivboot._api.many import fit_problems, read_problems
from ivboot._api.pipeline import fit_problem, read_problem
from ivboot._cli.json_output import as_json, comparison_fields, fit_fields, regressions_of, table_fields
from ivboot._cli.side_files import check_outputs, read_multipliers, read_vcov, save_plot
from ivboot._errors import InputError
from ivboot._estimators.registry import DEFAULT_ESTIMATORS, ESTIMATORS, check_estimators
from ivboot._estimators.regression.regressions import KINDS
from ivboot._options import check_alpha, check_count, check_names
from ivboot._options.declared import ROW_OPTIONS, TEST_OPTIONS
from ivboot._result.across import plot_sets
from ivboot._result.comparison import Comparison, ComparisonReport
from ivboot._result.export import check_request, export, fits_table
from ivboot._result.fit import Fit
from ivboot._result.layout.panels import Request
from ivboot._result.layout.summary import coefficient_table, summary_table
from ivboot._result.report import FitReport
from ivboot._result.text.numbers import DIGITS
from ivboot._result.text.tables import as_text
from ivboot._runtime.wording import option

_DEMO_INSTRUMENTS, _DEMO_COEFFICIENT = 300, 1.0


def demo(arguments: Namespace) -> None:
    design = simulate.draw_design(_DEMO_INSTRUMENTS, seed=arguments.seed)
    y, x = design.sample(_DEMO_COEFFICIENT, arguments.seed)
    fitted = fit_arrays(y, x, design.instruments, design.controls, seed=arguments.seed, small_sample=True)
    print(
        f"Simulated data from the design of Lim, Wang and Zhang, with {len(y)} rows,\n"
        f"{_DEMO_INSTRUMENTS} instruments and heteroskedastic errors. "
        f"The true coefficient is {_DEMO_COEFFICIENT:g}.\n"
    )
    print(fitted)
    verdict = "holds" if _DEMO_COEFFICIENT in fitted.confidence_set() else "misses"
    print(f"\nThe set {verdict} the true coefficient. For your own data, see: ivboot fit --help")


def fit(arguments: Namespace) -> None:
    alpha, choice = check_alpha(arguments.alpha), Choice(arguments.method, _options(arguments))
    _check_flags(
        arguments,
        replications=["check_size"],
        plot_sets=["outcomes"],
        transpose=["export"],
        no_notes=["export"],
        estimators=["export", "plot_estimates", "outcomes", "panels"],
        labels=["export", "outcomes", "panels", "keep", "statistics", "stars"],
        regression_vcov=["regressions", "json"],
    )
    request = check_request(**_table_options(arguments))
    kinds = check_names(arguments.regressions, "regressions", KINDS) if arguments.regressions else []
    if arguments.outcomes is not None:
        _fit_many(arguments, choice, request, kinds)
        return
    size_options: dict[str, Any] = {}
    if arguments.replications is not None:
        size_options["replications"] = check_count(arguments.replications, "--replications")
    fitted = fit_problem(read_problem(arguments.formula, *_data(arguments)), choice)
    report = _report(fitted, arguments)
    size = fitted.check_size(alpha, **size_options) if arguments.check_size else None
    save_plot(partial(fitted.plot, alpha), arguments.plot)
    _save_estimates(fitted, arguments)
    save_plot(fitted.plot_ridge, arguments.plot_ridge)
    table = fits_table({"(1)": report}, request, for_author=True) if request.has_headings else None
    _export(fitted, arguments, report.values, _table_options(arguments))
    if arguments.json:
        check = size and asdict(size) | {"standard_errors": size.standard_errors}
        more = {"size_check": check, "table": table and table_fields(table)}
        print(as_json(fit_fields(fitted, report, arguments) | more))
        return
    is_printed = table is not None and not arguments.export
    parts = [summary_table(report, arguments.full)] if arguments.full or not is_printed else []
    parts += [table.table(DIGITS)] if table and is_printed else []
    parts += [coefficient_table(report, arguments.full)] if report.asked else []
    regressions = regressions_of(fitted, kinds, arguments.regression_vcov)
    print(*map(as_text, parts), *regressions, *filter(None, [size]), sep="\n\n")


def _report(fitted: Fit, arguments: Namespace) -> FitReport:
    """With --coef, a single --value is that coefficient's. Several are still those of the regressors."""
    coef, value = arguments.coef, arguments.value
    if coef is None or (coef in fitted.endogenous and np.size(value) == len(fitted.endogenous)):
        return fitted._report(arguments.alpha, value)
    asked = fitted._shown_set(coef, arguments.alpha, value)
    return replace(fitted._report(arguments.alpha, 0.0), asked=asked)


def _fit_many(arguments: Namespace, choice: Choice, request: Request, kinds: list[str]) -> None:
    for name in ("check_size", "plot", "plot_estimates", "plot_ridge", "full"):
        if getattr(arguments, name):
            raise InputError(f"{option(name)} is for one outcome.", "Omit it, or omit --outcomes.")
    frame, *model = _data(arguments)
    fits = fit_problems(read_problems(arguments.formula, frame, arguments.outcomes, *model), choice)
    reports = {name: _report(fitted, arguments) for name, fitted in fits.items()}
    table_options = _table_options(arguments)
    first = next(iter(reports.values()))
    if not request.panels:
        request = replace(request, panels=first.shown(ESTIMATORS))
        table_options["estimators"] = request.panels
        if arguments.export and arguments.export.suffix.lower() == ".csv":  # its columns are a promise
            has_all = first.method.matrix and not first.is_joint
            table_options["estimators"] = DEFAULT_ESTIMATORS if has_all else ("ols", "tsls", "liml")
    table = fits_table(reports, request, for_author=True)
    _export(fits, arguments, first.values, table_options)
    save_plot(partial(plot_sets, fits, arguments.alpha, coef=arguments.coef), arguments.plot_sets)
    if arguments.json:
        each = [fit_fields(fits[name], reports[name], arguments) for name in fits]
        print(as_json({"fits": each, "table": table_fields(table)}))
        return
    each_fit = (regressions_of(one, kinds, arguments.regression_vcov) for one in fits.values())
    asked = [coefficient_table(report, False) for report in reports.values() if report.asked]
    print(*map(as_text, [table.table(DIGITS), *asked]), *chain(*each_fit), sep="\n\n")


def _table_options(arguments: Namespace) -> dict[str, Any]:
    found = {name: getattr(arguments, name) for name in inspect.signature(check_request).parameters}
    return found | {"labels": arguments.labels and dict(arguments.labels)}


def compare(arguments: Namespace) -> None:
    alpha, options = check_alpha(arguments.alpha), _options(arguments)
    plan_tests(arguments.methods, options)
    _check_flags(arguments, coef=["plot", "plot_estimates"], estimators=["plot_estimates"])
    problem = read_problem(arguments.formula, *_data(arguments))
    comparison = compare_problem(problem, arguments.methods, options)
    for fitted in comparison.fits.values():
        fitted.test(arguments.value, alpha)  # a level out of reach is an error here, and no mere note
    save_plot(partial(comparison.plot, alpha, coef=arguments.coef), arguments.plot)
    _save_estimates(comparison, arguments)
    _export(comparison, arguments, arguments.value, {})
    report = ComparisonReport(comparison, alpha, arguments.value)
    skipped = comparison.skipped
    print(as_json(comparison_fields(report, skipped)) if arguments.json else as_text(report.table()))


COMMANDS: dict[str, Callable[[Namespace], None]] = {"demo": demo, "fit": fit, "compare": compare}


def _options(arguments: Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in TEST_OPTIONS}
    if arguments.multipliers_file is not None:
        options["multipliers"] = read_multipliers(arguments.multipliers_file)
    return options


def _check_flags(arguments: Namespace, **owners: list[str]) -> None:
    """Refuse a flag that only modifies others, if none of those is given."""
    check_estimators(arguments.estimators)
    for name, needed in owners.items():
        if getattr(arguments, name) is not None and not any(getattr(arguments, other) for other in needed):
            raise InputError(
                f"{option(name)} belongs to {' or '.join(map(option, needed))}.",
                "Add that flag, or omit this one.",
            )


def _data(arguments: Namespace) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The data, the options that describe its rows, and the formula's variables."""
    from ivboot._input.files import read_table  # it needs pandas, which `demo` and `--help` do not

    check_outputs(arguments)
    vcov = read_vcov(arguments.vcov)
    _, *names = inspect.signature(read_table).parameters
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    frame = read_table(arguments.file, **given) if given else arguments.file
    return frame, {name: getattr(arguments, name) for name in ROW_OPTIONS} | {"vcov": vcov}, {}


def _save_estimates(result: Fit | Comparison, arguments: Namespace) -> None:
    draw = partial(
        result.plot_estimates, arguments.alpha, estimators=arguments.estimators, coef=arguments.coef
    )
    save_plot(draw, arguments.plot_estimates)


def _export(results: Any, arguments: Namespace, value: Any, options: Mapping[str, Any]) -> None:
    if arguments.export:
        flags = vars(arguments)  # `compare` lacks these two
        layout: Any = {"transpose": bool(flags.get("transpose")), "notes": not flags.get("no_notes")}
        export(results, arguments.export, alpha=arguments.alpha, value=value, **options, **layout)

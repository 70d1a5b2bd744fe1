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
from ivboot._api.pipeline import fit_problems
from ivboot._cli.json_output import as_json, comparison_fields, fit_fields, regressions_of, table_fields
from ivboot._cli.side_files import check_outputs, read_multipliers, read_vcov, save_plot
from ivboot._errors import InputError
from ivboot._estimators.registry import DEFAULT_ESTIMATORS, ESTIMATORS, check_estimators
from ivboot._estimators.regression.regressions import KINDS
from ivboot._input.problem import Problem
from ivboot._options.checks import check_alpha, check_count, check_names
from ivboot._options.declared import ROW_OPTIONS, TEST_OPTIONS
from ivboot._result.across import plot_sets
from ivboot._result.comparison import Comparison, ComparisonReport
from ivboot._result.export import check_request, export, fits_table
from ivboot._result.fit import Fit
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
    size_options: dict[str, Any] = {}
    if arguments.replications is not None:
        size_options["replications"] = check_count(arguments.replications, "--replications")
    is_many, table_options, size = arguments.outcomes is not None, _table_options(arguments), None
    for name in ("check_size", "plot", "plot_estimates", "plot_ridge", "full") if is_many else ():
        if getattr(arguments, name):
            raise InputError(f"{option(name)} is for one outcome.", "Omit it, or omit --outcomes.")
    fits = fit_problems(_problems(arguments), choice)
    reports = {name: _report(fitted, arguments) for name, fitted in fits.items()}
    fitted, first = next(iter(fits.values())), next(iter(reports.values()))
    if is_many and not request.panels:
        request = replace(request, panels=first.shown(ESTIMATORS))
        table_options["estimators"] = request.panels
        if arguments.export and arguments.export.suffix.lower() == ".csv":  # its columns are a promise
            has_all = first.method.matrix and not first.is_joint
            table_options["estimators"] = DEFAULT_ESTIMATORS if has_all else ("ols", "tsls", "liml")
    if arguments.check_size:
        size = fitted.check_size(alpha, **size_options)
    _save_plots(fitted, arguments, partial(fitted.plot, alpha))
    save_plot(fitted.plot_ridge, arguments.plot_ridge)
    save_plot(partial(plot_sets, fits, alpha, coef=arguments.coef), arguments.plot_sets)
    table = fits_table(reports, request, for_author=True) if is_many or request.has_headings else None
    _export(fits, arguments, first.values, table_options)
    if arguments.json:
        each = [fit_fields(fits[name], reports[name], arguments) for name in fits]
        check = size and asdict(size) | {"standard_errors": size.standard_errors}
        fields = {"fits": each} if is_many else each[0] | {"size_check": check}
        print(as_json(fields | {"table": table and table_fields(table)}))
        return
    printed = [table.table(DIGITS)] if table and (is_many or not arguments.export) else []
    parts = [summary_table(first, arguments.full)] if arguments.full or not printed else []
    parts += printed + [coefficient_table(one, arguments.full) for one in reports.values() if one.asked]
    regressions = (regressions_of(one, kinds, arguments.regression_vcov) for one in fits.values())
    print(*map(as_text, parts), *chain(*regressions), *filter(None, [size]), sep="\n\n")


def _report(fitted: Fit, arguments: Namespace) -> FitReport:
    """With --coef, a single --value is that coefficient's. Several are still those of the regressors."""
    coef, value = arguments.coef, arguments.value
    if coef is None or (coef in fitted.endogenous and np.size(value) == len(fitted.endogenous)):
        return fitted._report(arguments.alpha, value)
    asked = fitted._shown_set(coef, arguments.alpha, value)
    return replace(fitted._report(arguments.alpha, 0.0), asked=asked)


def _table_options(arguments: Namespace) -> dict[str, Any]:
    found = {name: getattr(arguments, name) for name in inspect.signature(check_request).parameters}
    return found | {"labels": arguments.labels and dict(arguments.labels)}


def compare(arguments: Namespace) -> None:
    alpha, options = check_alpha(arguments.alpha), _options(arguments)
    plan_tests(arguments.methods, options)
    _check_flags(arguments, coef=["plot", "plot_estimates"], estimators=["plot_estimates"])
    (problem,) = _problems(arguments).values()
    comparison = compare_problem(problem, arguments.methods, options)
    for fitted in comparison.fits.values():
        fitted.test(arguments.value, alpha)  # a level out of reach is an error here, and no mere note
    _save_plots(comparison, arguments, partial(comparison.plot, alpha, coef=arguments.coef))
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


def _problems(arguments: Namespace) -> dict[str, Problem]:
    """One for each of the outcomes, or else the formula's own under the heading of a table's first column."""
    from ivboot._api.reading import read_problem, read_problems  # `demo` and `--help` need no pandas
    from ivboot._input.files.read import read_table

    check_outputs(arguments)
    rows = {name: getattr(arguments, name) for name in ROW_OPTIONS} | {"vcov": read_vcov(arguments.vcov)}
    _, *names = inspect.signature(read_table).parameters
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    data = read_table(arguments.file, **given) if given else arguments.file
    if (outcomes := getattr(arguments, "outcomes", None)) is None:
        return {"(1)": read_problem(arguments.formula, data, rows, {})}
    return read_problems(arguments.formula, data, outcomes, rows, {})


def _save_plots(result: Fit | Comparison, arguments: Namespace, draw: Callable[..., object]) -> None:
    save_plot(draw, arguments.plot)
    draw = partial(result.plot_estimates, estimators=arguments.estimators, coef=arguments.coef)
    save_plot(partial(draw, arguments.alpha), arguments.plot_estimates)


def _export(results: Any, arguments: Namespace, value: Any, options: Mapping[str, Any]) -> None:
    if arguments.export:
        flags = vars(arguments)  # `compare` lacks these two
        layout: Any = {"transpose": bool(flags.get("transpose")), "notes": not flags.get("no_notes")}
        export(results, arguments.export, alpha=arguments.alpha, value=value, **options, **layout)

"""The steps from a formula and its data to a `Problem`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ivboot._dependence.factor import Factor
from ivboot._dependence.independent import Independent
from ivboot._errors import InputError
from ivboot._input.data.row_columns import names_in_options, read_row_columns, repeat_rows
from ivboot._input.data.rows import singleton_rows
from ivboot._input.data.source import Source
from ivboot._input.data.unread import Unread
from ivboot._input.formula.assemble import assemble
from ivboot._input.formula.coding import (
    code_controls,
    control_factors,
    factor_blocks,
    fixed_effect,
    group_trends,
    instrument_blocks,
    numeric_blocks,
    regressor_blocks,
)
from ivboot._input.formula.evaluate import Evaluator
from ivboot._input.formula.syntax.read import ModelTerms, columns_of, read_formula
from ivboot._input.formula.syntax.terms import term_name
from ivboot._input.problem import Description, NamedMatrix, Problem, Trend, row_arguments
from ivboot._input.vcov.choice import with_vcov
from ivboot._input.vcov.shares import share_names
from ivboot._options.checks import check_flag
from ivboot._runtime.matrices import densify
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import Note, option
from ivboot._typing import Bools
from ivboot.vcov import ShiftShare


def problem_from_formula(
    formula: str, data: Any, context: Mapping[str, Any] | None = None, **options: Any
) -> Problem:
    """Build the numbers of a model from its formula and a pandas frame, polars frame or dict of columns.

    The options are those of `ivboot.fit` that describe the rows. `context` holds the caller's variables.
    """
    source = Source(data)
    model, meanings = read_formula(formula, source, {} if context is None else context)
    given = read_row_columns(source, row_arguments(options))
    used = [*map(source.column, model.columns), *given.all]
    require_memory(
        8 * source.n_rows * len(used),
        f"Reading {len(used):,} columns of {source.n_rows:,} rows",
        "Use fewer columns.",
    )
    for argument, column in given.named:
        refuse_endogenous(column.name, argument, model)
    repeated, given = repeat_rows(source, given, 2 * len(model.columns))
    notes = [*source.remarks.about(column.name for column in used), *meanings]
    return problem_of(formula, model, notes, Evaluator(repeated, model.atoms, given), source, options)


def problem_of(
    formula: str,
    model: ModelTerms,
    notes: Sequence[Note],
    evaluator: Evaluator,
    source: Source,
    options: Mapping[str, Any],
) -> Problem:
    """Code the terms on the evaluator's rows. Of the options, it reads `vcov` and `drop_singletons`."""
    drop_singletons = check_flag(options.get("drop_singletons", False), "drop_singletons")
    if evaluator.rows.has_extreme_weights:
        evaluator.narrow(evaluator.rows.without_negligible(densify(_variables(model, evaluator).values)))
    while drop_singletons and (alone := _singletons(model, evaluator)).any():
        evaluator.narrow(evaluator.rows.without_singletons(alone))
    rows = evaluator.rows
    variables = _variables(model, evaluator)
    instruments = assemble(instrument_blocks(model.instruments, evaluator), rows.count, "instruments")
    absorbed = [fixed_effect(term, evaluator) for term in model.absorbed.terms]
    control_blocks, moved = code_controls(model.controls, model.intercept, absorbed, evaluator)
    trends = tuple(group_trends(model.slopes, evaluator))
    if trends:
        evaluator.notes += _trend_notes(model, [*absorbed, *moved], trends, drop_singletons)
    description = Description(
        variables.names[0],
        tuple(variables.names[1:]),
        formula,
        notes=tuple(dict.fromkeys([*notes, *evaluator.notes])),
        fixed_effects=(*(one.name for one in absorbed), *(one.name for one in trends)),
        index=source.index,
        n_given_rows=source.n_rows,
        data_columns=tuple(source.remarks.unread or source.names),
        float_columns=tuple(
            name
            for name in model.columns
            if name in source.names and source.column(name).series.dtype.kind == "f"
        ),
    )
    with_factors = factor_blocks(model.controls, evaluator)
    problem = Problem(
        description,
        np.ascontiguousarray(densify(variables.values)),
        instruments,
        assemble(control_blocks, rows.count, "controls"),
        Independent(rows.count),
        intercept=model.intercept,
        absorbed=(*absorbed, *moved),
        variable_rounding=variables.rounding,
        trends=trends,
        factor_controls=assemble(with_factors, rows.count, "controls") if with_factors else None,
        n_absorbed_controls=len(moved),
    )
    return with_vcov(rows.complete(problem), options.get("vcov"), rows, source)


def _variables(model: ModelTerms, evaluator: Evaluator) -> NamedMatrix:
    """The outcome, then the endogenous regressors."""
    blocks = numeric_blocks(model.outcome, "The outcome", evaluator)
    if len(blocks) > 1:
        raise InputError(f"The outcome {term_name(model.outcome)} has {len(blocks)} columns.", "Give one.")
    blocks += regressor_blocks(model.endogenous, evaluator)
    width, n_rows = sum(len(block.names) for block in blocks), evaluator.rows.count
    if width > len(blocks):
        require_memory(32 * n_rows * width, f"The {width - 1:,} endogenous regressors", "Use fewer groups.")
    return assemble(blocks, n_rows, "the outcome and regressors")


def _singletons(model: ModelTerms, evaluator: Evaluator) -> Bools:
    factors = [fixed_effect(term, evaluator) for term in model.absorbed.terms]
    factors += control_factors(model.controls, evaluator)
    return singleton_rows(factors, group_trends(model.slopes, evaluator), evaluator.rows.count)


def _trend_notes(
    model: ModelTerms, factors: Sequence[Factor], trends: Sequence[Trend], drop_singletons: bool
) -> Iterator[Note]:
    if model.intercept and not factors:
        yield Note(
            "shared_intercept",
            "The groups have slopes, and share one intercept.",
            'A "0" among the controls removes it.',
        )
    n_rows = len(trends[0].values)
    if not drop_singletons and (
        count := np.count_nonzero(
            singleton_rows(factors, trends, n_rows) & ~singleton_rows(factors, (), n_rows)
        )
    ):
        yield Note(
            "slope_singletons",
            "Kept {count:# row} that the slopes of small groups fit exactly. Such rows carry no "
            "information, but count in n and d, and so in the ridge rule, which can change the set.",
            f"{option('drop_singletons', True)} drops them.",
            count=int(count),
        )


def refuse_endogenous(column: str, argument: str, model: ModelTerms) -> None:
    for term in (model.outcome, *model.endogenous):
        if columns_of(term) == {column}:
            role = "the outcome" if term is model.outcome else "an endogenous regressor"
            raise InputError(f"{column} is both {role} and the {argument} column.", "Keep it in one role.")


def collected(
    data: Any,
    formulas: Iterable[str],
    options: Mapping[str, Any],
    context: Mapping[str, Any],
    others: Callable[[Source], Iterable[str] | None] = lambda source: (),
) -> Any:
    """`data` itself unless it is `Unread`. `others` names any columns that are needed beside the model's.

    A query runs once, since a second run may reorder the rows.
    """
    if not isinstance(data, Unread):
        return data
    used = used_columns(source := Source(data), formulas, options, context).union(others(source) or ())
    frame = data.read([place for place, name in enumerate(data.names) if name in used])
    getattr(frame, "attrs", {})["ivboot_unread"] = data.names
    return frame


def used_columns(
    source: Source, formulas: Iterable[str], options: Mapping[str, Any], context: Mapping[str, Any]
) -> set[str]:
    """The columns that some formulas, and the options that describe the rows, read."""
    used = {name for formula in formulas for name in read_formula(formula, source, context)[0].columns}
    used, vcov = used.union(names_in_options(source, options)), options.get("vcov")
    return used.union(share_names(vcov.shares, source) or ()) if isinstance(vcov, ShiftShare) else used

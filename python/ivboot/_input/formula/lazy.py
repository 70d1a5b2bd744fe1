"""Collecting the part of a polars LazyFrame that some models use."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from typing import Any

from ivboot._errors import InputError
from ivboot._input.data.row_columns import names_in_options
from ivboot._input.data.source import Source, is_lazy
from ivboot._input.formula.syntax.read import read_formula
from ivboot._input.vcov.choice import row_arguments
from ivboot._input.vcov.shares import share_names
from ivboot.vcov import ShiftShare


def collected(
    data: Any,
    formulas: Iterable[str],
    options: Mapping[str, Any],
    context: Mapping[str, Any],
    shares: Any = None,
) -> Any:
    """`data` itself unless it is lazy. The query runs once, since a second run may reorder the rows."""
    if not is_lazy(data):
        return data
    polars, source = sys.modules["polars"], Source(data)
    used = used_columns(source, formulas, options, context, shares)
    try:
        return data.select([polars.nth(k) for k, name in enumerate(source.names) if name in used]).collect()
    except polars.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"Cannot collect the LazyFrame: {cause}.", "Correct its query.") from error


def used_columns(
    source: Source,
    formulas: Iterable[str],
    options: Mapping[str, Any],
    context: Mapping[str, Any],
    shares: Any = None,
) -> set[str]:
    """The columns that some formulas, and the options that describe the rows, read."""
    used = {name for formula in formulas for name in read_formula(formula, source, context)[0].columns}
    weights, frequency, cluster, vcov = map(options.get, ("weights", "frequency", "cluster", "vcov"))
    used.update(names_in_options(source, weights, frequency, cluster, row_arguments(vcov)))
    return used.union(share_names(vcov.shares if isinstance(vcov, ShiftShare) else shares, source) or ())

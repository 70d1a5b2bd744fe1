"""Reading the columns that some models use, from data that is not yet read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ivboot._input.data.row_columns import names_in_options
from ivboot._input.data.source import Source
from ivboot._input.data.unread import Unread
from ivboot._input.formula.syntax.read import read_formula
from ivboot._input.vcov.choice import row_arguments
from ivboot._input.vcov.shares import share_names
from ivboot.vcov import ShiftShare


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
    frame = data.read([name for name in dict.fromkeys(data.names) if name in used])
    getattr(frame, "attrs", {})["ivboot_unread"] = data.names
    return frame


def used_columns(
    source: Source, formulas: Iterable[str], options: Mapping[str, Any], context: Mapping[str, Any]
) -> set[str]:
    """The columns that some formulas, and the options that describe the rows, read."""
    used = {name for formula in formulas for name in read_formula(formula, source, context)[0].columns}
    weights, frequency, cluster, vcov = map(options.get, ("weights", "frequency", "cluster", "vcov"))
    used.update(names_in_options(source, weights, frequency, cluster, row_arguments(vcov)))
    return used.union(share_names(vcov.shares, source) or ()) if isinstance(vcov, ShiftShare) else used

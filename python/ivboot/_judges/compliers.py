"""The table of the compliers' characteristics, which are read beside the formula, on the rows of its fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ivboot._errors import InputError
from ivboot._input.data.column import Column, row_label
from ivboot._input.data.source import Source
from ivboot._input.data.unread import Unread
from ivboot._input.formula import collected
from ivboot._input.formula.outcomes import with_outcome
from ivboot._input.formula.syntax.read import read_formula
from ivboot._input.problem import Problem
from ivboot._judges.study import SOURCE, Group, Mean, Study, blank_notes
from ivboot._options import Options
from ivboot._runtime.wording import label, listed
from ivboot._typing import Bools, Floats, Ints

_GROUPS: tuple[Group, ...] = ("treated", "untreated", "pooled")
_MOST_LEVELS = 50


class Characteristic(NamedTuple):
    """A numeric column, or the dummy of one level of a factor."""

    name: str
    column: str
    values: Floats
    """One for each row of the data, with NaN where it is missing."""


def complier_frame(
    problem: Problem,
    characteristics: Sequence[Characteristic],
    reweighted: Callable[[Floats], Problem],
    options: Options,
) -> pd.DataFrame:
    """`reweighted` reads the model again with other weights, for a characteristic with missing values."""
    whole, positions = Study(problem, options), positions_of(problem)
    by_pattern: dict[bytes, list[int]] = {}
    for place, one in enumerate(characteristics):
        by_pattern.setdefault(np.packbits(np.isnan(one.values[positions])).tobytes(), []).append(place)
    means: list[dict[str, Mean]] = [{} for _ in characteristics]
    counts = [0] * len(characteristics)
    for places in by_pattern.values():
        study = _where_observed(characteristics[places[0]], whole, reweighted, options)
        for place in places:
            values = characteristics[place].values[positions_of(study.problem)]
            means[place] = {"sample": study.sample_mean(values)}
            means[place] |= {group: study.complier_mean(values, group) for group in _GROUPS}
            counts[place] = len(values)

    columns: dict[str, list[float]] = {}
    for group in ("sample", *_GROUPS):
        columns[group] = [row[group].estimate for row in means]
        columns[f"{group}_std_error"] = [row[group].std_error for row in means]
    names = [one.name for one in characteristics]
    frame = pd.DataFrame(columns, index=pd.Index(names, name="characteristic")).assign(n_obs=counts)
    cells = {f"{name} ({group})": row[group] for name, row in zip(names, means, strict=True) for group in row}
    frame.attrs["notes"] = (
        "The means are those of the sample and of the compliers: the treated, the untreated and both pooled. "
        f"The compliers' means are estimated by UJIVE, as in {SOURCE}.",
        *blank_notes(cells),
        *whole.notes(list(cells.values())),
        *_missing_notes(characteristics, problem),
    )
    frame.attrs["data_columns"] = problem.description.data_columns
    return frame


def _where_observed(
    one: Characteristic, whole: Study, reweighted: Callable[[Floats], Problem], options: Options
) -> Study:
    observed = ~np.isnan(one.values)
    if (kept := observed[positions_of(whole.problem)]).all():
        return whole
    try:
        return Study(reweighted(only_on(observed, whole.problem)), options)
    except InputError as error:
        raise type(error)(
            f'The characteristic "{one.column}" is known in {kept.sum():,} of the {len(kept):,} rows, and '
            f"the model fails on those. {error.cause}",
            "Leave it out of characteristics.",
        ) from error


def _missing_notes(characteristics: Sequence[Characteristic], problem: Problem) -> Iterator[str]:
    counts = {one.column: int(np.isnan(one.values[positions_of(problem)]).sum()) for one in characteristics}
    if missing := [f"{name} ({count:,})" for name, count in counts.items() if count]:
        yield (
            "A characteristic's means are those of the rows in which it is known. It is missing in some rows "
            f"for: {listed(missing, len(missing))}."
        )


def with_columns(
    data: Any, formula: str, names: Sequence[str], rows: Mapping[str, Any], context: Mapping[str, Any]
) -> Any:
    """`data` itself, or if it is lazy the columns that the model and the characteristics use."""
    if not isinstance(data, Unread):
        return data
    source = Source(data)
    used = read_formula(formula, source, context)[0].columns
    others = [name for name in _found(source, names) if name not in used]
    return collected(
        data, [formula, *(with_outcome(formula, name, source) for name in others)], rows, context
    )


def positions_of(problem: Problem) -> Ints:
    """Where each row of the fit is in the data. With frequencies a position can repeat."""
    rows = problem.description.rows
    return np.arange(problem.n_rows) if rows is None else rows


def read_characteristics(data: Any, names: Sequence[str], problem: Problem) -> list[Characteristic]:
    source, positions = Source(data), positions_of(problem)
    return [one for name in _found(source, names) for one in _coded(source.column(name), positions)]


def only_on(observed: Bools, problem: Problem) -> Floats:
    """A weight for each row of the data, which is zero unless the row is in the fit and `observed`."""
    weights, positions = np.zeros(len(observed)), positions_of(problem)
    weights[positions] = 1.0 if problem.weights is None else problem.weights
    return weights * observed


def _found(source: Source, names: Sequence[str]) -> list[str]:
    for name in names:
        if source.find(name) is None:
            error = source.unknown(name, "characteristics")
            is_code = "(" in name
            raise InputError(error.cause, "Make it a column first." if is_code else error.advice)
    return [str(source.find(name)) for name in names]


def _coded(column: Column, positions: Ints) -> list[Characteristic]:
    name = column.name
    if column.missing()[positions].all():
        raise InputError(f'The characteristic "{name}" is missing in every row of the fit.', "Leave it out.")
    if column.is_numeric:
        if (infinite := np.isinf(column.numbers()[positions])).any():
            place = row_label(int(positions[infinite.argmax()]))
            raise InputError(f'Column "{name}" is infinite in {place}.', "Correct it or make it missing.")
        return [Characteristic(name, name, column.numbers())]
    try:
        column.refuse_numbers_in_text()
    except InputError as error:
        cause = error.cause.removesuffix(" If its values are categories, put it in C().")
        raise InputError(cause, "Convert it to numbers, or to a categorical column.") from error
    column.refuse_lookalike_levels()
    codes, levels = column.groups
    present = [code for code in np.unique(codes[positions]).tolist() if code >= 0]
    if len(present) > _MOST_LEVELS:
        raise InputError(
            f'The characteristic "{name}" is not numeric and has {len(present):,} levels.',
            f"Make it numeric, or group it into at most {_MOST_LEVELS} levels.",
        )
    if column.is_declared_factor:
        order = column.series.cat.categories.tolist()
        present.sort(key=lambda code: order.index(levels[code]))
    else:
        present.sort(key=lambda code: label(levels[code]))
    return [
        Characteristic(f"{name}[{label(levels[code])}]", name, np.where(codes < 0, np.nan, codes == code))
        for code in present
    ]

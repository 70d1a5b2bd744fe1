"""The table of the compliers' characteristics, which are read beside the formula, on the rows of its fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ivboot._api.reading import read_problem, read_rows
from ivboot._errors import InputError
from ivboot._input.data.column import Column, row_label
from ivboot._input.data.source import Source
from ivboot._input.problem import Problem
from ivboot._judges.study import SOURCE, Group, Mean, Study
from ivboot._options.declared import Options
from ivboot._runtime.progress import progress_bar
from ivboot._runtime.wording import Note, label
from ivboot._typing import Data, Floats, Ints

_GROUPS: tuple[Group, ...] = ("treated", "untreated", "pooled")
_MOST_LEVELS = 50
_MEANS = Note(
    "complier_means",
    "The means are those of the sample and of the compliers: the treated, the untreated and both pooled. "
    f"The compliers' means are estimated by UJIVE, as in {SOURCE}.",
)


class Characteristic(NamedTuple):
    """A numeric column, or the dummy of one level of a factor."""

    name: str
    column: str
    values: Floats
    """One for each row of the data, with NaN where it is missing."""


def complier_frame(
    formula: str,
    data: Data,
    wanted: Sequence[str],
    rows: Mapping[str, Any],
    context: Mapping[str, Any],
    options: Options,
) -> pd.DataFrame:
    """Characteristics that are missing in the same rows share a study, in which those rows have no weight."""
    data, problem = read_rows(formula, data, rows, context, partial(_found, wanted))
    source, positions = Source(data), positions_of(problem)
    characteristics = [
        one for name in _found(wanted, source) for one in _coded(source.column(name), positions)
    ]
    weights = np.zeros(source.n_rows)
    weights[positions] = 1.0 if problem.weights is None else problem.weights

    def where_known(one: Characteristic) -> Study:
        try:
            known = {**rows, "weights": weights * ~np.isnan(one.values)}
            return Study(read_problem(formula, data, known, context), options)
        except InputError as error:
            raise type(error)(
                f'The characteristic "{one.column}" is known in {np.isfinite(one.values[positions]).sum():,} '
                f"of the {len(positions):,} rows, and the model fails on those. {error.cause}",
                "Leave it out of characteristics.",
            ) from error

    by_pattern: dict[bytes, list[int]] = {}
    for place, one in enumerate(characteristics):
        by_pattern.setdefault(np.packbits(np.isnan(one.values[positions])).tobytes(), []).append(place)
    means, counts = [dict[str, Mean]() for _ in characteristics], [0] * len(characteristics)
    with progress_bar("Describing the compliers", options.progress):
        whole = Study(problem, options)
        for pattern, places in by_pattern.items():
            study = where_known(characteristics[places[0]]) if any(pattern) else whole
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
    notes = [_MEANS, *whole.notes(cells)]
    lacking = {one.column: np.isnan(one.values[positions]).sum() for one in characteristics}
    if missing := [f"{name} ({count:,})" for name, count in lacking.items() if count]:
        cause = "A characteristic's means are those of the rows in which it is known. It is missing in some "
        notes.append(
            Note("missing_characteristics", cause + "rows for: {counts}.", counts=", ".join(missing))
        )
    frame.attrs.update(notes=tuple(notes), data_columns=problem.description.data_columns)
    return frame


def positions_of(problem: Problem) -> Ints:
    """Where each row of the fit is in the data. With frequencies a position can repeat."""
    rows = problem.description.rows
    return np.arange(problem.n_rows) if rows is None else rows


def _found(names: Sequence[str], source: Source) -> list[str]:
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

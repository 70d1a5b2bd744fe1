"""The shares of a shift-share instrument, and the values that belong to its sectors."""

from __future__ import annotations

import fnmatch
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csr_array

from ivboot._dependence.factor import Factor
from ivboot._dependence.sectors import Sectors, Shifts
from ivboot._errors import InputError
from ivboot._input.data.column import Column, row_label
from ivboot._input.data.source import Source
from ivboot._input.problem import Problem
from ivboot._runtime.matrices import densify
from ivboot._runtime.wording import Note, listed
from ivboot._typing import Floats
from ivboot.vcov import ShiftShare


class Shares(NamedTuple):
    values: csr_array
    """On the rows of the fit."""
    names: list[str]
    has_names: bool


def read(
    vcov: ShiftShare, problem: Problem, rows: object, source: Source | None
) -> tuple[Sectors, list[Note]]:
    instrument = only_instrument(problem, "ShiftShare")
    shares, notes = read_shares(vcov.shares, problem, source), []
    used = np.flatnonzero(abs(shares.values).sum(axis=0))
    if idle := [shares.names[k] for k in np.setdiff1d(np.arange(len(shares.names)), used)]:
        notes.append(
            Note(
                "idle_shares",
                "Left out {columns:# share} that no row is exposed to: {columns}.",
                columns=idle,
            )
        )
    cluster, shifts = None, None
    if vcov.clusters is not None:
        codes, labels = pd.factorize(_vector(vcov.clusters, "clusters", shares).to_numpy()[used])
        cluster = Factor("clusters", codes.astype(np.int64), len(labels))
    if vcov.shifts is not None:
        if (totals := shares.values.min(axis=0).toarray().ravel()).min() < 0:
            name = shares.names[int(np.argmin(totals))]
            raise InputError(f'The share "{name}" is negative in some row.', "With shifts, none may be.")
        controls = _controls(vcov.shift_controls, shares)
        shifts = Shifts(
            read_shifts(vcov.shifts, shares)[used], controls.to_numpy(float)[used], list(controls.columns)
        )
    elif len(used) >= problem.n_rows:
        raise InputError(
            f"There are {len(used):,} shares and only {problem.n_rows:,} rows, so the shifts cannot be "
            "recovered from the instrument.",
            "Give them to ShiftShare as shifts=.",
        )
    roots = np.ones(problem.n_rows) if problem.weights is None else np.sqrt(problem.weights)
    weighted = csr_array(shares.values[:, used].multiply(roots[:, None]))
    names, name = [shares.names[k] for k in used], problem.instruments.names[0]
    return Sectors(problem.n_rows, weighted, roots * instrument, name, roots, names, cluster, shifts), notes


def only_instrument(problem: Problem, user: str) -> Floats:
    if len(names := problem.instruments.names) > 1 or len(problem.description.endogenous) > 1:
        raise InputError(
            f"{user} is for one regressor and one instrument, and the model has "
            f"{len(problem.description.endogenous)} and {len(names):,}.",
            "Use the sum of the shares times the shifts as the only instrument.",
        )
    return densify(problem.instruments.values)[:, 0]


def share_names(shares: Any, source: Source | None) -> list[str] | None:
    """The columns of the data that `shares` names, or None if it is a matrix."""
    patterns = [shares] if isinstance(shares, str) else shares
    is_list = isinstance(patterns, list | tuple | pd.Index | pd.Series) or getattr(patterns, "ndim", 0) == 1
    if not is_list or not all(isinstance(pattern, str) for pattern in patterns):
        return None
    if source is None:
        raise InputError("shares names columns, but the model was given as arrays.", "Give a matrix.")
    names: list[str] = []
    for pattern in patterns:
        found = source.find(pattern)
        matches = [found] if found else [name for name in source.names if fnmatch.fnmatchcase(name, pattern)]
        if not matches:
            raise source.unknown(pattern, "shares")
        names += matches
    return names


def read_shares(shares: Any, problem: Problem, source: Source | None) -> Shares:
    description = problem.description
    names = share_names(shares, source)
    if names is not None and source is not None:
        taken = {description.outcome, *description.endogenous, *problem.instruments.names}
        for name in (taken | {description.weights, description.frequency}) & set(names):
            raise InputError(
                f'shares includes "{name}", which has another role in the model.', "Leave it out."
            )
        values = _columns([source.column(name) for name in names], source.n_rows)
    elif hasattr(shares, "columns"):
        table = Source(shares)
        own, index = table.index, description.index
        if own is not None and index is not None and len(own) == len(index) and not own.equals(index):
            raise InputError("The index of shares differs from the data's.", "Use .reindex(data.index).")
        names = table.names
        values = _columns([table.column(name) for name in names], table.n_rows)
    else:
        values = _matrix(shares)
    if values.shape[0] != description.n_given_rows or not values.shape[1]:
        raise InputError(
            f"shares has {values.shape[0]:,} rows and {values.shape[1]:,} columns, and the data has "
            f"{description.n_given_rows:,} rows.",
            "Give one row for each row of the data, and one column for each sector.",
        )
    labels = names or [f"share {k + 1}" for k in range(values.shape[1])]
    if repeated := pd.Index(labels)[pd.Index(labels).duplicated()].tolist():
        raise InputError(f"shares names {listed(repeated)} more than once.", "Give each share once.")
    values = values if description.rows is None else values[description.rows]
    if not np.isfinite(values.data).all():
        entries = values.tocoo()
        place = int(np.argmin(np.isfinite(entries.data)))
        raise InputError(
            f'The share "{labels[entries.col[place]]}" is missing or infinite in '
            f"{row_label(int(entries.row[place]), description.rows)}.",
            "Give zero where a row is not exposed to a sector, or drop the row.",
        )
    return Shares(values, labels, names is not None)


def _columns(columns: list[Column], n_rows: int) -> csr_array:
    for column in columns:
        column.require_numbers("shares", "Leave that column out of shares.")
    parts = [csr_array(column.numbers()[None, :]) for column in columns]
    return csr_array(sparse.vstack(parts).T) if parts else csr_array((n_rows, 0))


def _matrix(shares: Any) -> csr_array:
    try:
        values: Any = shares if sparse.issparse(shares) else np.asarray(shares, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or values.dtype.kind == "c":
        raise InputError("shares is neither names nor a matrix of numbers.", "Give one column per sector.")
    return csr_array(values.astype(np.float64))


def read_shifts(shifts: Any, shares: Shares) -> Floats:
    given = _vector(shifts, "shifts", shares)
    values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(values).all():
        place = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f'The shift of the share "{shares.names[place]}" is {given[place]}.', "Give finite numbers."
        )
    return values


def _controls(given: Any, shares: Shares) -> pd.DataFrame:
    """The constant, then the shift controls with their text as dummies."""
    table = pd.DataFrame({"constant": np.ones(len(shares.names))})
    if given is not None:
        table = pd.concat([table, pd.get_dummies(_table(given, "shift_controls", shares))], axis=1)
    if not np.isfinite(table.to_numpy(float)).all():
        raise InputError("shift_controls holds an infinite value.", "Correct it.")
    return table.set_axis(table.columns.map(str), axis=1)


def _vector(given: Any, argument: str, shares: Shares) -> pd.Series[Any]:
    table = _table(given, argument, shares)
    if table.shape[1] != 1:
        raise InputError(f"{argument} has {table.shape[1]} columns.", "Give one value for each share.")
    return table.iloc[:, 0]


def _table(given: Any, argument: str, shares: Shares) -> pd.DataFrame:
    """A row for each share, in their order."""
    if isinstance(given, str) or not (hasattr(given, "__len__") and getattr(given, "ndim", 1) in (1, 2)):
        raise InputError(f"{argument} is {given!r}.", "Give a value for each share, and not for each row.")
    if isinstance(given, Mapping):
        given = pd.Series(given) if all(map(np.isscalar, given.values())) else pd.DataFrame(given)
    elif not isinstance(given, pd.Series | pd.DataFrame) and hasattr(given, "columns"):
        given = {name: given[name].to_numpy() for name in given.columns}
    is_plain = isinstance(given, list | tuple | dict | np.ndarray | pd.Series | pd.DataFrame | pd.Categorical)
    table = pd.DataFrame(given if is_plain else np.asarray(given)).infer_objects()
    labels = table.index.map(str)
    is_named = table.index.inferred_type == "string" or set(shares.names) <= set(labels)
    if shares.has_names and is_named:
        if absent := [name for name in shares.names if name not in labels]:
            raise InputError(
                f"{argument} has no entry for the {listed(absent)} among the shares.",
                "Index it by the names of the shares, or give an array in their order.",
            )
        if not labels.is_unique:
            raise InputError(f"{argument} has two entries for {labels[labels.duplicated()][0]}.", "Keep one.")
        table = table.set_axis(labels).loc[shares.names]
    if len(table) != len(shares.names):
        raise InputError(
            f"{argument} has {len(table):,} entries, and there are {len(shares.names):,} shares.",
            "Give one for each share.",
        )
    if (missing := table.isna().any(axis=1).to_numpy()).any():
        name = shares.names[int(np.argmax(missing))]
        raise InputError(f'{argument} is missing for the share "{name}".', "Fill it in.")
    return table.reset_index(drop=True)

"""The result of `Fit.influence`, and the jackknife covariance that the same refits give."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from ivboot._dependence.clusters import Clusters
from ivboot._dependence.factor import Factor
from ivboot._dependence.independent import Independent, OneVariance
from ivboot._design.design import Model
from ivboot._diagnostics.checks import Checks
from ivboot._errors import NotApplicableError
from ivboot._estimators.base import Coefficients
from ivboot._estimators.leave_out import Refits
from ivboot._estimators.regression.regressions import Equation
from ivboot._result.text.numbers import format_number
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import Note, label
from ivboot._typing import Bools, pd


def influence_frame(checks: Checks, with_f: bool = True) -> pd.DataFrame:
    model, regressions = checks.model, checks.regressions
    dependence, names = model.design.dependence, model.description.endogenous
    tsls = regressions.k_class.tsls().coefficients
    refits = Refits(model, _cluster(model))
    estimates = refits.estimates("tsls")
    columns = {"estimate": estimates, "change": estimates - tsls}
    pairs = [f"{format_number(estimate)} for {name}" for name, estimate in zip(names, tsls, strict=True)]
    cause = "Each line leaves out one {unit}. With all the data, 2SLS is {estimates}."
    notes = [Note("left_out_units", cause, unit=_unit(model), estimates=pairs)]
    if with_f:
        notes.append(note := _note_on_f(checks, refits))
        if note.code == "kinds_of_f":
            n_parameters = regressions.n_parameters(model.design.rank, dependence)
            columns["first_stage_f"] = refits.effective_f(n_parameters)
        columns["classical_f"] = refits.classical_f()
    if (is_lost := np.isnan(estimates[:, 0])).any():
        notes.append(_lost_note("no_estimate_without", list(names), model, is_lost))
    index = unit_labels(model)
    frame = pd.DataFrame({name: one.ravel() for name, one in columns.items()}, index.repeat(len(names)))
    if len(names) > 1:
        frame = frame.set_index(pd.Index(names * len(index), name="term"), append=True)
    frame.attrs.update(notes=tuple(notes), ranked_by="change", data_columns=model.description.data_columns)
    return frame


def _note_on_f(checks: Checks, refits: Refits) -> Note:
    dependence, figure = checks.model.design.dependence, checks.figure("effective_f")
    cause, reason = "The classical F assumes errors of one variance. ", figure.reason
    if not isinstance(dependence, Clusters | Independent):
        reason = "It is computed only for independent rows or clusters, with robust errors."
    elif refits.has_effective_f and isinstance(figure.value, float):
        cause += "The first-stage F is the effective F, {errors}, which is {f} with all the data."
        return Note("kinds_of_f", cause, errors=dependence.label, f=format_number(figure.value))
    reason = reason or "It would take too long with so many columns."
    return Note("no_robust_f", cause + "No robust F is given. {reason}", reason=reason)


def jackknife(equation: Equation) -> tuple[Coefficients, str, int, list[Note]]:
    """The coefficients with their jackknife covariance, its name, its degrees of freedom and its notes."""
    model, own, found = equation.regressions.model, equation.solution, equation.every
    dependence, raw = model.design.dependence, model.sample.raw
    if not isinstance(dependence, Clusters | Independent | OneVariance):
        raise NotApplicableError(
            f"The jackknife leaves out independent rows or clusters, so it takes no {dependence.name}.",
            "Fit again with one kind of cluster.",
        )
    columns = equation.regressions.listed(own is None).columns
    names, axes = (columns.names, columns.axes) if columns else ([], np.eye(0))
    require_memory(64.0 * len(raw) * len(names), "The jackknife", "Move a factor behind the bar.")
    directions = columns.basis.dot(axes.T) if columns else raw[:, :0]
    refits, count = Refits(model, _cluster(model), directions), dependence.n_units
    lengths = np.linalg.norm(axes, axis=1)
    if own is None:
        changes = refits.coefficient_changes(np.eye(len(raw.T))[equation.column], True, lengths)
    else:
        estimates = refits.estimates(equation.kind)
        moved = estimates - own.coefficients
        changes = refits.coefficient_changes(np.column_stack([np.ones(count), -estimates]), False, lengths)
        changes = np.hstack([moved, changes - moved @ (raw[:, 1:].T @ directions)])
        names = [*model.description.endogenous, *names]
    changes = changes[:, [names.index(term) for term in found.terms]]
    is_lost: Any = np.isnan(changes)
    lost = list(itertools.compress(found.terms, is_lost.any(axis=0)))
    notes = [_lost_note("no_jackknife_error", lost, model, is_lost.any(axis=1))] if lost else []
    is_exact = found.covariance.diagonal() == 0  # the changes are then mere rounding
    changes = np.where(is_exact & ~is_lost, 0.0, changes)
    found = replace(found, covariance=changes.T @ changes * (count - 1) / count, inestimable=frozenset())
    return found, f"from the jackknife, which leaves out each {_unit(model)}", count - 1, notes


def _lost_note(code: str, columns: list[str], model: Model, is_lost: Bools) -> Note:
    cause = "There is no estimate of {columns} without any one {unit} among: {units:20}. The other rows "
    cause += "do not identify it, or are mere rounding beside that one."
    cause += " So there is no jackknife standard error." * (code == "no_jackknife_error")
    units = [unit_text(one) for one in unit_labels(model)[is_lost]]
    return Note(code, cause, unit=_unit(model), columns=columns, units=units)


def _unit(model: Model) -> str:
    return f"cluster of {cluster.name}" if (cluster := _cluster(model)) else "row"


def _cluster(model: Model) -> Factor | None:
    return next(iter(model.design.dependence.clusterings), None)


def unit_text(name: Any) -> str:
    return ":".join(map(label, name if isinstance(name, tuple) else [name]))


def unit_labels(model: Model) -> pd.Index[Any]:
    """The values of the first kind of cluster, or else each row's label or position in the data."""
    if (cluster := _cluster(model)) is None:
        return (rows := row_labels(model)).to_flat_index().set_names(rows.name or "row")
    labels = cluster.labels
    values = labels[0].tolist() if len(labels) == 1 else list(zip(*labels, strict=True))
    return pd.Index(values, name=cluster.name, tupleize_cols=False)


def row_labels(model: Model) -> pd.Index[Any]:
    rows, index = model.description.rows, model.description.index
    if index is None:
        return pd.RangeIndex(model.design.n_rows) if rows is None else pd.Index(rows)
    return index if rows is None else index[rows]

"""The result of `Fit.influence`, and the jackknife covariance that the same refits give."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ivboot._dependence.clusters import Clusters
from ivboot._dependence.independent import Independent
from ivboot._dependence.one_variance import OneVariance
from ivboot._design.design import Model
from ivboot._diagnostics.checks import Checks
from ivboot._errors import NotApplicableError
from ivboot._estimators.base import Coefficients
from ivboot._estimators.leave_out import LeaveOut
from ivboot._estimators.regression.regressions import Equation
from ivboot._result.text.numbers import format_number
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import Note, label
from ivboot._typing import Bools

if TYPE_CHECKING:
    import pandas as pd


def influence_frame(checks: Checks) -> pd.DataFrame:
    import pandas as pd

    model, regressions = checks.model, checks.estimators.regressions
    dependence, names = model.design.dependence, model.description.endogenous
    tsls = regressions.k_class.tsls().coefficients
    refits = LeaveOut(model, next(iter(dependence.clusterings), None))
    estimates = refits.estimates("tsls")
    columns = {"estimate": estimates, "change": estimates - tsls}
    why_not = checks.figure("effective_f").reason
    if not isinstance(dependence, Clusters | Independent):
        why_not = "It is computed only for independent rows or clusters, with robust errors."
    elif not refits.has_effective_f:
        why_not = why_not or "It would take too long with so many columns."
    if not why_not:
        columns["first_stage_f"] = refits.effective_f(regressions.n_parameters(model.design.rank, dependence))
    columns["classical_f"] = refits.classical_f()
    index = unit_labels(model)
    frame = pd.DataFrame({name: one.ravel() for name, one in columns.items()}, index.repeat(len(names)))
    if len(names) > 1:
        frame = frame.set_index(pd.Index(names * len(index), name="term"), append=True)
    frame.attrs["notes"] = tuple(_influence_notes(checks, np.isnan(estimates[:, 0]), why_not))
    frame.attrs["ranked_by"] = "change"
    return frame


def _influence_notes(checks: Checks, is_lost: Bools, why_not: str) -> Iterator[Note]:
    model, tsls = checks.model, checks.estimators.regressions.k_class.tsls().coefficients
    pairs = zip(model.description.endogenous, map(format_number, tsls), strict=True)
    yield Note(
        "left_out_units",
        "Each line leaves out one {unit}. With all the data, 2SLS is {estimates}.",
        unit=_unit(model),
        estimates=[f"{estimate} for {name}" for name, estimate in pairs],
    )
    if why_not:
        cause = "The classical F assumes errors of one variance, and no robust F is given. {reason}"
        yield Note("no_robust_f", cause, reason=why_not)
    else:
        cause = "The first-stage F is the effective F, {errors}, which is {f} with all the data."
        f: Any = checks.figure("effective_f").value
        cause += " The classical F assumes errors of one variance."
        yield Note("kinds_of_f", cause, errors=model.design.dependence.label, f=format_number(f))
    if is_lost.any():
        yield _lost_note("no_estimate_without", "2SLS", model, is_lost)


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
    refits, count = LeaveOut(model, next(iter(dependence.clusterings), None), directions), dependence.n_units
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
    is_lost = np.isnan(changes)
    lost = list(itertools.compress(found.terms, is_lost.any(axis=0)))
    notes = [_lost_note("no_jackknife_error", lost, model, is_lost.any(axis=1))] if lost else []
    is_exact = found.covariance.diagonal() == 0  # the changes are then mere rounding
    changes = np.where(is_exact & ~is_lost, 0.0, changes)
    found = replace(found, covariance=changes.T @ changes * (count - 1) / count, inestimable=frozenset())
    return found, f"from the jackknife, which leaves out each {_unit(model)}", count - 1, notes


def _lost_note(code: str, subject: str | list[str], model: Model, is_lost: Bools) -> Note:
    cause = "Leaving out one {unit} can leave no estimate of {columns}, since the other rows do not identify "
    cause += "it or are mere rounding beside it. That holds for: {units:20}."
    cause += " So there is no jackknife standard error." * isinstance(subject, list)
    units = [unit_text(one) for one in unit_labels(model)[is_lost]]
    columns = [subject] if isinstance(subject, str) else subject
    return Note(code, cause, unit=_unit(model), columns=columns, units=units)


def _unit(model: Model) -> str:
    clusterings = model.design.dependence.clusterings
    return f"cluster of {clusterings[0].name}" if clusterings else "row"


def unit_text(name: Any) -> str:
    return ":".join(map(label, name if isinstance(name, tuple) else [name]))


def unit_labels(model: Model) -> pd.Index[Any]:
    """The values of the first kind of cluster, or else each row's label or position in the data."""
    import pandas as pd

    dependence, index = model.design.dependence, model.description.index
    if not dependence.clusterings:
        return row_labels(model).set_names("row") if index is None else row_labels(model)
    cluster = dependence.clusterings[0]
    if not (labels := getattr(cluster, "labels", ())):
        return pd.RangeIndex(cluster.n_levels, name=f"{cluster.name} (numbered from 0 as they appear)")
    values = labels[0].tolist() if len(labels) == 1 else list(zip(*labels, strict=True))
    return pd.Index(values, name=cluster.name, tupleize_cols=False)


def row_labels(model: Model) -> pd.Index[Any]:
    import pandas as pd

    rows, index = model.description.rows, model.description.index
    if index is None:
        return pd.RangeIndex(model.design.n_rows) if rows is None else pd.Index(rows)
    return index if rows is None else index[rows]

"""The option `vcov`, which names a covariance other than the robust and the clustered ones."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ivboot._dependence.base import Dependence
from ivboot._dependence.one_variance import OneVariance
from ivboot._errors import InputError
from ivboot._input.problem import Problem
from ivboot._runtime.wording import Note, either, option
from ivboot.vcov import Conley, DriscollKraay, NeweyWest, ShiftShare

if TYPE_CHECKING:
    from ivboot._input.data.rows import Rows
    from ivboot._input.data.source import Source

_ROW_ARGUMENTS = ("time", "unit", "latitude", "longitude")


def row_arguments(vcov: Any) -> dict[str, Any]:
    """The arguments of `vcov` that give a value for each row. A row that lacks one is dropped."""
    if not isinstance(vcov, NeweyWest | DriscollKraay | Conley):
        return {}
    return {name: value for name in _ROW_ARGUMENTS if (value := getattr(vcov, name, None)) is not None}


def with_vcov(problem: Problem, vcov: Any, rows: Rows | None, source: Source | None) -> Problem:
    """The problem with the dependence that `vcov` names, or unchanged if that is None.

    There are `rows` whenever `vcov` has row arguments, and a `source` whenever the model has a formula.
    """
    if vcov is None:
        return problem
    is_iid = isinstance(vcov, str) and vcov == "iid"
    if not is_iid and not isinstance(vcov, NeweyWest | DriscollKraay | Conley | ShiftShare):
        kinds = "NeweyWest(...), DriscollKraay(...), Conley(...) or ShiftShare(...)"
        raise InputError(
            f'{either("vcov", "--vcov")} must be "iid", or {kinds}{either(" from ivboot.vcov", "")}, not '
            f"{vcov!r}.",
            f"Omit it for a test that is robust to heteroskedasticity, and cluster with {option('cluster')}.",
        )
    if problem.dependence.clusterings:
        raise InputError(
            f"{option('vcov')} and {option('cluster')} each say how the rows depend on each other.",
            "Give only one of them."
            + " ShiftShare takes clusters of sectors." * isinstance(vcov, ShiftShare),
        )
    dependence, notes = (OneVariance(problem.n_rows), []) if is_iid else _read(vcov, problem, rows, source)
    description = replace(problem.description, notes=(*problem.description.notes, *notes))
    return replace(problem, dependence=dependence, description=description)


def _read(
    vcov: Any, problem: Problem, rows: Rows | None, source: Source | None
) -> tuple[Dependence, list[Note]]:
    # Imported here, since they need pandas and parts of SciPy that most fits never load.
    if isinstance(vcov, ShiftShare):
        from ivboot._input.vcov.shares import read_sectors

        return read_sectors(vcov, problem, source)
    assert rows is not None
    if isinstance(vcov, Conley):
        from ivboot._input.vcov.places import read_places

        return read_places(vcov, rows), []
    from ivboot._input.vcov.times import read_times

    return read_times(vcov, rows)

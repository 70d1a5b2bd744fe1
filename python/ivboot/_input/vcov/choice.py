"""The option `vcov`, which names a covariance other than the robust and the clustered ones."""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module
from typing import Any

from ivboot._dependence.independent import OneVariance
from ivboot._errors import InputError
from ivboot._input.problem import Problem
from ivboot._runtime.wording import either, option
from ivboot.vcov import ShiftShare, _Covariance


def with_vcov(problem: Problem, vcov: Any, rows: Any, source: Any) -> Problem:
    """The problem with the dependence that `vcov` names, or unchanged if that is None.

    The `Rows` are there whenever `vcov` has row arguments, and the `Source` whenever the model has a formula.
    """
    if vcov is None:
        return problem
    is_iid = isinstance(vcov, str) and vcov == "iid"
    if not is_iid and not isinstance(vcov, _Covariance):
        kinds = " or ".join(f"{kind.__name__}(...)" for kind in _Covariance.__subclasses__())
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
    if is_iid:
        return replace(problem, dependence=OneVariance(problem.n_rows))
    # Imported only now, since the readers need pandas and parts of SciPy that most fits never load.
    dependence, notes = import_module(f"ivboot._input.vcov.{vcov._reader}").read(vcov, problem, rows, source)
    description = replace(problem.description, notes=(*problem.description.notes, *notes))
    return replace(problem, dependence=dependence, description=description)

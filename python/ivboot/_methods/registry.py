"""The tests by name, with the default first."""

from __future__ import annotations

import inspect
from textwrap import indent

from ivboot._methods.base import Method
from ivboot._methods.bootstrap.bootstrap_ar import BootstrapAR, EmpiricalAR
from ivboot._methods.bootstrap.bootstrap_clr import BootstrapCLR
from ivboot._methods.calibrated_ar import CalibratedAR
from ivboot._methods.debiased_score import DebiasedScore
from ivboot._methods.jackknife.crossfit_ar import CrossfitAR
from ivboot._methods.jackknife.jackknife_ar import JackknifeAR, JackknifeLM, RidgeJackknifeAR
from ivboot._methods.jackknife.jackknife_k import JackknifeK
from ivboot._methods.leave_out_f import LeaveOutF
from ivboot._methods.regularized_ar import RegularizedAR
from ivboot._methods.robust_ar import RobustAR
from ivboot._methods.robust_conditional import RobustCLR, RobustLM
from ivboot._methods.sup_score import SupScore

IN_THE_PAPERS_ORDER: tuple[type[Method], ...] = (
    BootstrapAR,
    JackknifeAR,
    CrossfitAR,
    RobustAR,
    RidgeJackknifeAR,
    SupScore,
    RegularizedAR,
    JackknifeLM,
    LeaveOutF,
    EmpiricalAR,
    JackknifeK,
)
_OTHERS: tuple[type[Method], ...] = (DebiasedScore, BootstrapCLR, RobustCLR, RobustLM, CalibratedAR)
METHODS: dict[str, type[Method]] = {method.name: method for method in IN_THE_PAPERS_ORDER + _OTHERS}
DEFAULT_METHOD = BootstrapAR.name


def definitions() -> str:
    """Every test's name and docstring, for `help(ivboot)`."""
    texts = (f'method="{name}"\n{indent(inspect.getdoc(one) or "", "    ")}' for name, one in METHODS.items())
    return "\n\n".join(texts)

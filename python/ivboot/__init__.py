"""Instrumental-variable inference that stays valid when instruments are weak, however many there are.

Start with `ivboot.fit`. The tests that it can run follow, each with its formula and its source.
"""

from typing import TYPE_CHECKING

from ivboot import _core, judges, shift_share, simulate, vcov
from ivboot._api.compare import compare, compare_arrays
from ivboot._api.fit import fit, fit_arrays, fit_many
from ivboot._errors import InputError, IVBootError, IVBootWarning, NotApplicableError
from ivboot._methods.registry import definitions as _definitions
from ivboot._result.across import plot_sets
from ivboot._result.checks import Endogeneity, FirstStage, Overidentification, SizeCheck
from ivboot._result.comparison import Comparison
from ivboot._result.diagnostics import Diagnostics
from ivboot._result.export import export
from ivboot._result.fit import Fit
from ivboot._result.layout.summary import Summary
from ivboot._result.regression import Regression
from ivboot._result.sensitivity import Sensitivity
from ivboot._result.sets import ConfidenceSet, TestResult
from ivboot._runtime.session import session_info

__version__: str = _core.VERSION
__doc__ = f"{__doc__}\n{_definitions()}"

__all__ = [
    "Comparison",
    "ConfidenceSet",
    "Diagnostics",
    "Endogeneity",
    "FirstStage",
    "Fit",
    "IVBootError",
    "IVBootWarning",
    "InputError",
    "NotApplicableError",
    "Overidentification",
    "Regression",
    "Sensitivity",
    "SizeCheck",
    "Summary",
    "TestResult",
    "compare",
    "compare_arrays",
    "export",
    "fit",
    "fit_arrays",
    "fit_many",
    "judges",
    "plot_sets",
    "read_table",
    "session_info",
    "shift_share",
    "simulate",
    "vcov",
]

if TYPE_CHECKING:
    from ivboot._input.files.read import read_table
else:

    def __getattr__(name):
        # The reader is loaded on first use, because it needs pandas.
        if name != "read_table":
            raise AttributeError(f"module 'ivboot' has no attribute {name!r}")
        from ivboot._input.files.read import read_table

        return read_table

    def __dir__():
        return sorted({*globals(), *__all__})


del TYPE_CHECKING

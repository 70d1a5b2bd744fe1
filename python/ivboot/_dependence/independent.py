"""Independent rows, each with its own variance."""

from __future__ import annotations

from ivboot._dependence.base import Dependence


class Independent(Dependence):
    """The covariance of White (1980). With its factor it is Stata's `robust`, also known as HC1."""

    name = "independent rows"
    has_partition = True

    @property
    def label(self) -> str:
        return "robust to heteroskedasticity"


def without_instruments(dependence: Dependence) -> Dependence:
    """The dependence for a regression that does not use the instruments, such as OLS."""
    return Independent(dependence.n_rows) if dependence.is_for_instrument_alone else dependence

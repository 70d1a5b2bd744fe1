"""Independent rows, each with its own variance."""

from __future__ import annotations

from collections.abc import Iterator

from ivboot._dependence.base import Dependence, Term
from ivboot._dependence.scores import Scores


class Independent(Dependence):
    """The covariance of White (1980). With its factor it is Stata's `robust`, also known as HC1."""

    name = "independent rows"
    has_partition = True

    @property
    def label(self) -> str:
        return "robust to heteroskedasticity"

    def _terms(self, left: Scores, right: Scores) -> Iterator[Term]:
        yield 1.0, left, right

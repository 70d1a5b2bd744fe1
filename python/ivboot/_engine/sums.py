"""The one GROUP BY, and the few weighted rows that have the same sums as each group.

Within a group every column of the model is linear in k numbers. So every sum of products is settled by the
group's weight, mean and covariance, and k + 1 rows at the corners of a regular simplex reproduce those.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy.linalg import helmert

from ivboot._engine.expressions import UnsummableError
from ivboot._engine.tables import EngineTable
from ivboot._runtime.memory import memory_room
from ivboot._typing import Floats, Ints

KEPT, INCOMPLETE, WEIGHTLESS = range(3)
"""The values of the key "state"."""
SMALL_GROUPS = (
    "the clusters and categorical variables divide them into too many groups",
    "Use coarser fixed effects or clusters, or give a sample of the clusters.",
)
_GLANCED_ROWS = 1000
_AMPLE, _ENOUGH = 1e8, 1e4
"""A variance is so many times its rounding error if it needs no second pass, and if it can be used at all."""


@dataclass(frozen=True)
class Query:
    """The expressions of a model, each of which has a value in every row."""

    keys: Sequence[nw.Expr]
    state: nw.Expr
    numbers: Sequence[nw.Expr]
    weight: nw.Expr | None
    others: Mapping[str, tuple[nw.Expr, str]]
    """Further figures of each group by name, with their aggregate: "sum", "min" or "max"."""


class Moments:
    """The groups that the engine found. All arrays have a first axis over them."""

    def __init__(self, table: EngineTable, query: Query, *, by_group: bool = False) -> None:
        """A sum of squares loses its digits if the mean is large, so the numbers are shifted first.

        The shift is the median of a few rows or, in a second pass `by_group`, each group's own mean.
        """
        keys, names = [f"k{j}" for j in range(len(query.keys))], [f"v{j}" for j in range(len(query.numbers))]
        columns = dict(zip([*keys, *names], [*query.keys, *query.numbers], strict=True))
        columns |= {name: figure for name, (figure, _) in query.others.items()} | {"state": query.state}
        rows = table.query.select(**columns, **({} if query.weight is None else {"w": query.weight}))
        if by_group:
            means = rows.group_by(*keys, "state").agg(nw.col(name).mean().alias(f"s{name}") for name in names)
            rows = rows.join(means, [*keys, "state"], how="left")
            shifts: list[Any] = [nw.col(f"s{name}").fill_null(0.0) for name in names]
        else:
            first = table.collect(rows.select(*names).head(_GLANCED_ROWS)).to_numpy(np.float64)
            shifts = np.nan_to_num(pd.DataFrame(first).median().to_numpy(), posinf=0, neginf=0).tolist()
        rows = rows.with_columns(
            **{f"d{name}": nw.col(name) - s for name, s in zip(names, shifts, strict=True)}
        )
        pairs = list(itertools.combinations_with_replacement(range(len(names)), 2))
        shifted = [nw.col(f"d{name}") for name in names]
        weighted = shifted if query.weight is None else [one * nw.col("w") for one in shifted]
        parts = {
            "low": [nw.col(name).min() for name in names],
            "high": [nw.col(name).max() for name in names],
            "sum": [one.sum() for one in weighted],
            "product": [(weighted[j] * shifted[k]).sum() for j, k in pairs],
            "shift": [shift.min() for shift in shifts] if by_group else [],
            "weight": [nw.len() if query.weight is None else nw.col("w").sum()],
        }
        figures = {f"{part}_{j}": one for part, some in parts.items() for j, one in enumerate(some)}
        figures |= {name: getattr(nw.col(name), how)() for name, (_, how) in query.others.items()}
        most = min(table.n_rows // 2, int(memory_room() / (400 + 80 * len(figures))))
        self.groups = table.collect(
            rows.group_by(*keys, "state").agg(size=nw.len(), **figures).head(most + 1)
        )
        if len(self.groups) > most:
            raise UnsummableError(*SMALL_GROUPS)
        self.keys, self._pairs, self._counts = keys, pairs, {part: len(some) for part, some in parts.items()}
        self._shifts = None if by_group else np.array(shifts)

    def keep(self, places: Ints) -> None:
        """Go on with some of the groups, in the given order."""
        self.groups = self.groups.iloc[places].reset_index(drop=True)

    def part(self, name: str) -> Floats:
        return self.groups[[f"{name}_{j}" for j in range(self._counts[name])]].to_numpy(np.float64)

    def _covariances(self) -> tuple[Floats, Floats, Floats]:
        """The means, the covariances, and the mean squares that those were computed from."""
        low, weights = self.part("low"), self.part("weight")
        means, products = self.part("sum") / weights, np.empty((*low.shape, low.shape[1]))
        first, second = np.transpose(self._pairs)
        products[:, first, second] = products[:, second, first] = self.part("product") / weights
        # A number that does not vary must stay exactly constant, for fixed effects to span it.
        varies = low < self.part("high")
        covariances = (products - means[:, :, None] * means[:, None]) * (varies[:, :, None] & varies[:, None])
        means += self.part("shift") if self._shifts is None else self._shifts
        return np.where(varies, means, low), covariances, np.einsum("gjj->gj", products) * varies

    @property
    def _rounding(self) -> Floats:
        """A generous bound on the error of each group's covariances, as a share of the mean squares."""
        return 4e-15 * (4 + np.sqrt(self.groups["size"].to_numpy(np.float64)))

    def _margins(self) -> tuple[Floats, float]:
        """Variances over their rounding errors.

        The first are those of the principal combinations of the numbers, over all the groups. The second is
        the least of any one number in any one group.
        """
        _, covariances, squares = self._covariances()
        weights, rounding = self.part("weight")[:, 0], self._rounding
        scales = np.sqrt(weights @ squares)
        pooled = np.tensordot(weights, covariances, 1)[np.ix_(scales > 0, scales > 0)]
        combined = np.linalg.eigvalsh(pooled / np.outer(scales[scales > 0], scales[scales > 0]))
        single = np.einsum("gjj->gj", covariances)[squares > 0] / (squares * rounding[:, None])[squares > 0]
        return combined / rounding.max(), float(single.min(initial=np.inf))

    @property
    def needs_second_pass(self) -> bool:
        combined, single = self._margins()
        return bool((combined < _AMPLE).any()) or single < _AMPLE / 100

    def equivalent_rows(self) -> tuple[Ints, Floats]:
        """The group of each row, and its numbers. A group of at most k + 1 rows keeps its count."""
        if ((combined := self._margins()[0]) > 1).sum() > (combined > _ENOUGH).sum():
            raise UnsummableError(
                "some columns are so nearly collinear that their sums of squares would lose the difference",
                "Centre a variable before taking its powers, and leave out a column that others determine.",
            )
        means, covariances, squares = self._covariances()
        scales = np.sqrt(np.where(squares > 0, squares, 1.0))
        variances, axes = np.linalg.eigh(covariances / scales[:, :, None] / scales[:, None])
        variances[variances < self._rounding[:, None]] = 0.0
        roots = axes * np.sqrt(variances)[:, None] * np.sqrt(squares)[:, :, None]
        counts = np.minimum(self.groups["size"].to_numpy(np.int64), means.shape[1] + 1)
        owners = np.repeat(np.arange(len(counts)), counts)
        numbers = means[owners]
        for count in np.unique(counts[counts > 1]).tolist():
            corners = (
                np.sqrt(count) * helmert(count).T @ roots[counts == count, :, 1 - count :].transpose(0, 2, 1)
            )
            numbers[counts[owners] == count] += corners.reshape(-1, means.shape[1])
        return owners, numbers

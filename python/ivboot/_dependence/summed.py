"""What the rows of a fit stand for, when a database has summed the data's own."""

from __future__ import annotations

from dataclasses import dataclass

from ivboot._typing import Floats


@dataclass(frozen=True, eq=False)
class Summed:
    """Each group of observations is replaced by a few weighted rows with the same sums of products."""

    n_obs: int
    copies: Floats
    """For each row, the observations of its group over the rows that replace them."""
    has_weights: bool
    """Whether the observations had weights of their own. If not, the rows' weights are just `copies`."""
    binary: frozenset[str]
    """The numeric terms that are 0 or 1 in every observation, which the rows no longer show."""

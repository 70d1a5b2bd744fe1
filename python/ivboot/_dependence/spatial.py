"""Errors that may be correlated between nearby places."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array
from scipy.spatial import cKDTree

from ivboot._dependence.base import Dependence
from ivboot._dependence.factor import Factor
from ivboot._dependence.scores import Layer, ScorePair, Scores
from ivboot._errors import InputError
from ivboot._runtime.matrices import chunks
from ivboot._runtime.memory import require_memory
from ivboot._runtime.wording import Doubt, Note
from ivboot._typing import Floats

EARTH_RADIUS = 6_376.0
"""In kilometres, as in fixest."""
_FEW_REGIONS = 30
_BYTES_PER_PAIR, _SAMPLED_PLACES = 48.0, 500


@dataclass(frozen=True, eq=False)
class Spatial(Dependence):
    """The covariance of Conley (1999). Rows at one place are summed first, so they cost no more than one."""

    cutoff: float
    kernel: str
    place: Factor
    points: Floats
    """Each place as a point on the sphere of radius one, which has no date line."""

    name = "spatial correlation"
    is_definite = False

    @property
    def label(self) -> str:
        kernel = self.kernel.replace("bartlett", "Bartlett")
        return f"Conley with a {kernel} kernel up to {self.cutoff:,g} km"

    @property
    def short_label(self) -> str:
        return f"Conley, {self.cutoff:,g} km"

    @property
    def summed_groups(self) -> tuple[Factor, ...]:
        return (self.place,) if self.place.joins_rows else ()

    @property
    def unit_name(self) -> str:
        return "places"

    @property
    def counts(self) -> dict[str, int]:
        return {"Places": self.place.n_levels}

    @cached_property
    def _neighbours(self) -> coo_array:
        """The weight of each pair of different places within the cutoff, in one of its two orders."""
        count, tree = len(self.points), cKDTree(self.points)
        angle = self.cutoff / EARTH_RADIUS
        chord = 2 * math.sin(angle / 2) if angle < math.pi else 3.0
        sampled = self.points[:: max(count // _SAMPLED_PLACES, 1)]
        n_pairs = count * float(np.mean(tree.query_ball_point(sampled, chord, return_length=True))) / 2
        require_memory(
            _BYTES_PER_PAIR * n_pairs,
            f"Listing the {n_pairs:.2g} pairs of places within {self.cutoff:,g} km",
            "Use a shorter cutoff, or round the coordinates so that close rows share a place.",
        )
        first, second = tree.query_pairs(chord, output_type="ndarray").T.astype(np.int32, order="C")
        weights = np.ones(len(first))
        for block in chunks(len(first), 8) if self.kernel == "bartlett" else ():
            squares = sum(np.square(axis[first[block]] - axis[second[block]]) for axis in self.points.T)
            weights[block] -= 2 * np.arcsin(np.minimum(np.sqrt(squares) / 2, 1.0)) / angle
        return coo_array((weights, (first, second)), shape=(count, count))

    @cached_property
    def _mirrored(self) -> coo_array:
        return self._neighbours.T

    def _smooth(self, values: Floats) -> Floats:
        return values + self._neighbours @ values + self._mirrored @ values

    def _terms(self, left: Scores, right: Scores) -> Iterator[ScorePair]:
        yield Layer(1.0, self.place.codes, self.place.n_levels).term(left, right, self._smooth)

    @property
    def pair_layers(self) -> tuple[Layer, ...]:
        count = self.place.n_levels
        require_memory(
            2 * _BYTES_PER_PAIR * self._neighbours.nnz, "Simulating the places", "Use a shorter cutoff."
        )
        weights = csr_array(eye_array(count) + self._neighbours + self._mirrored)
        return (Layer(1.0, self.place.codes, count, weights),)

    @cached_property
    def shared_layers(self) -> tuple[Layer, ...]:
        """The places take their shocks in order of first appearance, which no library can change."""
        near = replace(self, cutoff=self.cutoff / 2, kernel="uniform").pair_layers[0].matrix
        assert isinstance(near, csr_array)
        order = np.argsort(np.unique(self.place.codes, return_index=True)[1])
        means = csr_array(diags_array(np.diff(near.indptr) ** -0.5) @ near[:, order])
        return (Layer(1.0, self.place.codes, self.place.n_levels, means),)

    def meat_bound(self, left: Scores, right: Scores | None = None) -> Floats:
        _, sums, others = Layer(1.0, self.place.codes, self.place.n_levels).term(left, right or left)
        return sums.products(others)

    def factor(self, n_parameters: int) -> float:
        return self.n_obs / (self.n_obs - n_parameters)

    def cautions(self, weights: Floats | None) -> Iterator[Note]:
        shares = np.bincount(self.place.codes, weights)[:, None]
        shares = shares / shares.sum()
        joined, cutoff = float((shares * self._smooth(shares)).sum()), f"The cutoff of {self.cutoff:,g} km"
        if joined > 1 - 1e-9:
            raise InputError(
                f"{cutoff} joins every row to every other, so no variance can be estimated.",
                "Give a shorter one, and the coordinates in degrees.",
            )
        if joined * _FEW_REGIONS > 1:
            yield Note(
                "wide_cutoff",
                "The cutoff of {cutoff:,g} km joins {share:.1%} of all pairs of rows, as {effective:.3g} "
                "clusters would. With fewer than {limit}, standard errors can be too small.",
                cutoff=self.cutoff,
                share=joined,
                effective=1 / joined,
                limit=_FEW_REGIONS,
            )
        if not self._neighbours.nnz:
            yield Doubt(
                "no_neighbours",
                f"{cutoff} joins no two places, so it allows for no correlation between places.",
            )

"""Coordinates in which each level of the leading fixed effect has one entry per cluster."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from ivboot._design.units.compression import incidence
from ivboot._runtime.matrices import runs_of
from ivboot._typing import Bools, Floats, Ints

WORTH_SHORTENING = 2


@dataclass(frozen=True)
class Frame:
    """An orthonormal map: the rows are sorted, reflected within each level and cluster, and shortened."""

    sorting: csr_array
    mirrors: csr_array
    """One column v per level and cluster, for the reflection v v' - I."""
    shortening: csr_array

    def apply(self, values: Any) -> Any:
        return self.shortening @ reflect(self.mirrors, self.sorting @ values)

    def adjoint(self, values: Floats) -> Floats:
        return self.sorting.T @ reflect(self.mirrors, self.shortening.T @ values)


def reflect(mirrors: csr_array, values: Any) -> Any:
    return mirrors @ (mirrors.T @ values) - values


def gathering_mirrors(is_first: Bools, entries: Floats) -> tuple[csr_array, Floats]:
    """Reflections that move each run of `entries` into its first place, and the entries after them."""
    runs = np.cumsum(is_first) - 1
    lengths = np.copysign(np.sqrt(np.bincount(runs, entries**2)), entries[is_first])
    gathered = np.where(is_first, lengths[runs], 0.0)
    normals = entries + gathered
    normals *= np.sqrt(2 / np.bincount(runs, normals**2))[runs]
    return csr_array((normals, runs, np.arange(len(runs) + 1))), gathered


def shortening(
    sizes: Ints, is_spare: Bools, is_idle: Bools, basis: Floats, others: csr_array, inverse: Floats
) -> tuple[csr_array, Ints]:
    """Drop the idle rows, and replace a cluster's spare rows by their `_axes` where those are far fewer.

    Returns the map, and for each new row an old one whose place it takes.
    """
    owners = np.repeat(np.arange(len(sizes)), sizes)
    spare_rows = np.flatnonzero(is_spare)
    counts = np.bincount(owners[spare_rows], minlength=len(sizes))
    reach = incidence(others[spare_rows], owners[spare_rows], len(sizes))
    is_shortened = counts > WORTH_SHORTENING * (basis.shape[1] + np.diff(reach.indptr))
    identity, runs = csr_array(sparse.eye_array(len(owners), format="csr")), runs_of(counts)
    places = [np.flatnonzero(~is_idle & ~(is_spare & is_shortened[owners]))]
    pieces = [identity[places[0]]]
    for cluster in np.flatnonzero(is_shortened).tolist():
        spare, touched = spare_rows[runs[cluster]], reach[[cluster]].indices
        axes = _axes(basis[spare], others[spare][:, touched].toarray(), inverse[np.ix_(touched, touched)])
        pieces.append(csr_array(axes.T) @ identity[spare])
        places.append(spare[: axes.shape[1]])
    order = np.argsort(np.concatenate(places))
    return csr_array(sparse.vstack(pieces, format="csr"))[order], np.concatenate(places)[order]


def _axes(basis: Floats, others: Floats, inverse: Floats) -> Floats:
    """Orthonormal columns that span both matrices, and make the projection on the controls diagonal."""
    axes = np.linalg.qr(np.hstack([basis, others]))[0]
    coordinates = axes.T @ others
    return axes @ np.linalg.eigh(coordinates @ inverse @ coordinates.T)[1]

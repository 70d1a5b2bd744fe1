"""The matrices X A X' by their *middle* A, and each cluster's Gram matrix B = X_g'X_g.

A cluster's block of X A X' has the traces of A B, and so have products of such blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ivboot._runtime.matrices import chunks, runs_of
from ivboot._typing import Floats, Ints


@dataclass(frozen=True)
class Middle:
    """`left.T @ right`, or else `left` itself, plus the identity if it `has_identity`."""

    left: Floats
    right: Floats | None = None
    has_identity: bool = False

    @classmethod
    def of(cls, left: Floats, right: Floats, kind: Any, has_identity: bool = False) -> Middle:
        """In numbers of this `kind`, and multiplied out if that makes it quicker to apply."""
        left, right = left.astype(kind, copy=False), right.astype(kind, copy=False)
        is_low = 2 * len(left) < left.shape[1]
        return cls(left, right, has_identity) if is_low else cls(left.T @ right, None, has_identity)

    def __call__(self, rows: Floats) -> Floats:
        """Each vector along the last axis, times the matrix."""
        if self.has_identity and not self.left.size:
            return rows
        found = rows.reshape(-1, rows.shape[-1]).astype(self.left.dtype, copy=False) @ self.left.T
        found = (found if self.right is None else np.dot(found, self.right)).reshape(rows.shape)
        return found + rows if self.has_identity else found.astype(np.float64, copy=False)

    def rows(self, band: slice = slice(None)) -> Floats:
        """Some of its rows, from their diagonal entries on."""
        rest = slice(band.start, None)
        found = self.left[band, rest] if self.right is None else self.left[:, band].T @ self.right[:, rest]
        found = found.astype(np.float64)
        found[np.diag_indices(len(found))] += self.has_identity
        return found

    def diagonal(self) -> Floats:
        found = self.left.diagonal() if self.right is None else np.einsum("ij,ij->j", self.left, self.right)
        return found.astype(np.float64) + self.has_identity


def trace_of(left: Floats, right: Floats) -> float:
    """The trace of their product."""
    return float(np.einsum("ij,ji->", left, right))


class LocalGrams:
    """Each is formed on the columns that reach its cluster, used, and dropped."""

    def __init__(
        self,
        apart: csr_array,
        shape: tuple[int, int],
        on_nested: Floats,
        nested_fit: Floats,
        nested_owners: Ints,
        mapper: Callable[[Callable[[int], Any], Sequence[int]], list[Any]],
    ) -> None:
        """`apart` has each cluster's rows of X, before N is swept out, in columns of their own."""
        used = np.flatnonzero(np.bincount(apart.indices))
        apart, (owners, self._columns) = apart[:, used], np.divmod(used, shape[1])
        self._raw, self._runs = csr_array(apart.T @ apart), runs_of(np.bincount(owners, minlength=shape[0]))
        ends = np.cumsum(np.bincount(nested_owners, minlength=shape[0]))
        self._nested = np.split(np.argsort(nested_owners, kind="stable"), ends[:-1])
        self._on_nested, self._nested_fit, self._map = on_nested, nested_fit, mapper

    def each(self, work: Callable[..., Any], *middles: Floats) -> Iterator[tuple[Ints, Any]]:
        """For each cluster, its columns and `work` on its B and on its part of each of the `middles`."""

        def on_cluster(cluster: int) -> tuple[Ints, Any]:
            columns, nested = self._columns[run := self._runs[cluster]], self._nested[cluster]
            gram = self._raw[run, run].toarray()
            gram -= np.dot(self._on_nested[nested][:, columns].T, self._nested_fit[nested][:, columns])
            places = columns[:, None] * self._on_nested.shape[1] + columns
            return places, work(gram, *(middle.take(places) for middle in middles))

        for some in chunks(len(self._runs), max(run.stop - run.start for run in self._runs) ** 2 // 8):
            yield from self._map(on_cluster, range(some.start, some.stop))

    def totals(self, work: Callable[..., Sequence[Floats]], count: int, *middles: Floats) -> Floats:
        """The sums over the clusters of the `count` matrices that `work` gives."""
        totals = np.zeros((count, middles[0].size))
        for places, found in self.each(work, *middles):
            for total, part in zip(totals, found, strict=True):
                np.add.at(total, places.ravel(), part.ravel())
        return totals.reshape(count, *middles[0].shape)

    def summed(self, middle: Middle, inverse: Middle, order: int, largest: float) -> Floats:
        """X'VX, where V is the `Series` to this `order` for the blocks of `middle`, up to a factor."""

        def on_cluster(gram: Floats, right: Floats, own: Floats) -> list[Floats]:
            small = gram.astype(np.float32)  # the later terms are small, so 32 bits will do for them
            first, leverage = right.astype(np.float32), own.astype(np.float32) @ small if order else small
            leverage[np.diag_indices(len(gram))] -= largest / 2
            later = np.zeros_like(first)
            for _ in range(order):
                half = leverage @ (first + later)
                later = (half + half.T) / (1 - largest)
            return [gram @ (right + later) @ gram]

        return self.totals(on_cluster, 1, middle.rows(), inverse.rows())[0]

    def traces(self, middle: Middle) -> Floats:
        return np.array([found for _, found in self.each(np.vdot, middle.rows())])

    def squares(self, middle: Middle) -> Floats:
        """The squared length of each cluster's block."""
        each = self.each(lambda gram, part: trace_of(block := part @ gram, block), middle.rows())
        return np.array([found for _, found in each])


class DiagonalGrams:
    """With one crossing effect, B is a diagonal matrix plus V'JV, where V has a few rows and J is small.

    The rows of V are the sums of the cluster's nested levels, those of Q's columns, and their unit vectors.
    """

    def __init__(self, shares: Floats, on_nested: Floats, nested_owners: Ints, dense: list[Floats]) -> None:
        order, (count, width), n_dense = np.argsort(nested_owners, kind="stable"), shares.shape, len(dense)
        slots = np.arange(len(order)) - np.searchsorted(nested_owners[order], nested_owners[order])
        first, n_levels = slots.max(initial=-1) + 1, width - n_dense
        self._own, shares = shares, shares.copy()
        self._shares, self._vectors = shares, np.zeros((count, first + 2 * n_dense, width))
        self._inner = np.zeros((count, first + 2 * n_dense, first + 2 * n_dense))
        shares[:, n_levels:], self._vectors[nested_owners[order], slots] = 0, on_nested[order]
        self._inner[:, range(first), range(first)] = -1
        for index, sums in enumerate(dense):
            own, unit = first + index, first + n_dense + index
            self._vectors[:, own, :n_levels], self._vectors[:, unit, n_levels + index] = sums[:, :n_levels], 1
            self._inner[:, own, unit] = self._inner[:, unit, own] = 1
            self._inner[:, unit, first + n_dense :] = sums[:, n_levels:]

    def _low_rank(self, images: Floats, vectors: Floats) -> Floats:
        return self._inner @ (images @ vectors.swapaxes(1, 2))

    def summed(self, middle: Middle, inverse: Middle, order: int, largest: float) -> Floats:
        """As for `LocalGrams`, but B's diagonal stands in for h's eigenvalues in the later terms."""
        scale = (1 - 2 * np.minimum(self._own, 0.4))[:, None] ** -0.25
        shares, vectors = self._shares * scale[:, 0] ** 2, self._vectors * scale
        images, turned = middle(vectors), self._inner @ vectors
        images = images * shares[:, None] + (images @ vectors.swapaxes(1, 2)) @ turned / 2
        half = np.tensordot(turned, images, ([0, 1], [0, 1]))
        return middle.rows() * (shares.T @ shares) + half + half.T

    def traces(self, middle: Middle) -> Floats:
        small = self._low_rank(middle(self._vectors), self._vectors)
        return self._shares @ middle.diagonal() + np.einsum("gii->g", small)

    def squares(self, middle: Middle) -> Floats:
        images, shares = middle(self._vectors), self._shares
        small, mixed = self._low_rank(images, self._vectors), self._low_rank(images * shares[:, None], images)
        found = np.einsum("gij,gji->g", small, small) + 2 * np.einsum("gii->g", mixed)
        if not middle.left.size:
            return found + middle.has_identity * np.einsum("gi,gi->g", shares, shares)
        for band in chunks(shares.shape[1], 2 * shares.shape[1]):
            entries = np.square(middle.rows(band))
            entries[:, len(entries) :] *= 2  # they stand for those below the diagonal too
            found += np.einsum("gi,gi->g", shares[:, band.start :] @ entries.T, shares[:, band])
        return found

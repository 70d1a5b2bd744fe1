"""Draws that are quadratic forms in the clusters' multipliers, without the terms of single clusters."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain

import numpy as np

from ivboot import _core
from ivboot._design.native import Draws
from ivboot._runtime.matrices import chunks
from ivboot._runtime.progress import Report
from ivboot._runtime.threads import map_in_threads
from ivboot._typing import Floats


def form_draws(forms: Floats, draws: Draws, threads: int, report: Report) -> Floats:
    """`forms` has a matrix between the clusters for each pair of variables."""
    forms *= 1 - np.eye(n_clusters := forms.shape[1])
    return _by_batch(lambda some: (some @ forms * some).sum(axis=2), n_clusters, draws, threads, report)


def factored_draws(factors: list[Floats], draws: Draws, threads: int, report: Report) -> Floats:
    """Each variable has two matrices L and R with a row for each cluster. A pair's form is L R' + R L'."""
    _, n_clusters, width = factors[0].shape
    if n_clusters <= 2 * width:
        forms = np.array([(factors[a] @ factors[b][::-1].swapaxes(1, 2)).sum(axis=0) for a, b in draws.pairs])
        return form_draws(forms, draws, threads, report)

    def products(sums: list[Floats]) -> Floats:
        return np.array([np.einsum("sij,sij->i", sums[a], sums[b][::-1]) for a, b in draws.pairs])

    def of_batch(some: Floats) -> Floats:
        return products([some @ factor for factor in factors]) - np.einsum("pg,dg->pd", own, some**2)

    own = products(factors)
    if isinstance(draws.multipliers, np.ndarray) or draws.multipliers[0] != "rademacher":
        return _by_batch(of_batch, n_clusters, draws, threads, report)
    grams, seed, path = -own.sum(axis=1, keepdims=True), draws.multipliers[1], _core.simd_paths()[0]
    for part in chunks(width, 2 * draws.count):
        sums = [np.empty((2, draws.count, part.stop - part.start)) for _ in factors]
        for side, out in zip(chain(*factors), chain(*sums), strict=True):
            _core.signed_sums(side[:, part].copy(), seed, out, path, draws.single_precision, threads)
        grams = grams + products(sums)
        report(part.stop / width)
    return grams


def _by_batch(
    work: Callable[[Floats], Floats], n_clusters: int, draws: Draws, threads: int, report: Report
) -> Floats:
    """`work` takes the multipliers of some draws, and gives a column for each."""

    def of_batch(batch: slice) -> Floats:
        if isinstance(draws.multipliers, np.ndarray):
            return work(draws.multipliers[batch])
        kind, seed = draws.multipliers
        return work(_core.multipliers(seed, kind, n_clusters, batch.start, batch.stop - batch.start))

    grams, batches = np.empty((len(draws.pairs), draws.count)), list(chunks(draws.count, 4 * n_clusters))
    for batch, found in zip(batches, map_in_threads(of_batch, batches, threads), strict=True):
        grams[:, batch] = found
        report(batch.stop / draws.count)
    return grams

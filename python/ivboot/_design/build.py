"""From a problem's instruments and controls to its `Design`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csc_array, csr_array

from ivboot._design.columns import UnsuitableError
from ivboot._design.design import Design, Needs, Omissions
from ivboot._design.factorised.design import FactorisedDesign
from ivboot._design.factorised.instruments import factorise_instruments
from ivboot._design.fixed_effects import (
    Absorbed,
    count_singletons,
    effects_of,
    orthonormal_columns,
    side_by_side,
)
from ivboot._design.plan import Plan, Storage, make_plan
from ivboot._design.rank import UP_TO_ROUNDING
from ivboot._design.rounding import Verdict
from ivboot._design.spans.dense import DenseSpan
from ivboot._design.spans.sparse import SparseSpan, multiplied_out
from ivboot._design.spectral.design import SpectralDesign
from ivboot._errors import InputError
from ivboot._input.data.weights import is_extreme
from ivboot._input.problem import Effect, NamedMatrix, Problem
from ivboot._runtime.matrices import densify
from ivboot._runtime.product import ProductMatrix
from ivboot._runtime.threads import blas_threads_for
from ivboot._runtime.wording import listed
from ivboot._typing import Bools, Floats, Ints

_SAMPLED_ROWS = 200
_GENOTYPE_VALUES = 3
"""Besides zero, a variant has the values 1, 2 and its mean. So few may look like a power by chance."""
_FAR_FROM_ZERO = 10
"""The values of a column that is far from zero differ by at most this factor."""


def build_design(
    problem: Problem, needs: Needs = Needs.INTERFACE, threads: int = 1, path: Storage | None = None
) -> Design:
    """Weight, partial, scale and decompose. `path` overrides the automatic choice, for tests."""
    if problem.absorbed:
        _check_rows(problem, max(factor.n_levels for factor in problem.absorbed))
    effects, ruled_out = effects_of(problem), set[Storage]()
    while True:
        plan = make_plan(problem, effects, needs, ruled_out, path)
        try:
            with blas_threads_for(0 if plan.path == "factorised" else math.inf):
                design = _build(problem, effects, plan, needs, threads)
        except UnsuitableError:
            ruled_out.add(plan.path)
            path = None
        else:
            dependence = design.dependence.after_partialling(design.partial)
            return design if dependence is design.dependence else replace(design, dependence=dependence)


def _build(problem: Problem, effects: list[Effect], plan: Plan, needs: Needs, threads: int) -> Design:
    row_scale, cell_scale = _scales(problem, plan)
    absorbed, span = _absorb(effects, plan, cell_scale, threads)
    redundant, on_controls = _add_controls(span, _on_cells(problem.controls, plan))
    n_controls = absorbed.columns.rank + span.others.shape[1]
    _check_rows(problem, n_controls)

    if plan.path == "factorised":
        partialled = factorise_instruments(problem, absorbed, span.others, plan.alternative)
        kept, collinear, rank = partialled.kept, partialled.collinear(), partialled.rank
        verdict = Verdict(np.zeros_like(kept), np.zeros_like(kept))
    else:
        found = span.decompose(_on_cells(problem.instruments, plan), needs >= Needs.INSTRUMENTS)
        kept, collinear, rank, verdict = found.kept, found.collinear, len(found.eigenvalues), found.verdict
    names = problem.instruments.names
    if not rank:
        raise InputError(
            f"No instrument is left: the controls, intercept and fixed effects span {listed(names)}"
            f"{UP_TO_ROUNDING if verdict.rounded.any() else ''}.",
            "Use an instrument that varies given the controls.",
        )
    rounded, doubtful = _named([*problem.controls.names, *names], on_controls, verdict)
    doubtful += _lost_powers(problem, redundant, _redundant(kept, collinear))
    shared: dict[str, Any] = {
        "path": plan.path,
        "n_controls": n_controls,
        "n_instruments": int(kept.sum()),
        "rank": rank,
        "threads": threads,
        "cells": plan.cells,
        "row_scale": row_scale,
        "root_weights": None if problem.weights is None else np.sqrt(problem.weights),
        "dependence": problem.dependence,
        "control_rounding": span.rounding,
        "omissions": Omissions(
            spanned_instruments=tuple(names[column] for column in np.flatnonzero(~kept).tolist()),
            collinear_instruments=tuple(names[column] for column in collinear),
            redundant_controls=tuple(problem.controls.names[column] for column in redundant.tolist()),
            rounded=rounded,
            doubtful=doubtful,
            n_singletons=count_singletons(problem.absorbed),
        ),
    }
    if plan.path == "factorised":
        return FactorisedDesign(
            absorbed=absorbed, controls=ProductMatrix(span.others), partialled=partialled, **shared
        )
    basis, absorbed, controls = _final_form(span, found.basis, absorbed, plan)
    return SpectralDesign(
        basis=basis,
        eigenvalues=found.eigenvalues * problem.n_obs,
        absorbed=absorbed,
        controls=controls,
        instruments=None if found.columns is None else _scaled(found.columns, np.sqrt(problem.n_obs)),
        **shared,
    )


def _absorb(
    effects: list[Effect], plan: Plan, scale: Floats | None, threads: int
) -> tuple[Absorbed, DenseSpan | SparseSpan]:
    """The absorbed columns, and a span that holds them and any fixed effects that are not absorbed."""
    rows = slice(None) if plan.first_rows is None else plan.first_rows
    blocks = [orthonormal_columns(effect, rows, scale) for effect in effects]
    blocks = blocks or [csr_array((len(plan.cells[rows]), 0))]
    n_absorbed = len(blocks) if plan.path in ("effects", "factorised") else 1
    links = " and ".join(effect.factor.name for effect in effects[:2])
    absorbed = Absorbed.of(blocks[:n_absorbed], threads, f"The cause: {links} link too many of their levels.")
    absorbed.columns.require_clear_rank()
    span = (
        SparseSpan(absorbed.columns.matrix, None)
        if plan.path == "sparse"
        else DenseSpan(absorbed.columns, None)
    )
    if blocks[n_absorbed:]:
        others = side_by_side(blocks[n_absorbed:])
        span.extend(span.decompose(NamedMatrix(others, ["a fixed effect"] * others.shape[1])))
    span.root_weights = scale  # the blocks were weighted already
    return absorbed, span


def _check_rows(problem: Problem, n_controls: int) -> None:
    needed = n_controls + problem.variables.shape[1] + 1
    if problem.n_obs < needed:
        largest = max(problem.absorbed, key=lambda factor: factor.n_levels, default=None)
        hint = "" if largest is None else f" The fixed effect {largest.name} has {largest.n_levels:,} levels."
        raise InputError(
            f"Too few rows: {problem.n_obs:,} rows and {n_controls:,} controls (with the intercept and "
            f"fixed effects) leave nothing to test; at least {needed:,} rows are needed.",
            f"Use fewer controls.{hint}",
        )


def _scales(problem: Problem, plan: Plan) -> tuple[Floats, Floats | None]:
    """Each row's scale within its cell, and each cell's root weight (None if they are all one)."""
    weights = np.ones(problem.n_rows)
    if problem.weights is not None:
        if is_extreme(problem.weights):
            raise InputError(
                "weights must lie between 1e-30 and 1e30.", "Rescale them, or drop the lightest rows."
            )
        weights = problem.weights
    elif plan.first_rows is None:
        return weights, None
    totals = np.bincount(plan.cells, weights)
    return np.sqrt(weights / totals[plan.cells]), np.sqrt(totals)


def _on_cells(columns: NamedMatrix, plan: Plan) -> NamedMatrix:
    return columns if plan.first_rows is None else replace(columns, stored=columns.stored[plan.first_rows])


def _add_controls(span: DenseSpan | SparseSpan, controls: NamedMatrix) -> tuple[Ints, Verdict]:
    """Extend `span` by the controls, and find those that add nothing."""
    if not len(controls.names):
        return np.empty(0, dtype=np.int64), Verdict(np.empty(0, dtype=bool), np.empty(0, dtype=bool))
    found = span.decompose(controls)
    span.extend(found)
    return _redundant(found.kept, found.collinear), found.verdict


def _redundant(kept: Bools, collinear: Ints) -> Ints:
    return np.union1d(np.flatnonzero(~kept), collinear).astype(np.int64)


def _lost_powers(problem: Problem, *redundant: Ints) -> tuple[str, ...]:
    """The redundant controls and instruments that are powers of columns which are not redundant.

    Far from zero, powers differ from a line by less than their rounding. Yet they do not span each other,
    unless their variable has too few values. A power is known by its logarithm, which is a multiple.
    """
    blocks, lost = (problem.controls, problem.instruments), []
    for block, dropped in zip(blocks, redundant, strict=True):
        suspects = csc_array(block.select(dropped))
        for column, start, end in zip(dropped, suspects.indptr, suspects.indptr[1:], strict=False):
            sample = slice(start, end, 1 + (end - start) // _SAMPLED_ROWS)
            distinct, places = np.unique(suspects.data[sample], return_index=True)
            rows = suspects.indices[sample][places]
            if len(rows) <= _GENOTYPE_VALUES or not 0 < distinct[-1] < _FAR_FROM_ZERO * distinct[0]:
                continue
            others = np.hstack(
                [
                    np.delete(densify(one.stored[rows]), gone, 1)
                    for one, gone in zip(blocks, redundant, strict=True)
                ]
            )
            others = others[:, (others > 0).all(axis=0)].astype(np.float64)
            logs, own = np.log(others / others[0]), np.log(distinct / distinct[0])
            degrees = own @ logs / (own @ own)
            is_power = np.linalg.norm(logs - np.outer(own, degrees), axis=0) < 1e-3 * np.linalg.norm(
                logs, axis=0
            )
            if 0 < np.count_nonzero(is_power & (np.abs(degrees - 1) > 0.05)) < len(rows) - 1:
                lost.append(block.names[column])
    return tuple(lost)


def _named(names: Sequence[str], *verdicts: Verdict) -> tuple[tuple[str, ...], ...]:
    """The rounded columns and the doubtful ones."""
    flags = np.hstack(verdicts)
    return tuple(tuple(names[column] for column in np.flatnonzero(row).tolist()) for row in flags)


def _final_form(
    span: DenseSpan | SparseSpan, basis: ProductMatrix, absorbed: Absorbed, plan: Plan
) -> tuple[ProductMatrix, Absorbed, ProductMatrix]:
    """U, the absorbed columns and the other controls, in the form that is quickest to bootstrap."""
    if isinstance(span, SparseSpan):
        basis = basis if span.others.size else multiplied_out(basis)
        return basis, absorbed, span.controls(basis)
    if plan.path == "cells":
        identity = csr_array(sparse.eye_array(basis.n_rows, format="csr"))
        return ProductMatrix(identity, basis.rows()), absorbed, ProductMatrix(identity, span.others)
    if (columns := absorbed.columns).n_columns == 1:  # the intercept is cheaper as one more dense column
        nothing = Absorbed.of([csr_array((basis.n_rows, 0))], columns.threads)
        return basis, nothing, ProductMatrix(np.hstack([columns.matrix.toarray(), span.others]))
    return basis, absorbed, ProductMatrix(span.others)


def _scaled(matrix: ProductMatrix, factor: float) -> ProductMatrix:
    """Scale a matrix that nothing else refers to, in place."""
    owned = matrix.features if matrix.coefficients is None else matrix.coefficients
    owned *= factor
    return matrix

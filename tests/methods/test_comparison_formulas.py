"""Each comparison test gives the statistic, critical value and p-value of its n-by-n formulas."""

from dataclasses import replace

import numpy as np
import pytest
from designs import collinear, weighted
from methods.comparison_cases import CLOSED_FORM, dense, grouped
from oracles import comparisons

from ivboot import _core
from ivboot._design import tuning
from ivboot._runtime import matrices

SIZES = [5, 6, 4, 7, 5, 4]
CASES = {
    "dense": dense(30, 5),
    "one instrument": dense(24, 1),
    "weights, collinear": weighted(collinear(dense(30, 4))),
    "cells": grouped(SIZES, "cells"),
    "cells, weights": weighted(grouped(SIZES, "cells")),
    "sparse, weights": weighted(grouped(SIZES, "sparse")),
}
WIDE = dense(30, 45)
VALUES = [-40.0, 0.0, 1.1, 2.5]
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def assert_agrees(inference, formula, values=VALUES, rtol=1e-7):
    for value in values:
        np.testing.assert_allclose(inference.decide(np.array([value]), 0.1), formula(value, 0.1), rtol, 1e-10)


def assert_closed_form_agrees(case, name, rtol=1e-7):
    data = case.literal()
    assert_agrees(case.run(name), lambda *test: getattr(comparisons, name)(data, *test), rtol=rtol)


@every_case
@pytest.mark.parametrize("name", CLOSED_FORM)
def test_closed_forms(name, case):
    assert_closed_form_agrees(case, name)


@pytest.mark.parametrize("name", ["ridge_jackknife_ar", "sup_score"])
def test_more_instruments_than_rows(name):
    assert_closed_form_agrees(WIDE, name, rtol=1e-6)


@every_case
@pytest.mark.parametrize("entry_cost", [-1e9, 1e9], ids=["by blocks", "by Gram matrices"])
@pytest.mark.parametrize("name", CLOSED_FORM)
def test_the_routes_for_large_data(name, case, entry_cost, monkeypatch):
    monkeypatch.setattr(tuning, "PROJECTION_ENTRY_COST", entry_cost)
    monkeypatch.setattr(matrices, "CHUNK_ENTRIES", 25)
    assert_closed_form_agrees(case, name)


@pytest.mark.parametrize(("n_instruments", "least"), [(45, 1.5), (26, 0.1)])
def test_an_interior_ridge_penalty(n_instruments, least):
    case = dense(30, n_instruments)
    case = replace(case, z=case.z + 2 * case.z[:, :3].repeat(15, axis=1)[:, :n_instruments])
    expected = comparisons.most_linking_ridge(case.literal())
    assert expected > least
    assert case.method("ridge_jackknife_ar").ridge == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("case", [*CASES.values(), WIDE], ids=[*CASES, "wide"])
@pytest.mark.parametrize("kind", [None, "rademacher", "residual", "given"])
def test_regularized_ar_draw_for_draw(case, kind, monkeypatch):
    monkeypatch.setattr(matrices, "CHUNK_ENTRIES", 9000)
    data = case.literal()
    draws = _core.multipliers(5, "normal" if kind in (None, "given") else kind, len(case.y), 0, 99)

    def resample(e):
        return (e - e.mean())[draws.astype(int)] if kind == "residual" else draws * e

    options = {"multipliers": draws} if kind == "given" else {"multipliers": kind, "draws": 99, "seed": 5}
    inference = case.run("regularized_ar", **options)
    assert_agrees(inference, lambda *test: comparisons.regularized_ar(data, *test, resample))


@pytest.mark.parametrize(
    "case",
    [
        dense(16, 3),
        weighted(collinear(dense(16, 3))),
        weighted(grouped([4, 5, 4, 4], "cells")),
        grouped([2, 3, 5, 2, 3, 4], "sparse"),
        dense(14, 9),
    ],
    ids=["dense", "weights, collinear", "cells, weights", "groups too small to leave out", "two spare rows"],
)
def test_leave_out_f(case):
    data = case.literal()
    assert_agrees(
        case.run("leave_out_f"), lambda *test: comparisons.leave_out_f(data, *test), VALUES[:3], 1e-6
    )


@pytest.mark.parametrize("case", [dense(50, 4), weighted(dense(40, 12, seed=1)), dense(40, 70, seed=2)])
def test_jackknife_k(case):
    data, inference = case.literal(), case.run("jackknife_k")
    assert sorted(np.bincount(inference.folds)) == [len(case.y) // 10] * 10
    assert_agrees(
        inference, lambda *test: comparisons.jackknife_k(data, *test, inference.folds), VALUES[1:], 1e-4
    )

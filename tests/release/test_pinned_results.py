"""Seeded results stay those of the releases 9162ca5, b1363f2 and 6d11174.

A pinned value changes only to correct a wrong result, which the commit must name.
"""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from release.fits import (
    ESTIMATES,
    FIGURES,
    FITS,
    OTHER_FIGURES,
    RESULTS,
    WITH_ESTIMATES,
    estimates,
    results,
    results_of,
)

import ivboot

PINNED = json.loads(RESULTS.read_text())


def test_every_pinned_fit_is_still_run():
    assert set(PINNED) == set(FITS)
    assert set(json.loads(FIGURES.read_text())) == set(OTHER_FIGURES)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_keeps_its_results(name):
    assert_same(results(name), PINNED[name])


def test_fit_many_and_compare_arrays_keep_the_results_of_fit():
    formula, make_data, _ = FITS["one instrument"]
    data = make_data()
    many = ivboot.fit_many(formula, data, ["x2", "y"], seed=2026)
    assert_same(results_of(many["y"]), PINNED["one instrument"])
    tests = ivboot.compare_arrays(data.y, data.x, data.z0, data[["w0", "w1", "w2"]], seed=2026)
    assert_same(results_of(tests.fits["bootstrap_ar"]), PINNED["one instrument"])


@pytest.mark.parametrize("name", WITH_ESTIMATES)
def test_a_fit_keeps_its_estimates_and_diagnostics(name):
    assert_figures(estimates(name), json.loads(ESTIMATES.read_text())[name])


@pytest.mark.parametrize("name", OTHER_FIGURES)
def test_regressions_and_checks_keep_their_figures(name):
    assert_figures(OTHER_FIGURES[name](), json.loads(FIGURES.read_text())[name])


def assert_figures(found, all_pinned):
    """A later release may add figures, such as a kind of error in the size check."""
    for label, pinned in all_pinned.items():
        figures = (np.array(one, dtype=float) for one in (found[label], pinned))
        assert_allclose(*figures, rtol=1e-5, err_msg=label)


def assert_same(found, pinned):
    for field in ("ridge", "effective_rank"):
        assert found[field] == (pinned[field] and pytest.approx(pinned[field], rel=1e-6))
    assert_allclose(found["statistics"], pinned["statistics"], rtol=1e-6)
    assert_allclose(found["pvalues"], pinned["pvalues"], rtol=1e-5)
    for label, intervals in pinned["sets"].items():
        ends = np.ravel(intervals)
        finite = ends[np.isfinite(ends)]
        length = np.ptp(finite) if len(finite) else 0.0
        assert_allclose(np.ravel(found["sets"][label]), ends, rtol=0, atol=1e-5 * length, err_msg=label)

"""What happens where the first way of holding or decomposing a design is too slow, too large or fails."""

from dataclasses import replace

import numpy as np
import pytest
from designs import continuous, judges, nested_judges, tune
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import ivboot
from ivboot._design import rank
from ivboot._design.build import build_design
from ivboot._design.factorised.design import FactorisedDesign


@pytest.mark.parametrize(("passes", "is_factorised"), [(1, True), (1e30, False)])
def test_a_factorisation_that_would_be_slower_gives_way(passes, is_factorised, monkeypatch):
    tune(monkeypatch, ALWAYS_DENSE_ENTRIES=0, FEW_DUMMIES=0, REPEATED_ENOUGH=(), FACTOR_PASSES=passes)
    tune(monkeypatch, MOST_DENSE_DUMMY_ENTRIES=0)
    case = judges(1)
    design = case.model().design
    assert isinstance(design, FactorisedDesign) == is_factorised
    assert_allclose(design.project(np.eye(90), 2.0), case.oracle().p(2.0), atol=1e-12)


@pytest.mark.parametrize("share", [0, 1])
@pytest.mark.parametrize("features", [0, 100])
def test_each_form_of_a_sparse_basis_gives_the_entries_of_the_projection(features, share, monkeypatch):
    tune(monkeypatch, SPARSE_BASIS_SHARE=share, FEATURES_PER_DIRECTION=features)
    case = nested_judges(1)
    design, entries = case.model("sparse").design, case.oracle().p(0)
    assert (design.basis.coefficients is None) == bool(share)
    assert_allclose(design.projection_diagonal(), np.diag(entries), atol=1e-12)
    np.fill_diagonal(entries, 0)
    assert design.squared_pair_sum(case.y) == pytest.approx(case.y @ entries**2 @ case.y, rel=1e-10)


def test_wide_collinear_instruments_that_are_too_many_to_copy(monkeypatch):
    monkeypatch.setattr("ivboot._design.spans.dense.CHUNK_ENTRIES", 0)
    case = continuous(1, n=40, k=12)
    case = replace(case, z=case.z @ np.random.default_rng(1).standard_normal((12, 70)))
    design = case.model("dense").design
    assert design.rank == 12
    assert_allclose(design.project(np.eye(40), 2.0), case.oracle().p(2.0), atol=1e-10)


def test_a_singular_value_decomposition_that_does_not_converge_is_tried_another_way(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "svd", fail)
    matrix = continuous(1).z
    left, values, right = rank.svd(matrix)
    assert_allclose(left * values @ right.T, matrix, atol=1e-12)


def test_a_score_covariance_that_is_not_inverted_in_time_gives_no_robust_f(monkeypatch):
    monkeypatch.setattr("ivboot._design.factorised.design._MOST_STEPS", 1)
    stage = judges(1).fit("factorised", draws=19).first_stage()
    assert stage.robust_f is None
    assert "too near to singular" in " ".join(stage.notes)


@pytest.mark.parametrize(("factor", "size"), [(1e80, "large"), (1e-80, "small")])
@pytest.mark.parametrize("path", ["sparse", "factorised"])
def test_sparse_instruments_near_overflow_or_underflow_are_refused(path, factor, size):
    case = judges(1)
    with pytest.raises(ivboot.InputError, match=f"z1 is too {size}"):
        replace(case, z=csr_array(case.z * factor)).model(path)


def test_weights_near_overflow_are_refused():
    problem = replace(continuous(1).problem(), weights=np.full(60, 1e40))
    with pytest.raises(ivboot.InputError, match="weights must lie between"):
        build_design(problem)

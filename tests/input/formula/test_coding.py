"""Factors: every level among the instruments, the right span among the controls, and no dense dummies."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from ivboot._errors import TooLargeError
from ivboot._input.formula import assemble
from ivboot._input.formula.build import problem_from_formula

rank = np.linalg.matrix_rank


def all_dummies(term, data):
    """The columns of a term such as "w:C(g):C(h)", one for each combination of levels that occurs."""
    columns = np.ones((len(data), 1))
    for atom in term.split(":"):
        parts = pd.get_dummies(data[atom[2:-1]]) if atom.startswith("C(") else data[[atom]]
        columns = np.column_stack([a * b for a in columns.T for b in parts.to_numpy(dtype=float).T])
    return columns[:, columns.any(axis=0)]


def fixed_part(problem):
    """The columns that the intercept and the absorbed effects stand for."""
    dummies = [np.eye(factor.n_levels)[factor.codes] for factor in problem.absorbed]
    return np.column_stack([np.ones((problem.n_obs, int(problem.intercept))), *dummies])


TERMS = ["w", "C(g)", "C(h)", "C(g):C(h)", "C(h):C(judge)", "w:C(g)", "w:C(h)", "w:C(g):C(h)", "v:w:C(g)"]


@pytest.mark.parametrize("start", ["1", "0"])
def test_controls_span_all_dummies_of_all_terms(frame, start):
    for terms in [*itertools.combinations(TERMS, 1), *itertools.combinations(TERMS, 2), TERMS, TERMS[::-1]]:
        problem = problem_from_formula(f"y ~ {start} + {' + '.join(terms)} + [x ~ z1]", frame)
        made = np.column_stack([fixed_part(problem), problem.controls.values])
        wanted = np.column_stack([np.ones((120, int(start))), *(all_dummies(term, frame) for term in terms)])
        assert rank(made) == rank(wanted) == rank(np.column_stack([made, wanted])), terms


@pytest.mark.parametrize(
    "right",
    [
        "C(g)",
        "0 + C(g) + C(h)",
        "C(g)*C(h)",
        "w*C(g)",
        "C(g):w + w",
        "w*C(g)*C(h)",
        "w:C(g) + w:C(h)",
        "g + C(g)",
    ],
)
@pytest.mark.parametrize("absorbed", ["", "| judge"])
def test_ordinary_controls_have_no_redundant_column(frame, right, absorbed):
    problem = problem_from_formula(f"y ~ {right} + [x ~ z1] {absorbed}", frame)
    fixed, controls = fixed_part(problem), problem.controls.values
    assert rank(np.column_stack([fixed, controls])) == (rank(fixed) if fixed.size else 0) + controls.shape[1]


@pytest.mark.parametrize("term", ["C(g)", "C(g):C(judge):C(h)", "z1:C(h)", "C(g):z1:z2"])
def test_instruments_have_every_level_that_occurs(frame, term):
    frame.loc[frame.h == 2, "z1"] = 0.0
    made = problem_from_formula(f"y ~ [x ~ {term}]", frame).instruments.values
    assert sorted(map(tuple, made.T)) == sorted(map(tuple, all_dummies(term, frame).T))


def test_each_name_describes_its_column(frame):
    instruments = problem_from_formula("y ~ [x ~ g:z1:C(h)]", frame).instruments
    column = instruments.values[:, list(instruments.names).index("g[east]:z1:C(h)[3]")]
    np.testing.assert_array_equal(column, frame.z1 * (frame.g == "east") * (frame.h == 3))


def test_a_term_of_zeros_or_of_one_level_is_kept_to_be_named(frame):
    problem = problem_from_formula("y ~ C(one) + [x ~ z1 + zero:C(g)]", frame.assign(zero=0.0, one="a"))
    assert list(problem.instruments.names) == ["z1", "zero:C(g)"]
    assert list(problem.controls.names) == ["C(one)[a]"]


def test_sparse_and_dense_blocks_agree(frame, monkeypatch):
    frame.loc[frame.h == 2, "z1"] = 0.0
    formula = "y ~ w + C(judge) + w:C(g) + [x ~ z2 + z1:C(h) + C(g):C(h)]"
    dense = problem_from_formula(formula, frame)
    monkeypatch.setattr(assemble, "_SMALL_ENTRIES", 0)
    sparse = problem_from_formula(formula, frame)
    for block, twin in [(sparse.controls, dense.controls), (sparse.instruments, dense.instruments)]:
        assert isinstance(block.values, csr_array)
        assert block.values.has_canonical_format
        np.testing.assert_array_equal(block.values.toarray(), twin.values)


def test_codes_follow_first_appearance_among_the_kept_rows(frame):
    frame["g"] = pd.Categorical(frame.g, categories=["unused", "west", "south", "north", "east"])
    frame.loc[frame.g == frame.g[0], "y"] = np.nan
    problem = problem_from_formula("y ~ [x ~ z1] | g + g:h", frame, cluster="judge:h")
    kept = frame.dropna()
    keys = [kept.g.astype(str), kept.g.astype(str) + kept.h.astype(str), kept.judge * 10 + kept.h]
    for factor, key in zip([*problem.absorbed, problem.dependence.partition], keys, strict=True):
        np.testing.assert_array_equal(factor.codes, pd.factorize(key)[0])
        assert (factor.n_levels, factor.codes.dtype) == (key.nunique(), np.int64)


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(50_000, 3)), columns=["y", "x", "w"])
    data = data.assign(judge=rng.integers(0, 3000, len(data)), town=rng.integers(0, 2000, len(data)))
    return data.assign(county=data.town // 10)


def test_large_factors_are_never_dense(large):
    tracemalloc.start()
    problem = problem_from_formula("y ~ C(town) + w*C(county) + [x ~ C(judge) + w:C(judge)]", large)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # the instruments alone would take 2.4 GB
    assert problem.instruments.values.shape == (50_000, 6000)
    assert problem.instruments.values.nnz == 100_000
    assert problem.controls.values.shape == (50_000, 200)
    assert [factor.name for factor in problem.absorbed] == ["C(town)", "C(county)"]


def test_a_large_control_inside_the_fixed_effects_is_named(large):
    problem = problem_from_formula("y ~ C(county) + [x ~ w] | town", large)
    assert [factor.name for factor in problem.absorbed] == ["town"]
    assert problem.description.notes == ("The control C(county) is dropped: fixed effect town spans it.",)


@pytest.mark.parametrize("instruments", ["poly(w, 30):poly(town, 10)", "cols('[wjt]*'):cols('[wjtc]*')"])
def test_a_block_beyond_the_memory_limit_is_refused(large, monkeypatch, instruments):
    monkeypatch.setenv("IVBOOT_MEMORY_LIMIT_GB", "0.0022")
    with pytest.raises(TooLargeError, match=r"300 columns of instruments|interaction of 12 terms"):
        problem_from_formula(f"y ~ [x ~ {instruments}]", large)

"""Counts of alleles as the readers of PLINK files give them."""

import numpy as np
import pytest
from notes import warns

import ivboot


def fit(calls, instruments=None, **options):
    random = np.random.default_rng(1)
    x = calls[:, :5].sum(axis=1) + random.normal(size=len(calls))
    return ivboot.fit_arrays(
        x + random.normal(size=len(x)), x, calls if instruments is None else instruments, **options
    )


@pytest.mark.parametrize("is_filled", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_variants_that_depend_on_each_other_exactly_are_fitted(seed, is_filled):
    random = np.random.default_rng(seed)
    haplotypes = random.random((40, 100)) < random.uniform(0.05, 0.95, 100)
    calls = haplotypes[random.integers(0, 40, (2, 400))].sum(axis=0).astype(float)
    calls[: 3 * is_filled] = calls.mean(axis=0)
    assert fit(calls, method="robust_ar").diagnostics.instrument_rank == np.linalg.matrix_rank(
        calls - calls.mean(axis=0)
    )


@pytest.mark.parametrize(
    ("code", "kind"), [(-127, "int8"), (-9, "int32"), (-1, "int8"), (3, "uint8"), (-9, float)]
)
def test_a_code_for_missing_calls_gets_a_warning(code, kind):
    random = np.random.default_rng(0)
    calls = random.binomial(2, 0.3, (1500, 12)).astype(kind)
    fit(calls, method="robust_ar")  # any warning is an error here
    coded = calls.copy()
    coded[-3:, 4] = code
    with warns("missing_calls", value=code):
        fit(calls, coded, method="robust_ar")

"""The size of JK under other readings of its source: python -m replication.jackknife_k_variants"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri
from threadpoolctl import threadpool_limits

from ivboot._design.build import build_design
from ivboot._design.design import Needs
from ivboot._design.spectral.design import SpectralDesign
from ivboot._input.arrays import problem_from_arrays
from ivboot._methods.jackknife.jackknife_k import JackknifeK, lasso_residuals
from ivboot._options.declared import check_options
from ivboot._typing import Floats, Ints
from ivboot.simulate import draw_design
from replication.plan import ALPHA, FULL
from replication.rates import rejection_rate
from replication.replicate import derive_seed

REPLICATIONS = {10: 40, 40: 20}
"""By K, for each drawn design. They begin with those of the size table."""
VARIANTS = [
    f"basis {basis}, {divisor} the divisor"
    for basis in ("(1, z)", "z", "none")
    for divisor in ("with", "without")
]


def first_stage_residuals(x: Floats, error: Floats, instruments: Floats, folds: Ints) -> list[Floats]:
    """What each basis leaves of x. The second has glmnet's free intercept and standardised columns."""
    products = error[:, None] * instruments
    return [
        lasso_residuals(x, error, products, folds),
        lasso_residuals(x, np.ones(len(x)), products / products.std(axis=0), folds),
        x,
    ]


def rejections(n_instruments: int, index: int) -> Floats:
    """Whether each variant rejects the true null on one drawn design, with one row per replication."""
    drawn = draw_design(n_instruments, seed=derive_seed(FULL.seed, n_instruments, index))
    problem = problem_from_arrays(*drawn.sample(0.0, 0), drawn.instruments, drawn.controls)
    design = build_design(problem, Needs.INSTRUMENTS)
    assert isinstance(design, SpectralDesign)
    method = JackknifeK(design, check_options(threads=1))
    projection, rows = method.projection, []
    for count in range(REPLICATIONS[n_instruments]):
        seed = derive_seed(FULL.seed, n_instruments, index, count)
        sample = design.sample(np.column_stack(drawn.sample(0.0, seed)))
        error, x = sample.partialled.T
        cleaned = first_stage_residuals(x, error, method.instruments, method.run(sample, seed).folds)
        plain = error * projection.off_diagonal_dot(np.column_stack(cleaned)).T
        terms = np.stack([plain / (1 - projection.diagonal), plain], axis=1).reshape(len(VARIANTS), -1)
        rows.append(terms.sum(axis=1) ** 2 > chdtri(1, ALPHA) * np.square(terms).sum(axis=1))
    return np.array(rows, dtype=np.float64)


def main() -> None:
    for count in REPLICATIONS:
        with threadpool_limits(1):
            found = np.array([rejections(count, index) for index in range(FULL.n_designs)])
        for column, variant in enumerate(VARIANTS):
            rate, standard_error, *_ = rejection_rate(found[..., column])
            print(f"K = {count}, {variant}: {rate:.3f} ({standard_error:.3f})", flush=True)


if __name__ == "__main__":
    main()

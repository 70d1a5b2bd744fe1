"""Designs on which a test is undefined or may not hold its level."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ivboot._design.design import Design
from ivboot._design.spectral.design import Projection
from ivboot._design.support import NOTABLE_SIZE, Support
from ivboot._errors import InputError, refusal
from ivboot._ridge.matrix import DebiasedMatrix
from ivboot._runtime.wording import Doubt, Note, option, use_method

MAX_RANK, UNITS_PER_INSTRUMENT = 2_000, 6
"""Of `RobustAR`. With fewer effective units for each instrument it has far less power than `CalibratedAR`."""
ENOUGH_DIRECTIONS = 10
"""With fewer, the debiased score test can be very conservative."""
_MANY_CONTROLS = 0.05
_NOTABLE_SHIFT = 0.25
"""A shift of this many standard deviations takes a one-sided 5% test to 8%."""
_NOTABLE_SHRINKAGE = 0.1
"""A variance that is too small by this share takes a 5% test of one score to 6.3%, and of many to more."""


def require_sign_patterns(design: Design, alpha: float) -> None:
    """G units have only 2^(G - 1) sign patterns, so a smaller level than one in that many is meaningless."""
    count, units = design.n_units, design.unit_name
    needed = 1 + math.ceil(-math.log2(alpha))
    if count < needed:
        raise InputError(
            f"There are {count} {units}, too few to test at alpha = {alpha:g}: that takes at least {needed}.",
            f"Use a larger alpha or more {units}.",
        )


def dependence_cautions(design: Design) -> tuple[Note, ...]:
    """Why a variance of the fit's kind may be unreliable, as with few clusters or one that dominates."""
    return tuple(design.dependence.cautions(None if design.root_weights is None else design.root_weights**2))


def use_corrected_test(design: Design) -> str:
    """Advice that keeps the fit's dependence."""
    if design.dependence.has_partition:
        return f"Use {option('method', 'bootstrap_ar')} with {option('small_sample', True)}."
    return use_method("calibrated_ar")


def for_any_number(design: Design) -> str:
    """The test that takes any number of instruments under the fit's dependence."""
    is_robust = design.dependence.has_partition and design.dependence.allows_differing_effects
    return "bootstrap_ar" if is_robust else "calibrated_ar"


def count_directions(matrix: DebiasedMatrix) -> float:
    """nu: about how many directions of the instruments carry the test, once the ridge has shrunk them."""
    largest_shrinkage = 1 / matrix.design.relative_penalty(matrix.ridge).scale
    return min(matrix.choice.point.effective_rank / largest_shrinkage**2, matrix.design.n_units)


def many_controls(design: Design) -> tuple[Note, ...]:
    """Why draws from residuals are too narrow here; empty if the controls are few."""
    share, cause = design.n_controls / design.n_obs, "The controls number {share:.1%} of the rows."
    note = Doubt("many_controls", cause, use_corrected_test(design), share=share)
    return (note,) if share > _MANY_CONTROLS else ()


def require_spare_rows(design: Design, test: str) -> None:
    """Refuse a design on which the unregularised projection fits every residual exactly."""
    if design.residual_df <= 0:
        raise refusal(
            test,
            f"needs the rank of the instruments ({design.rank}) to be below the rows less the controls "
            f"({design.n_obs - design.n_controls}).",
            f"Use {option('method', for_any_number(design))}, which allows any number.",
        )


def require_pairs(projection: Projection, test: str) -> None:
    """Refuse a design on which a statistic that leaves out the diagonal of P is always zero."""
    if projection.off_diagonal_mass <= 1e-10 * (projection.shrinkage @ projection.shrinkage):
        raise refusal(
            test, "needs instruments that link different rows, but each of these singles out one row."
        )


def partialling_caution(projection: Projection, *, many_scores: bool = True) -> tuple[Note, ...]:
    """For a test with no correction for the controls: warn where removing them distorts it.

    With errors of equal variance and h the controls' leverages, e'Pe less its diagonal has mean
    sum_i P_ii h_i, and a variance from squared residuals is too small by that over the trace of P.
    The first matters to a statistic that sums `many_scores`, the second to any.
    """
    design, diagonal = projection.design, projection.diagonal
    mean, trace = float(diagonal @ design.control_leverage()), float(diagonal.sum())
    shift = mean / math.sqrt(2 * max(projection.off_diagonal_mass, 1e-300))
    if (shift <= _NOTABLE_SHIFT or not many_scores) and mean <= _NOTABLE_SHRINKAGE * trace:
        return ()
    return (
        Doubt(
            "partialling_ignored",
            "This test ignores the effect of removing the controls ({n_controls:,}), which matters with "
            "instruments of rank {rank:,} on {n_obs:,} rows.",
            use_corrected_test(design),
            n_controls=design.n_controls,
            rank=design.rank,
            n_obs=design.n_obs,
        ),
    )


def projection_notes(support: Support) -> Iterator[Note]:
    """The second is given where the chi-squared test would hold its level on the design, and have power."""
    yield Note(
        "projected_sets",
        "Each coefficient's own set and p-value are projections of the joint test, which is conservative. "
        "They are found by a search.",
    )
    rank = support.design.rank
    has_units = 1 < rank <= MAX_RANK and support.effective_units >= UNITS_PER_INSTRUMENT * rank
    if has_units and support.robust_size <= NOTABLE_SIZE:
        yield Note(
            "subvector_applies",
            "The subvector test of the method robust_ar applies here too, and its sets are usually shorter.",
        )

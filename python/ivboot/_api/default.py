"""What a fit runs when no method is named. It looks at the design alone, and never at y or x.

It starts from the paper's test or, where the bootstrap cannot honour the dependence, from `RobustAR`. It
departs from those only where the simulations in docs/evidence.md show them to be wrong or powerless.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ivboot._design.design import Design
from ivboot._design.support import NOTABLE_SHORTFALL, NOTABLE_SIZE, Support, support_of
from ivboot._methods.base import Method
from ivboot._methods.calibrated_ar import CalibratedAR
from ivboot._methods.cautions import MAX_RANK, UNITS_PER_INSTRUMENT
from ivboot._methods.robust_ar import RobustAR
from ivboot._options.declared import Options
from ivboot._ridge.choice import TRACE_SHARE, choose_ridge
from ivboot._runtime.wording import Note, option

_LEAST_WEIGHT = 0.25
"""If the ridge leaves a direction of the instruments less than this, a set can be twice as long."""


def default_test(
    design: Design, start: type[Method], options: Options, n_regressors: int
) -> tuple[Method, list[Note]]:
    """The test, prepared on the design, and a note on each departure from `start`."""
    if start is RobustAR:
        support = support_of(design, 0.0)
        note = _why_calibrated(support)
        chosen: type[Method] = CalibratedAR if note else start
        test = chosen(design, options)
        _ = test.support  # taken while it is held here, so that its probes are not drawn again
        return test, [note] if note else []
    if isinstance(options.multipliers, np.ndarray):  # they are given to repeat a known computation
        return start(design, options), []
    notes = []
    if n_regressors > 1 and not options.given & {"ridge", "c1", "c2"} and _hides_a_direction(design, options):
        options = replace(options, ridge="trace")
        cause = "There is no ridge penalty, since the paper's would hide what tells the regressors apart."
        notes.append(Note("ridge_chosen", cause, f"For that penalty, give {option('ridge', 'auto')}."))
    test = start(design, options)
    if (
        design.n_units < design.n_obs
        and not options.small_sample
        and (share := test.support.shortfall) > NOTABLE_SHORTFALL
    ):
        cause = "The small-sample correction is on, since the controls fit about {share:.0%} of the variance."
        notes.append(Note("small_sample_chosen", cause, share=share))
        test = start(design, replace(options, small_sample=True))  # it shares the first one's matrices
    return test, notes


def _why_calibrated(support: Support) -> Note | None:
    design = support.design
    if design.dependence.is_for_instrument_alone:
        return None
    if design.rank > MAX_RANK or design.residual_df <= 0 or design.rank >= design.n_units:
        reason = "cannot take so many instruments"
    elif design.dependence.allows_differing_effects and (
        support.effective_units < UNITS_PER_INSTRUMENT * design.rank
    ):
        reason = "could reject little with so few independent units for each instrument"
    elif support.robust_size > NOTABLE_SIZE:
        reason = "would reject too often on this design"
    else:
        return None
    cause = "The test is {method}, since robust_ar {reason}."
    return Note("method_chosen", cause, method=CalibratedAR.name, reason=reason)


def _hides_a_direction(design: Design, options: Options) -> bool:
    """Whether the instruments are few enough to need no penalty, and the paper's weights them unevenly."""
    if design.rank > TRACE_SHARE * (design.n_obs - design.n_controls):
        return False
    least, largest = design.least_eigenvalue, design.largest_eigenvalue

    def is_uneven(ridge: float) -> bool:
        return least / (least + ridge) < _LEAST_WEIGHT * largest / (largest + ridge)

    return is_uneven(largest) and is_uneven(choose_ridge(design, options).point.ridge)

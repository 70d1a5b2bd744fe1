import math
from types import SimpleNamespace

import numpy as np
import pytest
from notes import codes_of

import ivboot
from ivboot._result.sets import displayed_set

INF = math.inf


def outline_of(exact, wide, narrow, tested=0.0):
    inference = SimpleNamespace(
        draws=9999, counted_draws=9999, rough_intervals=lambda alpha: wide if alpha < 0.05 else narrow
    )
    return displayed_set(
        ivboot.ConfidenceSet(tuple(exact), 0.05, "x"), inference, SimpleNamespace(value=tested)
    )


def test_a_sliver_is_joined_to_its_end():
    found = outline_of([(1.0, 1.001), (1.002, 2.0)], [(0.98, 2.1)], [(1.02, 1.9)])
    assert (found.pieces, found.n_closed_gaps, found.is_settled) == (((1.0, 2.0),), 1, True)
    assert found.errors[0] == pytest.approx((0.02, 0.1))


def test_a_sliver_between_two_rays_joins_only_the_nearer():
    exact = [(-INF, 2.0), (2.1, 2.11), (3.0, INF)]
    assert outline_of(exact, [(-INF, INF)], [(-INF, 1.9), (3.1, INF)]).pieces == ((-INF, 2.11), (3.0, INF))


def test_a_gap_stays_if_it_is_real_or_wide_or_holds_the_tested_value():
    narrow_gap = [(1.0, 1.5), (1.51, 2.0)]
    assert len(outline_of(narrow_gap, [(0.9, 1.501), (1.509, 2.1)], narrow_gap).pieces) == 2
    assert len(outline_of(narrow_gap, [(0.9, 2.1)], narrow_gap, tested=1.505).pieces) == 2
    found = outline_of([(1.0, 2.0), (5.0, 6.0)], [(0.5, 6.5)], [(1.5, 1.8), (5.2, 5.5)])
    assert (found.errors, found.is_settled) == (((0.5, INF), (INF, 0.5)), False)


@pytest.mark.parametrize(
    ("exact", "wide", "narrow"),
    [
        ([], [(1.0, 2.0)], []),
        ([(1.0, 2.0)], [(0.5, 2.5)], []),
        ([(1.0, 50.0)], [(0.5, INF)], [(1.5, 20.0)]),
        ([(-INF, INF)], [(-INF, INF)], [(-90.0, 80.0)]),
    ],
)
def test_a_shape_that_other_draws_could_change_is_not_settled(exact, wide, narrow):
    assert not outline_of(exact, wide, narrow).is_settled


def test_the_errors_of_the_ends_match_their_spread_over_seeds(data):
    arrays = data.y.to_numpy(), data.x.to_numpy(), data[["z1", "z2", "z3"]].to_numpy()
    found = [ivboot.fit_arrays(*arrays, draws=1999, seed=seed)._report(0.05, 0).sets[0] for seed in range(80)]
    spread = np.std([one.pieces[0] for one in found], axis=0)
    assert np.mean([one.errors[0] for one in found], axis=0) == pytest.approx(spread, rel=0.25)


def test_real_slivers_are_called_noise_and_kept_in_the_intervals():
    design = ivboot.simulate.draw_design(3, n_obs=20, n_controls=1, concentration=300, seed=2)
    fits = (
        ivboot.fit_arrays(*design.sample(1.0, seed), design.instruments, seed=seed) for seed in range(300)
    )
    fit = next(
        fit for fit in fits if fit._report(0.05, 0).sets[0].n_closed_gaps and fit.confidence_set().is_bounded
    )
    summary = " ".join(str(fit).split())
    assert "noise_gaps" in codes_of(fit)
    assert "weak." not in summary
    assert "bootstrap noise" in ivboot.export(fit)
    assert fit.tidy().n_intervals[0] == len(fit.confidence_set().intervals) > summary.count("[")

"""A seed means the same draws for ever. The generator is checked against ChaCha8 written out in Python."""

import numpy as np
import pytest
from designs import continuous
from numpy.testing import assert_allclose, assert_array_equal
from oracles.chacha import keystream
from scipy.special import ndtri

import ivboot
from ivboot import _core


@pytest.mark.parametrize(("seed", "unit"), [(0, 0), (1, 6), (2**64 - 1, 3)])
def test_multipliers_follow_their_definition(seed, unit):
    stream = keystream(seed, unit, 6)
    bits, words = (
        np.unpackbits(np.frombuffer(stream, np.uint8), bitorder="little"),
        np.frombuffer(stream, "<u8"),
    )
    assert_array_equal(_core.multipliers(seed, "rademacher", 7, 37, 3000)[:, unit], 2.0 * bits[37:3037] - 1)
    normals = ndtri(((words >> np.uint64(12)) + 0.5) / 2**52)
    assert_allclose(_core.multipliers(seed, "normal", 7, 3, 45)[:, unit], normals[3:], rtol=1e-14)
    assert_array_equal(
        _core.multipliers(seed, "residual", 7, 0, 48)[:, unit], [7 * int(w) >> 64 for w in words]
    )


def test_golden_draws():
    signs = _core.multipliers(1, "rademacher", 2, 0, 32).T
    assert ["".join("+" if sign > 0 else "-" for sign in unit) for unit in signs] == [
        "++++--++-++++-+-+--+-+++-----+-+",
        "--+-+----+-+-+++++++-++---++---+",
    ]
    assert _core.multipliers(1, "normal", 2, 0, 2).ravel().tolist() == [
        -0.3015713822877583,
        -1.2616735527313725,
        -0.5390466710366877,
        0.9077378652608705,
    ]
    assert _core.multipliers(1, "residual", 1000, 0, 1)[0, :4].tolist() == [381, 103, 376, 664]


def test_golden_set():
    row = np.arange(50.0)
    z = np.column_stack([np.sin(row), np.cos(2 * row)])
    x = z.sum(axis=1) + np.sin(row**2)
    fit = ivboot.fit_arrays(x + np.cos(row**2) + np.sin(row**2), x, z, seed=1)
    assert_allclose(fit.confidence_set().intervals, [(0.2782316193230563, 1.1435106787050433)], rtol=1e-9)


def test_a_fit_without_a_seed_reports_one_that_repeats_it():
    case = continuous(1)
    first, second = case.fit(draws=199), case.fit(draws=199)
    assert first.seed != second.seed
    assert case.fit(draws=199, seed=first.seed).confidence_set() == first.confidence_set()


@pytest.mark.parametrize(("n", "width", "draws"), [(1, 1, 1), (63, 9, 513), (8200, 3, 70), (300, 17, 10_300)])
@pytest.mark.parametrize("single_precision", [False, True])
def test_each_simd_path_gives_the_portable_bits_and_the_plain_product(n, width, draws, single_precision):
    values = np.random.default_rng(n).standard_normal((n, width)) * np.logspace(-100, 100, width)
    found = {path: np.empty((draws, width)) for path in _core.simd_paths()}
    for path, out in found.items():
        _core.signed_sums(values, 4, out, path, single_precision, 2)
    for out in found.values():
        assert_array_equal(out, found["portable"])
    error = found["portable"] - _core.multipliers(4, "rademacher", n, 0, draws) @ values
    assert np.abs(error / np.linalg.norm(values, axis=0)).max() < (2e-6 if single_precision else 1e-13)


def test_golden_calibration():
    """The draws follow their definition in tests/methods/test_calibrated_ar.py. These are some of them."""
    random, row = np.random.RandomState(1), np.arange(120)
    y, x, z = random.randn(3, 120)
    kinds = [
        {"cluster": [row % 10, row // 10]},
        {"vcov": ivboot.vcov.NeweyWest(3, row)},
        {"vcov": ivboot.vcov.Conley(300, latitude=row % 10, longitude=row // 10)},
        {"vcov": "iid"},
    ]
    fits = [ivboot.fit_arrays(y, x + z, z, method="calibrated_ar", **kind) for kind in kinds]
    assert [(fit.seed, fit.draws) for fit in fits] == [(0, 9999)] * 4
    assert_allclose(
        [fit.test().critical_value for fit in fits],
        [4.27009035854, 2.65436209311, 2.8203080796, 2.95555040436],
        rtol=1e-9,
    )

"""Every storage and kind of units, under random thresholds, against plain dense rows."""

import ast
from pathlib import Path

import pytest
from designs import PATHS, SPECTRAL_PATHS, UNITS
from random_studies import assert_same, plain_result, random_study, random_tuning

import ivboot
from ivboot._design import tuning


def ways_of(study):
    """Pairs of a storage and a kind of units. None leaves the choice to the random thresholds."""
    paths = SPECTRAL_PATHS if study.needs_a_basis else PATHS
    ways = [(path, None) for path in [None, *paths]]
    if study.options["cluster"]:
        ways += [(path, units) for path in paths for units in UNITS]
    return ways


def compare(seed, step=1):
    study = random_study(seed)
    expected = plain_result(study)
    for index, (path, units) in enumerate(ways_of(study)):
        if units is None or (seed + index) % step == 0:
            with random_tuning([seed, index], units):
                assert_same(study.fit(path), expected, f"{study}, {path}, {units}")


@pytest.mark.parametrize("seed", range(24))
def test_every_storage_and_some_kinds_of_units(seed):
    compare(seed, step=4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24, 120))
def test_every_storage_with_every_kind_of_units(seed):
    compare(seed)


def test_each_threshold_is_read_when_it_is_used():
    """One that is imported by name keeps its value when a test sets it, and one that is not read is stale."""
    read = set()
    for file in Path(ivboot.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            assert getattr(node, "module", None) != tuning.__name__, file
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "tuning":
                read.add(node.attr)
    assert read == {name for name in vars(tuning) if name.isupper()}

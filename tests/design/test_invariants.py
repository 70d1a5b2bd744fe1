"""Faults are put into the arithmetic on purpose. Each must end in an internal error, not in a number."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from designs import clustered, continuous, force_crossed, judges
from scipy.sparse.linalg import eigsh

from ivboot import _core
from ivboot._cli import main
from ivboot._design import lanczos
from ivboot._design.units import build
from ivboot._design.units.base import RowMap
from ivboot._design.units.crossed import build as crossed
from ivboot._design.units.crossed import few
from ivboot._design.units.crossed.controls import CrossedControls
from ivboot._errors import InputError, InternalError
from ivboot._ridge.choice import _Search


def spoil(monkeypatch, owner, name, change):
    """Pass the result of a function through `change`."""
    function = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: change(function(*arguments)))


def assert_is_reported(work, finding):
    with pytest.raises(InternalError, match=finding) as caught:
        work()
    assert not isinstance(caught.value, InputError)
    assert "not in your model or data. Please report it" in caught.value.advice


@pytest.mark.parametrize("wrong", [-0.01, 1e3, np.nan])
@pytest.mark.parametrize(("place", "finding"), [(0, "K_lambda is"), (2, "a row sum of Xi is")])
def test_an_impossible_sum_of_squares(place, finding, wrong, monkeypatch):
    def change(parts):
        return np.where(np.arange(4) == place, wrong, parts[0]).tolist(), parts[1]

    spoil(monkeypatch, _core, "xi_parts", change)
    assert_is_reported(continuous(1).fit, finding)


def test_a_negative_row_sum_of_crossing_clusters(monkeypatch):
    force_crossed(monkeypatch)
    spoil(monkeypatch, few, "_row_forms", np.negative)
    assert_is_reported(clustered(judges(1)).fit, "a row sum of Xi is -")


@pytest.mark.parametrize("factor", [-1, 50])
@pytest.mark.parametrize("case", [judges(1), clustered(judges(1))])
def test_impossible_leverages_of_the_controls(case, factor, monkeypatch):
    spoil(monkeypatch, _core, "control_leverage", lambda blocks: factor * blocks)
    assert_is_reported(case.fit, "a leverage of the controls")


def test_impossible_leverages_of_crossing_clusters(monkeypatch):
    force_crossed(monkeypatch)
    spoil(monkeypatch, CrossedControls, "leverages", lambda found: (found[0] + 1, found[1]))
    assert_is_reported(clustered(judges(1)).fit, "a leverage of the controls")


def test_impossible_leverages_of_the_instruments(monkeypatch):
    spoil(monkeypatch, _core, "xi_parts", lambda parts: (parts[0], [-x for x in parts[1]]))
    assert_is_reported(continuous(1).fit, "a leverage of the instruments is -")
    spoil(monkeypatch, _core, "projection_blocks", lambda blocks: blocks + 1)
    assert_is_reported(continuous(1).model().design.units.leave_out, "of the instruments and controls")


@pytest.mark.parametrize("path", ["sparse", "factorised"])
def test_values_that_move_to_other_columns_while_clusters_shrink(path, monkeypatch):
    def scramble(found):
        found.matrix.data[:40] = found.matrix.data[:40][::-1].copy()
        return found

    spoil(monkeypatch, build.Compression, "apply", scramble)
    monkeypatch.setattr("ivboot._design.units.blocks.check_leverages", lambda *_: None)
    assert_is_reported(lambda: clustered(judges(1)).fit(path), "shrinking the clusters changed the design")


def test_crossing_clusters_whose_coordinates_lose_part_of_the_design(monkeypatch):
    force_crossed(monkeypatch)
    spoil(
        monkeypatch,
        crossed,
        "shortening",
        lambda found: (RowMap(0.99 * found[0].steps[0], *found[0].steps[1:]), found[1]),
    )
    assert_is_reported(clustered(judges(1)).fit, "shrinking the clusters changed the design")


@pytest.mark.parametrize("kind", ["few", "many"])
def test_a_debiasing_that_misses_its_tolerance_in_32_and_in_64_bits(kind, monkeypatch):
    force_crossed(monkeypatch, kind)
    monkeypatch.setattr("ivboot._design.units.crossed.units._TOLERANCE", 0.0)
    assert_is_reported(clustered(judges(1)).fit, "the correction for the controls stopped at a residual")


def test_lanczos_at_its_step_limit(monkeypatch):
    monkeypatch.setattr(lanczos, "_HELD_VECTORS", 3)
    monkeypatch.setattr("scipy.sparse.linalg.eigsh", partial(eigsh, maxiter=1))
    assert_is_reported(lambda: judges(1).fit("factorised"), "no largest eigenvalue")


def test_the_end_of_the_feasible_penalties_is_found_where_false_position_stalls():
    search = _Search(None, 1.0, 1.0)
    search.excess = lambda ridge: 1.0 if ridge <= 3 else 2.0
    assert search._upper_end(1.0, [10.0, 1.0]) == pytest.approx(3, rel=1e-10)


def test_the_command_line_exits_with_status_one(monkeypatch, tmp_path, capsys):
    case, file = continuous(1), tmp_path / "data.csv"
    pd.DataFrame({"y": case.y, "x": case.x[:, 0], "z": case.z[:, 0]}).to_csv(file, index=False)
    spoil(monkeypatch, _core, "control_leverage", np.negative)
    assert main(["fit", str(file), "y ~ [x ~ z]"]) == 1
    assert capsys.readouterr().err.startswith("ivboot: internal error: A check of ivboot's own arithmetic")

import threading
from itertools import product

import pytest
from designs import PATHS, clustered, force_crossed, judges

from ivboot._runtime import progress


def test_the_clock_appears_during_a_long_step_only_when_asked_or_watched(monkeypatch, capsys):
    opened, open_bar = threading.Event(), progress._open_bar
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.001)
    monkeypatch.setattr(progress, "_open_bar", lambda *arguments: (opened.set(), open_bar(*arguments))[1])
    with progress.elapsed_clock("Decomposing", None):
        assert not opened.wait(0.05)
    with progress.elapsed_clock("Decomposing", True):
        assert opened.wait(60)
    assert "Decomposing: 00:00" in capsys.readouterr().err


class RecordingBar:
    def __init__(self, shown, share):
        self.shown, self.n = shown, share

    def update(self, step):
        self.n += step
        self.shown.append(self.n)

    def close(self):
        pass


@pytest.mark.parametrize("multipliers", ["rademacher", "normal"])
@pytest.mark.parametrize(
    ("path", "units"), [*product(PATHS, ["rows", "clusters"]), ("effects", "few"), ("effects", "many")]
)
def test_the_bar_of_the_draws_rises_to_its_end(path, units, multipliers, monkeypatch):
    shown, case = [], judges(1) if units == "rows" else clustered(judges(1))
    if units in ("few", "many"):
        force_crossed(monkeypatch, units)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 1000)  # keeps the clocks away
    monkeypatch.setattr(progress, "_open_bar", lambda label, share: RecordingBar(shown, share))
    case.fit(path, seed=1, draws=4000, multipliers=multipliers, progress=True)
    assert shown[0] == 0
    assert shown == sorted(shown)
    assert shown[-1] == pytest.approx(1, abs=0.02)

import time
from contextlib import nullcontext
from itertools import product

import pytest
from designs import PATHS, clustered, force_crossed, judges

from ivboot._runtime import progress


@pytest.mark.parametrize(("share", "text"), [(None, "Decomposing: 00:0"), (0.5, "Decomposing:  50%")])
def test_a_bar_appears_only_when_asked_or_watched(share, text, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.001)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.001)
    with progress.progress_bar("Decomposing", None) as report:
        report(0.5)
        time.sleep(0.05)
    shown = [capsys.readouterr().err]
    assert shown == [""]
    with progress.progress_bar("Decomposing", True) as report:
        if share:
            report(share)
        while text not in "".join(shown) and len(shown) < 3000:
            time.sleep(0.01)
            shown.append(capsys.readouterr().err)
    assert text in "".join(shown)


@pytest.mark.parametrize("multipliers", ["rademacher", "normal"])
@pytest.mark.parametrize(
    ("path", "units"), [*product(PATHS, ["rows", "clusters"]), ("effects", "few"), ("effects", "many")]
)
def test_the_bar_of_the_draws_rises_to_its_end(path, units, multipliers, monkeypatch):
    shown, case = [], judges(1) if units == "rows" else clustered(judges(1))
    if units in ("few", "many"):
        force_crossed(monkeypatch, units)
    monkeypatch.setattr("ivboot._api.pipeline.progress_bar", lambda label, show: nullcontext(shown.append))
    case.fit(path, seed=1, draws=4000, multipliers=multipliers, progress=True)
    assert shown == sorted(shown)
    assert shown[-1] == pytest.approx(1, abs=0.02)

"""The designs. They were fixed before any was run; a design may be added, and is never removed.

The thresholds of the default choice and of the warnings were set on other designs.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator

from simulations.default_call import layouts
from simulations.default_call.layouts import Layout
from simulations.default_call.published import PUBLISHED
from simulations.default_call.synthetic import Study, make_study, shift_share

Maker: TypeAlias = Callable[[Generator], Layout]
Variant: TypeAlias = tuple[int, int, str]
"""The numbers of instruments and of controls beside the intercept, and one of `synthetic.FEATURES`."""

_EVERYWHERE: list[Variant] = [
    (1, 2, "plain"),
    (1, 12, "uneven"),
    (6, 3, "plain"),
    (30, 12, "uneven"),
    (3, 6, "weights"),
    (1, 4, "populations"),
    (2, 4, "leverage"),
    (4, 2, "heavy tails"),
    (1, 3, "rare"),
    (3, 3, "rare outcome"),
    (20, 3, "judges"),
]
_PANEL: list[Variant] = [(1, 2, "treated"), (2, 3, "effects")]
_TWO: list[Variant] = [(4, 3, "two regressors"), (1, 2, "interaction")]
_MISMATCH: list[Variant] = [(1, 2, "independent"), (2, 2, "skewed")]
_MORE_THAN_ROWS: list[Variant] = [(220, 3, "plain")]

_CROSSED: list[tuple[str, Maker, list[Variant]]] = [
    ("400 independent rows", partial(layouts.rows, n_obs=400), _EVERYWHERE + _TWO + [(2, 60, "plain")]),
    ("3,000 independent rows", partial(layouts.rows, n_obs=3000), [(1, 3, "rare"), (5, 3, "rare")]),
    (
        '250 rows, `vcov="iid"`',
        partial(layouts.rows, n_obs=250, is_classical=True),
        [(1, 2, "plain"), (6, 12, "heavy tails"), (80, 3, "plain"), (1, 3, "rare"), (300, 3, "plain")],
    ),
    ("16 clusters", partial(layouts.clusters, count=16, n_obs=480), _EVERYWHERE + _PANEL),
    ("42 clusters", partial(layouts.clusters, count=42, n_obs=420), _EVERYWHERE + _PANEL + _TWO + _MISMATCH),
    ("140 clusters", partial(layouts.clusters, count=140, n_obs=700), _EVERYWHERE[:5] + _TWO),
    ("55 lopsided clusters", partial(layouts.clusters, count=55, n_obs=660, spread=1.0), _EVERYWHERE + _TWO),
    ("two-way, 36 by 18", partial(layouts.two_way, units=36, periods=18), _EVERYWHERE + _PANEL + _MISMATCH),
    ("two-way, 90 by 9", partial(layouts.two_way, units=90, periods=9), _EVERYWHERE[:5] + _PANEL),
    ("two-way, 50 by 32", partial(layouts.two_way, units=50, periods=32), _EVERYWHERE[:3] + _PANEL),
    ("two-way, lopsided 32 by 26", partial(layouts.two_way, units=32, periods=26, spread=0.7), _EVERYWHERE),
    (
        "240 periods, 7 lags, autocorrelation 0.45",
        partial(layouts.series, units=1, periods=240, lags=7, memory=0.45),
        _EVERYWHERE + _MISMATCH,
    ),
    (
        "320 periods, 9 lags, autocorrelation 0.85",
        partial(layouts.series, units=1, periods=320, lags=9, memory=0.85),
        _EVERYWHERE[:4] + _MISMATCH,
    ),
    (
        "Newey-West, 18 by 36, 5 lags",
        partial(layouts.series, units=18, periods=36, lags=5),
        _EVERYWHERE + _PANEL,
    ),
    (
        "Driscoll-Kraay, 10 by 84, 4 lags",
        partial(layouts.common_shocks, units=10, periods=84, lags=4),
        _EVERYWHERE + _PANEL,
    ),
    (
        "Conley, 520 places",
        partial(layouts.places, count=520, side=1200, cutoff=100, kernel="uniform"),
        _EVERYWHERE + _PANEL,
    ),
    (
        "Conley, 480 places in towns, Bartlett",
        partial(layouts.places, count=480, side=2000, cutoff=200, kernel="bartlett", towns=60),
        _EVERYWHERE[:5],
    ),
    ("150 independent rows", partial(layouts.rows, n_obs=150), _MORE_THAN_ROWS),
    ("38 clusters, 152 rows", partial(layouts.clusters, count=38, n_obs=152), _MORE_THAN_ROWS),
    ("two-way, 13 by 12", partial(layouts.two_way, units=13, periods=12), _MORE_THAN_ROWS),
    ("150 periods, 4 lags", partial(layouts.series, units=1, periods=150, lags=4), _MORE_THAN_ROWS),
    ("Driscoll-Kraay, 3 by 50", partial(layouts.common_shocks, units=3, periods=50, lags=3), _MORE_THAN_ROWS),
    (
        "Conley, 150 places",
        partial(layouts.places, count=150, side=900, cutoff=100, kernel="uniform"),
        _MORE_THAN_ROWS,
    ),
]
WITH_TWO: dict[str, Maker] = {
    family: maker
    for family, maker, _ in _CROSSED
    if family.startswith(
        ("400", "250", "42", "two-way, 50", "240", "Newey", "Driscoll-Kraay, 10", "Conley, 520")
    )
}
"""One layout of each dependence, on which two regressors are tried too."""
_SHIFT_SHARE = {
    "AKM, 18 sectors": (18, False, False),
    "AKM, 120 sectors": (120, False, False),
    "BHJ, 900 sectors": (900, True, False),
    "AKM, 70 sectors, region effects": (70, False, True),
    "BHJ, 70 sectors, region effects": (70, True, True),
}


class Design(NamedTuple):
    family: str
    label: str
    make: Callable[[Generator], Study]

    @property
    def name(self) -> str:
        return f"{self.family}: {self.label}"

    def random(self, purpose: int) -> Generator:
        """Each design has its own seeds, so that neither workers nor other designs change its results."""
        return np.random.default_rng([zlib.crc32(self.name.encode()), purpose])


def _crossed(maker: Maker, variant: Variant, random: Generator) -> Study:
    return make_study(maker(random), *variant, random)


def _published(name: str, _: Generator) -> Study:
    return PUBLISHED[name]()


def designs() -> Iterator[Design]:
    for family, maker, variants in _CROSSED:
        for variant in dict.fromkeys(variants + _TWO * (family in WITH_TWO)):
            yield Design(
                family, "K = {}, {} controls, {}".format(*variant), partial(_crossed, maker, variant)
            )
    for label, (count, has_shifts, has_regions) in _SHIFT_SHARE.items():
        make = partial(shift_share, n_sectors=count, has_shifts=has_shifts, has_regions=has_regions)
        yield Design("shift-share", label, make)
    for name in PUBLISHED:
        yield Design("published", name, partial(_published, name))

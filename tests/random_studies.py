"""Seeded random studies, and the comparison of any way of computing one with plain dense rows."""

import contextlib
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
from designs import hold, tune
from numpy.testing import assert_allclose

import ivboot
from ivboot._api import pipeline
from ivboot._design import tuning
from ivboot._design.build import build_design
from ivboot._design.design import Needs
from ivboot._design.units.crossed.units import CrossedUnits
from ivboot._methods.registry import METHODS
from ivboot._runtime import matrices

INSTRUMENTS = [
    "z1",
    "z1 + z2 + z3",
    "z1 + z2 + I(z1 - 2 * z2) + I(2 * age)",
    "C(judge)",
    "C(judge) + z1",
    "C(judge) + C(shift) + I(1 * (judge < 2))",
    "C(judge):male",
    "C(judge):(male + prior)",
    "C(judge):(male + age)",
    "C(judge) + C(judge):z1",
    "C(judge):C(shift)",
    "C(shift):C(court) + C(shift):C(year)",
    "C(shift):(z1 + prior)",
    "C(2 * male + prior)",
]
CONTROLS = [
    "1",
    "1",
    "0",
    "w",
    "male + prior",
    "male + age + w",
    "w + age + I(w - age) + I(1 * (court == 0))",
    "C(year):male",
    "C(year // 2) + C(court):w",
]
EFFECTS = [
    "",
    "| court",
    "| day",
    "| person",
    "| court + year",
    "| court:year",
    "| person + year",
    "| person + court + year",
    "| day + person",
    "| day + month + court",
    "| court[w] + year",
    "| person[year] + year",
    "| day[age, z3] + shift",
    "| year + court[[age]]",
]
CLUSTERS = [None, None, "day", "day", "month", "person", "judge", "year", "zone", "family", "court:year"]
METHODS_WITHOUT_CLUSTERS = ["jackknife_ar", "crossfit_ar", "ridge_jackknife_ar", "empirical_ar"]
PLAIN = {
    "WORTH_ROTATING": np.inf,
    "SINGLE_PRECISION_UNITS": np.inf,
}
"""With dense rows and stored blocks, these leave no shortcut."""
_ABOVE_ONE = ("WORTH_ROTATING", "WORTH_SHORTENING")
"""Below one, these would turn a cluster into more coordinates than it has rows."""


def hearings(rng, n):
    """Judges sit in courts on some days. Persons return, mostly to the same court, and families hold them."""
    n_courts, n_days = rng.integers(2, 7), rng.integers(8, 9 + n // 8)
    per_court, person = rng.integers(2, 4 + int(n**0.5) // 6), rng.integers(0, n // rng.integers(4, 12), n)
    court = (person + (rng.random(n) < rng.choice([0, 0.1, 0.6])) * rng.integers(0, n_courts, n)) % n_courts
    day = rng.integers(0, n_days, n)
    sitting = (day + rng.integers(0, rng.integers(2, per_court + 1), n)) % per_court
    frame = pd.DataFrame(rng.standard_normal((n, 5)), columns=["z1", "z2", "z3", "w", "error"])
    frame = frame.assign(person=person, family=person // 3, court=court, day=day, month=day // 2)
    frame["judge"], frame["zone"] = court * per_court + sitting, np.minimum(rng.geometric(0.15, n), 30)
    frame["shift"], frame["year"], frame["age"] = rng.integers([0, 0, 18], [3, 5, 24], (n, 3)).T
    frame["male"], frame["prior"] = 1.0 * (rng.random((2, n)) < [[0.8], [0.4]])
    frame["x"] = np.sin(frame.judge) + frame.z1 + frame.male + frame.error + rng.standard_normal(n)
    frame["x2"] = np.cos(frame.judge) + frame.z2 + rng.standard_normal(n)
    frame["y"] = 0.5 * frame.x + frame.w + frame.error * (1 + frame.prior)
    return frame.assign(size=np.exp(0.7 * rng.standard_normal(n)), stratum=1.0 + frame.court % 3)


@dataclass
class Study:
    formula: str
    data: pd.DataFrame
    options: dict

    def __repr__(self):
        return f"{self.formula} on {len(self.data)} rows with {self.options}"

    def fit(self, path, **changes):
        """The fit with this storage, or with the cheapest for None. A refusal is returned."""
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
            warnings.simplefilter("ignore", ivboot.IVBootWarning)
            patch.setattr(pipeline, "build_design", partial(build_design, path=path))
            try:
                return ivboot.fit(self.formula, self.data, **self.options | changes)
            except ivboot.InputError as refusal:
                return refusal

    @property
    def needs_a_basis(self):
        return METHODS[self.options["method"]].needs > Needs.INTERFACE


def random_study(seed, rows=(120, 400)):
    rng = np.random.default_rng(seed)
    data = hearings(rng, rng.integers(*rows))

    def pick(choices):
        return choices[rng.integers(len(choices))]

    options = {"cluster": pick(CLUSTERS), "weights": pick([None, None, "size", "stratum"]), "seed": seed}
    others = ["debiased_score", "robust_ar"] + METHODS_WITHOUT_CLUSTERS * (options["cluster"] is None)
    method = options["method"] = "bootstrap_ar" if rng.random() < 0.75 else pick(others)
    if not METHODS[method].takes("weights", None):
        options["weights"] = None
    if METHODS[method].takes("ridge", 0.0):
        options |= {"ridge": pick(["auto", "auto", "published", 0.0, 30.0]), "draws": 70}
    if method == "bootstrap_ar":
        options |= {"small_sample": pick([False, True]), "multipliers": pick(["rademacher"] * 3 + ["normal"])}
    regressors = "x + x2" if method == "bootstrap_ar" and rng.random() < 0.1 else "x"
    return Study(
        f"y ~ {pick(CONTROLS)} + [{regressors} ~ {pick(INSTRUMENTS)}] {pick(EFFECTS)}", data, options
    )


@contextlib.contextmanager
def random_tuning(seed, units=None):
    """Each threshold is its own, tiny or huge. `units` names a kind to force on the clusters."""
    rng, values = np.random.default_rng(seed), {}
    for name, value in vars(tuning).items():
        if name.isupper() and not isinstance(value, tuple):
            least = 1 if isinstance(value, int) or name in _ABOVE_ONE else 1e-6 * value
            values[name] = [value, least, least, 10**6 * value][rng.integers(4)]
    for name in (
        "MOST_CANCELLED_CONTROLS",
        "MOST_LEVERAGE",
        "MOST_SINGLE_SHARE",
    ):  # these guard precision, so may only be stricter
        values[name] = min(values[name], getattr(tuning, name))
    values["REPEATED_ENOUGH"] = [(), ((1, np.inf),)][rng.integers(2)]
    with pytest.MonkeyPatch.context() as patch:
        tune(patch, **values | {"SLOW_OPERATIONS": np.inf})
        if units:
            hold(patch, units)
        if rng.random() < 0.3:  # the pieces of large matrices
            patch.setattr(matrices, "CHUNK_ENTRIES", 3000)
            patch.setattr(matrices, "_WORTH_THREADS", 1)
        yield


def figures(fit):
    """Groups of numbers that do not depend on the path, each on a scale of its own."""
    found, value = fit.diagnostics, np.full(len(fit.endogenous), 0.4)
    groups = {name: getattr(found, name) for name in ("n_controls", "n_instruments", "instrument_rank")}
    groups |= {
        name: getattr(found, name) for name in ("ridge_max", "effective_rank", "leverage", "row_share")
    }
    if fit.method in ("bootstrap_ar", "empirical_ar"):
        groups["statistic"], groups["draws"] = fit._inference.at(value)
    else:
        groups["statistic"] = fit.test(value).statistic
    for row in fit.estimates().itertuples():
        groups[row.estimator, row.term] = [row.estimate, row.std_error, row.std_error_constant_effects]
    stage = fit.first_stage()
    groups |= {name: getattr(stage, name) for name in ("f", "robust_f", "effective_f", "jackknife_f")}
    return {name: np.array(numbers, dtype=float) for name, numbers in groups.items()}


def plain_result(study, tuned=PLAIN, **changes):
    """The penalty and the figures from dense rows, or the refusal."""
    with pytest.MonkeyPatch.context() as patch:
        hold(patch, "blocks")
        tune(patch, **tuned)
        fit = study.fit("dense", **changes)
        return fit if isinstance(fit, Exception) else (fit.diagnostics.ridge or 0.0, figures(fit))


def assert_same(fit, expected, label=""):
    """Seven digits must agree, but fewer of what rests on the debiasing or on draws in 32 bits.

    The debiasing may leave a residual of 1e-5. In 32 bits it may leave 1e-4, and the equations amplify that.
    """
    if isinstance(fit, Exception) or isinstance(expected, Exception):
        assert repr(fit) == repr(expected), label
        return
    ridge, wanted = expected
    assert (fit.diagnostics.ridge or 0.0) == pytest.approx(ridge, rel=1e-7), label
    design = fit._model.design
    debiased = 3 if isinstance(design.units, CrossedUnits) else 5
    digits = {("debiased_jive", "x"): debiased} | ({"statistic": debiased} if fit._method.matrix else {})
    if design.n_units >= tuning.SINGLE_PRECISION_UNITS:
        digits["draws"] = 5
    for name, numbers in figures(fit).items():
        sizes = np.r_[wanted[name], wanted.get("draws", 1.0)] if name == "statistic" else wanted[name]
        tolerance = 0.1 ** digits.get(name, 7) * np.nan_to_num(np.abs(sizes)).max()
        assert_allclose(numbers, wanted[name], rtol=0, atol=tolerance, err_msg=f"{name} of {label}")

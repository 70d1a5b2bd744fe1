"""Seeded designs of every awkward kind, each with its oracle."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from oracles.comparisons import Literal
from oracles.paper import Paper
from scipy.sparse.linalg import LinearOperator, cg

from ivboot._api.choice import Choice
from ivboot._api.pipeline import run_on_each
from ivboot._dependence.factor import Factor
from ivboot._design import tuning
from ivboot._design.build import build_design
from ivboot._design.design import Needs
from ivboot._design.sample import checked_model
from ivboot._design.units.blocks import UnitBlocks
from ivboot._design.units.crossed.build import crossed_work
from ivboot._design.units.crossed.few import FewCrossedUnits
from ivboot._design.units.crossed.many import ManyCrossedUnits
from ivboot._design.units.implicit.kinds import LowRankUnits, PassingUnits, implicit_work
from ivboot._design.units.work import Blocks
from ivboot._input.arrays import problem_from_arrays
from ivboot._input.problem import Trend
from ivboot._methods.registry import METHODS
from ivboot._options.declared import check_options

SPECTRAL_PATHS = ["dense", "effects", "cells", "sparse"]
PATHS = [*SPECTRAL_PATHS, "factorised"]
_BY_ROW = ("y", "x", "z", "w", "weights", "cluster")


def codes(labels):
    return pd.factorize(np.asarray(labels))[0]


def dummies(labels):
    return np.eye(codes(labels).max() + 1)[codes(labels)]


@dataclass
class Case:
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    w: np.ndarray
    factors: tuple = ()
    intercept: bool = True
    weights: np.ndarray | None = None
    cluster: np.ndarray | None = None
    path: str | None = None
    slopes: tuple = ()
    """Each level of the first factor has a slope in these."""

    @property
    def n_units(self):
        return len(self.y) if self.cluster is None else len(np.unique(self.cluster))

    def all_controls(self):
        effects = [*map(dummies, self.factors)]
        effects += [effects[0] * slope[:, None] for slope in self.slopes]
        return np.hstack([np.ones((len(self.y), int(self.intercept))), self.w, *effects])

    def oracle(self):
        cluster = None if self.cluster is None else codes(self.cluster)
        return Paper(self.y, self.x, self.z, self.all_controls(), self.weights, cluster)

    def literal(self):
        """The oracle of the comparison tests."""
        return Literal.of(self.y, np.ravel(self.x), self.z, self.w, self.weights)

    def problem(self):
        problem = problem_from_arrays(
            self.y,
            self.x,
            self.z,
            self.w,
            intercept=self.intercept,
            weights=self.weights,
            cluster=self.cluster,
        )
        factors = [Factor(f"f{i}", codes(f), codes(f).max() + 1) for i, f in enumerate(self.factors)]
        trends = [Trend(f"t{i}", factors[0], slope) for i, slope in enumerate(self.slopes)]
        return replace(problem, absorbed=tuple(factors), trends=tuple(trends))

    def model(self, path=None, needs=Needs.INTERFACE, threads=1):
        problem = self.problem()
        design = build_design(problem, needs, threads, path or self.path)
        return checked_model(design, problem)

    def fit(self, path=None, method="bootstrap_ar", **options):
        options, method = check_options(**options), METHODS[method]
        return run_method(self.model(path, method.needs, options.threads), method, options)

    def method(self, name, threads=1, **options):
        """A test before it sees the sample."""
        design = self.model(None, METHODS[name].needs, threads).design
        return METHODS[name](design, check_options(threads=threads, **options))

    def run(self, name, seed=1, threads=1, **options):
        return self.fit(None, name, seed=seed, threads=threads, **options)._inference


def with_outcomes(rng, z, w, strength=1.0, n_endogenous=1, **rest):
    n = len(z)
    error = rng.standard_normal(n) * (0.5 + rng.random(n))
    first_stage = z @ rng.standard_normal((z.shape[1], n_endogenous))
    x = (
        strength * first_stage / first_stage.std()
        + 0.5 * error[:, None]
        + rng.standard_normal(first_stage.shape)
    )
    return Case(0.5 * x.sum(axis=1) + w.sum(axis=1) + error, x, z, w, **rest)


def continuous(seed, n=60, k=5, d=3, **rest):
    rng = np.random.default_rng(seed)
    return with_outcomes(rng, rng.standard_normal((n, k)) + 0.3, rng.standard_normal((n, d)), **rest)


def tiny_groups(seed):
    """Fixed-effect groups of one and two rows make M o M singular."""
    groups = np.repeat(np.arange(18), [1] * 4 + [2] * 8 + [5, 6, 7, 7, 7, 8])
    return continuous(seed, d=2, factors=(np.random.default_rng(seed).permutation(groups),))


def judges(seed, n=90):
    rng = np.random.default_rng(seed)
    court, year = rng.integers(0, 4, n), rng.integers(0, 3, n)
    z = dummies(court * 3 + rng.integers(0, 3, n))
    return with_outcomes(rng, z, rng.integers(0, 2, (n, 1)).astype(float), factors=(court, year))


def nested_judges(seed, n=80):
    rng = np.random.default_rng(seed)
    court = rng.integers(0, 6, n)
    return with_outcomes(rng, dummies(court * 3 + rng.integers(0, 3, n)), np.empty((n, 0)), factors=(court,))


def repeated_and_wide(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(0, 15, 70)
    return with_outcomes(rng, rng.standard_normal((15, 25))[rows], rng.standard_normal((15, 2))[rows])


def collinear(case):
    return replace(case, z=np.column_stack([case.z, case.z[:, :2].sum(axis=1)]))


def redundant(seed):
    case = continuous(seed)
    z = np.column_stack([case.z, case.z[:, 1], case.z[:, 2] + 10, np.ones(60), case.w[:, 0]])
    return replace(case, z=z, w=np.column_stack([case.w, case.w[:, 0] - case.w[:, 1], np.full(60, 3.0)]))


def ill_conditioned(seed):
    case = continuous(seed)
    z = np.column_stack([case.z, case.z[:, 0] + 1e-3 * np.random.default_rng(seed + 1).standard_normal(60)])
    return replace(case, z=z, w=case.w + np.array([300, 0, 0]))


def lone_judges(seed):
    """Some judges have one case, and some courts one judge or one case."""
    rng = np.random.default_rng(seed)
    judge = rng.permutation(np.r_[np.arange(8), 8 + np.arange(82) % 9])
    court = np.where(judge < 2, judge, np.where(judge == 8, 2, 3 + judge % 3))
    return with_outcomes(rng, dummies(judge), rng.standard_normal((90, 1)), factors=(court,))


CASES = {
    "one instrument": lambda seed: continuous(seed, k=1),
    "few instruments": continuous,
    "more instruments than rows": lambda seed: continuous(seed, n=40, k=70),
    "no controls": lambda seed: continuous(seed, d=0, intercept=False),
    "many controls": lambda seed: continuous(seed, k=12, d=25),
    "two regressors": lambda seed: continuous(seed, n_endogenous=2),
    "groups of one and two": tiny_groups,
    "judges": judges,
    "lone judges": lone_judges,
    "nested judges": nested_judges,
    "repeated and wide": repeated_and_wide,
    "collinear": redundant,
    "ill conditioned": ill_conditioned,
}


def rows_of(case, rows):
    cut = {
        name: None if value is None else value[rows] for name, value in vars(case).items() if name in _BY_ROW
    }
    return replace(case, factors=tuple(factor[rows] for factor in case.factors), **cut)


def in_small_clusters(case):
    return replace(case, cluster=np.random.default_rng(0).permutation(len(case.y)) // 2)


def weighted(case, seed=0):
    return replace(case, weights=np.random.default_rng(seed).uniform(0.2, 3, len(case.y)).round(1))


def clustered(case, seed=0):
    """One large cluster, several small ones and some single rows, crossing any fixed effects."""
    n = len(case.y)
    labels = np.concatenate([np.zeros(n // 3), 1 + np.arange(n - n // 3 - 3) // 3, 100 + np.arange(3)])
    return replace(case, cluster=np.random.default_rng(seed).permutation(labels))


VARIANTS = {
    "plain": lambda case: case,
    "weights": weighted,
    "clusters": lambda case: weighted(clustered(case)),
    "pairs": in_small_clusters,
}
SINGLE = [name for name in CASES if name != "two regressors"]


def tune(monkeypatch, **values):
    for name, value in values.items():
        monkeypatch.setattr(tuning, name, value)


UNITS = {
    "blocks": UnitBlocks,
    "few": FewCrossedUnits,
    "many": ManyCrossedUnits,
    "implicit": LowRankUnits,
    "passing": PassingUnits,
}
_ANY_SIZE = {
    "FEWEST_IMPLICIT_CUBES": 0,
    "FEWEST_IMPLICIT_CLUSTERS": 0,
    "MOST_SUMS_PER_ROW": np.inf,
    "LEAST_PASSING_SIZE": 0,
    "SIZE_PER_VECTOR": 0,
    "MOST_MIXED_ROWS": np.inf,
    "SLOW_OPERATIONS": np.inf,
}


def hold(monkeypatch, kind):
    """Give this kind of units to every clustered design that can have it, and stored blocks to the others."""
    for counts in (crossed_work, implicit_work):

        def only(given, counts=counts):
            return {key: work for key, work in counts(given).items() if key is UNITS[kind]}

        monkeypatch.setattr(f"ivboot._design.units.build.{counts.__name__}", only)
    monkeypatch.setattr(Blocks, "operations", lambda *_: 1e30)
    tune(monkeypatch, **_ANY_SIZE)


def force_crossed(monkeypatch, kind="few", tolerance=0.0):
    """Hold clusters as crossing ones. The default `tolerance` keeps the 64-bit debiasing out."""
    hold(monkeypatch, "few" if kind == "few" else "many")
    if kind == "many, 64 bits":
        monkeypatch.setattr("ivboot._design.units.crossed.units._TOLERANCE", -1.0)
        tolerance = 1e-9
    monkeypatch.setattr("ivboot._design.units.blocks._DEBIASING_TOLERANCE", tolerance)


def literal_statistic(paper, value, ridge):
    """From n-by-n matrices. The oracle's direct solution for the debiasing takes too long at these sizes."""
    m, p, e = paper.m, paper.p(ridge), paper.residual(value)
    blocks = LinearOperator((m.size, m.size), lambda s: (m @ s.reshape(m.shape) @ m * paper.own).ravel())
    removed, failed = cg(blocks, (p * paper.own).ravel(), rtol=1e-10)
    assert not failed
    return e @ (p - removed.reshape(m.shape)) @ e / np.sqrt(paper.effective_rank(ridge))


def run_method(model, method, options):
    return run_on_each([model], Choice(method.name, {}), method, options)[0]

"""What every test provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar, Generic, TypeVar

import numpy as np

from ivboot._design.design import Design, Needs, Sample
from ivboot._design.native import Multipliers
from ivboot._design.spectral.design import SpectralDesign
from ivboot._design.support import Support, support_of
from ivboot._design.units.base import BlockMap
from ivboot._errors import InputError, refusal
from ivboot._inversion.base import Inference
from ivboot._inversion.draws.inference import QuadraticBootstrap
from ivboot._methods.cautions import projection_notes, require_sign_patterns
from ivboot._options.declared import Options
from ivboot._ridge.matrix import DebiasedMatrix, debiased_matrix
from ivboot._runtime.progress import Report, part_of, silent
from ivboot._runtime.wording import Note, option, use_method
from ivboot._typing import Floats

Found = TypeVar("Found", bound=Inference)
_ONE_BLOCK = 2 / 3
_WHOLE_INSTRUMENT, _MANY_OTHERS = 0.75, 8
"""Sizes of directions of the instruments, where one uncorrelated instrument has the size one."""
ASSUMES_HOMOSKEDASTICITY = Note("assumes_homoskedasticity", "Valid only if the errors are homoskedastic.")


class Method(ABC):
    """One test on one design. The constructor does the work that does not depend on y or x.

    It raises `NotApplicableError` where the test is not defined on the design. A subclass's docstring is
    written for users, since `help(ivboot)` shows it.
    """

    name: ClassVar[str]
    """The value of `method=`."""
    title: str
    """The heading of the summary."""
    simulation: ClassVar[str] = "The bootstrap"
    """What a note says that the draws belong to."""
    source: str = ""
    """The paper that a table cites for the test."""
    supported_options: ClassVar[frozenset[str]] = frozenset()
    """Any of `TUNING_OPTIONS`, weights, cluster, vcov (which is any dependence) and several_endogenous."""
    needs: ClassVar[Needs] = Needs.INTERFACE
    takes_controls: ClassVar[bool] = False
    """Whether it has `joint`, and so can test the coefficient of a control."""
    default_multipliers: ClassVar[str | None] = None
    multiplier_kinds: ClassVar[tuple[str, ...]] = ("rademacher", "normal")
    """The multipliers that can be asked for by name, if the test takes that option."""
    is_random: ClassVar[bool] = False
    """Whether the result depends on the seed."""
    default_seed: ClassVar[int | None] = 0
    """The seed if none is given. None takes a new one each time."""

    extension: ClassVar[str | None] = None
    """What a note calls the test, if it is this package's own."""
    companion: ClassVar[str | None] = None
    """If the set is hardly ever empty: the figure beside it that tells whether the instruments agree."""
    ridge: float | None = None
    """The ridge penalty, if the test has one."""
    matrix: DebiasedMatrix | None = None
    """The paper's matrices and its choice of the penalty, if the test uses them."""
    cautions: tuple[Note, ...] = ()
    """What the test assumes, or lacks on this design."""
    corrects_for_controls = False
    """Whether it holds its level with few clusters and many controls."""

    def __init__(self, design: Design, options: Options) -> None:
        self.design = design
        self.options = options

    @classmethod
    def takes(cls, option: str, value: object) -> bool:
        if option == "multipliers" and isinstance(value, str) and value not in cls.multiplier_kinds:
            return False
        return option in cls.supported_options

    @cached_property
    def support(self) -> Support:
        """How well the rows support an estimate of the variance, at this test's penalty."""
        return support_of(self.design, self.ridge or 0.0)

    @property
    def ridge_rule(self) -> str | None:
        return self.matrix.choice.rule if self.matrix else None

    def check_level(self, alpha: float) -> None:
        """Refuse a level that a test which counts its draws cannot reach on this design."""
        require_sign_patterns(self.design, alpha)

    @abstractmethod
    def run(self, sample: Sample, seed: int, report: Report = silent) -> Inference:
        """Apply the test to an outcome and its regressors."""

    def run_each(self, samples: Sequence[Sample], seed: int, report: Report = silent) -> Sequence[Inference]:
        """`run` on samples that differ only in their outcome."""
        return [
            self.run(sample, seed, part_of(report, index, len(samples)))
            for index, sample in enumerate(samples)
        ]

    def joint(self, sample: Sample, control: Floats | None = None) -> Inference:
        """`run` with `control` as one more instrument: a column of length one, orthogonal to the others."""
        raise NotImplementedError

    def one_coefficient_notes(self) -> Iterator[Note]:
        """How one coefficient among several is tested, and then any advice."""
        return projection_notes(self.support)

    def anderson_rubin_draws(self, inference: Inference) -> QuadraticBootstrap | None:
        """The paper's test, if `inference` holds it. The diagnostics that need it then cost nothing."""
        return None

    def pvalues_of_zero(self, outcomes: Floats, regressor: Floats, seed: int) -> Floats:
        """The p-value of a zero coefficient for each column of `outcomes`, which are not yet weighted."""
        samples = [self.design.sample(np.column_stack([outcome, regressor])) for outcome in outcomes.T]
        return np.concatenate([found.pvalues(np.zeros((1, 1))) for found in self.run_each(samples, seed)])

    @property
    def seed(self) -> int | None:
        """The seed, if the result depends on it."""
        is_drawn = self.is_random and not isinstance(self.options.multipliers, np.ndarray)
        return self.options.seed if is_drawn else None

    def require_at_most(self, count: int, most: int, things: str, instead: str = "bootstrap_ar") -> None:
        """Refuse a design on which this test would take too long, and advise another test."""
        if count > most:
            cause = f"is limited to {most:,} {things}; here are {count:,}."
            raise refusal(self.name, cause, use_method(instead))

    def multipliers(self) -> str | Floats:
        """The kind of multipliers, or the given ones, which must have one column per unit."""
        given, count = self.options.multipliers, self.design.n_units
        if isinstance(given, np.ndarray) and given.shape[1] != count:
            raise InputError(
                f"multipliers has {given.shape[1]:,} columns, but the fit has {count:,} "
                f"{self.design.unit_name}.",
                f"Give a draws-by-{count} array.",
            )
        chosen = self.default_multipliers if given is None else given
        assert chosen is not None, "only a test with a bootstrap has multipliers"
        return chosen


class DebiasedMethod(Method, Generic[Found]):
    """A test that is built on the paper's two matrices. Several outcomes share its pass over the draws."""

    is_random, default_seed = True, None
    default_multipliers: ClassVar[str | None] = "rademacher"
    leverage_share: ClassVar[float] = 1 / 3
    """The share of the variance that `small_sample` takes to follow the instruments' leverage."""
    matrix: DebiasedMatrix

    def __init__(self, design: Design, options: Options) -> None:
        super().__init__(design, options)
        self.multipliers()  # refuses an array of the wrong width before the long work
        self.matrix = debiased_matrix(design, options)
        self.ridge = self.matrix.ridge
        self.cautions = tuple(self._one_block())

    @abstractmethod
    def run_each(self, samples: Sequence[Sample], seed: int, report: Report = silent) -> list[Found]: ...

    def run(self, sample: Sample, seed: int, report: Report = silent) -> Found:
        return self.run_each([sample], seed, report)[0]

    def _one_block(self) -> Iterator[Note]:
        """Say if the paper's rule gives one direction most of the test, beside many of real variation.

        The other directions must be larger than noise makes them, which is up to (1 + sqrt(h))^2 times their
        mean for a typical leverage h. That keeps out most designs whose instruments all share one factor.
        """
        design = self.design
        if not isinstance(design, SpectralDesign) or self.ridge_rule not in ("auto", "published"):
            return
        weights = design.relative_shrinkage(self.matrix.ridge) ** 2
        if not 1 < design.rank < design.n_obs / 3 or (share := weights[0] / weights.sum()) < _ONE_BLOCK:
            return
        others = design.eigenvalues[1:] / design.eigenvalues.sum() * design.n_instruments
        noise = others.mean() * (1 + np.linalg.norm(design.projection_diagonal()) / design.rank**0.5) ** 2
        if others[others > max(noise, _WHOLE_INSTRUMENT)].sum() >= _MANY_OTHERS:
            cause = (
                "The ridge penalty gives {share:.0%} of the test's weight to one combination of correlated "
                "instruments, such as a block of linked variants, so the test can miss what the others show."
            )
            advice = f"Use {option('ridge', 'trace')}, which weighs them evenly."
            yield Note("one_block", cause, advice, share=share)

    @cached_property
    def _rescaling(self) -> BlockMap:
        """The block-diagonal matrix of `small_sample`, which gives residuals the variance of the errors.

        It is exact for uncorrelated errors whose variance in unit g is 1 - share + share D_g / mean(D), with
        D_g the trace of P's block. A share of zero divides residual i by the root of M_ii. That is too little
        where influential rows are also noisy, since the errors of quieter rows dilute their residuals.
        """
        share, traces = self.leverage_share, self.matrix.blocks.traces
        return self.design.units.whitening(1 - share + share * traces / traces.mean())

    def _seeded(self, seed: int) -> Multipliers:
        multipliers = self.multipliers()
        return (multipliers, seed) if isinstance(multipliers, str) else multipliers


class SpectralMethod(Method):
    """A test that needs a basis of the instruments."""

    needs = Needs.BASIS
    design: SpectralDesign

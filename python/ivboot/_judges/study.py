"""One judge design with a binary treatment, on which any number of means can be estimated."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ivboot._api.pipeline import prepare
from ivboot._dependence.scores import Scores
from ivboot._design.design import Model, Needs
from ivboot._design.plan import dense_operations
from ivboot._errors import InputError, NotApplicableError
from ivboot._estimators.registry import Estimators
from ivboot._input.problem import Problem
from ivboot._methods.cautions import dependence_cautions
from ivboot._options.declared import Options
from ivboot._result.estimates import reported
from ivboot._result.layout.notes import dropped_row_notes
from ivboot._runtime.threads import blas_threads_for
from ivboot._runtime.wording import Aside, Note, label, listed, warn
from ivboot._typing import Floats

Group: TypeAlias = Literal["treated", "untreated", "pooled"]
SOURCE = "Goldsmith-Pinkham, Hull and Kolesár (2025)"


class Mean(NamedTuple):
    """The numbers are NaN where there is a `reason` not to report them."""

    estimate: float = math.nan
    std_error: float = math.nan
    is_corrected: bool = False
    """Whether the standard error is corrected for the leverage of the controls."""
    reason: str = ""


class Study:
    """The design is decomposed once, and each mean then costs a few products with it."""

    def __init__(self, problem: Problem, options: Options) -> None:
        _require_binary(problem)
        if not problem.dependence.has_partition:
            raise NotApplicableError(
                f"UJIVE leaves out one cluster at a time, so it takes no {problem.dependence.name}.",
                "Give cluster one column: the unit that was assigned at random.",
            )
        with blas_threads_for(dense_operations(problem)):
            self._model, self._options = prepare(problem, Needs.INTERFACE, options), options
            for caution in dependence_cautions(self._model.design):
                warn(caution)
            self._require_constant()
            # Holding these estimators keeps the leave-out matrices alive for all the later ones.
            self._estimators = Estimators(self._model, options, None)
            found = self._estimators["ujive"]
        if isinstance(found, str):
            raise NotApplicableError(f"UJIVE is not defined on this design. {found}")
        self.problem, self._n_used = self._model.problem, found.n_obs

    def _require_constant(self) -> None:
        """Without one, the judges' dummies predict the level of the treatment and not its changes."""
        ones = self._model.design.sample(np.ones((self._model.design.n_rows, 1)))
        if np.linalg.norm(ones.partialled) > 1e-6 * np.linalg.norm(ones.raw):
            raise InputError(
                "The compliers are defined only in a model with an intercept or fixed effects.",
                'Take the "0" or "- 1" out of the formula.',
            )

    def complier_mean(self, values: Floats, group: Group) -> Mean:
        """UJIVE of `values` times t on t, where t is x, 1 - x or 2x - 1."""
        x, design = self.problem.variables[:, 1], self._model.design
        treatment = {"treated": x, "untreated": 1 - x, "pooled": 2 * x - 1}[group]
        # Centring changes no result. It keeps the digits of a variable such as a year.
        centre = float(np.median(values))
        sample = design.sample(np.column_stack([(values - centre) * treatment, treatment]))
        found = reported(Estimators(Model(self.problem, design, sample), self._options, None), "ujive", 0.05)
        if not found.rows:
            return Mean(reason=found.reason)
        return Mean(centre + found.rows[0].estimate, found.rows[0].std_error, found.is_corrected)

    def sample_mean(self, values: Floats) -> Mean:
        """With the standard error of a regression on a constant."""
        weights, dependence = self.problem.weights, self.problem.dependence
        shares = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
        centre = float(np.median(values))
        shift = float(shares @ (values - centre))
        variance = dependence.meat(Scores.of((shares * (values - centre - shift))[:, None]))[0, 0]
        return Mean(centre + shift, math.sqrt(variance * dependence.factor(1)))

    def notes(self, means: Mapping[str, Mean]) -> Iterator[Note]:
        """How the named `means` were estimated, and what was left out. A blank one also gives a warning."""
        design, description = self._model.design, self.problem.description
        for reason in dict.fromkeys(mean.reason for mean in means.values() if mean.reason):
            names = [name for name, mean in means.items() if mean.reason == reason]
            warn(
                note := Note("blank_means", "UJIVE is left blank for {names}. {why}", names=names, why=reason)
            )
            yield note
        cause = "Standard errors are {kind}. They allow for differing effects, and are not robust to weak "
        yield Note("covariance_kind", cause + "instruments.", kind=design.dependence.label)
        if any(mean.is_corrected for mean in means.values()):
            cause = "They are corrected for the leverage of the controls where that adds more than 5%."
            yield Note("corrected_errors", cause)
        if design.cluster is not None:
            cause = "Leaving out whole clusters is an extension in ivboot, which simulation alone supports."
            yield Note("cluster_extension", cause)
        yield from dependence_cautions(design)
        if description.weights:
            yield Note("weighted_rows", "Rows are weighted by {column}.", column=description.weights)
        yield from dropped_row_notes(description)
        if count := design.n_obs - self._n_used:
            cause = "UJIVE cannot use {count:,} of the {n_obs:,} rows, which the instruments and controls "
            yield Note("exact_rows", cause + "fit exactly.", count=count, n_obs=design.n_obs)
        yield from (note for note in description.notes if note.is_warning or isinstance(note, Aside))


def _require_binary(problem: Problem) -> None:
    names = problem.description.endogenous
    if len(names) > 1:
        raise InputError(
            f"Compliers are defined for one treatment, but the formula has {len(names)}: {listed(names)}.",
            "Keep one of them in the brackets.",
        )
    levels = np.unique(problem.variables[:, 1])
    if not np.isin(levels, (0, 1)).all():
        shown = listed([label(level) for level in levels[:6].tolist()], 6) + ", ..." * (len(levels) > 6)
        cut = label(float(levels[(len(levels) - 1) // 2]))
        raise InputError(
            f"The treatment {names[0]} must be 0 or 1, but it takes the values {shown}.",
            f"Make it binary, for example as I({names[0]} > {cut}).",
        )

"""Why a test may not hold its level on a model, or cannot reject anything. A fit warns of each."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ivboot._dependence.independent import Independent
from ivboot._dependence.serial import Serial
from ivboot._design.design import Model, Sample
from ivboot._design.support import NOTABLE_SHORTFALL, NOTABLE_SIZE, Support
from ivboot._diagnostics.rare_events import expected_events
from ivboot._errors import attempt
from ivboot._inversion.base import Inference
from ivboot._inversion.line.angles import LARGEST
from ivboot._methods.base import Method
from ivboot._methods.bootstrap.bootstrap_ar import BootstrapAR
from ivboot._methods.calibrated_ar import CalibratedAR
from ivboot._methods.cautions import dependence_cautions, use_corrected_test
from ivboot._methods.robust_ar import RobustAR
from ivboot._runtime.wording import Doubt, Note, option, see_size_check, use_method
from ivboot._typing import Floats

_FEW_UNITS, _EVEN_SHARE = 7.0, 0.6
"""Fewer effective units are a doubt, unless they are this share of all units, which then count evenly."""
_ASSESSED_UNITS, _ENOUGH_UNITS = 10.0, 30.0
"""With the second of these numbers of effective units, the bootstrap can always reject."""
_WITHIN = 0.8
_FEW_EVENTS = 15.0
_MISSED_BY_CHI_SQUARED, _MISSED_BY_CALIBRATION, _SLIGHTLY_MISSED = 0.15, 0.22, 0.05
"""Shares of the variance that lie beyond the lags."""
_LONG_MEMORY = 0.08
"""The correlation of errors that are one period further apart than the last lag."""


def doubts_of(model: Model, method: Method, inference: Inference) -> list[Note]:
    """The most specific come first. Only the last two look at the sample."""
    dependence = model.design.dependence
    cautions = [note for note in method.cautions if note.is_warning]
    for note in dependence_cautions(model.design):
        if isinstance(note, Doubt) or dependence.is_for_instrument_alone:
            cautions.append(note)
        elif not method.corrects_for_controls and not _is_assessed(method):
            cautions.append(Doubt(note.code, note.template, note.advice, **note.fields))
    if dependence.is_for_instrument_alone:
        return cautions
    support = method.support
    if not dependence.allows_differing_effects:  # the variance rests on all the rows alike
        return [*_too_small_variance(method, support), *cautions]
    found = list(_few_units(method, support))
    if not any(note.code == "partialling_ignored" for note in cautions):
        found += _too_small_variance(method, support)
    found += [*_rare_events(model, method, support), *_long_memory(model, method)]
    return [*found, *cautions, *_cannot_reject(model, method, inference)]


def _is_assessed(method: Method) -> bool:
    """Whether the checks below can vouch for the test, though a rule of thumb asks for more units."""
    return (
        method.name in (BootstrapAR.name, RobustAR.name) and method.support.effective_units >= _ASSESSED_UNITS
    )


def _few_units(method: Method, support: Support) -> Iterator[Doubt]:
    design, count = method.design, support.effective_units
    for groups in design.dependence.summed_groups if design.rank > 1 and count >= _FEW_UNITS else ():
        if 2 * design.rank < design.n_obs - design.n_controls and support.share_within(groups) > _WITHIN:
            yield Doubt(
                "instruments_within_clusters",
                "Each instrument varies within a single group of {column}, so the test has next to nothing "
                "to compare between independent groups.",
                "Cluster by what was assigned at random: by period where the instruments are one shock "
                "times each unit's dummy, and by case or day where they are judges.",
                column=groups.name,
            )
    if count < min(_FEW_UNITS, _EVEN_SHARE * design.n_units):
        reason = "the covariance lets so many of them depend on each other"
        yield Doubt(
            "few_effective_units",
            "The {n_units:,} {units} count as only {count:.1f} independent ones, since {reason}.",
            f"No test mends that for certain. {see_size_check()}",
            n_units=design.n_units,
            units=design.unit_name,
            count=count,
            reason="a few of them carry most of the instruments' variation"
            if support.is_concentrated
            else reason,
        )


def _too_small_variance(method: Method, support: Support) -> Iterator[Doubt]:
    if isinstance(method, RobustAR) and (size := support.robust_size) > NOTABLE_SIZE:
        yield Doubt(
            "chi_squared_too_small",
            "On this design the chi-squared critical value is too small: a 5% test would reject about "
            "{size:.0%} of true values.",
            use_corrected_test(method.design),
            size=size,
        )
    is_plain = method.name == BootstrapAR.name and not method.corrects_for_controls
    if is_plain and (share := support.shortfall) > NOTABLE_SHORTFALL:
        yield Doubt(
            "many_controls",
            "The controls fit about {share:.0%} of the variance that the draws should have.",
            f"{option('small_sample', True)} corrects for that.",
            share=share,
        )


def _residuals(partialled: Floats) -> tuple[Floats, Floats]:
    """Two stand-ins for the errors: what least squares leaves of y, and y itself for a test of no effect."""
    gram = partialled.T @ partialled
    lengths = np.maximum(np.sqrt(gram.diagonal()), 1e-300)
    gram = gram / lengths / lengths[:, None]
    slopes = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0], rcond=None)[0]
    return partialled @ (np.r_[1.0, -slopes] / lengths), partialled[:, 0] / lengths[0]


def _rare_events(model: Model, method: Method, support: Support) -> Iterator[Doubt]:
    """What few instruments fit is removed first, since a strong effect of a rare treatment is no error."""
    design, partialled = model.design, model.sample.partialled
    if design.dependence.summed:  # a note says so
        return
    if 10 * design.rank <= design.n_obs:
        partialled = partialled - design.project(partialled)
    is_pooled = not isinstance(method, RobustAR)
    count = min(expected_events(support, one, is_pooled=is_pooled) for one in _residuals(partialled))
    if count < _FEW_EVENTS:
        is_by_row = isinstance(model.design.dependence, Independent) and model.sample.raw.shape[1] == 2
        remedy = f"For a test of no effect, {option('vcov', 'iid')} is safer. " if is_by_row else ""
        yield Doubt(
            "rare_events",
            "Both {column} and the instruments are rare or skewed, so the variance rests on the equivalent "
            "of only {count:.2g} events among the treated.",
            f"{remedy}A commoner or less skewed outcome would mend it. {see_size_check()}",
            column=model.description.outcome,
            count=count,
        )


def _long_memory(model: Model, method: Method) -> Iterator[Doubt]:
    """The scores are taken to be autoregressive, as in Andrews (1991).

    What the instruments fit stays in the residuals. Without it they would seem to have the least memory in
    just the samples where the test wrongly rejects.
    """
    dependence = model.design.dependence
    if not isinstance(dependence, Serial):
        return
    residuals = _residuals(model.sample.partialled)[0]
    memory = dependence.autocorrelation(method.support.probes()[:, :8] * residuals[:, None])
    own = max(dependence.autocorrelation(residuals[:, None] * dependence.root_copies), 0.0)
    missed = dependence.truncation(memory)
    most = _MISSED_BY_CALIBRATION if isinstance(method, CalibratedAR) else _MISSED_BY_CHI_SQUARED
    if missed > most or (missed > _SLIGHTLY_MISSED and own ** (dependence.lags + 1) > _LONG_MEMORY):
        lags = max(2 * dependence.lags + 1, math.ceil((dependence.lags + 1) * missed / 0.1))
        other = "" if dependence.unit is None else f", or {option('cluster', dependence.unit.name)}"
        yield Doubt(
            "too_few_lags",
            "The errors of {column} stay correlated for longer than {lags:# lag}, so the variance is too "
            "small.",
            f"Use about {lags:,} lags{other}.",
            column=model.description.outcome,
            lags=dependence.lags,
        )


def _cannot_reject(model: Model, method: Method, inference: Inference) -> Iterator[Note]:
    """A set is bounded if the test rejects x as the residual. So try the x that the instruments predict."""
    design, sample = model.design, model.sample
    is_bootstrap = method.name == BootstrapAR.name and method.support.effective_units < _ENOUGH_UNITS
    if sample.raw.shape[1] > 2 or not (is_bootstrap or method.name in (RobustAR.name, CalibratedAR.name)):
        return
    if inference.pvalues(np.array([[LARGEST]]))[0] <= 0.05 or (inference.counted_draws or 99) < 99:
        return
    fitted = design.project(sample.partialled[:, 1:], method.ridge or 0.0)
    if not (length := np.linalg.norm(fitted)) > 1e-10 * np.linalg.norm(sample.partialled[:, 1]):
        return
    columns = np.hstack([fitted / length, sample.partialled[:, :1]])
    found = attempt(lambda: method.run(Sample(columns, columns), method.options.seed))
    if not isinstance(found, str) and not found.pvalues(np.zeros((1, 1)))[0] <= 0.05:
        note = Note(
            "cannot_reject",
            "The 95% set would be unbounded however strong the instruments were: the rows that they vary in "
            "are too few, or too dependent, for the statistic to reach its critical value.",
            use_method(CalibratedAR.name) if isinstance(method, RobustAR) else "",
        )
        note.is_warning = True
        yield note

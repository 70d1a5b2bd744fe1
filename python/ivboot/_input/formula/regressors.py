"""Coding the endogenous regressors. Their coefficients are reported, so their order and base level matter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ivboot._errors import InputError
from ivboot._input.formula.assemble import Strip
from ivboot._input.formula.coding import fixed_effect, numeric_strips, term_strips
from ivboot._input.formula.evaluate import Evaluator
from ivboot._input.formula.syntax.terms import Term, term_name
from ivboot._runtime.wording import Aside


def regressor_strips(terms: Sequence[Term], evaluator: Evaluator) -> list[Strip]:
    """`x:C(a)` has one column per level. Beside `x` itself it leaves out the first, as in R and Stata."""
    numeric = [frozenset(atom for atom in term if not evaluator.is_factor(atom)) for term in terms]
    spanned = {own for own, term in zip(numeric, terms, strict=True) if len(own) == len(term)}
    strips: list[Strip] = []
    for own, term in zip(numeric, terms, strict=True):
        if not own and (mixed := next((other for other in terms if set(term) < set(other)), None)):
            raise InputError(
                f"An endogenous regressor must be numeric, but {term_name(term)} is a factor.",
                f"For effects by group write {term_name(mixed)}, and make {term_name(term)} a control.",
            )
        if len(own) in (0, len(term)):
            strips += numeric_strips(term, "An endogenous regressor", evaluator)
            continue
        factors = tuple(atom for atom in term if atom not in own)
        for strip in term_strips(term, evaluator):
            strips.append(_by_level(strip, term, factors, own in spanned, evaluator))
        spanned.add(own)
    return strips


def _by_level(strip: Strip, term: Term, factors: Term, has_base: bool, evaluator: Evaluator) -> Strip:
    """Sort the columns by level, so that they do not depend on the order of the rows."""
    if strip.ranks is None:
        return strip
    if n_absent := fixed_effect(factors, evaluator).n_levels - len(strip.names):
        evaluator.notes.append(
            Aside(
                "zero_in_groups",
                "{column} is zero throughout {count:# group}, which can have no coefficient.",
                column=strip.label,
                count=n_absent,
            )
        )
    order = np.lexsort(strip.ranks[::-1])
    if has_base and len(order) > 1:
        evaluator.notes.append(
            Aside(
                "base_group",
                "{column} is left out, so the coefficients of {term} are differences from that group's.",
                column=strip.names[order[0]],
                term=term_name(term),
            )
        )
        order = order[1:]
    return strip.select(order)

"""Coding terms as columns: instruments with every level, controls without the redundant ones."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ivboot._dependence.factor import Factor
from ivboot._errors import InputError
from ivboot._input.data.column import Groups, cross
from ivboot._input.formula.assemble import Strip
from ivboot._input.formula.evaluate import Evaluator
from ivboot._input.formula.syntax.atoms import Atom
from ivboot._input.formula.syntax.effects import SlopeTerm
from ivboot._input.formula.syntax.terms import Part, Term, term_name
from ivboot._input.problem import Trend
from ivboot._runtime.wording import Aside, label, listed
from ivboot._typing import Ints

_MOST_LEVELS_AS_DUMMIES = 50
"""A factor among the controls is absorbed if it has more levels than this."""


def fixed_effect(term: Term, evaluator: Evaluator) -> Factor:
    return cross(term_name(term), [evaluator.groups(atom) for atom in term])


def group_trends(terms: list[SlopeTerm], evaluator: Evaluator) -> list[Trend]:
    trends = []
    for term in terms:
        groups = fixed_effect(term.groups, evaluator)
        for strip in numeric_strips(term.slope, "A group's slope", evaluator):
            trends.append(Trend(f"{groups.name}[{strip.label}]", groups, np.array(strip.entries())))
    return trends


def control_factors(part: Part, evaluator: Evaluator) -> list[Factor]:
    """The controls that are fixed effects in all but name, however they will be coded."""
    return [fixed_effect(term, evaluator) for term in part.terms if all(map(evaluator.is_factor, term))]


def numeric_strips(term: Term, role: str, evaluator: Evaluator) -> list[Strip]:
    """The columns of a term that may hold no factor."""
    for atom in term:
        if evaluator.is_factor(atom):
            level = evaluator.groups(atom).levels[0]
            example = repr(level) if isinstance(level, str) else label(level)
            raise InputError(
                f"{role} must be numeric, but {atom.name} is a factor.",
                f"Convert it to numbers, or say which level counts as 1, as in I({atom.text} == {example}).",
            )
    return term_strips(term, evaluator)


def instrument_strips(part: Part, evaluator: Evaluator) -> list[Strip]:
    """Every level gets a column: under a ridge, a reference level would change the answer."""
    constant = [Strip("Intercept", ["Intercept"])] if part.constant else []
    return constant + [
        strip for position, term in enumerate(part.terms) for strip in term_strips(term, evaluator, position)
    ]


def factor_strips(part: Part, evaluator: Evaluator) -> list[Strip]:
    """The terms that have a factor in them, with a column for every level."""
    return [
        strip
        for position, term in enumerate(part.terms)
        if any(map(evaluator.is_factor, term))
        for strip in term_strips(term, evaluator, position)
    ]


@dataclass(frozen=True)
class _Control:
    term: Term
    position: int
    numeric: frozenset[Atom]
    factors: frozenset[str]


def code_controls(
    part: Part, intercept: bool, absorbed: list[Factor], evaluator: Evaluator
) -> tuple[list[Strip], list[Factor]]:
    """Columns and further fixed effects that span what all the dummies of all the terms would span."""
    controls = _without_marginal_terms(part.terms, evaluator)
    moved: list[Factor] = []
    coded = []
    for control in controls:
        factor = None if control.numeric else fixed_effect(control.term, evaluator)
        if factor is None or (len(control.factors) == 1 and factor.n_levels <= _MOST_LEVELS_AS_DUMMIES):
            coded.append(control)
        elif finer := next((other for other in absorbed if other.refines(factor)), None):
            evaluator.notes.append(
                Aside(
                    "control_absorbed",
                    "The control {column} is dropped: fixed effect {fixed_effect} spans it.",
                    column=factor.name,
                    fixed_effect=finer.name,
                )
            )
        else:
            moved.append(factor)
    # The dummies of a term add up to its numeric part, so where that is spanned one of them is redundant.
    spanned = {control.numeric for control in coded if not control.factors}
    if intercept or absorbed or moved:
        spanned.add(frozenset())
    strips: list[Strip] = []
    for control in coded:
        made = term_strips(control.term, evaluator, control.position)
        strips += map(_without_first, made) if control.numeric in spanned else made
        spanned.add(control.numeric)
    return strips, moved


def _without_marginal_terms(terms: list[Term], evaluator: Evaluator) -> list[_Control]:
    """Leave out `C(a)` beside `C(a):C(b)`, and `x:C(a)` beside `x:C(a):C(b)`: the finer term spans it."""
    controls: dict[tuple[frozenset[Atom], frozenset[str]], _Control] = {}
    groupings: dict[frozenset[Atom], list[frozenset[str]]] = {}
    for position, term in enumerate(terms):
        numeric = frozenset(atom for atom in term if not evaluator.is_factor(atom))
        factors = frozenset(atom.text for atom in term if atom not in numeric)
        controls.setdefault((numeric, factors), _Control(term, position, numeric, factors))
        groupings.setdefault(numeric, []).append(factors)
    return [
        control
        for control in controls.values()
        if not control.factors or not any(control.factors < other for other in groupings[control.numeric])
    ]


def _without_first(strip: Strip) -> Strip:
    """Drop the reference level. A lone column stays, so that the summary names it as redundant."""
    if strip.codes is None or len(strip.names) == 1:
        return strip
    return strip.select(np.arange(1, len(strip.names)))


def term_strips(term: Term, evaluator: Evaluator, position: int = 0) -> list[Strip]:
    """All columns of a term: one strip for each choice of one column from each numeric atom."""
    groupings = {atom: evaluator.groups(atom) for atom in term if evaluator.is_factor(atom)}
    numeric = [atom for atom in term if atom not in groupings]
    cells = cross("", list(groupings.values())) if groupings else None
    rows = np.empty(0, dtype=np.int64) if cells is None else cells.example_rows()
    levels = {atom: groups.codes[rows] for atom, groups in groupings.items()}
    labels = {atom: _labels(atom, groupings[atom], own) for atom, own in levels.items()}
    ranks = np.array([_level_ranks(atom, evaluator)[own] for atom, own in levels.items()])
    strips = []
    for choice in itertools.product(*map(evaluator.numbers, numeric)):
        chosen = {atom: numbers.name for atom, numbers in zip(numeric, choice, strict=True)}
        name = ":".join(chosen.get(atom, atom.name) for atom in term)
        multipliers, rounding = evaluator.product(choice)
        strip = Strip(name, [name], multipliers, rounding=rounding, place=(len(term), position))
        if cells is not None:
            pieces = [labels[atom] if atom in labels else [chosen[atom]] * cells.n_levels for atom in term]
            strip = _spread(strip, cells, [":".join(parts) for parts in zip(*pieces, strict=True)], ranks)
        strips.append(strip)
    return strips


def _labels(atom: Atom, groups: Groups, codes: Ints) -> list[str]:
    by_level = [f"{atom.name}[{label(level)}]" for level in groups.levels]
    return [by_level[code] for code in codes.tolist()]


def _level_ranks(atom: Atom, evaluator: Evaluator) -> Ints:
    """The place of each level that occurs: in a categorical column's own order, and otherwise sorted.

    A reference level that the formula chooses comes first.
    """
    keys, dtype = evaluator.groups(atom).levels, evaluator.dtype(atom)
    if isinstance(dtype, pd.CategoricalDtype):
        keys = dtype.categories.get_indexer(pd.Index(keys))
    try:
        order = np.argsort(keys)
    except TypeError:  # levels of several types
        order = np.argsort(keys.astype(str))
    if atom.base is not None:
        labels = [label(level) for level in evaluator.groups(atom).levels]
        if label(atom.base) not in labels:
            known = listed([labels[place] for place in order], 20)
            raise InputError(
                f"{atom.name} has no level {atom.base!r} in the rows used.", f"Its levels are {known}."
            )
        order = order[np.argsort(order != labels.index(label(atom.base)), kind="stable")]
    return np.argsort(order)


def _spread(strip: Strip, cells: Factor, names: list[str], ranks: Ints) -> Strip:
    """Give a strip one column for each cell where it is not all zeros."""
    spread = replace(strip, names=names, codes=cells.codes, ranks=ranks)
    if not strip.multipliers:
        return spread
    used = np.bincount(cells.codes[np.not_equal(strip.entries(), 0)], minlength=cells.n_levels) > 0
    if not used.any():  # one column of zeros stays, so that the summary names the term
        return strip
    return spread if used.all() else spread.select(np.flatnonzero(used))

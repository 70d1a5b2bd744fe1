"""Coding terms as columns: instruments with every level, and controls without the redundant ones.

The coefficients of the endogenous regressors are reported, so their order and base level matter too.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ivboot._dependence.factor import Factor
from ivboot._errors import InputError
from ivboot._input.data.column import Groups, cross
from ivboot._input.formula.assemble import ColumnBlock
from ivboot._input.formula.evaluate import Evaluator
from ivboot._input.formula.syntax.atoms import Atom
from ivboot._input.formula.syntax.terms import Part, SlopeTerm, Term, term_name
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
        for block in numeric_blocks(term.slope, "A group's slope", evaluator):
            trends.append(Trend(f"{groups.name}[{block.label}]", groups, np.array(block.entries())))
    return trends


def control_factors(part: Part, evaluator: Evaluator) -> list[Factor]:
    """The controls that are fixed effects in all but name, however they will be coded."""
    return [fixed_effect(term, evaluator) for term in part.terms if all(map(evaluator.is_factor, term))]


def numeric_blocks(term: Term, role: str, evaluator: Evaluator) -> list[ColumnBlock]:
    """The columns of a term that may hold no factor."""
    for atom in term:
        if evaluator.is_factor(atom):
            level = evaluator.groups(atom).levels[0]
            example = repr(level) if isinstance(level, str) else label(level)
            raise InputError(
                f"{role} must be numeric, but {atom.name} is a factor.",
                f"Convert it to numbers, or say which level counts as 1, as in I({atom.text} == {example}).",
            )
    return term_blocks(term, evaluator)


def instrument_blocks(part: Part, evaluator: Evaluator) -> list[ColumnBlock]:
    """Every level gets a column: under a ridge, a reference level would change the answer."""
    constant = [ColumnBlock("Intercept", ["Intercept"])] if part.constant else []
    return constant + [
        block for position, term in enumerate(part.terms) for block in term_blocks(term, evaluator, position)
    ]


def factor_blocks(part: Part, evaluator: Evaluator) -> list[ColumnBlock]:
    """The terms that have a factor in them, with a column for every level."""
    return [
        block
        for position, term in enumerate(part.terms)
        if any(map(evaluator.is_factor, term))
        for block in term_blocks(term, evaluator, position)
    ]


@dataclass(frozen=True)
class _Control:
    term: Term
    position: int
    numeric: frozenset[Atom]
    factors: frozenset[str]


def code_controls(
    part: Part, intercept: bool, absorbed: list[Factor], evaluator: Evaluator
) -> tuple[list[ColumnBlock], list[Factor]]:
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
    blocks: list[ColumnBlock] = []
    for control in coded:
        made = term_blocks(control.term, evaluator, control.position)
        blocks += map(_without_first, made) if control.numeric in spanned else made
        spanned.add(control.numeric)
    return blocks, moved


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


def _without_first(block: ColumnBlock) -> ColumnBlock:
    """Drop the reference level. A lone column stays, so that the summary names it as redundant."""
    if block.codes is None or len(block.names) == 1:
        return block
    return block.select(np.arange(1, len(block.names)))


def term_blocks(term: Term, evaluator: Evaluator, position: int = 0) -> list[ColumnBlock]:
    """All columns of a term: one block for each choice of one column from each numeric atom."""
    groupings = {atom: evaluator.groups(atom) for atom in term if evaluator.is_factor(atom)}
    numeric = [atom for atom in term if atom not in groupings]
    cells = cross("", list(groupings.values())) if groupings else None
    rows = np.empty(0, dtype=np.int64) if cells is None else cells.example_rows()
    levels = {atom: groups.codes[rows] for atom, groups in groupings.items()}
    labels = {atom: _labels(atom, groupings[atom], own) for atom, own in levels.items()}
    ranks = np.array([_level_ranks(atom, evaluator)[own] for atom, own in levels.items()])
    blocks = []
    for choice in itertools.product(*map(evaluator.numbers, numeric)):
        chosen = {atom: numbers.name for atom, numbers in zip(numeric, choice, strict=True)}
        name = ":".join(chosen.get(atom, atom.name) for atom in term)
        multipliers, rounding = evaluator.product(choice)
        block = ColumnBlock(name, [name], multipliers, rounding=rounding, place=(len(term), position))
        if cells is not None:
            pieces = [labels[atom] if atom in labels else [chosen[atom]] * cells.n_levels for atom in term]
            block = _spread(block, cells, [":".join(parts) for parts in zip(*pieces, strict=True)], ranks)
        blocks.append(block)
    return blocks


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


def _spread(block: ColumnBlock, cells: Factor, names: list[str], ranks: Ints) -> ColumnBlock:
    """Give a block one column for each cell where it is not all zeros."""
    spread = replace(block, names=names, codes=cells.codes, ranks=ranks)
    if not block.multipliers:
        return spread
    used = np.bincount(cells.codes[np.not_equal(block.entries(), 0)], minlength=cells.n_levels) > 0
    if not used.any():  # one column of zeros stays, so that the summary names the term
        return block
    return spread if used.all() else spread.select(np.flatnonzero(used))


def regressor_blocks(terms: Sequence[Term], evaluator: Evaluator) -> list[ColumnBlock]:
    """`x:C(a)` has one column per level. Beside `x` itself it leaves out the first, as in R and Stata."""
    numeric = [frozenset(atom for atom in term if not evaluator.is_factor(atom)) for term in terms]
    spanned = {own for own, term in zip(numeric, terms, strict=True) if len(own) == len(term)}
    blocks: list[ColumnBlock] = []
    for own, term in zip(numeric, terms, strict=True):
        if not own and (mixed := next((other for other in terms if set(term) < set(other)), None)):
            raise InputError(
                f"An endogenous regressor must be numeric, but {term_name(term)} is a factor.",
                f"For effects by group write {term_name(mixed)}, and make {term_name(term)} a control.",
            )
        if len(own) in (0, len(term)):
            blocks += numeric_blocks(term, "An endogenous regressor", evaluator)
            continue
        factors = tuple(atom for atom in term if atom not in own)
        for block in term_blocks(term, evaluator):
            blocks.append(_by_level(block, term, factors, own in spanned, evaluator))
        spanned.add(own)
    return blocks


def _by_level(
    block: ColumnBlock, term: Term, factors: Term, has_base: bool, evaluator: Evaluator
) -> ColumnBlock:
    """Sort the columns by level, so that they do not depend on the order of the rows."""
    if block.ranks is None:
        return block
    if n_absent := fixed_effect(factors, evaluator).n_levels - len(block.names):
        evaluator.notes.append(
            Aside(
                "zero_in_groups",
                "{column} is zero throughout {count:# group}, which can have no coefficient.",
                column=block.label,
                count=n_absent,
            )
        )
    order = np.lexsort(block.ranks[::-1])
    if has_base and len(order) > 1:
        evaluator.notes.append(
            Aside(
                "base_group",
                "{column} is left out, so the coefficients of {term} are differences from that group's.",
                column=block.names[order[0]],
                term=term_name(term),
            )
        )
        order = order[1:]
    return block.select(order)

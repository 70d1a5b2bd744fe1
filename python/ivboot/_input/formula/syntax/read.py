"""Cutting a formula into its parts, and reading their terms, with no variable in two roles."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ivboot._errors import InputError
from ivboot._input.data.quoting import Masked, split_outside_brackets
from ivboot._input.data.source import Source
from ivboot._input.formula.syntax.atoms import Atom, AtomReader
from ivboot._input.formula.syntax.binding import TRANSLATIONS
from ivboot._input.formula.syntax.terms import Part, SlopeTerm, Term, read_absorbed, read_part, term_name
from ivboot._input.formula.syntax.traits import Dated
from ivboot._runtime.wording import Note

FORM = "y ~ controls + [x ~ instruments] | fixed effects"
_OWN_FORM = f"Write it as: {FORM}. {TRANSLATIONS}"
_STAGE = re.compile(r"(^|[^(&|,\s])\s*~")
"""A "~" between regressors and instruments, and not the negation of a condition."""


class Sections(NamedTuple):
    """Masked text. `controls` and `absorbed` may be empty."""

    outcome: str
    controls: str
    endogenous: str
    instruments: str
    absorbed: str


def masked_formula(formula: object) -> Masked:
    if not isinstance(formula, str):
        raise InputError(f'formula must be a string such as "{FORM}", not {type(formula).__name__}.')
    return Masked(formula)


def split_formula(masked: Masked) -> Sections:
    """Read ivboot's form or fixest's."""
    sides = split_outside_brackets(masked.text, "~")
    if len(sides) == 1 or not sides[0]:
        raise InputError('The formula needs an outcome and a "~".', _OWN_FORM)
    sections = split_outside_brackets("~".join(sides[1:]), "|")
    if not all(sections):
        raise InputError('The formula has nothing on one side of a "~" or "|".', f"Write it as: {FORM}")
    staged = [place for place, section in enumerate(sections) if _STAGE.search(section)]
    if not staged:
        raise InputError("The formula names no endogenous regressor and instruments.", _OWN_FORM)
    if staged == [0] and len(sides) == 2 and len(sections) <= 2:
        controls, stage = _take_brackets(masked, sections[0])
        absorbed = sections[1:]
    elif staged == [len(sections) - 1] and len(sections) in (2, 3):
        controls, stage, absorbed = sections[0], sections[-1], sections[1:-1]
        if len(sides) == 2 and stage[0] in "([" and stage[-1] in ")]":
            stage = stage[1:-1]
    else:
        raise InputError(
            'The formula has a "~" or "|" out of place.',
            f"Write it as: {FORM}. Join several fixed effects with +, and give clusters with the cluster "
            "option.",
        )
    halves = split_outside_brackets(stage, "~")
    if len(halves) != 2 or not all(halves) or len(split_outside_brackets(stage, "|")) > 1:
        raise InputError(
            f'"{masked.show(stage)}" is not of the form "x ~ instruments".', f"Write the formula as: {FORM}"
        )
    return Sections(sides[0], controls, halves[0], halves[1], "".join(absorbed))


def _take_brackets(masked: Masked, section: str) -> tuple[str, str]:
    """Separate `w + [x ~ z] - 1` into `w - 1` and `x ~ z`."""
    summands = split_outside_brackets(section, "+")
    staged = [summand for summand in summands if _STAGE.search(summand)]
    if len(staged) > 1:
        raise InputError(
            "The formula has more than one [x ~ z].",
            "Put all in one, as in [x1 + x2 ~ z1 + z2]: every instrument serves every endogenous regressor.",
        )
    stage, *removed = split_outside_brackets(staged[0], "-")
    if re.fullmatch(r"\(.*\)", stage):
        raise InputError("Instruments go in square brackets.", f"Write [{masked.show(stage[1:-1])}].")
    is_one_group = len(split_outside_brackets(stage.replace("]", "]|"), "|")) == 2  # unlike [x ~ z]:[w]
    if not re.fullmatch(r"\[.*\]", stage) or "~" in "".join(removed) or not is_one_group:
        raise InputError(
            f'Cannot read "{masked.show(staged[0])}".',
            "Join [x ~ z] to the controls with +, and put interactions inside the brackets.",
        )
    rest = "".join(f"- {term}" for term in removed)
    controls = [rest if summand == staged[0] else summand for summand in summands]
    if not all(summands):
        raise InputError('The formula has a "+" with no term on one side.', "Remove it.")
    return " + ".join(filter(None, controls)), stage[1:-1]


@dataclass(frozen=True)
class ModelTerms:
    outcome: Term
    endogenous: list[Term]
    instruments: Part
    controls: Part
    absorbed: Part
    slopes: list[SlopeTerm]

    @property
    def intercept(self) -> bool:
        return self.controls.constant is not False

    @property
    def atoms(self) -> list[Atom]:
        terms = [self.outcome, *self.endogenous, *self.instruments.terms, *self.controls.terms]
        terms += [*self.absorbed.terms, *(part for term in self.slopes for part in term)]
        return list(dict.fromkeys(atom for term in terms for atom in term))

    @property
    def columns(self) -> list[str]:
        """The columns that the model uses, each once."""
        return list(dict.fromkeys(name for atom in self.atoms for name in atom.columns))


def read_formula(formula: str, source: Source, context: Mapping[str, Any]) -> tuple[ModelTerms, list[Note]]:
    """The model, and notes on what its words were taken to mean."""
    reader = AtomReader(masked_formula(formula), source, context)
    parts = split_formula(reader.masked)
    outcome = read_part(parts.outcome, reader)
    if [len(term) for term in outcome.terms] != [1] or outcome.constant is not None:
        shown = reader.masked.show(parts.outcome)
        raise InputError(f'The outcome must be one variable, not "{shown}".', "Put arithmetic in I().")
    controls = read_part(parts.controls, reader)
    endogenous = read_part(parts.endogenous, reader)
    if not endogenous.terms or endogenous.constant is not None:
        shown = reader.masked.show(parts.endogenous)
        raise InputError(f'"{shown}" must list the endogenous regressors and nothing else, as in: {FORM}')
    instruments = read_part(parts.instruments, reader)
    if not instruments.terms and not instruments.constant:
        raise InputError("The formula leaves no instrument.", f"Write it as: {FORM}")
    absorbed, slopes = read_absorbed(parts.absorbed, reader)
    if absorbed.terms and absorbed.constant is False:
        raise InputError("Fixed effects include the intercept.", 'Remove the "0" or "- 1" after the "|".')
    if slopes and absorbed.constant is not None and not absorbed.terms:
        raise InputError('The intercept is not set after the "|".', 'Put a "0" or "1" among the controls.')
    model = ModelTerms(outcome.terms[0], endogenous.terms, instruments, controls, absorbed, slopes)
    _check_endogenous_roles(model)
    _check_exogenous_roles(model)
    return model, reader.notes


def columns_of(term: Term) -> set[str]:
    return {name for atom in term for name in atom.columns}


def _dated(term: Term) -> set[Dated]:
    return {
        one for atom in term for one in (atom.transform.dated if atom.transform else [(atom.columns[0], 0)])
    }


def _is_made_from(term: Term, source: Term) -> bool:
    """Whether it has every column of `source`, in the latest period that `source` has it."""
    latest = dict(sorted(_dated(source), reverse=True))
    return columns_of(source) <= columns_of(term) and set(latest.items()) <= _dated(term)


def _check_endogenous_roles(model: ModelTerms) -> None:
    """A function of the outcome or of an endogenous regressor is not exogenous, but a lag of it can be."""
    for term in model.endogenous:
        if columns_of(term) == columns_of(model.outcome) and _is_made_from(term, model.outcome):
            raise _two_roles(term_name(model.outcome), "the outcome", "an endogenous regressor")
    # A regressor that is only a factor is refused later, with better advice.
    regressors = [term for term in model.endogenous if not all(atom.is_factor for atom in term)]
    sources = [("the outcome", model.outcome), *(("an endogenous regressor", term) for term in regressors)]
    exogenous = {"an instrument": model.instruments, "a control": model.controls}
    exogenous["a fixed effect"] = Part([*model.absorbed.terms, *(term.groups for term in model.slopes)])
    exogenous["a group's slope"] = Part([term.slope for term in model.slopes])
    for source_role, source in sources:
        for role, part in exogenous.items():
            for term in part.terms:
                if set(term) == set(source):
                    raise _two_roles(term_name(term), source_role, role)
                if _is_made_from(term, source):
                    raise InputError(
                        f"{term_name(term)} is {role}, but is made from {term_name(source)}, which is "
                        f"{source_role}.",
                        'Move it before the "~" in the brackets or, if it really is exogenous, make it a '
                        "column of its own.",
                    )


def _check_exogenous_roles(model: ModelTerms) -> None:
    if shared := sorted(atom.name for atom in model.instruments.alone & model.controls.alone):
        raise InputError(
            f"{shared[0]} is both a control and an instrument.",
            "Keep it in one role: controls need not be repeated among the instruments.",
        )
    absorbed = {atom.text for atom in model.absorbed.alone}
    for role, part in (("an instrument", model.instruments), ("a control", model.controls)):
        if shared := sorted(absorbed & {atom.text for atom in part.alone}):
            raise _two_roles(shared[0], role, "a fixed effect")


def _two_roles(name: str, first: str, second: str) -> InputError:
    return InputError(f"{name} is both {first} and {second}.", "Keep it in one role.")

"""The terms of a whole formula by role, with no variable in two roles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ivboot._errors import InputError
from ivboot._input.data.source import Source
from ivboot._input.formula.syntax.atoms import Atom, AtomReader
from ivboot._input.formula.syntax.effects import SlopeTerm, read_absorbed
from ivboot._input.formula.syntax.lags import Dated
from ivboot._input.formula.syntax.structure import FORM, masked_formula, split_formula
from ivboot._input.formula.syntax.terms import Part, Term, read_part, term_name
from ivboot._runtime.wording import Note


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

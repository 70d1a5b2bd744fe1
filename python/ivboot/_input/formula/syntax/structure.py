"""Cutting a formula into its outcome, controls, endogenous regressors, instruments and fixed effects."""

from __future__ import annotations

import re
from typing import NamedTuple

from ivboot._errors import InputError
from ivboot._input.data.quoting import Masked, split_outside_brackets
from ivboot._input.formula.functions import TRANSLATIONS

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
    if not re.fullmatch(r"\[.*\]", stage) or "~" in "".join(removed) or not _is_one_group(stage):
        raise InputError(
            f'Cannot read "{masked.show(staged[0])}".',
            "Join [x ~ z] to the controls with +, and put interactions inside the brackets.",
        )
    rest = "".join(f"- {term}" for term in removed)
    controls = [rest if summand == staged[0] else summand for summand in summands]
    if not all(summands):
        raise InputError('The formula has a "+" with no term on one side.', "Remove it.")
    return " + ".join(filter(None, controls)), stage[1:-1]


def _is_one_group(text: str) -> bool:
    """Whether the first bracket of `text` closes at its end."""
    depth = 0
    for character in text[:-1]:
        depth += (character in "([{") - (character in ")]}")
        if depth == 0:
            return False
    return True

"""From a formula and an engine's table to a `Problem`: on equivalent rows if possible, else on the rows."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from ivboot._dependence.base import Summed
from ivboot._engine.expressions import Operand, UnsummableError, operand_of
from ivboot._engine.sums import INCOMPLETE, KEPT, SMALL_GROUPS, WEIGHTLESS, Moments, Query
from ivboot._engine.tables import EngineTable
from ivboot._errors import InputError
from ivboot._input.data.column import Column, Groups
from ivboot._input.data.row_columns import RowColumns, names_in_options, read_row_columns
from ivboot._input.data.source import Source
from ivboot._input.data.weights import is_extreme
from ivboot._input.formula.build import collected, problem_of, refuse_endogenous
from ivboot._input.formula.evaluate import Evaluator, Numbers
from ivboot._input.formula.syntax.atoms import Atom
from ivboot._input.formula.syntax.read import read_formula
from ivboot._input.precision import LARGEST_EXACT_INTEGER, SINGLE, rounding_of
from ivboot._input.problem import Problem, row_arguments
from ivboot._runtime.wording import Aside, Note, option
from ivboot._typing import Floats
from ivboot.vcov import Conley, DriscollKraay

_MOST_NUMBERS = 150
"""The query has a sum for each pair of them."""


def rows_instead(
    table: EngineTable,
    formulas: Sequence[str],
    rows: Mapping[str, Any],
    context: Mapping[str, Any],
    *why: str,
) -> pd.DataFrame:
    """The columns that the formulas use. `why` are the arguments of an `UnsummableError`."""
    source, frame = Source(table.unread()), collected(table.unread(*why), formulas, rows, context)
    atoms = [atom for formula in formulas for atom in read_formula(formula, source, context)[0].atoms]
    transforms = [atom.transform.traits for atom in atoms if atom.transform]
    clusters = names_in_options(source, {"cluster": rows.get("cluster")})
    is_sorted = clusters and not any(traits.reads_neighbours or traits.is_opaque for traits in transforms)
    order = "sorted by cluster" if is_sorted else f"in the order that {table.engine} gave them"
    note = Aside(
        "rows_read", "The rows were not summed, since {why}. They are {order}.", why=why[0], order=order
    )
    frame.attrs["ivboot_notes"] = [note]
    return frame.sort_values(clusters, kind="stable") if is_sorted else frame


class SummedModel:
    """The rows are grouped by the *keys*, and the *products* are the numeric parts of the terms."""

    def __init__(
        self, table: EngineTable, formula: str, rows: Mapping[str, Any], context: Mapping[str, Any]
    ) -> None:
        self._table, self._formula, self._options, source = table, formula, rows, Source(table.unread())
        cluster, vcov = rows.get("cluster"), rows.get("vcov")
        for name, value in row_arguments(rows).items():
            each = value if isinstance(value, list | tuple) else [value]
            if not all(isinstance(one, str) for one in each):
                raise InputError(f"The rows in {table.engine} have no order, so {name} must name a column.")
        self._model, self._meanings = model, _ = read_formula(formula, source, context)
        if rows.get("frequency") is not None:
            raise UnsummableError("they have frequencies", f"Give those as {option('weights')}.")
        if cluster is None and not isinstance(vcov, DriscollKraay | Conley):
            raise UnsummableError(
                "each row counts on its own without clusters", f"Name the clusters with {option('cluster')}."
            )
        grouping = names_in_options(source, {**rows, "weights": None})
        self._weights = next(iter(names_in_options(source, {"weights": rows.get("weights")})), None)
        self._operands = {atom: operand_of(atom, table) for atom in model.atoms}
        groups = {
            atom for term in (*model.absorbed.terms, *(s.groups for s in model.slopes)) for atom in term
        }
        numeric = {
            atom
            for atom, one in self._operands.items()
            if not atom.is_factor and one.kind in ("number", "truth")
        }
        self._factors = [atom for atom in model.atoms if atom in groups or atom not in numeric]
        self._keys = {name: nw.col(table.alias(name)) for name in grouping}
        for atom in self._factors:
            if not (is_plain := atom.transform is None) and atom.text in (*model.columns, *grouping):
                raise UnsummableError(f"{atom.text} is both a column and a transform", "Rename the column.")
            key = nw.col(table.alias(atom.columns[0])) if is_plain else self._operands[atom].expression
            self._keys[_as_column(atom).columns[0]] = key
        terms = [model.outcome, *model.endogenous, *model.instruments.terms, *model.controls.terms]
        parts = (frozenset(term) & numeric for term in (*terms, *(one.slope for one in model.slopes)))
        self._products = [part for part in dict.fromkeys(parts) if part]
        if len(self._products) > _MOST_NUMBERS:
            raise UnsummableError(
                f"the model has {len(self._products):,} numeric columns",
                "Write dummies as a factor, with C().",
            )
        self._numeric = numeric
        self._used = list(dict.fromkeys([*model.columns, *filter(None, [self._weights]), *grouping]))

    def _query(self) -> Query:
        table, operands = self._table, self._operands
        columns = {name: Operand.of_column(table, name) for name in self._used}
        # Which keys are missing is seen from the groups, at less cost.
        missing = {name: one.is_missing for name, one in columns.items() if name not in self._keys}
        others = {f"m{table.alias(name)}": (flag.cast(nw.Int32), "sum") for name, flag in missing.items()}
        state, weight = nw.lit(KEPT), None
        if self._weights is not None:
            if columns[self._weights].kind not in ("number", "truth"):
                raise InputError(f'The weights "{self._weights}" are not numbers.', "Give a numeric column.")
            weight = columns[self._weights].number
            state = nw.when(weight == 0).then(WEIGHTLESS).otherwise(KEPT)
            others |= {"lightest": (weight, "min"), "heaviest": (weight, "max")}
        if missing:
            state = (
                nw.when(functools.reduce(operator.or_, missing.values())).then(INCOMPLETE).otherwise(state)
            )
        codes = [columns[name] for atom in self._factors if atom.transform for name in atom.columns]
        if sizes := [one.number.abs() for one in codes if one.kind == "number"]:
            others["longest"] = (nw.max_horizontal(nw.lit(0.0), *sizes), "max")
        numbers = [
            functools.reduce(operator.mul, (operands[atom].number for atom in sorted(part, key=str)))
            for part in self._products
        ]
        return Query(list(self._keys.values()), state, numbers, weight, others)

    def _moments(self, *, by_group: bool) -> tuple[Moments, dict[str, Any]]:
        """The groups of complete rows in the order of the clusters, and the account of the other rows."""
        table, moments = self._table, Moments(self._table, self._query(), by_group=by_group)
        groups, sizes = moments.groups, moments.groups["size"].to_numpy(np.int64)
        gaps = {
            name: Column(name, groups[key]).missing()
            for name, key in zip(self._keys, moments.keys, strict=True)
        }
        counts = {
            name: int(sizes @ gaps[name] if name in gaps else groups[f"m{table.alias(name)}"].sum())
            for name in self._used
        }
        states = np.where(
            np.any([gaps[name] for name in gaps if name in counts], axis=0), INCOMPLETE, groups.state
        )
        account = {
            "n_missing": int(sizes @ (states == INCOMPLETE)),
            "n_weightless": int(sizes @ (states == WEIGHTLESS)),
            "missing_by_column": {name: count for name, count in counts.items() if count},
        }
        guarded = {
            name for atom in self._operands if atom.transform for name in atom.transform.traits.guarded
        }
        if guarded & account["missing_by_column"].keys():  # type: ignore[attr-defined]
            raise UnsummableError(
                "a transform handles missing values", f"Make it a column in {table.engine} first."
            )
        if not (is_kept := states == KEPT).any() or any(gap[is_kept].any() for gap in gaps.values()):
            raise UnsummableError(
                "no row is complete, or a factor is undefined", "Check the model's columns."
            )
        moments.keep(groups[is_kept].sort_values(moments.keys).index.to_numpy())
        self._check(moments)
        return moments, account

    def _check(self, moments: Moments) -> None:
        groups = moments.groups
        extremes = np.vstack([moments.part("low"), moments.part("high")])
        for part in itertools.compress(self._products, np.sum(~np.isfinite(extremes), axis=0)):
            name = ":".join(sorted(atom.name for atom in part))
            raise InputError(
                f"{name} is undefined or infinite in some rows.", "Change it, or remove those rows."
            )
        if self._weights and is_extreme(groups[["lightest", "heaviest"]].to_numpy(np.float64)):
            raise UnsummableError(f'some weights "{self._weights}" are negative or extreme', "Correct them.")
        if "longest" in groups and groups.longest.max() >= LARGEST_EXACT_INTEGER:
            raise UnsummableError("a factor is computed from very long numbers", "Make it a column first.")
        if 2 * np.minimum(groups["size"], len(self._products) + 1).sum() > groups["size"].sum():
            raise UnsummableError(*SMALL_GROUPS)

    def problem(self) -> Problem:
        if self._weights:
            refuse_endogenous(self._weights, "weights", self._model)
        moments, account = self._moments(by_group=False)
        if moments.needs_second_pass:
            moments, account = self._moments(by_group=True)
        owners, numbers = moments.equivalent_rows()
        counts = np.bincount(owners)
        copies, weights = (
            (total / counts)[owners]
            for total in (moments.groups["size"].to_numpy(), moments.part("weight")[:, 0])
        )
        keys = self._table.renamed(moments.groups[moments.keys], list(self._keys))
        keys.attrs["ivboot_unread"] = self._table.names
        nowhere = np.full(len(owners), -1)
        source = Source(keys.iloc[owners].reset_index(drop=True), nowhere)
        given = read_row_columns(source, row_arguments({**self._options, "weights": None}))
        for argument, column in given.named:
            refuse_endogenous(column.name, argument, self._model)
        given = replace(given, weights=Column(self._weights or "", pd.Series(weights)), origins=nowhere)
        extremes = np.vstack([moments.part("low"), moments.part("high")])
        rounding = rounding_of(extremes)
        for place, part in enumerate(self._products):
            if rounding[place] and any(self._operands[atom].float32 != "no" for atom in part):
                rounding[place] = max(rounding[place], SINGLE * len(part))
        products = {
            frozenset(atom.name for atom in part): (numbers[:, place], rounding[place])
            for place, part in enumerate(self._products)
        }
        evaluator = _SummedEvaluator(source, self._factors, given, self._numeric, products)
        evaluator.narrow(replace(evaluator.rows, **account))
        found = problem_of(self._formula, self._model, self._meanings, evaluator, source, self._options)
        copies = copies[evaluator.rows.kept]
        is_binary = np.isin(extremes, (0, 1)).all(axis=0)
        is_binary &= np.abs(weights @ (numbers * (1 - numbers))) <= 1e-10 * weights.sum()
        binary = frozenset(
            min(names) for names, flag in zip(products, is_binary, strict=True) if flag and len(names) == 1
        )
        summed = Summed(round(copies.sum()), copies, self._weights is not None, binary)
        note = Note(
            "summed_rows",
            "{engine} summed the rows, so the check for rare events, which needs them, was not made.",
            engine=self._table.engine,
        )
        description = replace(
            found.description, weights=self._weights, notes=(*found.description.notes, note)
        )
        return replace(found, description=description, dependence=replace(found.dependence, summed=summed))


def _as_column(atom: Atom) -> Atom:
    """The engine has computed a transform, so on the equivalent rows it is a column under its own text."""
    return replace(atom, columns=(atom.text,), transform=None) if atom.transform else atom


class _SummedEvaluator(Evaluator):
    """The equivalent rows hold each product of numeric atoms, and not the atoms that it is made of."""

    def __init__(
        self,
        source: Source,
        factors: Sequence[Atom],
        given: RowColumns,
        numeric: set[Atom],
        products: Mapping[frozenset[str], tuple[Floats, float]],
    ) -> None:
        super().__init__(source, list(map(_as_column, factors)), given)
        self._numeric, self._products = numeric, products

    def is_factor(self, atom: Atom) -> bool:
        return atom not in self._numeric and super().is_factor(_as_column(atom))

    def groups(self, atom: Atom) -> Groups:
        return super().groups(_as_column(atom))

    def dtype(self, atom: Atom) -> object:
        return super().dtype(_as_column(atom))

    def numbers(self, atom: Atom) -> list[Numbers]:
        return [Numbers(atom.name, np.empty(0), 0.0)]

    def product(self, numbers: Sequence[Numbers]) -> tuple[tuple[Floats, ...], float]:
        if not numbers:
            return super().product(numbers)
        values, rounding = self._products[frozenset(one.name for one in numbers)]
        return (values[self.rows.kept],), rounding

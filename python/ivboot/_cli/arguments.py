"""The commands and their flags."""

from __future__ import annotations

import argparse
import contextlib
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from ivboot import _core
from ivboot._errors import InputError
from ivboot._estimators.registry import ESTIMATORS
from ivboot._estimators.regression.regressions import KINDS
from ivboot._input.data.quoting import Masked, split_outside_brackets
from ivboot._methods.registry import METHODS
from ivboot._options.declared import ROW_OPTIONS, TEST_OPTIONS
from ivboot._result.estimates import TITLES
from ivboot._runtime.wording import Note, warn

_EXAMPLES = """examples:
  ivboot demo
  ivboot fit card.csv 'lwage ~ exper + [educ ~ nearc2 + nearc4]' --seed 1
  ivboot fit cases.dta 'y ~ [x ~ C(judge)] | court:year' --cluster court --json
  ivboot compare card.csv 'lwage ~ [educ ~ nearc2 + nearc4]' --export tests.tex

exit status: 0 on success, 2 if the input or an option is refused, 130 on Ctrl-C"""

_FILES = (
    "a CSV, Excel, Stata, SPSS, SAS, Parquet, Feather or R file; or a folder of Parquet files, or a pattern "
    "of them in quotes"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}.", f"See {self.prog} --help.")


class _LastOnly(argparse.Action):
    """A repeated --cluster looks like two-way clusters, but the last one counts, as with any flag."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if namespace.cluster not in (None, values):
            advice = f"For two-way clusters give --cluster {namespace.cluster},{values}."
            warn(Note("repeated_cluster", "Only the last --cluster is used.", advice))
        namespace.cluster = values


def parse(argv: Sequence[str]) -> argparse.Namespace:
    arguments, unknown = build_parser().parse_known_args(_attach_values(argv))
    if unknown:
        hint = "" if unknown[0].startswith("--") else " Put the formula in quotes."
        raise InputError(
            f"unrecognized arguments: {' '.join(unknown)}.{hint} See ivboot {arguments.command} --help."
        )
    return arguments


def _attach_values(argv: Sequence[str]) -> list[str]:
    """argparse takes "-1e-3" and "-1,2" for flags, unless they are attached to theirs."""
    words: list[str] = []
    for word in argv:
        if words[-1:] in (["--value"], ["--missing"]) and not word.startswith("--"):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ivboot",
        description="Instrumental-variable inference that stays valid when instruments are weak,\n"
        "however many there are.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"ivboot {_core.VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", title="commands")

    about = "Run the test on simulated data with more instruments than rows."
    demo = commands.add_parser("demo", help=about, description=about)
    _flag(demo, "seed", "N", "fixes the data and the draws (default: 1)", int, default=1)
    fit = _model_parser(commands, "fit", "Test a coefficient and find its confidence set.")
    _flag(fit.test, "method", "NAME", "the test (default: chosen from the design, as the summary says)")
    _flag(fit.test, "check_size", None, "simulate how often the test rejects a true null on this design")
    _flag(fit.test, "replications", "N", "of --check-size (default: 1000)", _number_or_text)
    about = "fit each in place of the formula's outcome, and print one table"
    _flag(fit.model, "outcomes", "Y1,Y2", about, _terms)
    _flag(fit.output, "plot_sets", "FILE", "draw the sets of the --outcomes", Path)
    _flag(fit.output, "plot_ridge", "FILE", "draw the ridge criteria", Path)
    _flag(fit.output, "full", None, "show every estimate, diagnostic and note")
    _add_table_flags(partial(_flag, fit.parser.add_argument_group("regressions and the table of results")))
    compare = _model_parser(commands, "compare", "Run every applicable test on one model.")
    _flag(compare.test, "methods", "NAME,NAME", "the tests, in the table's order (default: all)", _names)
    return parser


def _flag(group: Any, name: str, metavar: str | None, about: str, read: Any = str, **more: Any) -> None:
    """Add the flag of an option. Without a `metavar` it is a switch, and otherwise `read` takes its text."""
    reading = {"action": "store_true"} if metavar is None else {"metavar": metavar, "type": read}
    group.add_argument("--" + name.replace("_", "-"), help=about, **reading | more)


def _model_parser(commands: Any, name: str, about: str) -> argparse.Namespace:
    """Add a command with the flags that `fit` and `compare` share, and return the groups they extend."""
    methods = textwrap.fill(", ".join(METHODS), 78, initial_indent="  ", subsequent_indent="  ")
    usage, epilog = "%(prog)s FILE FORMULA [options]", f"methods:\n{methods}\n\n{_EXAMPLES}"
    parser = commands.add_parser(name, help=about, description=about, usage=usage, epilog=epilog)
    parser.add_argument("file", metavar="FILE", help=_FILES)
    about = "'y ~ controls + [x ~ instruments] | fixed effects', in quotes; it runs as code"
    parser.add_argument("formula", metavar="FORMULA", help=about)
    model, test, output = map(parser.add_argument_group, ("model", "test", "output"))
    for option, declared in ROW_OPTIONS.items():
        action: Any = _LastOnly if option == "cluster" else "store" if declared.metavar else "store_true"
        _flag(model, option, *declared[:2], action=action)
    _flag(test, "alpha", "A", "the level (default: 0.05, for a 95%% set)", float, default=0.05)
    _flag(test, "value", "B", "the tested value, or B1,B2 for two (default: 0)", _values, default=0.0)
    source = test.add_mutually_exclusive_group()
    for option, declared in TEST_OPTIONS.items():
        action = "store" if declared.metavar else argparse.BooleanOptionalAction
        _flag(
            source if option == "multipliers" else test, option, *declared[:2], _number_or_text, action=action
        )
    about = "your own: a .npy file, or text with no header; one row per draw, one column per row or cluster"
    _flag(source, "multipliers_file", "FILE", about, Path)
    _flag(output, "json", None, "print JSON in place of the summary")
    _flag(output, "plot", "FILE", "draw the result, as .png, .pdf or .svg", Path)
    _flag(output, "plot_estimates", "FILE", "draw the sets above the estimates", Path)
    about = "the coefficient to test against --value and to draw, or a combination such as slack=1,boom=-1"
    _flag(output, "coef", "NAME", about, _coefficient)
    _flag(
        output, "estimators", "NAME,NAME", f"for tables and --plot-estimates: {', '.join(ESTIMATORS)}", _names
    )
    _flag(output, "export", "FILE", "write a table, as .md, .tex or .csv", Path)
    _add_reader_flags(
        partial(_flag, parser.add_argument_group("reading FILE (most files need none of these)"))
    )
    return argparse.Namespace(parser=parser, model=model, test=test, output=output)


def _add_table_flags(add: Callable[..., None]) -> None:
    add("regressions", "KIND,KIND", f"print every coefficient of: {', '.join(KINDS)}", _names)
    add("regression_vcov", "KIND", "iid, robust or jackknife (default: the fit's own)")
    add("panels", "KIND,KIND", f"the table of a paper, printed or for --export: {', '.join(TITLES)}", _names)
    add("keep", "TERM,TERM", "the controls whose coefficients the table shows", _terms)
    about = "what the table calls a variable; repeat it, or put commas between the pairs"
    add("labels", "NAME=TEXT", about, _labels, action="extend")
    add("statistics", "NAME,NAME", "further rows, such as r_squared, tf_interval or jackknife_f", _names)
    add("stars", None, "mark coefficients whose t test rejects at 10%%, 5%% and 1%%")
    add("transpose", None, "give each fit a row of the table for --export", default=None)
    add("no_notes", None, "leave the notes out of that table", default=None)


def _add_reader_flags(add: Callable[..., None]) -> None:
    add(
        "format", "NAME", "csv, excel, stata, spss, sas, parquet, feather or r (default: the contents decide)"
    )
    add("encoding", "NAME", "of a text, Stata, SPSS, SAS or R file, such as cp1250")
    add("delimiter", "CHAR", "between cells: a character, tab or space")
    add("decimal", "CHAR", "the decimal mark, . or ,")
    add("header", "N", "the line or row of the column names, from 1", int)
    add("sheet", "NAME", "a sheet's name, or its number from 1")
    add("r_object", "NAME", "the data frame, in an R file that holds several; may be outer$inner")
    add("missing", "TEXT", "a further marker of missing values; may be repeated", action="append")
    add("not_missing", "TEXT", "a marker such as NA that is a real value here", action="append")


def _number_or_text(text: str) -> int | float | str:
    """The option's own check refuses what it cannot use."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _terms(text: str) -> list[str]:
    masked = Masked(text)
    return [masked.show(term) for term in split_outside_brackets(masked.text, ",")]


def _labels(text: str) -> list[tuple[str, str]]:
    """A comma starts a new pair only if an = follows it, so that a label may hold commas."""
    pairs: list[tuple[str, str]] = []
    for part in re.split(r",(?![^(\[]*[)\]])", text):
        if found := re.fullmatch(r"\s*((?:[^=(]|\(.*\))+?)\s*=(.*)", part):
            pairs.append((found[1], found[2].strip()))
        elif pairs:
            pairs[-1] = pairs[-1][0], f"{pairs[-1][1]},{part}"
        else:
            raise argparse.ArgumentTypeError(f"give pairs such as educ=Schooling, not {text!r}")
    return pairs


def _coefficient(text: str) -> str | dict[str, float]:
    pair = r"(.+?)=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:,|$)"
    if not re.fullmatch(f"(?:{pair})+", text):
        return text
    pairs = [(name.strip(), float(weight)) for name, weight in re.findall(pair, text)]
    if len(dict(pairs)) < len(pairs):
        raise argparse.ArgumentTypeError(f"give each name once, not {text!r}")
    return dict(pairs)


def _values(text: str) -> float | list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(
            f"give a finite number, or several with commas between, not {text!r}"
        )
    return values if len(values) > 1 else values[0]

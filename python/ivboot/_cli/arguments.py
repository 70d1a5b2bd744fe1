"""The commands and their flags."""

from __future__ import annotations

import argparse
import contextlib
import math
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from ivboot import _core
from ivboot._errors import InputError
from ivboot._input.data.quoting import Masked, split_outside_brackets
from ivboot._methods.registry import METHODS
from ivboot._options.declared import ROW_OPTIONS, TEST_OPTIONS, Declaration
from ivboot._runtime.wording import warn

_EXAMPLES = """examples:
  ivboot demo
  ivboot fit card.csv 'lwage ~ exper + [educ ~ nearc2 + nearc4]' --seed 1
  ivboot fit cases.dta 'y ~ [x ~ C(judge)] | court:year' --cluster court --json
  ivboot compare card.csv 'lwage ~ [educ ~ nearc2 + nearc4]' --export tests.tex

exit status: 0 on success, 2 if the input or an option is refused, 130 on Ctrl-C"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}.", f"See {self.prog} --help.")


class _LastOnly(argparse.Action):
    """A repeated --cluster looks like two-way clusters, but the last one counts, as with any flag."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if namespace.cluster not in (None, values):
            warn(
                f"Only the last --cluster is used. For two-way clusters give --cluster "
                f"{namespace.cluster},{values}."
            )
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
    demo.add_argument(
        "--seed", type=int, default=1, metavar="N", help="fixes the data and the draws (default: 1)"
    )

    about = "Test a coefficient and find its confidence set."
    fit = _model_parser(commands, "fit", about)
    fit.test.add_argument(
        "--method", metavar="NAME", help="the test (default: chosen from the design, as the summary says)"
    )
    fit.test.add_argument(
        "--check-size",
        action="store_true",
        help="simulate how often the test rejects a true null on this design",
    )
    fit.test.add_argument(
        "--replications", type=_number_or_text, metavar="N", help="of --check-size (default: 1000)"
    )
    fit.model.add_argument(
        "--outcomes",
        type=_terms,
        metavar="Y1,Y2",
        help="fit each in place of the formula's outcome, and print one table",
    )
    fit.output.add_argument("--plot-sets", type=Path, metavar="FILE", help="draw the sets of the --outcomes")
    fit.output.add_argument("--plot-ridge", type=Path, metavar="FILE", help="draw the ridge criteria")
    fit.output.add_argument("--full", action="store_true", help="show every estimate, diagnostic and note")
    _add_table_flags(fit.parser.add_argument_group("regressions and the table of results"))

    compare = _model_parser(commands, "compare", "Run every applicable test on one model.")
    compare.test.add_argument(
        "--methods", type=_names, metavar="NAME,NAME", help="the tests, in the table's order (default: all)"
    )
    return parser


def _model_parser(commands: Any, name: str, about: str) -> argparse.Namespace:
    """Add a command with the flags that `fit` and `compare` share, and return the groups they extend."""
    methods = textwrap.fill(", ".join(METHODS), 78, initial_indent="  ", subsequent_indent="  ")
    usage = "%(prog)s FILE FORMULA [options]"
    parser = commands.add_parser(
        name, help=about, description=about, usage=usage, epilog=f"methods:\n{methods}\n\n{_EXAMPLES}"
    )
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a CSV, Excel, Stata, SPSS, SAS, Parquet, Feather or R file; or a folder of Parquet files, or "
        "a pattern of them in quotes",
    )
    parser.add_argument(
        "formula",
        metavar="FORMULA",
        help="'y ~ controls + [x ~ instruments] | fixed effects', in quotes; it runs as code",
    )
    model = parser.add_argument_group("model")
    for option, declared in ROW_OPTIONS.items():
        _add_option(model, option, declared, action=_LastOnly if option == "cluster" else "store")
    test, output = parser.add_argument_group("test"), parser.add_argument_group("output")
    _add_test_flags(test)
    output.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    output.add_argument("--plot", type=Path, metavar="FILE", help="draw the result, as .png, .pdf or .svg")
    output.add_argument(
        "--plot-estimates", type=Path, metavar="FILE", help="draw the sets above the estimates"
    )
    output.add_argument(
        "--coef",
        type=_coefficient,
        metavar="NAME",
        help="the coefficient to test against --value and to draw, or a combination such as slack=1,boom=-1",
    )
    output.add_argument(
        "--estimators",
        type=_names,
        metavar="NAME,NAME",
        help="for tables and --plot-estimates: ols, tsls, liml, ujive, debiased_jive, fuller",
    )
    output.add_argument("--export", type=Path, metavar="FILE", help="write a table, as .md, .tex or .csv")
    _add_reader_flags(parser.add_argument_group("reading FILE (most files need none of these)"))
    return argparse.Namespace(parser=parser, model=model, test=test, output=output)


def _add_test_flags(group: Any) -> None:
    add = group.add_argument
    add("--alpha", type=float, default=0.05, metavar="A", help="the level (default: 0.05, for a 95%% set)")
    add(
        "--value",
        type=_values,
        default=0.0,
        metavar="B",
        help="the tested value, or B1,B2 for two (default: 0)",
    )
    source = group.add_mutually_exclusive_group()
    for option, declared in TEST_OPTIONS.items():
        _add_option(source if option == "multipliers" else group, option, declared, type=_number_or_text)
    layout = "your own: a .npy file, or text with no header; one row per draw, one column per row or cluster"
    source.add_argument("--multipliers-file", type=Path, metavar="FILE", help=layout)


def _add_option(group: Any, name: str, declared: Declaration, **reading: Any) -> None:
    """`reading` tells argparse how to take the value, unless the flag is a switch."""
    if declared.metavar is None:
        reading = {"action": argparse.BooleanOptionalAction if name in TEST_OPTIONS else "store_true"}
    else:
        reading["metavar"] = declared.metavar
    group.add_argument("--" + name.replace("_", "-"), help=declared.help, **reading)


def _add_table_flags(group: Any) -> None:
    add = group.add_argument
    kinds = "ols, reduced_form, first_stage, tsls, liml, fuller"
    add("--regressions", type=_names, metavar="KIND,KIND", help=f"print every coefficient of: {kinds}")
    add(
        "--regression-vcov",
        metavar="KIND",
        help="iid, robust or jackknife (default: the fit's own)",
    )
    add(
        "--panels",
        type=_names,
        metavar="KIND,KIND",
        help=f"the table of a paper, printed or for --export: {kinds}, ujive, debiased_jive",
    )
    add("--keep", type=_terms, metavar="TERM,TERM", help="the controls whose coefficients the table shows")
    add(
        "--labels",
        action="extend",
        type=_labels,
        metavar="NAME=TEXT",
        help="what the table calls a variable; repeat it, or put commas between the pairs",
    )
    add(
        "--statistics",
        type=_names,
        metavar="NAME,NAME",
        help="further rows, such as r_squared, tf_interval or jackknife_f",
    )
    add("--stars", action="store_true", help="mark coefficients whose t test rejects at 10%%, 5%% and 1%%")
    add(
        "--transpose", action="store_true", default=None, help="give each fit a row of the table for --export"
    )
    add("--no-notes", action="store_true", default=None, help="leave the notes out of that table")


def _add_reader_flags(group: Any) -> None:
    add = group.add_argument
    add(
        "--format",
        metavar="NAME",
        help="csv, excel, stata, spss, sas, parquet, feather or r (default: the contents decide)",
    )
    add("--encoding", metavar="NAME", help="of a text, Stata, SPSS, SAS or R file, such as cp1250")
    add("--delimiter", metavar="CHAR", help="between cells: a character, tab or space")
    add("--decimal", metavar="CHAR", help="the decimal mark, . or ,")
    add("--header", type=int, metavar="N", help="the line or row of the column names, from 1")
    add("--sheet", metavar="NAME", help="a sheet's name, or its number from 1")
    add(
        "--r-object",
        metavar="NAME",
        help="the data frame, in an R file that holds several; may be outer$inner",
    )
    add(
        "--missing",
        action="append",
        metavar="TEXT",
        help="a further marker of missing values; may be repeated",
    )
    add(
        "--not-missing", action="append", metavar="TEXT", help="a marker such as NA that is a real value here"
    )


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

"""The interface of the installed ivboot as plain lists, which `interface.json` pins.

To pin a new release, run this file with that release installed. It only ever adds to the lists.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ivboot
from ivboot._cli import main

INTERFACE = Path(__file__).with_name("interface.json")
MODEL = "y ~ [x ~ z1 + z2]"
SHIFT_SHARE = "y ~ [x ~ I(z1 + 2 * z2)]"
JSON_COMMANDS = [
    "fit --check-size --replications 2",
    "fit --outcomes y,v",
    "compare --methods bootstrap_ar",
    "fit --regressions ols,reduced_form,first_stage,tsls,liml,fuller --regression-vcov iid",
    "fit --panels ols,first_stage,tsls,ujive --statistics r_squared --stars",
    "fit --vcov=iid",
    "fit --vcov=NeweyWest(2,time=period,unit=unit)",
    "fit --vcov=DriscollKraay(2,time=period)",
    "fit --vcov=Conley(120,latitude=place,longitude=unit)",
    "fit --vcov=ShiftShare([z1,z2])",
    "fit --cluster=place --method bootstrap_clr",
]


def data():
    frame = pd.DataFrame(np.random.RandomState(1).randn(160, 4), columns=["z1", "z2", "u", "v"])
    frame = frame.assign(period=frame.index // 2, unit=frame.index % 2, place=frame.index // 2)
    return frame.eval("x = z1 + u").eval("y = x + u + v")


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main(list(arguments))
    return out.getvalue()


def parameters(function):
    """Each with its default, and a positional one with its place."""
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        default = "" if one.default is one.empty else f"={one.default!r}"
        yield f"{'' if one.kind == one.KEYWORD_ONLY else f'{place}: '}{one.name}{default}"


def python_names():
    found, things = {"ivboot": ivboot.__all__}, {name: getattr(ivboot, name) for name in ivboot.__all__}
    for name, module in list(things.items()):
        if inspect.ismodule(module):
            found[name] = module.__all__
            things |= {f"{name}.{member}": getattr(module, member) for member in module.__all__}
    for name, thing in things.items():
        if inspect.isfunction(thing):
            found[name] = list(parameters(thing))
        elif inspect.isclass(thing) and not issubclass(thing, Exception):
            fields = (
                [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            )
            found[name] = sorted({member for member in (*dir(thing), *fields) if member[0] != "_"})
            if name.startswith("vcov."):  # users call these classes themselves
                found[f"{name}()"] = list(parameters(thing))
            methods = {member: getattr(thing, member, None) for member in found[name]}
            found |= {
                f"{name}.{key}": list(parameters(one))
                for key, one in methods.items()
                if inspect.isfunction(one)
            }
    return found


def paths(value, prefix=""):
    """The fields of a JSON document, such as "sets.coef". Those under `skipped` are names of tests."""
    if isinstance(value, list):
        for item in value:
            yield from paths(item, prefix)
    elif isinstance(value, dict) and prefix != "skipped.":
        for key, item in value.items():
            yield prefix + key
            yield from paths(item, f"{prefix}{key}.")


def command_line():
    found = {
        f"ivboot {command} --help": sorted(set(re.findall(r"--[a-z][\w-]+", printed(command, "--help"))))
        for command in ("demo", "fit", "compare")
    }
    with tempfile.TemporaryDirectory() as folder:
        data().to_csv(file := str(Path(folder, "data.csv")), index=False)
        for command, *flags in map(str.split, JSON_COMMANDS):
            draws = [] if flags[0].startswith("--vcov") else ["--draws", "99"]
            model = SHIFT_SHARE if "ShiftShare" in flags[0] else MODEL
            document = json.loads(printed(command, file, model, "--json", *draws, *flags))
            found[f"ivboot {command} {flags[0]} --json"] = sorted(set(paths(document)))
    return found


def columns():
    fit = ivboot.fit(MODEL, data(), draws=99, seed=1)
    tests = ivboot.compare(MODEL, data(), methods=["robust_ar"])
    estimates, judged = fit.estimates(), "y ~ [I(x > 0) ~ z1 + z2]"
    frames = {
        "judges.compliers": ivboot.judges.compliers(judged, data(), ["v"]),
        "judges.monotonicity": ivboot.judges.monotonicity(judged, data(), bins=2),
        "shift_share.rotemberg_weights": ivboot.shift_share.rotemberg_weights(
            SHIFT_SHARE, data(), shares=data()[["z1", "z2"]], shifts=[1, 2]
        ),
    }
    tables = {
        "a fit": ivboot.export(fit, format="csv"),
        "estimators": ivboot.export(fit, format="csv", estimators=list(estimates.estimator)),
        "a comparison": ivboot.export(tests, format="csv"),
        "panels": ivboot.export(fit, format="csv", panels=["ols", "first_stage", "tsls"]),
        **{name: ivboot.export(frame, format="csv") for name, frame in frames.items()},
    }
    return {
        "columns of Fit.tidy": list(fit.tidy()),
        "columns of Fit.estimates": list(estimates),
        "rows of Fit.estimates": list(estimates.estimator),
        "columns of Comparison.tidy": list(tests.tidy()),
        "columns of Regression.tidy": list(fit.regression().tidy()),
        **{f"columns of {name}": list(frame.reset_index()) for name, frame in frames.items()},
        **{f"attrs of {name}": list(frame.attrs) for name, frame in frames.items()},
        "keys of CSV of panels": [",".join(row.split(",")[:3]) for row in tables["panels"].splitlines()[1:]],
        "keys of SizeCheck.rates": list(fit.check_size(replications=2).rates),
        **{f"CSV of {name}": text.partition("\n")[0].split(",") for name, text in tables.items()},
    }


def interface():
    return python_names() | command_line() | columns()


if __name__ == "__main__":
    known = json.loads(INTERFACE.read_text()) if INTERFACE.exists() else {}
    known |= {key: list(dict.fromkeys([*known.get(key, []), *names])) for key, names in interface().items()}
    lines = (f"  {json.dumps(key)}: {json.dumps(names)}" for key, names in known.items())
    INTERFACE.write_text("{\n" + ",\n".join(lines) + "\n}\n")

"""A note has a code and fields, which tables, JSON and tests use in place of its wording."""

import ast
import copy
import dataclasses
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from notes import codes_of

import ivboot
from ivboot._cli import main
from ivboot._runtime.wording import Aside, Note

MODEL = "y ~ [x ~ z]"
BRACES = "{state} {0} {"


@pytest.fixture
def frame():
    frame = pd.DataFrame(np.random.RandomState(1).randn(400, 3), columns=["z", "u", "v"])
    frame = frame.eval("x = z + u").eval("y = x + u + v")
    return frame.assign(state=frame.index % 8, county=frame.index % 100, kind=["a", "b"] * 200)


def templates():
    """The cause of each note that has fields, and whatever its function assigns to the names in it."""
    for path in Path(ivboot.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
            nodes = list(ast.walk(function))
            for call in (node for node in nodes if isinstance(node, ast.Call)):
                name = ast.unparse(call.func)
                has_fields = any(keyword.arg != "advice" for keyword in call.keywords)
                if name == "about" or (name in ("Note", "Aside") and has_fields):
                    names = names_in(call.args[1])
                    yield f"{path.name}:{call.lineno}", call.args[1]
                    for node in nodes:
                        if isinstance(node, ast.Assign | ast.AugAssign) and names & names_in(node, ast.Store):
                            yield f"{path.name}:{node.lineno}", node.value


def names_in(tree, use=ast.Load):
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, use)}


def test_no_template_is_an_f_string():
    found = list(templates())
    assert len(found) > 50
    assert [at for at, cause in found if any(isinstance(one, ast.JoinedStr) for one in ast.walk(cause))] == []


def test_a_template_counts_and_lists_and_finished_text_is_left_alone():
    note = Note(
        "a", "{count:# row}, {columns:# name}: {columns:2}.", "{Go}", count=np.int64(1), columns=[*"abc"]
    )
    assert note == "1 row, 3 names: a, b and 1 more. {Go}"
    assert json.dumps(note.fields) == '{"count": 1, "columns": ["a", "b", "c"]}'
    assert Note("a", BRACES).labelled(str.upper) == BRACES


@pytest.mark.parametrize("protocol", [None, *range(pickle.HIGHEST_PROTOCOL + 1)])
def test_a_copy_keeps_everything(protocol):
    note = Aside("a", "In {column}.", "Look.", column=BRACES)
    note.is_warning = True
    other = copy.deepcopy(note) if protocol is None else pickle.loads(pickle.dumps(note, protocol))
    assert (type(other), other, vars(other)) == (Aside, note, vars(note))
    assert other.labelled(str.upper) == f"In {BRACES.upper()}."


@pytest.mark.parametrize("name", ["state", BRACES])
def test_a_warning_a_summary_and_a_table_share_one_note(frame, name):
    with pytest.warns(ivboot.IVBootWarning) as caught:
        fit = ivboot.fit(MODEL, frame.rename(columns={"state": name}), cluster=name, method="robust_ar")
    assert [one.message.args[0].code for one in caught] == ["few_clusters"]
    note = codes_of(fit)["few_clusters"]
    assert (note.fields["column"], note.fields["count"], note.is_warning) == (name, 8, True)
    assert name in note.cause
    table = ivboot.export(fit, format="csv", panels=["tsls"], labels={name: r"\1 {Land}"})
    assert note.cause.replace(name, r"\1 {Land}") in table
    assert r"clustered by \1 {Land}" in table
    (own,) = (one for one in fit.regression().notes if one.code == note.code)
    assert note.cause.startswith(own)
    assert own.fields == note.fields


def test_a_table_labels_the_clusters_that_carry_the_variance(frame):
    frame.loc[frame.county == 0, ["z", "x", "y"]] = [3.0, 3.0, 40.0]
    fit = ivboot.fit(MODEL, frame, cluster="county", method="robust_ar")
    note = codes_of(fit)["concentrated_test"]
    assert note.fields == {"count": 1, "n_units": 100, "units": "clusters", "column": "county"}
    assert note.labelled(str.upper) in ivboot.export(fit, format="markdown", labels={"county": "COUNTY"})


def test_how_the_formula_was_read_comes_last(frame):
    frame.loc[0, "y"] = np.nan
    frame.attrs["ivboot_notes"] = ["Plain {text}, as it comes back from Parquet."]
    found = codes_of(ivboot.fit("y ~ kind + v + I(2 * v) + [x ~ z]", frame, draws=99, seed=1))
    assert list(found)[-4:] == ["missing_rows", "dropped_controls", "file_remark", "text_as_factor"]
    assert found["missing_rows"].fields["counts"] == {"y": 1}
    assert found["text_as_factor"].fields == {"column": "kind", "count": 2}


def test_the_notes_of_checks_have_codes_that_survive_asdict(frame):
    fit = ivboot.fit(MODEL, frame, draws=99, seed=1)
    assert [note.code for note in dataclasses.asdict(fit.overidentification())["notes"]] == [
        "missing_figures"
    ]


NAMED = {"fit": ["--no-small-sample"], "compare": ["--methods", "bootstrap_ar,robust_ar"]}


@pytest.mark.parametrize("command", NAMED)
def test_json_has_details_beside_every_list_of_notes(frame, command, tmp_path, capsys):
    frame.to_csv(file := str(tmp_path / "data.csv"), index=False)
    main(
        [command, file, "y ~ kind + [x ~ z]", "--cluster", "state", "--seed", "1", "--json", *NAMED[command]]
    )
    objects = []
    json.loads(capsys.readouterr().out, object_hook=lambda one: objects.append(one) or one)
    details = {}
    for one in (one for one in objects if "notes" in one):
        assert one["notes"] == ["{cause} {advice}".format(**note).strip() for note in one["note_details"]]
        details |= {note["code"]: note for note in one["note_details"] if "method" in one}
        assert all(re.fullmatch("[a-z_]+", note["code"]) for note in one["note_details"])
    assert list(details["few_clusters"]) == ["code", "cause", "advice", "is_warning", "fields"]
    assert details["few_clusters"]["fields"]["column"] == "state"
    assert [details[code]["is_warning"] for code in ("few_clusters", "text_as_factor")] == [True, False]

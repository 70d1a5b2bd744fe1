"""Labels that look alike, and the Arrow types that hold labels and numbers."""

import decimal

import numpy as np
import pandas as pd
import pytest

from ivboot._errors import InputError
from ivboot._input.files.read import read_table
from ivboot._input.formula.build import problem_from_formula


def with_labels(*labels):
    frame = pd.DataFrame(np.random.default_rng(2).normal(size=(24, 3)), columns=["y", "x", "z"])
    return frame.assign(g=list(labels) * (24 // len(labels)))


@pytest.mark.parametrize(
    ("formula", "cluster"),
    [("y ~ [x ~ z] | g", None), ("y ~ C(g) + [x ~ z]", "g"), ("y ~ [x ~ g:z]", None), ("y ~ [x ~ z]", "g")],
)
def test_labels_that_differ_in_case_are_distinct_and_noted_once(save, formula, cluster):
    frame = with_labels("Bern", "BERN", "Chur")
    for data in (frame, frame.astype({"g": "category"}), read_table(save(frame.to_csv(index=False)))):
        problem = problem_from_formula(formula, data, cluster=cluster)
        assert sum("'Bern' and 'BERN'" in note for note in problem.description.notes) == 1
        assert all(
            factor.n_levels == 3 for factor in filter(None, [*problem.absorbed, problem.dependence.partition])
        )


@pytest.mark.parametrize(
    ("labels", "is_noted"),
    [
        (("St. Gallen", "St Gallen"), True),
        (("Baden-Baden", "baden baden"), True),
        (("Bern", "Bern "), True),
        (("Côte d'Ivoire", "Co\u0302te d\u2019Ivoire"), True),
        (("A+", "A-", "A"), False),
        (("1.11", "11.1", "111", "-111"), False),
        (("<5", ">5", "?", "."), False),
    ],
)
def test_which_labels_look_alike(labels, is_noted):
    problem = problem_from_formula("y ~ [x ~ z] | g", with_labels(*labels))
    assert problem.absorbed[0].n_levels == len(labels)
    assert bool(problem.description.notes) == is_noted


@pytest.mark.parametrize("formula", ["y ~ [x ~ z]", "y ~ [x ~ z] | I(g.str.lower())"])
def test_no_note_unless_the_labels_are_groups(formula):
    assert problem_from_formula(formula, with_labels("Bern", "BERN", "Chur")).description.notes == ()


@pytest.fixture
def arrow():
    return pytest.importorskip("pyarrow", minversion="16")


LABELS = ["a", "b", None, "a label longer than twelve bytes"] * 6
ARROW_LABELS = {
    "string_view": lambda pa: pa.array(LABELS, pa.string_view()),
    "large_string": lambda pa: pa.array(LABELS, pa.large_string()),
    "binary_view": lambda pa: pa.array(LABELS, pa.binary_view()),
    "dictionary": lambda pa: pa.array(LABELS).dictionary_encode(),
    "null as a level": lambda pa: pa.array(LABELS).dictionary_encode(null_encoding="encode"),
    "dictionary of views": lambda pa: pa.DictionaryArray.from_arrays(
        pa.array([0, 1, None, 2] * 6, pa.uint32()), pa.array(["a", "b", LABELS[3]], pa.string_view())
    ),
    "run ends": lambda pa: pa.RunEndEncodedArray.from_arrays([2, *range(3, 27)], ["c", *LABELS])[2:],
    "decimal": lambda pa: pa.array([label and decimal.Decimal(ord(label[-1])) for label in LABELS]),
    "half floats": lambda pa: pa.array(np.float16([1, 2, np.nan, 3] * 6), from_pandas=True),
}


@pytest.mark.parametrize("kind", ARROW_LABELS)
def test_arrow_types_as_groups(arrow, tmp_path, kind):
    column, frame = ARROW_LABELS[kind](arrow), with_labels("")
    table = arrow.table({**{name: frame[name] for name in "yxz"}, "g": column})
    with arrow.ipc.new_file(tmp_path / "a.feather", table.schema) as writer:
        writer.write_table(table)
    in_frame = frame.assign(g=pd.arrays.ArrowExtensionArray(column))
    for data in (in_frame, read_table(tmp_path / "a.feather")):
        problem = problem_from_formula("y ~ [x ~ z] | g", data, cluster=data.g)
        assert (
            problem.absorbed[0].codes.tolist() == problem.dependence.partition.codes.tolist() == [0, 1, 2] * 6
        )


def test_string_views_in_a_transform(arrow):
    frame = with_labels("").assign(g=pd.arrays.ArrowExtensionArray(ARROW_LABELS["string_view"](arrow)))
    problem = problem_from_formula('y ~ I(g == "b") + I(g.str.len()) + [x ~ z]', frame)
    assert problem.controls.values.tolist() == [[0, 1], [1, 1], [0, 32]] * 6


def test_nested_arrow_types_are_refused_by_name(arrow):
    for kind in (arrow.list_(arrow.int8()), arrow.list_view(arrow.int8())):
        frame = with_labels("").assign(g=pd.arrays.ArrowExtensionArray(arrow.array([[1, 2]] * 24, kind)))
        with pytest.raises(InputError, match='Column "g" '):
            problem_from_formula("y ~ [x ~ z] | g", frame)

"""Float labels that are too large to have kept their digits get one warning and one note."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from notes import codes_of, warns

import ivboot
from ivboot._input.formula.build import problem_from_formula

GROUP = np.arange(240) % 40
LONG = {"float64": (10**17 + 16 * GROUP).astype(float), "float32": (10**8 + 8 * GROUP).astype("float32")}
EFFECTS = "y ~ [x ~ z] | id"


def data_with(labels):
    z, u, v, t = np.random.default_rng(0).normal(size=(4, 240))
    return {"y": z + u, "x": z + u + v, "z": z, "t": t, "half": np.arange(240) // 120, "id": labels}


def the_note(*arguments, **options):
    with pytest.warns(ivboot.IVBootWarning) as caught:
        notes = problem_from_formula(*arguments, **options).description.notes
    (note,) = (note for note in notes if "lost digits" in note)
    assert [str(warning.message) for warning in caught] == [note]
    return note


def test_ids_that_pandas_rounded_are_named_in_the_summary():
    frame = pd.DataFrame(data_with(pd.array(10**17 + GROUP, dtype="Int64")))
    frame.loc[0, "id"] = pd.NA
    with pytest.warns(ivboot.IVBootWarning, match=r'"id" are float64 .*2\*\*53.*dtype={"id": str}'):
        fit = ivboot.fit(EFFECTS, pd.read_csv(io.StringIO(frame.to_csv(index=False))), seed=1, draws=99)
    assert "long_labels" in codes_of(pickle.loads(pickle.dumps(fit)))


@pytest.mark.parametrize("kind", LONG)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (EFFECTS, {}),
        (EFFECTS, {"cluster": "id", "drop_singletons": True, "frequency": np.full(240, 2)}),
        ("y ~ [x ~ z] | id^half", {}),
        ("y ~ [x ~ z] | id[t]", {}),
        ("y ~ [x ~ z] | id[[t]]", {}),
        ("y ~ C(id) + [x ~ z]", {}),
        ("y ~ C(id):t + [x ~ z]", {}),
        ("y ~ [x ~ C(id):z]", {}),
        ("y ~ [x:C(id) ~ z:C(id)]", {}),
        ("y ~ [x ~ I(z.groupby(id).transform('mean'))]", {}),
        ("y ~ [x ~ I(z.groupby([half, id]).transform('mean'))]", {}),
        ("y ~ [x ~ z]", {"cluster": "id"}),
        ("y ~ [x ~ z]", {"cluster": "id:half"}),
        ("y ~ [x ~ z]", {"cluster": ["half", "id"]}),
    ],
)
def test_every_use_as_groups(formula, options, kind):
    assert f'"id" are {kind}' in the_note(formula, data_with(LONG[kind]), **options)


@pytest.mark.parametrize("kind", LONG)
@pytest.mark.parametrize(
    "hold",
    [
        lambda ids: -ids,
        list,
        lambda ids: [None, "other", *ids[2:]],
        lambda ids: pd.array(ids, dtype=str(ids.dtype).capitalize()),
        pd.Categorical,
        pd.arrays.SparseArray,
        lambda ids: pd.arrays.ArrowExtensionArray(pytest.importorskip("pyarrow").array(ids)),
        lambda ids: pytest.importorskip("polars").Series(ids),
    ],
    ids=["negative", "list", "mixed", "nullable", "categorical", "sparse", "arrow", "polars"],
)
def test_every_kind_of_column(hold, kind):
    assert f'"id" are {kind}' in the_note(EFFECTS, data_with(hold(LONG[kind])))


@pytest.mark.parametrize("kind", LONG)
def test_clusters_as_a_vector(kind):
    data = data_with(LONG[kind])
    assert f'"cluster" are {kind}' in the_note("y ~ [x ~ z]", data, cluster=data["id"])
    for cluster in (data["id"], data["id"][:, None], [[label] for label in data["id"]]):
        with warns("long_labels"):
            fit = ivboot.fit_arrays(data["y"], data["x"], data["z"], cluster=cluster, seed=1, draws=99)
        assert "long_labels" in codes_of(fit)


def test_files(tmp_path):
    pd.DataFrame(data_with(LONG["float32"])).to_stata(tmp_path / "a.dta")
    assert "in Stata, as long" in the_note(EFFECTS, ivboot.read_table(tmp_path / "a.dta"))
    pd.DataFrame(data_with(LONG["float64"])).to_csv(tmp_path / "a.csv")
    assert "float64" in the_note(EFFECTS, ivboot.read_table(tmp_path / "a.csv"))


def test_computed_groups():
    for term in ("C(id // 100)", "C(id % 100)", "C(id.astype(str))", "C(id.astype('category'))"):
        assert '"id" are float32' in the_note(f"y ~ [x ~ z] | {term}", data_with(LONG["float32"]))
    assert "with a colon" in the_note("y ~ [x ~ z] | C(id * 1e16 + half)", data_with(GROUP))


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        (EFFECTS, GROUP / 10),
        (EFFECTS, 2.0**53 - 1 - GROUP),
        (EFFECTS, (2**24 - 1 - GROUP).astype("float32")),
        (EFFECTS, 1e8 * GROUP),
        (EFFECTS, 10**17 + GROUP),
        (EFFECTS, [None, 0.5, *(10**20 + int(group) for group in GROUP[2:])]),
        (EFFECTS, (10**17 + GROUP).astype(str)),
        ("y ~ id + [x ~ z]", 1e17 * GROUP),
        ("y ~ [x ~ z] | half[id]", (1e8 * GROUP).astype("float32")),
        ("y ~ C(pd.qcut(id, 4)) + [x ~ z]", (1e8 * GROUP).astype("float32")),
        ("y ~ C(id > 1.05e9) + [x ~ z]", (1e8 * GROUP).astype("float32")),
        ("y ~ [x ~ I(id.groupby(half).transform('rank'))]", (1e8 * GROUP).astype("float32")),
    ],
)
def test_no_false_alarm(formula, labels):
    notes = problem_from_formula(formula, data_with(labels), context={"pd": pd}).description.notes
    assert not any(note.code == "long_labels" for note in notes)

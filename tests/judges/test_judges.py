"""The compliers and the test of monotonicity, against literal matrices and against separate fits."""

import numpy as np
import pandas as pd
import pytest
from notes import codes_in, warns
from oracles.judges import LiteralUjive

import ivboot
from ivboot.judges import compliers, monotonicity

MODEL = "y ~ age + [x ~ C(judge)] | court"
GROUPS = ["sample", "treated", "untreated", "pooled"]


def draw(seed, n=480, n_judges=12):
    """Judges sit in three courts, and each docket of four cases goes to one judge."""
    random = np.random.default_rng(seed)
    docket = np.arange(n) // 4
    judge, age, risk = docket % n_judges, random.normal(35, 9, n), random.random(n)
    x = (risk < np.linspace(0.1, 0.9, n_judges)[judge]).astype(int)
    columns = {"judge": judge, "court": judge % 3, "docket": docket, "age": age, "x": x}
    columns |= {"y": x + risk + random.normal(size=n), "priors": random.poisson(3 * risk)}
    columns |= {"w": random.uniform(0.5, 2, n), "count": random.integers(0, 3, n)}
    return pd.DataFrame(columns | {"kind": random.choice(["theft", "fraud", "arson"], n)})


def literal(data, options, effect="court"):
    dummies = [pd.get_dummies(data[name]).to_numpy(float) for name in ("judge", effect)]
    weights = data.w.to_numpy() if "weights" in options else np.ones(len(data))
    units = data.docket.to_numpy() if "cluster" in options else np.arange(len(data))
    return LiteralUjive(dummies[0], np.column_stack([dummies[1], data.age]), weights, units)


def expected_row(oracle, values, x):
    means = [oracle.mean(values, treatment) for treatment in (x, 1 - x, 2 * x - 1)]
    return [*oracle.sample_mean(values), *np.ravel(means), len(x)]


OPTIONS = [{}, {"weights": "w"}, {"cluster": "docket"}, {"weights": "w", "cluster": "docket"}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_compliers_equal_the_literal_matrices_on_each_characteristics_own_rows(options):
    data = draw(1)
    data.loc[::17, "y"], data.loc[3::7, "priors"] = np.nan, np.nan
    found = compliers(MODEL, data, ["priors", "age"], **options)
    for name in found.index:
        rows = data.dropna(subset=["y", name])
        expected = expected_row(literal(rows, options), rows[name].to_numpy(), rows.x.to_numpy())
        assert found.loc[name].tolist() == pytest.approx(expected, rel=1e-8)
    notes, n_missing = " ".join(found.attrs["notes"]), data.dropna(subset="y").priors.isna().sum()
    assert "y (29)" in codes_in(notes)["missing_rows"]
    assert f"priors ({n_missing})" in notes


def test_errors_are_corrected_where_the_controls_are_many():
    data = draw(2).assign(day=np.random.default_rng(0).permutation(480) // 4)
    found = compliers("y ~ age + [x ~ C(judge)] | day", data, ["priors"])
    expected = expected_row(literal(data, {}, "day"), data.priors.to_numpy(), data.x.to_numpy())
    assert found.loc["priors"].tolist() == pytest.approx(expected, rel=1e-8)
    assert "corrected_errors" in codes_in(found.attrs["notes"])


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_monotonicity_equals_the_literal_matrices(options):
    data = draw(3)
    found, oracle = monotonicity(MODEL, data, bins=[0, 1.5], alpha=0.1, **options), literal(data, options)
    bins = {"up to 0": data.y <= 0, "(0, 1.5]": (data.y > 0) & (data.y <= 1.5), "above 1.5": data.y > 1.5}
    for group, treatment in (("treated", data.x), ("untreated", 1 - data.x)):
        for name, inside in bins.items():
            estimate, error = oracle.mean(inside.to_numpy(), treatment.to_numpy())
            ends = [estimate - 1.6448536270 * error, estimate + 1.6448536270 * error]
            assert found.loc[group, name].tolist()[:4] == pytest.approx([estimate, error, *ends], rel=1e-7)


def test_a_large_sparse_design_gives_the_ujive_of_a_fit():
    data = draw(4, n=24_000, n_judges=600)
    found = compliers(MODEL, data, ["priors"]).loc["priors"]
    fit = ivboot.fit(MODEL.replace("y ~", "I(priors * x) ~"), data, draws=19, ridge=0)
    [row] = fit.estimates(["ujive"]).itertuples()
    assert [found.treated, found.treated_std_error] == pytest.approx([row.estimate, row.std_error], rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_invariances(seed):
    data = draw(seed).assign(year=lambda data: 1e9 - 3 * data.priors, one=1.5, free=lambda data: 1 - data.x)
    found = compliers(MODEL, data, ["priors", "year", "one", "kind"])
    errors = [f"{group}_std_error" for group in GROUPS]
    priors, year = found.loc["priors"], found.loc["year"]
    assert (1e9 - year[GROUPS]).tolist() == pytest.approx((3 * priors[GROUPS]).tolist(), rel=1e-6)
    assert year[errors].tolist() == pytest.approx((3 * priors[errors]).tolist())
    assert found.loc["one", GROUPS + errors].tolist() == [1.5] * 4 + [0] * 4
    assert found.index[3:].tolist() == ["kind[arson]", "kind[fraud]", "kind[theft]"]
    assert found[GROUPS][3:].sum().tolist() == pytest.approx([1] * 4)
    flipped = compliers(MODEL.replace("[x", "[free"), data.sample(frac=1, random_state=seed), ["priors"])
    assert flipped.loc["priors", ["untreated", "treated", "pooled"]].tolist() == pytest.approx(
        priors[GROUPS[1:]].tolist()
    )
    shares = monotonicity(MODEL, data).estimate
    assert shares.groupby("compliers").agg(["sum", "size"]).to_numpy() == pytest.approx(
        np.array([[1, 10]] * 2)
    )


def test_frequencies_repeat_rows_and_every_kind_of_data_agrees(tmp_path):
    data = draw(5)
    data.loc[::9, "priors"] = np.nan
    names = ["priors", "age", "kind"]
    expected = compliers(MODEL, data.loc[data.index.repeat(data["count"])], names)
    data.to_csv(tmp_path / "cases.csv", index=False)
    lazy = pytest.importorskip("polars").scan_csv(tmp_path / "cases.csv")
    for source in (data, data.set_index("priors"), dict(data), tmp_path / "cases.csv", lazy):
        pd.testing.assert_frame_equal(compliers(MODEL, source, names, frequency="count"), expected)


def test_the_design_is_built_once_for_each_pattern_of_missing_values(monkeypatch):
    from ivboot._api import pipeline
    from ivboot._estimators import registry

    calls = []
    for module, name in ((pipeline, "build_design"), (registry.Ujive, "__init__")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, real=real: (calls.append(real), real(*given))[1])
    data = draw(6)
    data.loc[:9, ["priors", "kind"]] = np.nan
    compliers(MODEL, data, ["age", "priors", "w", "kind"])
    assert len(calls) == 4


def test_defiers_put_a_share_outside_the_unit_interval():
    random, n = np.random.default_rng(0), 8000
    judge, defies = random.integers(0, 10, n), random.random(n) < 0.25
    strictness = np.linspace(0.1, 0.9, 10)[judge]
    data = pd.DataFrame({"judge": judge, "y": defies * 1})
    model, risk = "y ~ [x ~ C(judge)]", random.random(n)
    found = monotonicity(model, data.assign(x=risk < np.where(defies, 1 - strictness, strictness)))
    assert found.index.get_level_values("outcome").tolist() == ["0", "1"] * 2
    assert found.estimate.tolist() == pytest.approx([1.5, -0.5] * 2, abs=0.15)
    assert found.outside.all()
    assert not monotonicity(model, data.assign(x=risk < strictness)).outside.any()


def test_an_outcome_that_no_untreated_row_has_is_not_outside():
    found = monotonicity(MODEL, draw(7).assign(y=lambda data: data.x * (data.priors > 1)))
    assert found.loc["untreated"].estimate.tolist() == pytest.approx([1, 0], abs=1e-12)
    assert not found.outside.any()


def test_many_rows_at_the_top_get_their_own_bin():
    found = monotonicity(MODEL, draw(8).assign(y=lambda data: np.minimum(data.y, -0.5)), bins=2)
    assert len(found.loc["treated"]) == 2


def test_judges_who_do_not_differ_give_blanks_and_a_warning():
    data = draw(9).assign(x=np.arange(480) % 2)
    data.loc[:3, "x"] = 1
    with warns("blank_means"):
        found = compliers(MODEL, data, ["priors"])
    assert found[GROUPS].isna().to_numpy().tolist() == [[False, True, True, True]]
    assert "blank_means" in codes_in(ivboot.export(found))
    with warns("blank_means"):
        assert monotonicity(MODEL, data).outside.isna().all()


@pytest.mark.parametrize(
    ("formula", "names", "options", "message"),
    [
        ("y ~ [priors ~ C(judge)]", ["age"], {}, r"treatment priors must be 0 or 1.*I\(priors > "),
        ("y ~ [x + priors ~ C(judge)]", ["age"], {}, "one treatment"),
        ("y ~ 0 + [x ~ C(judge)]", ["age"], {}, "intercept or fixed effects"),
        (MODEL, "age", {}, "characteristics must be a list"),
        (MODEL, ["agee"], {}, "Did you mean age"),
        (MODEL, ["log(age)"], {}, "Make it a column"),
        (MODEL, ["blank"], {}, '"blank" is missing in every row'),
        (MODEL, ["rare"], {}, '"rare" is known in 2 of the 480 rows'),
        (MODEL, ["huge"], {}, '"huge" is infinite in row 1'),
        (MODEL, ["name"], {}, '"name" is not numeric and has 480 levels'),
        (MODEL, ["text"], {}, '"text" holds numbers stored as text'),
        (MODEL, ["age"], {"cluster": ["docket", "priors"]}, "takes no two-way"),
        (MODEL, ["age"], {"cluster": "judge"}, "UJIVE is not defined"),
    ],
)
@pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")
def test_bad_input_names_its_cause(formula, names, options, message):
    data = draw(0).assign(blank=np.nan, huge=np.inf, rare=[1, 2] + [np.nan] * 478)
    data = data.assign(name=[f"case {row}" for row in data.index], text=data.age.astype(str))
    with pytest.raises(ivboot.InputError, match=message):
        compliers(formula, data, names, **options)


@pytest.mark.parametrize("bins", [1, 2.5, True, "ten", [], [1, 1], [0, np.inf], [[0], [1, 2]], [0, 99]])
def test_bad_bins(bins):
    with pytest.raises(ivboot.InputError, match="bins"):
        monotonicity(MODEL, draw(0), bins=bins)


def test_rotemberg_weights_count_the_singletons_that_they_drop():
    random = np.random.default_rng(1)
    shares, shifts = random.random((60, 3)), [1.0, 2.0, 4.0]
    data = {"z": shares @ shifts, "x": shares @ shifts + random.normal(size=60), "y": random.normal(size=60)}
    data["g"] = np.minimum(np.arange(60), 4)
    found = ivboot.shift_share.rotemberg_weights(
        "y ~ [x ~ z] | g", data, shares=shares, shifts=shifts, drop_singletons=True
    )
    notes = {getattr(note, "code", None): note for note in found.attrs["notes"]}
    assert notes["dropped_singletons"].fields["count"] == 4

"""Rows are matched by what they show, and labels reach every term that is made from a variable."""

import io

import numpy as np
import pandas as pd
import pyfixest
import pytest
from notes import codes_in, warns

import ivboot

LABELS = {
    "x": "Schooling",
    "w": "Age",
    "kind": "Kind",
    "other": "Kind",
    "noise": "Unused",
    "log(weight)": "Size",
}


@pytest.fixture(scope="module")
def fit(data):
    kinds = np.array(["north", "south", "west"])[np.arange(120) % 3]
    frame = data.assign(kind=kinds, other=kinds, h=np.arange(120) % 2)
    return lambda formula: ivboot.fit(formula, frame, method="robust_ar")


def rows(fits, **options):
    lines = ivboot.export(fits, **{"panels": ["tsls"]} | options).splitlines()
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines if line.startswith("|")]


def test_terms_that_read_the_same_share_a_row(fit):
    effects = [fit(f"y ~ [x ~ z1] | {effect}") for effect in ("kind:h", "h:kind", "other:h")]
    assert [row[1:] for row in rows(effects, labels=LABELS) if "effects" in row[0]] == [["Yes"] * 3]
    both = fit("y ~ w + v + [x ~ z1]")
    assert [row[0] for row in rows(both, keep=["w", "v"], labels={"w": "A", "v": "A"})].count("A") == 2


def test_labels_reach_levels_interactions_and_transforms(fit):
    model = fit("y ~ w + I(w**2) + C(kind) + [x + x:w ~ z1 + z1:w]")
    found = {row[0].replace("\\", "") for row in rows(model, labels=LABELS, keep=["I(w**2)", "kind"])}
    assert {"Schooling &times; Age", "Schooling \N{MULTIPLICATION SIGN} Age"} & found
    assert {"Age ** 2", "Kind: south", "Kind: west"} <= found
    with pytest.raises(ivboot.InputError, match="no name 'wieght'"):
        rows(model, labels={"wieght": "Weight"})


def test_panels_keep_the_order_that_was_asked_for(fit):
    table = rows([fit("y ~ [x ~ z1]"), fit("y ~ [x2 ~ z3]")], panels=["first_stage", "tsls"])
    assert ["2SLS" in row[0] for row in table if "Panel" in row[0]] == [False, False, True]


def test_digits_suit_the_scale_of_each_column(fit):
    fits = [fit(f"I({scale} * y) ~ [x ~ z1]") for scale in (20_000, 0.002)]
    large, small = next(row for row in rows(fits, digits=3) if row[0] == "x")[1:]
    assert ("." in large, len(small.lstrip("0."))) == (False, 3)


@pytest.mark.parametrize("given", ["contr.treatment(base='west')", "Treatment('west')", "base='west'"])
def test_a_formula_chooses_the_reference_level(fit, given):
    chosen, usual = (fit(f"y ~ C(kind{more}) + [x ~ z1]") for more in (f", {given}", ""))
    found, other = (one.regression().tidy().set_index("term").estimate for one in (chosen, usual))
    assert found["C(kind)[north]"] == pytest.approx(-other["C(kind)[west]"])
    assert chosen.pvalue() == pytest.approx(usual.pvalue())
    by_group = fit(f"y ~ kind + [x + x:C(kind, {given}) ~ z1:kind]")
    assert by_group.endogenous == ("x", "x:C(kind)[north]", "x:C(kind)[south]")
    assert "[west]" in codes_in(ivboot.export(by_group, panels=["tsls"]))["base_group"]


def test_an_unknown_reference_level(fit):
    with pytest.raises(ivboot.InputError, match=r"no level 'east'.*north, south"):
        fit("y ~ C(kind, base='east') + [x ~ z1]")


def test_a_failed_export_leaves_the_old_file_whole(fit, tmp_path, monkeypatch):
    old = ivboot.export(model := fit("y ~ [x ~ z1]"), path := tmp_path / "table.md")

    def fill_the_disk(self, text, **_):
        self.write_bytes(text[:10].encode())
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(type(path), "write_text", fill_the_disk)
    with pytest.raises(ivboot.InputError, match="No space left"):
        ivboot.export(model, path, digits=2)
    assert (path.read_text(), list(tmp_path.iterdir())) == (old, [path])


def test_a_transposed_table_of_a_trial(data):
    trial = data.assign(offered=data.z1 > 0).eval("took = 1.0 * (2 * offered + u > 1)")
    fits = ivboot.fit_many("~ [took ~ offered]", trial, ["y", "v"], weights="weight", method="robust_ar")
    options = {"panels": ["reduced_form", "tsls"], "statistics": ["control_mean"]}
    header, _, *lines = rows(fits, transpose=True, **options)
    upright = rows(fits, **options)
    place = next(index for index, row in enumerate(upright) if row[0] == "took")
    assert [line[0] for line in lines] == ["y", "", "v", ""]
    assert [line[header.index("2SLS: took")] for line in lines[2:]] == [
        row[2] for row in upright[place : place + 2]
    ]
    expected = np.average(trial.y[~trial.offered], weights=trial.weight[~trial.offered])
    assert float(lines[0][header.index("Control mean")]) == pytest.approx(expected, abs=1e-3)


def test_there_is_no_control_mean_without_a_binary_instrument(fit):
    assert "no_control_mean" in codes_in(ivboot.export(fit("y ~ [x ~ z1]"), statistics=["control_mean"]))


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_the_adjusted_r_squared_equals_pyfixests(data):
    fit = ivboot.fit("y ~ w + [x ~ z1] | g", data, cluster="g", method="robust_ar")
    table = pd.read_csv(
        io.StringIO(ivboot.export(fit, panels=["ols"], statistics=["adjusted_r_squared"], format="csv"))
    )
    found = float(table.set_index("figure")["(1)"]["adjusted_r_squared"])
    assert found == pytest.approx(pyfixest.feols("y ~ x + w | g", data)._adj_r2)


def test_a_bare_table_warns_of_the_doubts_that_it_leaves_out(data):
    with pytest.warns(ivboot.IVBootWarning):
        fit = ivboot.fit("y ~ [x ~ z1]", data, cluster=np.arange(120) // 20, method="robust_ar")
    with warns("doubt_left_out", fit="(1)"):
        lines = ivboot.export(fit, format="latex", notes=False).splitlines()
    assert (lines[1][:15], lines[-1]) == (r"\begin{tabular}", r"\end{tabular}")


def test_one_dictionary_serves_frames_and_sensitivity_too(fit):
    model = fit("y ~ w + [x ~ z1]")
    assert "set for Schooling" in ivboot.export(model.sensitivity(0, 0.1), labels=LABELS)
    assert ivboot.export(model.influence(), labels=LABELS | {"change": "Moved by"}).count("Moved by") == 1
    with pytest.raises(ivboot.InputError, match="no name 'wieght'"):
        ivboot.export(model.influence(), labels={"wieght": "Weight"})

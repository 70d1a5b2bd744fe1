"""The table of an IV paper."""

import io
import re
import shutil
import subprocess

import pandas as pd
import pytest
from notes import codes_in, warns
from regression_data import panel

import ivboot

PANELS = ["ols", "reduced_form", "first_stage", "tsls"]
TITLES = ["OLS", "Reduced form", "First stage", "2SLS"]


@pytest.fixture(scope="module")
def fits():
    data, options = panel(0), {"seed": 1, "draws": 999}
    return {
        "Plain": ivboot.fit("y ~ w1 + [x1 ~ z1]", data, **options),
        "Effects": ivboot.fit(
            "y ~ w1 + w2 + C(kind) + [x1 ~ z1 + z2] | firm + level:year", data, cluster="state", **options
        ),
    }


def grid(text):
    return [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line[:1] == "|"
    ][2:]


def test_each_panel_holds_its_regression_and_the_set_stands_under_2sls(fits):
    rows = grid(ivboot.export(fits, panels=PANELS, keep=["w1"], labels={"x1": "Treatment"}))
    for letter, kind, title in zip("ABCD", PANELS, TITLES, strict=True):
        own = rows[rows.index([f"*Panel {letter}: {title}*", "", ""]) :]
        for term in ("x1" if kind in ("ols", "tsls") else "z1", "w1"):
            place = [row[0] for row in own].index("Treatment" if term == "x1" else term)
            cells = [cell.strip("()") for row in own[place : place + 2] for cell in row[1:]]
            [decimals] = {len(cell.partition(".")[2]) for cell in cells}
            found = pd.DataFrame(
                [fit.regression(kind).tidy().set_index("term").loc[term] for fit in fits.values()]
            )
            assert cells == [f"{value:.{decimals}f}" for value in (*found.estimate, *found.std_error)]
    assert own[3][0] == "95% confidence set"
    ends = [float(end) for end in own[3][1].strip("[]").split(",")]
    assert ends == pytest.approx(fits["Plain"].confidence_set().intervals[0], abs=1e-3)
    below = {row[0]: row[1:] for row in own}
    for label in ("Other controls", "firm fixed effects", "level \N{MULTIPLICATION SIGN} year fixed effects"):
        assert below[label] == ["No", "Yes"]
    assert (below["Observations"], below["Clusters (state)"]) == (["500", "500"], ["", "32"])
    assert float(below["Mean of the outcome"][0]) == pytest.approx(panel(0).y.mean(), rel=1e-3)
    assert float(below["First-stage effective F (own covariance)"][1]) == pytest.approx(
        fits["Effects"].first_stage().effective_f, rel=1e-3
    )


def test_all_formats_carry_the_same_figures(fits):
    options = {"panels": PANELS, "keep": ["C(kind)", "Intercept"], "statistics": ["r_squared", "hansen_j"]}
    markdown, latex, csv = (
        ivboot.export(fits, format=one, **options) for one in ("markdown", "latex", "csv")
    )
    number = r"-?\d+\.\d+"
    shown = re.findall(number, markdown.partition("\n\n")[0])
    assert shown == re.findall(number, latex.partition(r"\bottomrule")[0])
    table = pd.read_csv(io.StringIO(csv), dtype=str).query("panel != 'notes'")
    cells = [cell for row in table[list(fits)].to_numpy() for cell in row if isinstance(cell, str)]
    exact = [float(one) for cell in cells for one in re.findall(number + r"(?:e-\d+)?", cell)]
    assert len(exact) == len(shown) > 60
    for value, text in zip(exact, shown, strict=True):
        assert f"{value:.{len(text.partition('.')[2])}f}" == text
    assert "C(kind)[a]" in codes_in(csv)["reference_levels"]


def test_stars_are_off_unless_asked_for(fits):
    assert r"\*" not in ivboot.export(fits, panels=PANELS)
    rows = {
        row[0]: row[2]
        for row in grid(ivboot.export(fits, panels=["ols"], keep=["C(kind)", "w2"], stars=True))
    }
    found = fits["Effects"].regression("ols").tidy().set_index("term").pvalue.drop("w1")
    counts = [rows[term.replace("[", r"\[").replace("]", r"\]")].count("*") for term in found.index]
    assert counts == [sum(pvalue < level for level in (0.1, 0.05, 0.01)) for pvalue in found]
    assert {0, 3} <= set(counts)


def test_a_row_of_one_scale_has_one_format():
    data = panel(0)
    for units, pattern in [((1e-3, -1e-4), r"-?0\.\d{8}"), ((1e-8, -1e-9), r"-?\d\.\d{3}e-\d\d")]:
        some = [ivboot.fit(f"I(y * {unit}) ~ [x1 ~ z1]", data, draws=99) for unit in units]
        rows = grid(ivboot.export(some, panels=["tsls"]))[2:5]
        numbers = re.findall(r"[-\d.e]+", " ".join(cell for row in rows for cell in row[1:]))
        assert [number for number in numbers if not re.fullmatch(pattern, number)] == []


def test_several_regressors_have_a_first_stage_each():
    fit = ivboot.fit("y ~ [x1 + x2 ~ z1 + z2 + z3]", panel(0), draws=99, seed=1)
    labels = [row[0] for row in grid(ivboot.export(fit, panels=["first_stage", "tsls"]))]
    assert [label for label in labels if "Panel" in label] == [
        "*Panel A: First stage for x1*",
        "*Panel B: First stage for x2*",
        "*Panel C: 2SLS*",
    ]
    assert labels.count("95% confidence set") == 2
    assert {"p-value of x1 = 0, x2 = 0", "Robust conditional F, x2", "Kleibergen-Paap F (robust)"} <= set(
        labels
    )


def test_any_test_can_show_any_figure_and_many_instruments_are_not_listed():
    fit = ivboot.fit("y ~ [x1 ~ z1 + C(shop)]", panel(0), method="debiased_score", seed=1, draws=199)
    statistics = ["jackknife_f", "overidentification_pvalue"]
    text = ivboot.export(fit, panels=["first_stage", "ujive"], keep=["z1"], statistics=statistics)
    rows = dict(grid(text))
    assert float(rows["Jackknife F"]) == pytest.approx(fit.first_stage().jackknife_f, rel=1e-3)
    assert float(rows["Overidentification (AR), p-value"]) == fit.overidentification().pvalue
    assert float(rows["z1"]) == pytest.approx(fit.regression("first_stage").tidy().estimate[1], rel=1e-3)
    assert "instruments_not_shown" in codes_in(text)


def test_the_table_of_details_gives_2sls_its_error_and_explains_the_effective_rank():
    fit = ivboot.fit("y ~ [x1 ~ z1 + z2]", panel(0), cluster="shop", seed=1, draws=99)
    text = ivboot.export(fit, digits=6)
    expected = fit.regression("tsls").tidy().set_index("term").std_error["x1"]
    assert float(dict(grid(text))[""].strip("()")) == pytest.approx(expected, rel=1e-4)
    assert "in parentheses, are clustered by shop" in text
    assert "effective_rank" in codes_in(text)
    assert "auto rule" not in text


@pytest.mark.parametrize("options", [{"panels": ["tsls"]}, {"estimators": ["tsls"]}, {}])
@pytest.mark.parametrize(
    ("ridge", "rule"), [("auto", "auto rule"), ("published", "published rule"), (50, "at 50")]
)
def test_the_notes_stand_alone_in_a_paper(options, ridge, rule):
    with pytest.warns(ivboot.IVBootWarning):
        fit = ivboot.fit("y ~ [x1 ~ z1 + z2]", panel(0), cluster="year", ridge=ridge, draws=99)
    text, rule = ivboot.export(fit, **options), rule if options else "| Ridge rule"
    assert [
        part for part in ("ivboot", "Lim, Wang and Zhang", rule, "only 8 clusters") if part not in text
    ] == []
    assert not re.search("this package|check_size|=True", text)
    assert str(ridge if ridge != 50 else "fixed") in ivboot.export(fit, format="csv", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"panels": ["2sls"]}, "no panel '2sls'.*ols, tsls, liml, fuller, first_stage, reduced_form, ujive"),
        ({"panels": "tsls"}, "must be a list"),
        (
            {"keep": ["w3"]},
            r"no term 'w3' in these fits.*The terms are x1, Intercept, w1, z1, w2, .*C\(kind\)",
        ),
        ({"labels": {"x": "X"}}, "no name 'x' to label.*Did you mean 'x1'.*state"),
        ({"labels": ["x1"]}, "must be a dict"),
        ({"labels": {"x1": 1}}, "must be a dict of texts"),
        ({"labels": {"x1": "X"}, "format": "csv"}, "do not apply"),
        ({"statistics": ["r2"]}, "The statistics are r_squared"),
        ({"stars": "yes"}, "True or False"),
    ],
)
def test_bad_arguments_list_the_choices(fits, options, message):
    with pytest.raises(ivboot.InputError, match=message):
        ivboot.export(fits, **options)


AWKWARD = [
    "Age \u2265 65, \u0394y \u2264 \u03b2\u00b2 \u00d7 \u03bb\u2081 \u00b1 \u00b5 \u2260 \u221e \u2192 "
    "\u0391\u03bf\u03ac",
    "S\u00f8lvsten, Koles\u00e1r, \u0141\u00f3d\u017a, \u0105\u00df\u00fe \u00ed "
    "\u00ab\u201cq\u201d\u00bb \u2013 \u20ac\u00a3\u00bd\u00b0",
    "*[a]_1^2 & 5% #{$x$} \\input{x} ~ <|> \"`'' --\n\x00\u200b",
    "".join(chr(code) for code in range(0xA1, 0x180) if code not in (0xB8, 0x149, 0x17F)),
]


def compiled(text, folder, packages="booktabs"):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    page = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}{text}\end{{document}}"
    (folder / "page.tex").write_text(page, "ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)


@pytest.mark.parametrize("label", AWKWARD, ids=["maths", "letters", "markup", "latin"])
def test_latex_compiles_with_any_label(fits, label, tmp_path):
    labels = dict.fromkeys(["y", "x1", "state", "firm"], label)
    text = ivboot.export({label: fits["Effects"]}, format="latex", panels=PANELS, labels=labels, stars=True)
    assert text.isascii()
    result = compiled(text, tmp_path)
    assert result.returncode == 0, result.stdout[-600:]


def test_letters_that_pdflatex_lacks_compile_with_a_warning(fits, tmp_path):
    with warns("foreign_letters", codes=["U+5DE5", "U+0414", "U+1F600"]):
        text = ivboot.export(fits, format="latex", labels={"y": "\u5de5\u0414\U0001f600"})
    result = compiled(text, tmp_path)
    assert result.returncode == 0, result.stdout[-600:]


@pytest.mark.parametrize("transpose", [False, True])
def test_a_bare_table_compiles_inside_threeparttable(fits, tmp_path, transpose):
    if shutil.which("kpsewhich") and subprocess.call(["kpsewhich", "threeparttable.sty"]):
        pytest.skip("needs the LaTeX package threeparttable")
    bare = ivboot.export(fits, format="latex", panels=PANELS, stars=True, notes=False, transpose=transpose)
    table = rf"\begin{{threeparttable}}\caption{{Returns}}{bare}"
    table += r"\begin{tablenotes}\item Our own note.\end{tablenotes}\end{threeparttable}"
    result = compiled(rf"\begin{{table}}{table}\end{{table}}", tmp_path, "booktabs,threeparttable")
    assert result.returncode == 0, result.stdout[-600:]


def test_five_different_columns_need_few_notes():
    data, model = panel(0), "y ~ w1 + [x1 ~ z1 + z2]"
    options = [{}, {}, {"weights": "pop"}, {"cluster": "state"}, {"cluster": "firm"}]
    fits = [ivboot.fit(model, data, seed=seed, draws=999, **own) for seed, own in enumerate(options)]
    text = ivboot.export(fits, panels=["ols", "tsls"])
    assert {row[0]: row[1:] for row in grid(text)}["Seed"] == list("01234")
    notes = text.partition("\n\n")[2].splitlines()
    assert len(notes) <= 8
    assert [note for note in notes if not re.fullmatch(r"[A-Z].*\.", note)] == []

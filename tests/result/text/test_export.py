import io
import re
from xml.etree import ElementTree

import pandas as pd
import pytest

import ivboot

AWKWARD = "=<b>a|b</b> $1 & 5%_{x}\\ *[c]*\n\x1b"


@pytest.fixture(scope="module")
def awkward(data):
    return ivboot.fit_arrays(
        data.y.rename("@y"), data.x.rename(AWKWARD), data[["z1", "z2"]], draws=99, seed=1
    )


def test_names_stay_text_in_html_and_on_a_terminal(awkward):
    page = ElementTree.fromstring(awkward._repr_html_().replace("<br>", "<br/>"))
    assert page.find(".//b") is None
    assert "<b>a|b</b> $1 & 5%" in "".join(page.itertext())
    assert "\x1b" not in str(awkward) + str(awkward.confidence_set())


def test_names_stay_text_in_markdown(awkward):
    text = ivboot.export({"a|b": awkward})
    assert {line.count("|") for line in text.partition("\n\n")[0].splitlines()} == {3}
    assert r"=&#60;b&#62;a&#124;b&#60;/b&#62; &#36;1 &#38; 5%\_\{x\}\\ \*\[c\]\*" in text


def test_names_stay_text_in_latex(awkward):
    text = ivboot.export(awkward, format="latex")
    assert (
        r"a\textbar{}b\ensuremath{<}/b\ensuremath{>} \$1 \& 5\%\_\{x\}\textbackslash{} {*}{[}c{]}{*}" in text
    )
    assert {len(re.findall(r"(?<!\\)&", line)) for line in text.splitlines() if line.endswith(r"\\")} == {1}


def test_names_do_not_become_spreadsheet_formulas(awkward):
    row = pd.read_csv(io.StringIO(ivboot.export({"-1;+2": awkward}, format="csv"))).iloc[0]
    assert (row.model, row.outcome, row.term[:3]) == ("'-1;'+2", "'@y", "'=<")


def test_csv_keeps_every_digit_and_the_whole_seed(fit_of):
    fits = [fit_of(seed=2**64 - 1), fit_of("shifted", "noise"), fit_of("spoilt")]
    table = pd.read_csv(io.StringIO(ivboot.export(fits, format="csv")), dtype=str)
    tidy = pd.concat([fit.tidy() for fit in fits], ignore_index=True)
    assert table.columns.tolist() == ["model", *tidy.columns]
    for name in ("conf_low", "conf_high", "length", "pvalue", "statistic"):
        pd.testing.assert_series_equal(table[name].map(float), tidy[name], check_exact=True)
    assert int(table.seed[0]) == tidy.seed[0] == 2**64 - 1
    assert table.intervals[2] == "empty"


def test_latex_typesets_infinities_unions_and_powers(fit_of, data):
    text = ivboot.export(
        [fit_of("shifted", "noise"), fit_of(frame=data.assign(y=data.y * 1e-9))], format="latex"
    )
    assert r"] \cup [" in text
    assert re.search(r"\$\[\d\.\d{3} \\times 10\^\{-10\}, ", text)


def test_fits_stand_side_by_side_with_their_own_notes(fit_of):
    fits = {"plain": fit_of(), "grouped": fit_of(cluster="g")}
    text = ivboot.export(fits, alpha=0.1, value=1, digits=6)
    cells = {
        row[0]: row[1:] for line in text.splitlines() if (row := [c.strip() for c in line.split("|")[1:-1]])
    }
    assert cells["90% set for x"] == [
        "[{:.5f}, {:.5f}]".format(*fit.confidence_set(0.1).intervals[0]) for fit in fits.values()
    ]
    assert cells["p-value of x = 1"] == [f"{fit.pvalue(1.0):.4f}" for fit in fits.values()]
    assert cells["Clusters (g)"] == ["", "40"]
    assert "For grouped, ivboot extends the test of Lim, Wang and Zhang to clusters" in text


@pytest.mark.parametrize(("ending", "format"), [(".md", "markdown"), (".TEX", "latex"), (".csv", "csv")])
def test_the_ending_of_the_path_chooses_the_format(fit_of, tmp_path, ending, format):
    fits, path = {"é": fit_of()}, tmp_path / f"table{ending}"
    assert ivboot.export(fits, path) == path.read_text("utf-8-sig") == ivboot.export(fits, format=format)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"results": []}, "results must be"),
        ({"results": ["fit"]}, "results must be"),
        ({"path": "latex"}, "End it in"),
        ({"path": 3}, "path must be"),
        ({"path": "no/such/folder.md"}, "Cannot write"),
        ({"format": "html"}, "format must be"),
        ({"format": "csv", "digits": 3}, "digits does not apply"),
        ({"digits": 0}, "digits must be"),
        ({"alpha": 1e-5}, "draws"),
    ],
)
def test_bad_arguments(fit_of, options, message):
    with pytest.raises(ivboot.IVBootError, match=message):
        ivboot.export(**{"results": fit_of()} | options)


def test_the_usual_table_has_estimates_the_set_the_first_stage_and_the_sizes(fit_of):
    fits = {"one": fit_of(), "two": fit_of(regressors="x + x2", cluster="g")}
    text = ivboot.export(fits, estimators=["tsls", "ujive"], digits=3)
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line[:1] == "|"]
    own = {row[0]: row[1] for row in rows}
    tsls, first = fits["one"].regression("tsls").tidy().iloc[1], fits["one"].first_stage()
    assert [row[:2] for row in rows[3:5]] == [
        ["2SLS for x", f"{tsls.estimate:.3f}"],
        ["", f"({tsls.std_error:.3f})"],
    ]
    assert own["95% set for x"] == "[{:.3f}, {:.3f}]".format(*fits["one"].confidence_set().intervals[0])
    assert (own["First-stage effective F (own covariance)"], own["Observations"]) == (
        f"{first.effective_f:#.3g}",
        "120",
    )
    assert re.search("For two, .*No UJIVE is given. It takes one endogenous regressor.", text)
    assert "are robust to heteroskedasticity for one, and clustered by g for two" in text
    assert f"$({tsls.std_error:.3f})$" in ivboot.export(
        fits, estimators=["tsls", "ujive"], digits=3, format="latex"
    )

    plain, wide = (
        pd.read_csv(io.StringIO(ivboot.export(fits, format="csv", estimators=names)))
        for names in (None, ["tsls"])
    )
    pd.testing.assert_frame_equal(wide[plain.columns], plain)
    released = fits["one"].estimates(["tsls"]).std_error[0]
    assert [wide.tsls_std_error[0], wide.first_stage_f[0]] == pytest.approx([released, first.f])
    assert (wide.tsls_table_std_error[0], wide.ridge_rule[0]) == (pytest.approx(tsls.std_error), "auto")
    assert wide.first_stage_f[1:3].tolist() == pytest.approx(fits["two"].first_stage().f)

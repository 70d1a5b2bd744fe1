import inspect
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import ivboot
from ivboot._cli import main

MODEL = "y ~ [x ~ z1 + z2]"
MODEL_FIELDS = {"formula", "outcome", "endogenous", "weights", "cluster", "alpha", "seed", "session"}
MODEL_FIELDS |= {"estimates", "first_stage", "overidentification", "frequency", "second_cluster"}
MODEL_FIELDS |= {"endogeneity", "fixed_effects", "vcov", "vcov_description", "vcov_counts", "tf_interval"}
TEST_FIELDS = {
    "method",
    "sets",
    "test",
    "coef",
    "tsls",
    "draws",
    "small_sample",
    "diagnostics",
    "notes",
    "note_details",
}


@pytest.fixture
def run(table, capsys):
    def run(flags="", command="fit", formula=MODEL, file="data.csv"):
        status = main([command, file, formula, *shlex.split(flags)])
        return status, *capsys.readouterr()

    return run


def document(result):
    status, out, err = result
    assert (status, err) == (0, "")
    return json.loads(out, parse_constant=pytest.fail)


def test_fit_prints_the_summary(run, table):
    assert run("--seed 3") == (0, f"{ivboot.fit(MODEL, table, seed=3)}\n", "")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--ridge 2.5 --draws 499 --threads 1 --no-progress", {"ridge": 2.5, "draws": 499}),
        ("--ridge published --c1 0.3 --c2 2", {"ridge": "published", "c1": 0.3, "c2": 2}),
        ("--multipliers normal --small-sample", {"multipliers": "normal", "small_sample": True}),
        ("--weights pop --cluster g", {"weights": "pop", "cluster": "g"}),
        ("--frequency few --draws 1e3", {"frequency": "few", "draws": 1000}),
        ("--method sup_score", {"method": "sup_score"}),
    ],
)
def test_flags_give_the_result_of_their_options(run, table, flags, options):
    found = document(run(f"{flags} --seed 3 --alpha 0.1 --value -1e-3 --json"))
    fit = ivboot.fit(MODEL, table, seed=3, **options)
    np.testing.assert_allclose(found["sets"][0]["intervals"], fit.confidence_set(0.1).intervals, rtol=1e-9)
    assert found["test"]["statistic"] == pytest.approx(fit.test(-1e-3).statistic)
    assert found["diagnostics"]["leverage_bound"] == fit.diagnostics.leverage_bound


def test_two_way_clusters_and_singletons(run, table):
    table = table.assign(h=np.arange(80) // 2, cell=np.minimum(np.arange(80), 3))
    table.to_csv("data.csv", index=False)
    found = document(
        run("--cluster g,h --method robust_ar --drop-singletons --json", formula=MODEL + " | cell")
    )
    fit = ivboot.fit(MODEL, table[3:], cluster=["g", "h"], method="robust_ar")
    assert found["test"]["statistic"] == pytest.approx(fit.test().statistic)
    assert (found["cluster"], found["second_cluster"]) == ("g", "h")
    counts = [found["diagnostics"][f"n_{name}"] for name in ("clusters", "second_clusters")]
    assert (*counts, found["diagnostics"]["n_dropped_singletons"]) == (40, 39, 3)
    assert "Use --method robust_ar" in run("--cluster g,h --method bootstrap_ar")[2]
    assert run("--cluster h --cluster g")[2].startswith("ivboot: warning: Only the last --cluster is used.")
    assert "whole number" in run("--draws 99.5")[2]


def test_the_json_fields_are_kept(run):
    found = document(run("--json --check-size --replications 5", formula="v ~ [noise ~ z1]"))
    assert set(found) == MODEL_FIELDS | TEST_FIELDS | {
        "size_check",
        "regressions",
        "skipped_regressions",
        "table",
    }
    assert set(found["test"]) == {"values", "statistic", "critical_value", "pvalue", "pvalue_error", "reject"}
    assert set(found["size_check"]) == {"rates", "standard_errors", "alpha", "replications", "seed"}
    (only,) = found["sets"]
    assert set(only) == {
        "coef",
        "intervals",
        "is_empty",
        "is_bounded",
        "length",
        "outline",
        "outline_errors",
        "test",
    }
    assert (only["intervals"][0][0], only["length"], only["is_bounded"]) == ("-Infinity", "Infinity", False)
    assert found["session"]["ivboot"] == ivboot.__version__
    assert (
        document(run(f"--json --seed {found['seed']}", formula="v ~ [noise ~ z1]"))["test"] == found["test"]
    )


def test_compare(run):
    flags = "--methods bootstrap_ar,sup_score --cluster g --seed 1"
    found = document(run(f"{flags} --json", "compare"))
    assert set(found) == MODEL_FIELDS | {"results", "skipped", "notes", "note_details"}
    assert set(found["results"][0]) == TEST_FIELDS | {"relative_lengths"}
    assert list(found["skipped"]) == ["sup_score"]
    assert "not applicable" in run(f"{flags} --plot sets.svg --export sets.md", "compare")[1]
    assert "<svg" in Path("sets.svg").read_text("utf-8")
    assert "not applicable" in Path("sets.md").read_text("utf-8")


def test_two_regressors_and_output_files(run):
    flags = "--value -1,0.5 --draws 99 --plot a.png --plot-ridge b.pdf --export c.tex"
    assert "Joint test of x = -1, x2 = 0.5" in run(flags, formula="y ~ [x + x2 ~ z1 + z2]")[1]
    assert [Path(name).read_bytes()[1:4] for name in ("a.png", "b.pdf", "c.tex")] == [b"PNG", b"PDF", b" Ne"]


def test_multipliers_from_a_file(run, table):
    draws = np.random.default_rng(1).normal(size=(99, 80))
    np.save("draws.npy", draws)
    np.savetxt("draws.csv", draws, delimiter=",")
    np.savetxt("draws.txt", draws)
    expected = ivboot.fit(MODEL, table, multipliers=draws).test(0).critical_value
    for name in ("draws.npy", "draws.csv", "draws.txt"):
        assert document(run(f"--json --multipliers-file {name}"))["test"]["critical_value"] == pytest.approx(
            expected
        )


def test_the_readers_flags(run, table):
    table.assign(y=table.y.mask(table.index < 2)).to_csv(
        "odd.txt", sep=";", decimal=",", na_rep="-?", index=False
    )
    found = document(run("--json --delimiter ';' --decimal , --missing -? --header 1", file="odd.txt"))
    assert found["diagnostics"]["n_missing_rows"] == 2


@pytest.mark.parametrize(("command", "function"), [("fit", ivboot.fit), ("compare", ivboot.compare)])
def test_every_option_has_a_documented_flag(capsys, command, function):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    flags = set(re.findall(r"--[a-z][\w-]+", capsys.readouterr().out)) - {"--help"}
    parameters = [*inspect.signature(function).parameters, *inspect.signature(ivboot.read_table).parameters]
    assert {f"--{name.replace('_', '-')}" for name in parameters} - flags == {
        "--formula",
        "--data",
        "--path",
        "--context",
    }
    manual = (Path(__file__).parents[2] / "docs/files.md").read_text("utf-8")
    assert [flag for flag in flags if f"`{flag}`" not in manual] == []


def test_a_warning_is_one_line_in_the_words_of_the_command_line(run):
    status, out, err = run("--cluster few")
    assert (status, err.count("\n")) == (0, 1)
    assert err.startswith("ivboot: warning: few has only 8 clusters.")
    assert "check_size()" not in out + err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"file": "absent.csv"}, "absent.csv"),
        ({"formula": "y ~ [x ~ z11]"}, "z1"),
        ({"formula": "y", "flags": "~ x"}, "Put the formula in quotes"),
        ({"command": "fot"}, "invalid choice"),
        ({"flags": "--see 1"}, "unrecognized"),
        ({"flags": "--draws 9"}, "at least 19 draws"),
        ({"flags": "--draws 9 --methods bootstrap_ar", "command": "compare"}, "at least 19 draws"),
        ({"flags": "--alpha 95"}, "alpha must lie"),
        ({"flags": "--ridge big"}, "--ridge"),
        ({"flags": "--value nan"}, "--value"),
        ({"flags": "--value 1,2"}, "one number for each of x."),
        ({"flags": "--replications 5"}, "--check-size"),
        ({"flags": "--coef x", "command": "compare"}, "--plot"),
        ({"flags": "--method sup_score --draws 99"}, "cannot honour"),
        ({"flags": "--sheet 2"}, "--sheet"),
        ({"flags": "--export ./data.csv"}, "would overwrite"),
        ({"flags": "--plot a.png --plot-ridge a.png"}, "would overwrite"),
        ({"flags": "--export a.docx"}, ".tex"),
        ({"flags": "--plot a"}, ".png"),
        ({"flags": "--plot absent/a.png"}, "folder"),
        ({"flags": "--multipliers-file data.csv"}, "no header"),
        ({"flags": "--multipliers-file absent.npy"}, "absent.npy"),
        ({"file": "s3://bucket/data.csv"}, "Download it first"),
    ],
)
def test_a_refusal_is_one_line_with_status_2(run, arguments, message):
    status, out, err = run(**arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("ivboot: error: ")
    assert message in err


def test_json_carries_the_estimates_and_diagnostics(run, table):
    fit = ivboot.fit(MODEL, table, seed=3)
    for found in (
        document(run("--seed 3 --json")),
        document(run("--seed 3 --json --methods robust_ar", "compare")),
    ):
        assert [row["std_error"] for row in found["estimates"]] == pytest.approx(fit.estimates().std_error)
        assert found["first_stage"]["effective_f"] == pytest.approx(fit.first_stage().effective_f)
        assert found["overidentification"]["pvalue"] == fit.overidentification().pvalue


def test_several_outcomes_and_the_usual_table(run, table):
    fits = ivboot.fit_many(MODEL, table, ["y", "I(np.maximum(v, 0))"], seed=3)
    flags = "--seed 3 --outcomes 'y,I(np.maximum(v, 0))'"
    found = document(run(f"{flags} --json"))["fits"]
    assert [one["test"]["pvalue"] for one in found] == [fit.pvalue() for fit in fits.values()]
    status, out, _ = run(f"{flags} --estimators ujive --export table.md")
    assert (status, out.count("UJIVE for x"), out.count("2SLS")) == (0, 1, 0)
    assert Path("table.md").read_text("utf-8") == ivboot.export(fits, estimators=["ujive"])
    assert run("--plot-estimates both.png --estimators ols,liml")[0] == 0
    assert Path("both.png").stat().st_size > 1000
    assert "--plot is for one outcome" in run(f"{flags} --plot a.png")[2]
    assert "--estimators belongs to --export" in run("--estimators ols")[2]


def test_the_table_of_a_paper(run, table):
    fit, formula = ivboot.fit("y ~ noise + [x ~ z1] | few", table, seed=3), "y ~ noise + [x ~ z1] | few"
    flags = "--seed 3 --panels ols,first_stage,tsls --keep noise --stars --statistics rmse"
    flags += " --labels 'x=Schooling, in years,y=Wage' --labels few=Region"
    options = {
        "panels": ["ols", "first_stage", "tsls"],
        "keep": ["noise"],
        "stars": True,
        "statistics": ["rmse"],
    }
    options["labels"] = {"x": "Schooling, in years", "y": "Wage", "few": "Region"}
    assert run(f"{flags} --export table.tex", formula=formula) == run("--seed 3", formula=formula)
    assert Path("table.tex").read_text("utf-8") == ivboot.export(fit, format="latex", **options)
    assert re.search(r"Panel B: First stage\nz1 +\d\.\d+\*\*\*", run(flags, formula=formula)[1])
    found = document(run(f"{flags} --json --small-sample", formula=formula))
    assert [one["kind"] for one in found["regressions"]] == options["panels"]
    rows = {(row["panel"], row["term"], row["figure"]): row["values"] for row in found["table"]["rows"]}
    assert rows["tsls", "noise", "std_error"] == pytest.approx([fit.regression().tidy().std_error[1]])
    both = document(run("--seed 3 --outcomes y,v --panels tsls --json --small-sample", formula=formula))
    assert (both["table"]["columns"], len(both["fits"][1]["regressions"])) == (["y", "v"], 1)


def test_regressions_and_the_full_summary(run, table):
    formula = "y ~ [x + x2 ~ z1 + z2]"
    fit = ivboot.fit(formula, table, seed=3, draws=99)
    stages = [fit.regression("first_stage", regressor=name, vcov="iid") for name in fit.endogenous]
    printed = run(
        "--seed 3 --draws 99 --full --regressions first_stage --regression-vcov iid", formula=formula
    )
    assert printed[1] == "\n\n".join(map(str, [fit.summary(full=True), *stages])) + "\n"
    found = document(run("--seed 3 --draws 99 --json", formula=formula))
    assert [one["outcome"] for one in found["regressions"]] == ["y", "y", "x", "x2", "y"]
    assert found["regressions"][-1]["coefficients"] == [
        pytest.approx(row) for row in fit.regression().tidy().to_dict("records")
    ]
    np.testing.assert_allclose(found["regressions"][-1]["covariance"], fit.regression().covariance)
    assert found["endogeneity"]["pvalue"] == pytest.approx(fit.endogeneity().pvalue)


def test_json_skips_a_wide_regression_unless_it_is_named(run, monkeypatch):
    monkeypatch.setattr("ivboot._cli.json_output._MOST_UNASKED_COLUMNS", 1)
    assert list(document(run("--json"))["skipped_regressions"]) == ["reduced_form", "first_stage"]
    assert document(run("--json --regressions first_stage"))["regressions"][0]["kind"] == "first_stage"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--panels tsls,second", "The panels are"),
        ("--regressions iv", "The regressions are ols"),
        ("--keep z9", "The terms are"),
        ("--panels tsls --labels Schooling", "educ=Schooling"),
        ("--labels x=Schooling", "--labels belongs to --export"),
        ("--regression-vcov iid", "belongs to --regressions"),
        ("--json --regression-vcov hc3", '"iid" or "robust"'),
    ],
)
def test_bad_flags_of_the_table(run, flags, message):
    status, out, err = run(flags)
    assert (status, out, message in err) == (2, "", True)


def test_a_folder_is_called_one_on_every_system(run, table):
    Path("folder.csv").mkdir()
    assert "There is no file in" in run(file="folder.csv")[2]
    assert "it is a folder" in run("--multipliers-file folder.csv")[2]
    with pytest.raises(ivboot.InputError, match="it is a folder"):
        ivboot.export(table, "folder.csv")


def test_one_coefficient_a_combination_and_a_control(run, table):
    formula, named = "y ~ v + [x + x2 ~ z1 + z2]", "--method robust_ar"
    fit = ivboot.fit(formula, table, method="robust_ar")
    for flag, coef in [("x2", "x2"), ("x=1,x2=-0.5", {"x": 1, "x2": -0.5}), ("v", "v")]:
        found = document(run(f"{named} --coef {flag} --value -1 --json", formula=formula))
        assert found["coef"]["test"]["pvalue"] == pytest.approx(fit.pvalue(-1, coef=coef))
        np.testing.assert_allclose(found["coef"]["intervals"], fit.confidence_set(coef=coef).intervals)
        assert found["sets"][0]["test"]["pvalue"] == pytest.approx(fit.pvalue(coef="x"))
    assert "test of x - x2 = 0" in run(f"{named} --coef x=1,x2=-1", formula=formula)[1]
    assert "--coef must be one of 'x', 'x2'" in run("--coef x3", formula=formula)[2]


def test_the_sets_of_several_outcomes_are_drawn(run):
    assert run("--outcomes y,v --plot-sets sets.svg --seed 1")[0] == 0
    assert "confidence sets" in Path("sets.svg").read_text()
    assert "belongs to --outcomes" in run("--plot-sets sets.svg")[2]


@pytest.mark.parametrize(("flags", "has_jackknife"), [("", True), ("--method robust_ar", False)])
def test_the_csv_of_several_outcomes_keeps_its_columns(run, flags, has_jackknife):
    assert run(f"--outcomes y,v --export table.csv {flags}")[0] == 0
    header = Path("table.csv").read_text("utf-8").partition("\n")[0].split(",")
    assert {"ols_estimate", "tsls_estimate", "liml_estimate"} <= set(header)
    assert ("ujive_estimate" in header) == has_jackknife

"""The manual's translations mean what they claim, and the links that MkDocs does not check lead somewhere.

`test_examples.py` runs each translation, as it does every example.
"""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import ivboot

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/translations.md").read_text("utf-8")
TRANSLATIONS = re.findall(r"^(?=#)(?:# (ivreg.*)\n)?(?:# (feols.*)\n)?fit = (.*)", PAGE, re.MULTILINE)
"""A Stata command, a fixest command and the call of ivboot. Either command may be empty."""


@pytest.fixture(scope="module")
def names():
    """What the page's first block defines: the data, the model and the covariances."""
    defined = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], defined)
    return defined


def figures(fit):
    """The 2SLS coefficients and their errors, in the order of the coefficients' sizes."""
    return fit.regression("tsls").tidy().sort_values("estimate")[["estimate", "std_error"]].to_numpy()


def test_every_translation_is_found():
    assert len(TRANSLATIONS) == PAGE.count("\nfit = ivboot.fit(")


def test_a_pasted_stata_command_is_refused_and_a_fixest_formula_is_read(names):
    for stata, _, _ in TRANSLATIONS:
        with pytest.raises(ivboot.InputError, match=r"translations\.md"):
            ivboot.fit(stata or "y w (x = z1)", names["data"])
    pasted, own = (
        "y ~ w | firm[year] + kind^year | x ~ z1 + z2",
        "y ~ w + [x ~ z1 + z2] | firm[year] + kind:year",
    )
    np.testing.assert_array_equal(
        *(figures(ivboot.fit(one, names["data"], draws=99)) for one in (pasted, own))
    )


def test_the_calls_after_the_fit_run(names):
    calls = re.findall(r"`((?:fit\.|ivboot\.export).*?)`", PAGE.split("## After the fit")[1].split("##")[0])
    fit = ivboot.fit(names["model"], names["data"], draws=99)
    assert len(calls) == 10
    assert all(eval(call, {"ivboot": ivboot, "fit": fit}) is not None for call in calls)


@pytest.mark.slow
def test_fixest_gives_the_same_figures(names, tmp_path):
    if not shutil.which("Rscript") or subprocess.call(["Rscript", "-e", "library(fixest)"]):
        pytest.skip("needs R and its package fixest")
    names["data"].to_csv(tmp_path / "data.csv", index=False)
    pairs = [(fixest, call) for _, fixest, call in TRANSLATIONS if fixest]
    script = 'library(fixest)\ndata <- read.csv("data.csv")\noptions(digits = 12)\n'
    for command, _ in pairs:
        script += f'table <- coeftable({command})\ncat(t(table[order(table[, 1]), 1:2]), "\\n")\n'
    (tmp_path / "fits.R").write_text(script, "utf-8")
    lines = subprocess.check_output(["Rscript", "fits.R"], cwd=tmp_path, text=True).splitlines()
    for (command, call), line in zip(pairs, lines, strict=True):
        expected = np.array(line.split(), float)
        np.testing.assert_allclose(figures(eval(call, names)).ravel(), expected, rtol=1e-5, err_msg=command)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [
        ROOT / "README.md",
        *sorted(ROOT.glob("[!.]*/README.md")),
        *sorted(ROOT.glob("simulations/results/*.md")),
    ],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_links_outside_the_site(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"

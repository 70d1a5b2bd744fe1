"""A shifted column is another variable."""

import numpy as np
import pandas as pd
import pytest

import ivboot

H, NONE = 2, 0


@pytest.fixture(scope="module")
def series():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), columns=["z", "u", "v"])
    return data.eval("x = z + u").eval("y = x + u + v").assign(unit=np.arange(200) // 50)


@pytest.mark.parametrize(
    ("outcome", "control", "regressor", "instrument"),
    [
        ("y", "y.shift(1)", "x", "z"),
        ("y", "v", "x", "x.shift()"),
        ("y.shift(-H)", "y", "x", "z"),
        ("y", "y.shift(periods=1)", "y.shift(-1)", "y.shift(2)"),
        ("y.shift(-2) - y.shift(1)", "y.diff().shift(1)", "x", "z"),
        ("y.diff()", "y.shift(1)", "x.diff()", "x.shift(2)"),
        ("y.rolling(H + 1).sum().shift(-H)", "y.rolling(4).mean().shift(1)", "x", "z"),
        ("y", "y.groupby(unit).shift(1)", "x", "x.groupby(unit).transform(lambda s: s.shift(2))"),
    ],
)
def test_it_gives_the_fit_of_a_column_of_its_own(series, outcome, control, regressor, instrument):
    terms = {"a": outcome, "b": control, "c": regressor, "d": instrument}
    columns = {name: eval(code, {"H": H}, dict(series)) for name, code in terms.items()}
    expected = ivboot.fit("a ~ b + [c ~ d]", pd.DataFrame(columns).dropna(), vcov="iid")
    formula = "I({a}) ~ I({b}) + [I({c}) ~ I({d})]".format(**terms)
    assert ivboot.fit(formula, series, vcov="iid").pvalue(0.5) == pytest.approx(expected.pvalue(0.5))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(y.diff()) + [x ~ z]",
        "y ~ I(y.shift(1) + y) + [x ~ z]",
        "y ~ I(y.rolling(3).mean()) + [x ~ z]",
        "y ~ [x ~ I(x.shift(NONE) ** 2)]",
        "y ~ [x ~ I(x.shift(1).shift(-1))]",
        "I(y.shift(-H)) ~ I(2 * y.shift(-2)) + [x ~ z]",
        "I(y.diff()) ~ y + [x ~ z]",
        "y ~ [I(y.shift(-1) - y) ~ z]",
    ],
)
def test_a_variable_that_truly_stands_on_both_sides_is_refused(series, formula):
    with pytest.raises(ivboot.InputError, match=r"is made from|is both"):
        ivboot.fit(formula, series, vcov="iid")

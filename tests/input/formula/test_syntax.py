"""What a formula's text means, and which texts are refused."""

import numpy as np
import pytest

from ivboot._errors import InputError
from ivboot._input.formula.build import problem_from_formula


def roles(formula, data):
    problem = problem_from_formula(formula, data)
    return (
        problem.description.outcome,
        list(problem.controls.names),
        list(problem.description.endogenous),
        list(problem.instruments.names),
        [factor.name for factor in problem.absorbed],
        problem.intercept,
    )


def refusal(formula, data):
    with pytest.raises(InputError) as caught:
        problem_from_formula(formula, data)
    assert "\n" not in str(caught.value)
    assert "_quoted" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ w + v + [x ~ z1 + z2] | g + h:judge",
        "y~w+[x~z1+z2]+v|g+h:judge",
        "y ~ 1 + [x ~ z1 + z2] + w\n + v | g + h:judge",
        "y ~ w + v | g + h^judge | x ~ z1 + z2",
        "y ~ w + v | g + h:judge | (x ~ z1 + z2)",
        "`y` ~ w + v + pop - pop + [x ~ cols('z?') - z3] | g + h:judge",
    ],
)
def test_ways_to_write_one_model(frame, formula):
    assert roles(formula, frame) == ("y", ["w", "v"], ["x"], ["z1", "z2"], ["g", "h:judge"], True)


@pytest.mark.parametrize(
    "formula", ["y ~ [x ~ z1]", "y ~ 1 | x ~ z1", "y ~ 1 | 0 | (x ~ z1)", "y ~ [x ~ 0 + z1]"]
)
def test_no_controls(frame, formula):
    assert roles(formula, frame) == ("y", [], ["x"], ["z1"], [], True)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 0 + w + [x ~ z1]",
        "y ~ -1 + w + [x ~ z1]",
        "y ~ w - 1 + [x ~ z1]",
        "y ~ w + [x ~ z1] - 1",
        "y ~ [x ~ z1] - 1 + w",
        "y ~ w + [x ~ z1] + 0",
        "y ~ 0 + w | x ~ z1",
    ],
)
def test_intercept_is_removed(frame, formula):
    assert roles(formula, frame) == ("y", ["w"], ["x"], ["z1"], [], False)


@pytest.mark.parametrize(
    ("written", "names"),
    [
        ("z1*z2", ["z1", "z2", "z1:z2"]),
        ("z1:z2 + z2:z1", ["z2:z1"]),
        ("(z1 + z2):z3", ["z1:z3", "z2:z3"]),
        ("z1:(1 + z2)", ["z1", "z1:z2"]),
        ("(z1 + z2 + z3)**2", ["z1", "z2", "z3", "z1:z2", "z1:z3", "z2:z3"]),
        ("z1*z2 - z1:z2", ["z1", "z2"]),
        ("z1/z2", ["z1", "z1:z2"]),
        ("z2 %in% z1", ["z1:z2"]),
        ("cols('z3', 'z*')", ["z3", "z1", "z2"]),
        ("cols('z[12]'):v", ["z1:v", "z2:v"]),
        ("1 + z1", ["Intercept", "z1"]),
    ],
)
def test_operators(frame, written, names):
    instruments = problem_from_formula(f"y ~ [x ~ {written}]", frame).instruments
    assert sorted(sorted(n.split(":")) for n in instruments.names) == sorted(
        sorted(n.split(":")) for n in names
    )
    expected = [frame.assign(Intercept=1.0)[name.split(":")].prod(axis=1) for name in instruments.names]
    np.testing.assert_allclose(instruments.values, np.column_stack(expected), rtol=1e-15)


def test_several_endogenous_regressors(frame):
    problem = problem_from_formula("y ~ w + [x + x:w ~ z1 + z1:w]", frame)
    assert problem.description.endogenous == ("x", "x:w")
    np.testing.assert_array_equal(problem.variables, np.column_stack([frame.y, frame.x, frame.x * frame.w]))


def test_a_formula_of_many_terms():
    values = np.random.default_rng(0).normal(size=(5, 1502))
    data = dict(zip(["y", "x", *(f"z{k}" for k in range(1500))], values.T, strict=True))
    problem = problem_from_formula(f"y ~ [x ~ {' + '.join(list(data)[2:])}]", data)
    np.testing.assert_array_equal(problem.instruments.values, values[:, 2:])


@pytest.mark.parametrize(
    "foreign",
    [
        "y ~ x + w | z1 + z2 + w",
        "y ~ x + w | . - x + z1",
        "y ~ w | x | z1 + z2",
        "y w (x = z1 z2)",
        "y ~ w + (x = z1 + z2)",
        "ivregress 2sls y w i.h (x = z*) if v > 0 [aw=pop], vce(cluster g)",
        "y ~ [x ~ z1] | g#c.w",
        "y ~ [x ~ z1] | c.w",
        *(f"y ~ {term} + [x ~ z1]" for term in ("i.h", "ib3.h", "ibn.h", "c.w##c.w", "{w # v}", "LD.w")),
    ],
)
def test_other_programs_forms_are_refused_with_the_page_that_translates_them(frame, foreign):
    assert "docs/translations.md" in refusal(foreign, frame)


@pytest.mark.parametrize(
    "term",
    [
        "2.h",
        "ib(3).h",
        "i.(g h)",
        "L(1/2).w",
        "L.(w v)",
        "log(F.w)",
        "l(w, 1)",
        "g[w, v]",
        "w^v",
        "offset(w)",
    ],
)
def test_other_programs_terms_never_give_a_model(frame, term):
    for formula in (f"y ~ {term} + [x ~ z1]", f"y ~ [x ~ {term}]"):
        assert refusal(formula, frame)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("", "needs an outcome"),
        ("~ w + [x ~ z1]", "needs an outcome"),
        ("y ~ x + w", "names no endogenous regressor"),
        ("y ~ w + [x ~ z1", "never closed"),
        ("y ~ w) + [x ~ z1]", "closes nothing"),
        ("y ~ `w + [x ~ z1]", "opens a quote"),
        ("y ~ w + (x ~ z1)", "square brackets"),
        ("y ~ w + x ~ z1", "out of place"),
        ("y ~ w [x ~ z1]", "Join [x ~ z]"),
        ("y ~ w:[x ~ z1]", "interactions inside"),
        ("y ~ w - [x ~ z1]", "Join [x ~ z]"),
        ("y ~ [x ~ z1]:[v]", "interactions inside"),
        ("y ~ [x ~ z1] + [v ~ z2]", "more than one"),
        ("y ~ [x ~ z1 | g]", "not of the form"),
        ("y ~ [x ~ ]", "not of the form"),
        ("y ~ [x ~ z1] +", "no term on one side"),
        ("y ~ [x ~ z1] |", "nothing on one side"),
        ("y ~ [x ~ z1] | g | h", "cluster option"),
        ("y ~ w | g | (x ~ z1) | h", "cluster option"),
        ("y ~ [x ~ z1] | 0 + g", "include the intercept"),
        ("y ~ [x ~ z1 - z1]", "no instrument"),
        ("y ~ [1 ~ z1]", "must list the endogenous"),
        ("y + v ~ [x ~ z1]", "one variable"),
        ("y/pop ~ [x ~ z1]", "I()"),
        ("poly(y, 2) ~ [x ~ z1]", "has 2 columns"),
        ("y ~ w^2 + [x ~ z1]", "I(w**2)"),
        ("y ~ w**2 + [x ~ z1]", "I(w**2)"),
        ("y ~ w*w + [x ~ z1]", "I(w**2)"),
        ("y ~ I(w^2) + [x ~ z1]", "I(w**2)"),
        ("y ~ [x ~ z1:(w - 1)]", "arithmetic in I()"),
        ("y ~ [x ~ z1 *++ z2]", "not an operator"),
        ("y ~ [x ~ z1 + (z2 | z3)]", "not an operator"),
        ("y ~ 2*w + [x ~ z1]", "I(2 * x)"),
        ("y ~ [x ~ z1-z3]", "range of columns"),
        ("y ~ [x ~ z*]", 'cols("z*")'),
        ("y ~ [x ~ z1 z2]", "Join terms with +"),
        ("y ~ [x ~ z1, z2]", "Join terms with +"),
        ("y ~ w > 0 + [x ~ z1]", "comparisons in I()"),
        ("y ~ . + [x ~ z1]", "Name them"),
        ("y ~ [x ~ z1] | g[w]^h", "g[w]"),
        ("y ~ (w + v)^0.5 + [x ~ z1]", "Put arithmetic in I()"),
        ("y ~ factor(h) + [x ~ z1]", "C(g)"),
        ("y ~ as.factor(h) + [x ~ z1]", "C(g)"),
        ("y ~ 'w' + [x ~ z1]", "`w`"),
        ("y ~ lag(w) + [x ~ z1]", "lag a column"),
        ("y ~ sin(w) + [x ~ z1]", "np.sin"),
        ("y ~ C(g, levels=['north']) + [x ~ z1]", "at most its reference level"),
        ("y ~ I(C(g)) + [x ~ z1]", "outermost"),
        ("y ~ [x ~ cols('q*')]", "matches no column"),
        ("y ~ [x ~ cols(z)]", "patterns in quotes"),
        ("y ~ [x ~ log(cols('z*'))]", "not inside a transform"),
        ("g ~ [x ~ z1]", "outcome must be numeric"),
        ("y ~ [C(h) ~ z1]", "I(h == "),
        (None, "must be a string"),
    ],
)
def test_refusals_name_the_fix(frame, formula, words):
    assert words in refusal(formula, frame)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x + [x ~ z1]", "x is both an endogenous regressor and a control"),
        ("y ~ [x ~ x + z1]", "x is both an endogenous regressor and an instrument"),
        ("y ~ [x ~ z1] | x", "x is both an endogenous regressor and a fixed effect"),
        ("y ~ y + [x ~ z1]", "y is both the outcome and a control"),
        ("y ~ [y ~ z1]", "y is both the outcome and an endogenous regressor"),
        ("y ~ [x ~ cols('[yz]*')]", "y is both the outcome and an instrument"),
        ("y ~ z1 + [x ~ z1 + z2]", "z1 is both a control and an instrument"),
        ("y ~ [x ~ C(judge)] | judge", "judge is both an instrument and a fixed effect"),
        ("y ~ h + [x ~ z1] | h", "h is both a control and a fixed effect"),
        ("y ~ I(x**2) + [x ~ z1]", "is a control, but is made from x"),
        ("y ~ [x ~ z1 + x:w]", "is an instrument, but is made from x"),
    ],
)
def test_one_variable_in_two_roles(frame, formula, words):
    assert words in refusal(formula, frame)


@pytest.mark.parametrize(
    "formula", ["y ~ w + [x ~ z1*w]", "I(y - x) ~ [x ~ z1]", "I(y - w) ~ w + [x ~ z1]", "y ~ h + [x ~ C(h)]"]
)
def test_sharing_a_column_is_not_always_two_roles(frame, formula):
    assert problem_from_formula(formula, frame).n_obs == 120


@pytest.mark.parametrize("term", ["jugde", "Judge", "C(jugde)", "log(judg)", "w:`jugde`"])
def test_a_misspelt_column_suggests_the_nearest(frame, term):
    assert refusal(f"y ~ {term} + [x ~ z1]", frame).endswith("Did you mean judge?")


@pytest.mark.parametrize(
    "name",
    [
        "log wage",
        "pay [usd]",
        "a (b",
        "a|b ~ c",
        "it's",
        'a "b"',
        "class",
        "1990",
        "a+b",
        "log(w)",
        "µ",
        "a\\b",
    ],
)
def test_any_name_works_in_backticks(frame, name):
    data = frame.rename(columns={"pop": name})
    problem = problem_from_formula(f"y ~ `{name}` + [x ~ np.log(`{name}`) + z1:`{name}`]", data)
    assert list(problem.controls.names) == [name]
    np.testing.assert_array_equal(problem.controls.values[:, 0], frame["pop"])
    np.testing.assert_array_equal(
        problem.instruments.values.T, [np.log(frame["pop"]), frame.z1 * frame["pop"]]
    )


@pytest.mark.parametrize("name", ["city.size", "µ", "C", "I", "log", "scale", "größe"])
def test_names_that_need_no_backticks(frame, name):
    data = frame.rename(columns={"pop": name})
    problem = problem_from_formula(f"y ~ {name} + C(h) + [x ~ I(log({name}))]", data)
    np.testing.assert_array_equal(problem.controls.values[:, 0], frame["pop"])
    np.testing.assert_array_equal(problem.instruments.values[:, 0], np.log(frame["pop"]))


def test_names_that_differ_only_in_punctuation_stay_apart(frame):
    data = frame.rename(columns={"w": "a b", "v": "a_b", "pop": "a b c"})
    problem = problem_from_formula("y ~ [x ~ I(`a b` + 2*a_b + 4*`a b c`)]", data)
    np.testing.assert_array_equal(problem.instruments.values[:, 0], frame.w + 2 * frame.v + 4 * frame["pop"])


@pytest.mark.parametrize("name", ["log wage", "pay(usd)", "pay[usd]"])
def test_a_name_without_its_backticks_is_pointed_out(frame, name):
    assert f"`{name}`" in refusal(f"y ~ {name} + [x ~ z1]", frame.rename(columns={"pop": name}))

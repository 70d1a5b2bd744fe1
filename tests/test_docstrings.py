"""The examples in the public docstrings run, and print what they show."""

import doctest
import inspect
import pydoc
import typing

import matplotlib.pyplot as plt
import pytest

import ivboot
from ivboot._methods.registry import METHODS
from ivboot._typing import MethodName

PUBLIC = {
    name: getattr(ivboot, name) for name in ivboot.__all__ if not inspect.ismodule(getattr(ivboot, name))
}
for module in (ivboot.judges, ivboot.shift_share, ivboot.vcov):
    PUBLIC |= {name: getattr(module, name) for name in module.__all__}
PUBLIC["draw_design"] = ivboot.simulate.draw_design


def docstrings(thing):
    """A class's own first, since the examples of its methods build on it."""
    members = vars(thing).items() if inspect.isclass(thing) else ()
    methods = [member for name, member in members if inspect.isfunction(member) and name[0] != "_"]
    return [inspect.getdoc(one) for one in (thing, *methods)]


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in "".join(docstrings(PUBLIC[name]))])
def test_examples(name):
    examples = doctest.DocTestParser().get_doctest("\n\n".join(docstrings(PUBLIC[name])), {}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples).failed == 0
    plt.close("all")


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])] + ["Fit"])
def test_functions_say_what_they_return_and_show_an_example(name):
    texts = docstrings(PUBLIC[name])[name == "Fit" :]
    assert [text[:40] for text in texts if "Returns:" not in text or "Examples:" not in text] == []


def test_every_method_is_in_the_type_hint_and_in_the_docstring_of_fit():
    assert list(typing.get_args(MethodName)) == list(METHODS)
    assert [name for name in METHODS if f'"{name}"' not in ivboot.fit.__doc__] == []


def test_help_gives_each_tests_formula_and_source():
    text = " ".join(pydoc.render_doc(ivboot, renderer=pydoc.plaintext).replace("|", " ").split())
    assert "help(ivboot)" in ivboot.fit.__doc__
    for name, method in METHODS.items():
        assert " ".join(f'method="{name}" {method.__doc__}'.replace("|", " ").split()) in text
        assert method.extension or method.source.split()[0] in method.__doc__

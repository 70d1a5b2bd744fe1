"""Imports run one way through the package, and through each of its folders."""

import ast
import graphlib
from pathlib import Path

import pytest

import ivboot

ROOT = Path(ivboot.__file__).parent
LAYERS = [
    {"_core", "_errors", "_typing"},
    {"_runtime"},
    {"_options", "_dependence"},
    {"vcov"},
    {"_input", "simulate"},
    {"_engine", "_design"},
    {"_ridge", "_inversion"},
    {"_methods", "_estimators"},
    {"_diagnostics"},
    {"_result"},
    {"_api"},
    {"_judges"},
    {"judges", "shift_share"},
    {"_cli"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
MODULES = sorted(path.relative_to(ROOT) for path in ROOT.rglob("*.py"))


def imports(module):
    """The full names of what a module imports from the package, also inside its functions."""
    for node in ast.walk(ast.parse((ROOT / module).read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{module} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (name for alias in node.names if (name := prefix + alias.name).startswith("ivboot."))


@pytest.mark.parametrize("layer", sorted({Path(module.parts[0]).stem for module in MODULES}))
def test_a_layer_imports_only_earlier_ones(layer):
    modules = [module for module in MODULES if Path(module.parts[0]).stem == layer]
    used = {name.split(".")[1] for module in modules for name in imports(module)}
    height = HEIGHT[layer]
    assert [other for other in used - {layer} if HEIGHT[other] >= height] == []


@pytest.mark.parametrize("folder", sorted({module.parent for module in MODULES} - {Path()}), ids=str)
def test_the_parts_of_a_folder_form_no_circle(folder):
    """A subfolder counts as one part. Imports inside functions, and those for types alone, count too."""
    prefix, depth = ".".join(["ivboot", *folder.parts]) + ".", len(folder.parts)
    inside = [module for module in MODULES if module.is_relative_to(folder)]
    parts = {Path(module.parts[depth]).stem: set() for module in inside}
    for module in inside:
        names = (
            name.removeprefix(prefix).partition(".")[0] for name in imports(module) if name.startswith(prefix)
        )
        own = Path(module.parts[depth]).stem
        parts[own] |= {name if name in parts else "__init__" for name in names} - {own}
    assert len(list(graphlib.TopologicalSorter(parts).static_order())) == len(parts)


def test_the_results_know_no_concrete_test_and_no_way_of_holding_a_design():
    used = {name for module in MODULES if module.parts[0] == "_result" for name in imports(module)}
    allowed = ("ivboot._methods.base.", "ivboot._methods.cautions.", "ivboot._design.design.")
    low = [name for name in used if name.startswith(("ivboot._methods", "ivboot._design"))]
    assert low
    assert [name for name in low if not name.startswith(allowed)] == []

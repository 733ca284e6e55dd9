"""Imports point one way."""

import ast
import graphlib
from pathlib import Path

import pytest

import jaxem

ROOT = Path(jaxem.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
# Each part of the package may import itself and the rows above it.
LAYERS = [
    {"errors"},
    {"base"},
    {"em"},
    {"frontend"},
    {"ash", "glm", "datasets"},
    {"mrash", "assam", "classic"},
    {"study", "genetics"},
    {"plot", "sklearn"},
    {"demo"},
]
# Likewise within asSAM.
ASSAM_LAYERS = [
    {"terms"},
    {"quadratic"},
    {"survey"},
    {"checking"},
    {"species"},
    {"result"},
    {"search"},
    {"exact", "hierarchical"},
    {"stages"},
    {"fitting"},
    {"resampling", "solutions"},
    {"solving"},
    {"pure", "folds"},
    {"cross_validation"},
    {"comparison"},
]
MATHS = [
    "mrash.methods",
    "mrash.binary",
    "mrash.designs.parts",
    "mrash.designs.preparing",
    "mrash.designs.statistics",
    "mrash.job",
    "assam.quadratic",
    "assam.terms",
    "glm",
]


def imported(module):
    """The modules of jaxem that `module` imports anywhere, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "write imports in full"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found & MODULES.keys()


IMPORTS = {module: imported(module) for module in MODULES if module != "jaxem"}


def part(module):
    return [*module.split("."), "demo"][1]  # the package itself stands above all its parts


def layer(module):
    return next(index for index, parts in enumerate(LAYERS) if part(module) in parts)


def test_every_part_imports_only_the_layers_below_it():
    pairs = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert len(pairs) > len(MODULES)
    assert [(a, b) for a, b in pairs if part(a) != part(b) and layer(a) <= layer(b)] == []


def test_assam_imports_one_way():
    parts = {module: module.split(".")[2] for module in IMPORTS if module.startswith("jaxem.assam.")}
    row = {name: index for index, names in enumerate(ASSAM_LAYERS) for name in names}
    assert set(parts.values()) == row.keys()
    assert [module for module in parts if "jaxem.assam" in IMPORTS[module]] == []
    pairs = [(a, b) for a in parts for b in IMPORTS[a] if b in parts and parts[a] != parts[b]]
    assert pairs and [(a, b) for a, b in pairs if row[parts[a]] <= row[parts[b]]] == []


def test_no_modules_form_a_cycle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) >= IMPORTS.keys()


@pytest.mark.parametrize(
    "module",
    [
        m
        for m in IMPORTS
        if m.endswith(".model") or any(f"{m}.".startswith(f"jaxem.{name}.") for name in MATHS)
    ],
)
def test_a_models_maths_imports_nothing_of_the_frontend(module):
    reached, waiting = set(), [module]
    while waiting:
        new = IMPORTS[waiting.pop()] - reached
        reached |= new
        waiting += new
    assert sorted(name for name in reached if part(name) == "frontend") == []


def test_no_module_is_named_with_an_underscore():
    """A package's `__all__` says what is public, so a file's name need not."""
    assert [module for module in MODULES if "._" in module] == []

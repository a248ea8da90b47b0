"""Imports run one way: down the layers of docs/architecture.md, and never in a circle."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
LAYERS = re.findall(r"^\| `qmfdist/(\w+)", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
FILES = {
    ".".join((package, *path.relative_to(ROOT / folder).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): path
    for package, folder in (("qmfdist", "qmfdist"), ("qmfdist_cli", "cli"))
    for path in (ROOT / folder).rglob("*.py")
}


def imports_of(module):
    """The modules that a module imports anywhere: in a function too, and for its annotations."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level or module.startswith("qmfdist_cli"), "the library imports by full names"
            base = ".".join(filter(None, ["qmfdist_cli" * node.level, node.module]))
            yield from (name if (name := f"{base}.{alias.name}") in FILES else base for alias in node.names)


GRAPH = {module: set(imports_of(module)) for module in FILES}
LIBRARY = {module: module.split(".")[1] for module in FILES if module.startswith("qmfdist.")}


def test_the_page_lists_every_layer():
    assert sorted(LAYERS) == sorted(set(LIBRARY.values()))


def test_each_layer_imports_only_from_those_below_it():
    upward = [
        f"{module} imports {target}"
        for module, layer in LIBRARY.items()
        for target in GRAPH[module]
        if target.startswith(("qmfdist_cli", "typer"))
        or (target in LIBRARY and LAYERS.index(LIBRARY[target]) < LAYERS.index(layer))
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    try:
        TopologicalSorter(GRAPH).prepare()
    except CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


@pytest.mark.parametrize(
    ("layer", "allowed"),
    [("codecs", {"errors"}), ("sources", {"errors", "storage", "codecs"})],
)
def test_the_codecs_stand_alone_and_sources_know_no_store(layer, allowed):
    modules = [module for module in LIBRARY if LIBRARY[module] == layer]
    assert {LIBRARY.get(target, layer) for module in modules for target in GRAPH[module]} == {layer, *allowed}


def test_only_the_cluster_knows_dask():
    knowing = {
        module for module in LIBRARY if {"dask", "distributed"} & {t.split(".")[0] for t in GRAPH[module]}
    }
    assert {LIBRARY[module] for module in knowing} <= {"cluster"}

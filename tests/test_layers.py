"""Imports go one way: between packages as docs/architecture.md lists them, and between files in any package."""

import ast
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

# A package imports only from lower layers. The root's other files are helpers, in layer 0.
LAYERS = {"_geometry": 1, "_numerics": 1, "meshes": 2, "_laplacian": 2, "_likelihoods": 3, "_tables": 3, "_field": 3}
LAYERS |= {
    "_latent": 4,
    "_inference": 5,
    "_gpytorch": 6,
    "_model": 6,
    "_fitting": 7,
    "plot": 8,
    "__init__": 9,
    "_migration": 10,
}
PACKAGE = Path(__file__).parents[1] / "gpmanifold"


@cache
def imports_by_file(package):
    """The files that each imports anywhere: in a function, for types only, or through a folder's `__init__`."""
    paths = {path.relative_to(package).with_suffix("").parts: path for path in package.rglob("*.py")}
    graph = {}
    for own, path in paths.items():
        graph[own] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            start = [package.name, *own][: -node.level] if getattr(node, "level", 0) else []
            start += node.module.split(".") if getattr(node, "module", None) else []
            for root, *parts in ([*start, *alias.name.split(".")] for alias in node.names):
                if root == package.name:
                    options = (*parts, "__init__"), (*parts,), (*parts[:-1],), (*parts[:-1], "__init__")
                    graph[own].add(next(option for option in options if option in paths))
    return graph


def test_every_package_has_a_layer():
    assert {own[0] for own in imports_by_file(PACKAGE) if len(own) > 1} <= LAYERS.keys()


def test_imports_go_one_way():
    upward = [
        ("/".join(own), "/".join(other))
        for own, others in imports_by_file(PACKAGE).items()
        for other in others
        if other[0] != own[0] and other[0] in LAYERS and LAYERS[other[0]] >= LAYERS.get(own[0], 0)
    ]
    assert not upward


def test_no_file_imports_itself_by_any_path():
    graph = imports_by_file(PACKAGE)
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize("back", ["from top.a import A", "from . import a", "import top.a", "from top import A"])
def test_a_cycle_for_types_is_found(tmp_path, back):
    (package := tmp_path / "top").mkdir()
    for name, text in {"__init__": "from top.a import A", "a": "from top import b", "b": f"if TYPES: {back}"}.items():
        (package / f"{name}.py").write_text(text)
    with pytest.raises(CycleError):
        TopologicalSorter(imports_by_file(package)).prepare()


def test_nothing_above_the_model_asks_for_a_kind_of_term_density_or_metric():
    kinds = {"Term", "Groups", "Smooth", "SpectralDensity", "Matern", "Heat", "Metric", "Anisotropy", "LocalRange"}
    asking = [
        (path.name, node.lineno)
        for path in (PACKAGE / "_fitting").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
        if kinds & {name.id for name in ast.walk(node.args[1]) if isinstance(name, ast.Name)}
    ]
    assert not asking

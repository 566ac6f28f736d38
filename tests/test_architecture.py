"""The rules of docs/architecture.md."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import torch_rmc

PACKAGE = Path(torch_rmc.__file__).parent
LAYERS = [
    *("_runtime", "_model", "_simulation", "_surrogates", "_decision", "_structure", "_exact"),
    *("_solver", "_certificates", "_files", "_reports", "_policies"),
    *("closed_forms", "plots", "_runs", "_sensitivities", "_command"),
]
SOURCES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
OF_LIBRARIES = {
    "_replace",
    "_asdict",
    "_fields",
    "_check",
    "_assert_async",
    "_exit",
    "_schema",
}  # public, despite their names


def foreign_fields(source):
    """Private names that are read from another object, and that this module does not define."""
    nodes = list(ast.walk(ast.parse(source)))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | OF_LIBRARIES
    own |= {getattr(node.target, "id", "") for node in nodes if isinstance(node, ast.AnnAssign)}
    fields = [node for node in nodes if isinstance(node, ast.Attribute)]
    own |= {node.attr for node in fields if isinstance(node.ctx, ast.Store)}
    read = {node.attr for node in fields if getattr(node.value, "id", "") != "self"}
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    read |= {name.name for node in imports for name in node.names}
    return {name for name in read - own if name.startswith("_") and not name.startswith("__")}


def test_the_check_finds_a_foreign_field():
    assert foreign_fields("from .a import _b\nself._c, policy._rules") == {"_b", "_rules"}


def test_no_module_reaches_into_anothers_private_fields():
    found = {str(path): foreign_fields(source) for path, source in SOURCES.items()}
    assert {path: names for path, names in found.items() if names} == {}


def imported_folders(layer):
    """Wherever the import stands: in a function, or for types alone."""
    return {
        (node.module or name.name).split(".")[0]
        for path, source in SOURCES.items()
        if path.parts[0] == layer
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.ImportFrom) and node.level == len(path.parts)
        for name in node.names
    }


@pytest.mark.parametrize("layer", [name for name in LAYERS[1:-1] if name != "closed_forms"])
def test_imports_point_from_later_layers_to_earlier_ones(layer):
    imported = imported_folders(layer)
    assert imported and imported <= set(LAYERS[: LAYERS.index(layer)])


def test_exact_answers_owe_nothing_to_the_solver():
    assert imported_folders("_exact") <= {"_runtime", "_model", "_simulation"}
    assert imported_folders("_runtime") == set()


def imported_modules(path, source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = Path(*path.parts[: -node.level], *(node.module or "").split("."))
            named = [base / f"{name.name}.py" for name in node.names]
            yield from (each for each in (Path(f"{base}.py"), *named) if each in SOURCES)


def test_no_imports_go_round_in_a_circle():
    graph = {path: set(imported_modules(path, source)) for path, source in SOURCES.items()}
    assert Path("_model/model.py") in graph[Path("_decision/rule.py")]
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)

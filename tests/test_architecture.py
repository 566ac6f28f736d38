"""The rules of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

import torch_rmc

PACKAGE = Path(torch_rmc.__file__).parent
LAYERS = [
    "_model",
    "_surrogates",
    "_control",
    "_exploration",
    "_judging",
    "_certifying",
    "_solver",
    "_storage",
]
SOURCES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
OF_LIBRARIES = {
    "_replace",
    "_asdict",
    "_check",
    "_assert_async",
    "_exit",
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


@pytest.mark.parametrize("layer", [*LAYERS, "_grid"])
def test_imports_point_from_later_layers_to_earlier_ones(layer):
    allowed = {
        "_errors",
        "_crowding",
        "_memory",
        "_modes",
        "_runtime",
        "_team",
        *LAYERS[: LAYERS.index(layer) if layer in LAYERS else 1],
    }
    imported = {
        node.module.split(".")[0]
        for path, source in SOURCES.items()
        if path.parts[0] == layer
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.ImportFrom) and node.level == 2
    }
    assert imported and imported <= allowed

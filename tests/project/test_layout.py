"""Imports go one way, and the tree says what belongs where."""

import ast
import graphlib
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "streamfecg"
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))

# What each folder or top-level module may import, besides itself and `__version__`.
MAY_IMPORT = {
    part: set(others.split())
    for part, others in {
        "errors": "",
        "limits": "",
        "moved": "",
        "scoring": "",
        "graph": "",
        "decoding": "errors",
        "toml_files": "decoding errors",
        "events": "graph",
        "kernels": "graph",
        "nodes": "errors events graph kernels",
        "clinical": "errors events graph kernels nodes",
        "pipelines": "clinical errors events graph kernels limits nodes toml_files",
        "formats": "decoding errors graph limits",
        "report": "clinical events graph",
        "analysis": "errors events formats graph pipelines report",
        "recording": "analysis clinical decoding errors events formats graph nodes pipelines report",
        "sources": "errors formats graph kernels",
        "wire": "errors events graph",
        "dashboard": "errors events graph report wire",
        "series50": "errors sources wire",
        "live": "errors events graph pipelines recording sources toml_files wire",
        "cli": "analysis dashboard errors formats live pipelines recording scoring series50 sources wire",
        "__init__": "analysis errors events moved pipelines wire",
        "__main__": "cli",
    }.items()
}
# A list of what is allowed, because the ways to do I/O cannot be listed.
WITHOUT_IO = {
    *("__future__", "abc", "bisect", "cmath", "collections", "copy", "dataclasses", "enum", "fractions", "functools"),
    *("heapq", "itertools", "math", "operator", "statistics", "typing", "warnings"),
    *("llvmlite", "numba", "numpy", "scipy", "sklearn", "streamfecg"),
}
IO_CALLS = {"open", "print", "input", "np.load", "np.loadtxt", "np.fromfile", "np.memmap", "np.save", "np.savetxt"}
# In `setup`: from the file that a public setting names, and from the package's own.
READ_THEIR_MODELS = {Path("nodes/classifier.py"), Path("nodes/sparse/judge/trees.py")}


def part_of(file):
    return file.parts[0].removesuffix(".py")


def syntax(file):
    return ast.parse((PACKAGE / file).read_text(encoding="utf-8"))


def imported(file, tree):
    """The full name of everything that a file imports, in any form and at any depth."""
    package = ".".join(["streamfecg", *file.parent.parts])
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def parts_used(file, tree):
    """A public name, such as `streamfecg.Monitor`, counts as `__init__`, which no folder may import."""
    names = (f"{name}.".split(".") for name in imported(file, tree))
    ours = {name[1] for name in names if name[0] == "streamfecg"} - {"__version__"}
    return {part if part in MAY_IMPORT else "__init__" for part in ours} - {part_of(file)}


def within_reach(part):
    return MAY_IMPORT[part].union(*map(within_reach, MAY_IMPORT[part]))


@pytest.mark.parametrize(
    ("code", "part"),
    [
        ("import streamfecg.wire.schema as schema", "wire"),
        ("from streamfecg.wire.schema import topic", "wire"),
        ("from streamfecg import wire", "wire"),
        ("from ...wire import schema", "wire"),
        ("from ... import wire", "wire"),
        ("def late():\n    from streamfecg import wire", "wire"),
        ("from streamfecg import Monitor", "__init__"),
        ("import streamfecg", "__init__"),
    ],
)
def test_every_form_of_import_is_seen(code, part):
    assert parts_used(Path("nodes/sparse/new.py"), ast.parse(code)) == {part}


def test_every_folder_and_module_has_a_rule():
    assert {part_of(file) for file in FILES} == set(MAY_IMPORT)


def test_imports_keep_to_the_rules():
    beyond = {str(file): parts_used(file, syntax(file)) - MAY_IMPORT[part_of(file)] for file in FILES}
    assert {file: parts for file, parts in beyond.items() if parts} == {}


def test_the_rules_keep_to_the_design():
    graphlib.TopologicalSorter(MAY_IMPORT).prepare()  # raises on a cycle
    assert not MAY_IMPORT["graph"]
    assert within_reach("nodes") | within_reach("clinical") <= {"errors", "events", "graph", "kernels", "nodes"}
    assert "pipelines" not in within_reach("formats")
    assert "formats" not in within_reach("pipelines")
    assert not within_reach("dashboard") & {"live", "pipelines", "sources"}  # it knows the engine only through `wire`


def test_nodes_do_no_io():
    for file in FILES:
        if part_of(file) in ("nodes", "clinical") and file not in READ_THEIR_MODELS:
            tree = syntax(file)
            assert {name.partition(".")[0] for name in imported(file, tree)} <= WITHOUT_IO, file
            calls = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
            assert not calls & IO_CALLS, file


def test_every_folder_says_what_belongs_in_it():
    for folder in {file.parent for file in FILES}:
        assert ast.get_docstring(syntax(folder / "__init__.py")), folder


def test_no_two_classes_share_a_name():
    names = Counter(node.name for file in FILES for node in syntax(file).body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []

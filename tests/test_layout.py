"""The package is laid out as docs/architecture.md says."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import wlcp_jax

PACKAGE = Path(wlcp_jax.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path.stem != "__init__"
}
FOLDERS = [
    *("_contact", "_modelling", "_models", "_entry", "_derivative", "_driver"),
    *("_shortcuts", "_methods", "_problem", "_cones", "_systems"),
]


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from TREES.keys() & {node.module, *(f"{node.module}.{name.name}" for name in node.names)}


def test_imports_have_no_cycle_and_go_down_the_folders():
    imports = {module: set(imported(tree)) for module, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(TREES)
    level = {m: FOLDERS.index(m.split(".")[1]) for m in TREES if m.split(".")[1] in FOLDERS}
    assert [(m, other) for m in level for other in imports[m] if level.get(other, 99) < level[m]] == []


def test_no_two_classes_or_files_share_a_name():
    classes = (node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    for names in (classes, (module.rpartition(".")[2] for module in TREES)):
        assert [name for name, count in Counter(v.lstrip("_") for v in names).items() if count > 1] == []

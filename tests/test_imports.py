"""The source imports in the order that the manual gives, and in no circle."""

import ast
import graphlib
import re

from support import ROOT


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "fdxd").rglob("*.py")
}
IMPORTS = {module: set(imported_modules(path)) & PATHS.keys() for module, path in PATHS.items()}


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(PATHS)


def test_a_folder_imports_only_from_those_above_it_in_the_manual():
    folders = re.findall(r"^\| `([\w/]+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    rank = {f"fdxd.{folder.replace('/', '.')}": place for place, folder in enumerate(folders)}
    folder_of = {module: module.rpartition(".")[0] for module in PATHS}
    assert set(folder_of.values()) == {"fdxd", *rank}
    upwards = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if rank.get(folder_of[other], -1) > rank.get(folder_of[module], len(rank))
    ]
    assert upwards == []


def test_the_library_imports_neither_the_plugins_nor_the_tools():
    assert not [
        name for path in PATHS.values() for name in imported_modules(path) if name.startswith("fdxd_")
    ]

"""Imports point up the list in docs/architecture.md, with no circles, wherever in a file they stand."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = [
    *("errors", "settings", "units", "names", "subgroups", "status", "files", "services"),
    *("compiler", "core", "solvers", "execution", "programmes", "control", "planning", "fitting"),
    *("analysis", "symbolic", "economics", "data", "models", "report", "study", "cli", "__main__"),
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "hivjax").rglob("*.py")
}
del FILES["hivjax"]  # it names the public surface, and imports each part on first use


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


IMPORTS = {module: set(imported(path)) & FILES.keys() for module, path in FILES.items()}


def layer(module):
    return LAYERS.index(module.split(".")[1])


def test_every_package_has_a_place():
    assert {module.split(".")[1] for module in FILES} == set(LAYERS)


def test_imports_point_one_way():
    assert [(a, b) for a, targets in IMPORTS.items() for b in targets if layer(b) > layer(a)] == []


def test_no_imports_form_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in FILES.values())
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1 and not name.startswith("_")} == set()


def test_run_loads_no_readers_and_no_planner():
    code = "import sys, hivjax.study.run; assert not {'hivjax.data', 'hivjax.planning'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_data_economics_and_the_command_load_no_jax():
    code = "import sys, hivjax.data, hivjax.economics, hivjax.cli.app; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

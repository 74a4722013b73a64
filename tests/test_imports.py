"""Imports point one way, as docs/architecture.md draws them."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "hivjax"
ANYWHERE = {"errors", "settings", "units", "__version__", "hivjax"}
MAY_IMPORT = {
    "compiler": set(),
    "core": {"compiler"},
    "models": {"core"},
    "engine": {"compiler", "core"},
    "control": {"compiler", "core", "engine"},
    "analysis": {"compiler", "core", "engine"},
    "fitting": {"core", "engine", "data"},
    "economics": set(),
    "data": set(),
    "report": {"core"},
    "study": {"core", "models", "engine", "control", "analysis", "fitting", "economics", "data", "report"},
}
MAY_IMPORT["cli"] = {"study", *MAY_IMPORT["study"]}
# Allowed only inside a function: an object shows itself, a saved fit finds its catalogue model, and
# sensitivity asks for the optimal objective.
ON_REQUEST = {
    "core": {"report"},
    "control": {"report"},
    "fitting": {"report", "models"},
    "analysis": {"control"},
}


def imports(path):
    """Each hivjax package that a file imports when it runs, and whether only inside a function."""

    def walk(node, inside):
        if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
            return
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from ((name[1] if name[1:] else "hivjax", inside) for name in names if name[0] == "hivjax")
        for child in ast.iter_child_nodes(node):
            yield from walk(child, inside or isinstance(node, ast.FunctionDef))

    return set(walk(ast.parse(path.read_text(encoding="utf-8")), False))


def test_every_package_has_a_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(package):
    allowed = {package, *ANYWHERE, *MAY_IMPORT[package]}
    wrong = [
        f"{path.relative_to(PACKAGE)} imports {target}"
        for path in (PACKAGE / package).rglob("*.py")
        for target, inside in imports(path)
        if target not in allowed and not (inside and target in ON_REQUEST.get(package, ()))
    ]
    assert wrong == []


def test_data_economics_and_the_command_load_no_jax():
    code = "import sys, hivjax.data, hivjax.economics, hivjax.cli.app; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

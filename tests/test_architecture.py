"""Imports go one way, and the public names stay."""

import ast
import inspect
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import qiskit_stpec
from qiskit_stpec import library, visualization

PACKAGE = Path(qiskit_stpec.__file__).parent
ORDER = [
    "errors", "_files", "_cache", "_pickling", "noise", "spacetime", "logical",
    "extrapolation", "execution", "learning", "strategy", "transpiler", "budget", "statistics",
    "parts", "rounds", "report", "storage", "run", "estimator",
    "__init__", "library", "visualization", "demo", "reproduce", "first_experiment",
]  # fmt: skip


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield (module := resolve_name("." * node.level + (node.module or ""), package))
            if node.level == 1 and not node.module and path.parent != PACKAGE:
                yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("part", ORDER)
def test_a_package_imports_only_from_those_above_it(part):
    paths = [*(PACKAGE / part).rglob("*.py"), *PACKAGE.glob(f"{part}.py")]
    assert paths
    for name in (name for path in paths for name in imports(path)):
        top, _, rest = name.partition(".")
        if top == "qiskit_stpec":
            assert ORDER.index(rest.partition(".")[0] or "__init__") <= ORDER.index(part), name
        assert part not in ("spacetime", "logical") or top not in (
            "qiskit_ibm_runtime",
            "samplomatic",
        )


def test_no_modules_import_each_other():
    def name(path):
        return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)

    graph = {name(path): set(imports(path)) for path in PACKAGE.rglob("*.py")}
    assert "qiskit_stpec.budget.tuning" in graph["qiskit_stpec.budget.rule"]
    TopologicalSorter(graph).prepare()


def test_the_test_folders_mirror_the_packages():
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders - {"benchmarks"} == packages


def test_every_package_has_its_place():
    names = {path.stem for path in PACKAGE.iterdir()} - {"__pycache__", "py"}
    assert names == set(ORDER)


@pytest.mark.parametrize("module", [qiskit_stpec, library, visualization])
def test_every_public_name_is_documented(module):
    reference = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    for name in module.__all__:
        assert f"{module.__name__}.{name}" in reference
        assert inspect.getdoc(getattr(module, name))

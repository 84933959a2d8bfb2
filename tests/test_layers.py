"""Imports point one way, as docs/architecture.md says. Those inside functions count too."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = [
    "threads",
    "files",
    "compilation",
    "stan",
    "targets",
    "geometry",
    "dynamics",
    "warmup",
    "results",
    "run",
    "gibbs",
    "approximations",
    "workflow",
    "cmdstan",
    "benchmark",
    "cli",
]
ENTRANCES = {"stanbounce", "stanbounce.__main__"}  # They stand above everything.


def sources():
    paths = {path.relative_to(ROOT).with_suffix(""): path for path in ROOT.glob("stanbounce/**/*.py")}
    return {".".join(k.parts).removesuffix(".__init__"): v.read_text("utf-8") for k, v in paths.items()}


def imports(code, modules):
    found = set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Imports are absolute."
            names = {f"{node.module}.{alias.name}" for alias in node.names} - {"stanbounce.__version__"}
            found |= {name if name in modules else node.module for name in names}
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            found |= {argument.value for argument in node.args if isinstance(argument, ast.Constant)}
    return found & modules.keys()


def graph(modules):
    return {name: imports(code, modules) for name, code in modules.items()}


def layer(module):
    """The package's loose files are below every folder."""
    if module in ENTRANCES:
        return len(FOLDERS)
    folder = module.split(".")[1]
    return FOLDERS.index(folder) if (ROOT / "stanbounce" / folder).is_dir() else -1


def upward(modules):
    return [(a, b) for a, used in graph(modules).items() for b in used if layer(b) > layer(a)]


def test_no_module_imports_from_a_higher_layer():
    assert upward(sources()) == []


@pytest.mark.parametrize(
    "statement",
    [
        "from stanbounce.run.api import sample",
        "from stanbounce.run import api",
        "from stanbounce import sample",
        "import stanbounce.run.api",
        "import_module('stanbounce.run.api')",
    ],
)
def test_a_late_import_would_be_noticed(statement):
    planted = {"stanbounce": "", "stanbounce.run.api": "", "stanbounce.stan.model": f"def f(): {statement}"}
    assert len(upward(planted)) == 1


def test_no_modules_import_each_other_in_a_ring():
    # Python has always imported a module's own package first.
    edges = {
        name: used - {name.rpartition(".")[0]}
        for name, used in graph(sources()).items()
        if name not in ENTRANCES
    }
    assert set(graphlib.TopologicalSorter(edges).static_order()) == edges.keys()  # Or it names the ring.


def test_dynamics_know_nothing_of_stan_and_results_nothing_of_dynamics():
    for name, used in graph(sources()).items():
        if name.startswith("stanbounce.dynamics."):
            assert not [other for other in used if "stan" in other.split(".")], name
        if name.startswith("stanbounce.results."):
            assert not [other for other in used if other.split(".")[1] in ("dynamics", "warmup")], name


def test_the_manual_lists_the_folders_in_this_order():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE) == FOLDERS

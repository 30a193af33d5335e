"""Imports run one way: between folders, and between files, wherever in a file they stand."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import smss_jax

ROOT = Path(smss_jax.__file__).parent
PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
LAYERS = re.findall(r"(?m)^\| `(\w+)/` \|", PAGE)
"""The folders in the order of the manual's table. Each may import those before it."""
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(source):
    """The modules that some code imports, also inside functions and for type checkers."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute, so that this test sees them."
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in FILES else node.module


GRAPH = {name: set(imports(path.read_text("utf-8"))) for name, path in FILES.items()}


def folder(module):
    """The top level of the package has the public names, which only the command may use."""
    return [*module.split(".")[1:], "cli"][0].replace("__main__", "cli")


def test_the_manual_lists_every_folder():
    assert set(LAYERS) == {path.parent.name for path in ROOT.glob("*/__init__.py")}


def test_folders_import_only_those_before_them():
    upwards = [
        (name, used)
        for name, own in GRAPH.items()
        for used in own & set(FILES)
        if LAYERS.index(folder(used)) > LAYERS.index(folder(name))
    ]
    assert upwards == []


def test_files_have_no_cycle():
    graphlib.TopologicalSorter(GRAPH).prepare()


def test_a_cycle_behind_a_lazy_import_would_be_found():
    lazy = set(imports("def later():\n    from smss_jax.kernels import default_steps"))
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(GRAPH | {"smss_jax.kernels.step": lazy}).prepare()


@pytest.mark.parametrize(
    ("folders", "barred"),
    [
        (LAYERS, r".*\._src|contextvars|importlib$"),
        (["gaussian", "variates"], "numpyro"),
        (["compare", "posterior", "storage", "forecasting", "results"], r".*\.(kernels|gibbs)"),
    ],
)
def test_what_a_folder_may_not_know(folders, barred):
    own = [(name, used) for name in GRAPH if folder(name) in folders for used in GRAPH[name]]
    assert [pair for pair in own if re.match(barred, pair[1])] == []

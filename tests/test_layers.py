import ast
from pathlib import Path

import smss_jax

LAYERS = [
    "gaussian",
    "variates",
    "calendars",
    "modelling",
    "kernels",
    "compare",
    "results",
    "workflows",
    "cli",
]


def imports(layer):
    for path in (Path(smss_jax.__file__).parent / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


def test_imports_run_one_way():
    for index, layer in enumerate(LAYERS):
        used = list(imports(layer))
        assert used
        own = {name[1] if name[1:] else "cli" for name in used if name[0] == "smss_jax"}
        assert own <= set(LAYERS[: index + 1])
        assert not [name for name in used if "_src" in name or (index < 2 and "numpyro" in name)]

import ast
import re
from pathlib import Path

import covrobust

SOURCE = Path(covrobust.__file__).parent
# From the bottom up. A module imports only from its own layer and those before it. A single module
# that is named here stands apart from its folder.
LAYERS = [
    "_support", "_progress", "_memory", "linalg", "solvers", "theory", "simulate", "estimation",
    "labelled", "running", "results", "storage", "plotting", "plot",
    "results.estimate", "result", "diagnostics", "api", "climatology", "eofs", "forecasting",
    "loading", "compare", "sklearn", "skfolio", "__init__",
]  # fmt: skip


def layer_of(parts):
    module = ".".join(parts[:2])
    return module if module in LAYERS else parts[0]


def imports(path):
    """Whether each import is internal, and its layer or its outside package."""
    package = path.relative_to(SOURCE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((False, alias.name.split(".")[0]) for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield False, node.module.split(".")[0]
        elif isinstance(node, ast.ImportFrom):
            module = node.module.split(".") if node.module else []
            base = [*package[: len(package) - node.level + 1], *module]
            yield from ((True, layer_of([*base, alias.name])) for alias in node.names)


def test_imports_point_one_way_and_the_core_knows_no_labels():
    for path in SOURCE.rglob("*.py"):
        layer = layer_of(path.relative_to(SOURCE).with_suffix("").parts)
        for internal, name in imports(path):
            assert not internal or LAYERS.index(name) <= LAYERS.index(layer), (path, name)
            if layer in ("linalg", "solvers", "estimation"):
                assert name not in ("xarray", "pandas", "dask"), path


def test_the_public_names_are_those_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.rst").read_text(encoding="utf-8")
    assert set(re.findall(r":: covrobust\.(\w+)", reference)) == {
        *covrobust.__all__,
        *("plot", "eofs", "sklearn", "skfolio"),
    }

import ast
import re
from pathlib import Path

import covrobust

SOURCE = Path(covrobust.__file__).parent
# From the bottom up. A module imports only from its own layer and those before it.
LAYERS = [
    "_support", "_progress", "_interrupt", "linalg", "solvers", "theory", "simulate", "estimation",
    "labelled", "storage", "diagnostics", "summary", "drawing", "drawing_cells", "plot", "result",
    "api", "eofs", "compare", "sklearn", "skfolio", "__init__",
]  # fmt: skip


def imports(path):
    """The layers and the outside packages that a module imports."""
    depth = len(path.relative_to(SOURCE).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((0, alias.name.split(".")[0]) for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from ((node.level, name.split(".")[0]) for name in names)


def test_imports_point_one_way_and_the_core_knows_no_labels():
    for path in SOURCE.rglob("*.py"):
        layer = path.relative_to(SOURCE).parts[0].removesuffix(".py")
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

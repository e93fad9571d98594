import ast
import re
from pathlib import Path

import covrobust

SOURCE = Path(covrobust.__file__).parent
# From the bottom up. A module imports only from its own layer and those before it.
LAYERS = [
    "_support", "_progress", "_memory", "linalg", "solvers", "theory", "simulate", "estimation",
    "labelled", "running", "results", "storage", "plotting", "plot", "result", "api", "climatology",
    "eofs", "forecasting", "loading", "compare", "sklearn", "skfolio", "__init__",
]  # fmt: skip
# These only forward the names that old pickles use.
ALIASES = {("diagnostics",), ("results", "estimate")}
# The lowest layer that may import each package.
LOWEST_USERS = {
    "xarray": "labelled", "pandas": "labelled", "dask": "running", "loky": "running",
    "tqdm": "running", "matplotlib": "plotting", "cartopy": "plotting",
}  # fmt: skip
MODULES = {path.relative_to(SOURCE).with_suffix("").parts: path for path in SOURCE.rglob("*.py")}


def imports(module):
    """The full name of all that it imports, also within functions, as a list of parts."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ["covrobust", *module][: -node.level] if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


def test_imports_point_one_way():
    for module in MODULES.keys() - ALIASES:
        for package, *parts in imports(module):
            if package == "covrobust":
                assert not {tuple(parts[:1]), tuple(parts[:2])} & ALIASES, (module, parts)
                assert LAYERS.index(parts[0]) <= LAYERS.index(module[0]), (module, parts)


def test_the_numerics_know_no_labels_clusters_bars_or_plots():
    for module in MODULES.keys() - ALIASES:
        for package, *_ in imports(module):
            # Generated data comes with labels.
            if package in LOWEST_USERS and (module, package) != (("simulate",), "xarray"):
                assert LAYERS.index(LOWEST_USERS[package]) <= LAYERS.index(module[0]), module


def test_the_aliases_define_nothing():
    for module in ALIASES:
        body = ast.parse(MODULES[module].read_text(encoding="utf-8")).body
        assert [type(node) for node in body] == [ast.Expr, ast.ImportFrom, ast.Assign], module


def test_the_public_names_are_those_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.rst").read_text(encoding="utf-8")
    assert set(re.findall(r":: covrobust\.(\w+)", reference)) == {
        *covrobust.__all__,
        *("plot", "eofs", "sklearn", "skfolio"),
    }

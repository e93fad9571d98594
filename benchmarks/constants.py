"""How much each constant of the estimator matters: halve it, double it, and score the fits again.

The scoreboard is a short one, so that hundreds of runs fit into an hour: the real files cut to
size, some of them with gaps or errors added, and generated data with bad rows.
"""

import argparse
import ast
import importlib
import importlib.machinery
import multiprocessing
import sys
from pathlib import Path

import catalogue
import numpy as np
import pandas as pd
import xarray as xr
from common import prepare_process, print_table
from scoreboard import split, thinned

import covrobust

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import gap_laws
import law_cases

SOURCE = Path(covrobust.__file__).parent / "estimation"
MOST_SAMPLES, MOST_CELLS, MOST_ASSETS = 480, 500, 150
# One field stays whole, for the constants that act beyond a thousand features.
WHOLE = "E1, 60 years"
WITH_FAULTS = ("OSTIA anomalies", "Niño Decembers", "Swiss rain maxima", "20 stocks", "Dow")
# A change in a loss for each feature that is under this is lost in the noise of one quarter.
NOTABLE = 0.01
# These layers hold no constant under test, and their compiled kernels are slow to load again.
KEPT_MODULES = ("covrobust._support", "covrobust.linalg", "covrobust.solvers")
CASES = {}


def real_cases(folder):
    for name, load in (catalogue.fields(folder) | catalogue.panels(folder)).items():
        data = load()[-MOST_SAMPLES:]
        if name != WHOLE:
            data = thinned(data, MOST_CELLS) if data.ndim > 2 else data[:, :MOST_ASSETS]
        training, test = split(data, 1)
        yield name, training, test
        if name in WITH_FAULTS:
            yield from with_faults(name, training, test)
    if folder:
        for name, columns in (("hbk", slice(3)), ("octane", slice(1, None))):
            rows = pd.read_csv(folder / f"{name}.csv").values[:, columns]
            data = xr.DataArray(rows, dims=("time", "feature"))
            yield name, data, data[14:] if name == "hbk" else data[:24]


def with_faults(name, training, test):
    rng, (n, d) = np.random.default_rng(0), (len(training), training[0].size)
    for pattern in gap_laws.PATTERNS:
        gaps = pattern((n, d), rng).reshape(training.shape)
        yield f"{name}, {pattern.__name__}", training.where(~gaps), test
    shocks = rng.choice([-1, 1], training.shape) * training.std("time").values
    wild, rows = rng.random(training.shape) < 0.02, np.arange(n) % 10 == 3
    yield f"{name}, wild cells", training + 8 * shocks * wild, test
    yield f"{name}, bad rows", training + 3 * (shocks.T * rows).T, test


def generated_cases():
    for shape, structure in (((40, 5), "unrelated"), ((120, 10), "sectors"), ((60, 150), "pairs")):
        data = law_cases.Case(shape, structure, "Gaussian", False, 0).draw(held_out=300)
        training, test, name = data[: shape[0]], data[shape[0] :], f"{shape[0]} × {shape[1]}"
        cluster = (np.arange(shape[0]) % 4 == 1)[:, None]
        yield f"{name}, a cluster", training.where(~cluster, 0.3 * training + 5), test
        yield f"{name}, gaps", gap_laws.hide(training, gap_laws.scattered, 0), test


def score(name):
    """The held-out loss, the warnings' first words, and the variances and correlations."""
    laws = importlib.import_module("laws")
    training, test = CASES[name]
    result = laws.fit(training)
    warnings = [message[:12] for message in result.diagnostics.warnings]
    block = laws.block(result, laws.compared_features(training)[:60])
    return laws.held_out_loss(result, test), warnings, block


def names_read(name):
    """The global names that this case's fit may read, by file."""
    seen = set()
    sys.setprofile(lambda frame, *_: seen.add(frame.f_code))
    found = score(name)
    sys.setprofile(None)
    return found, {(code.co_filename, name) for code in seen for name in code.co_names}


def constants():
    """Each numeric constant's file and name."""
    for path in sorted(SOURCE.rglob("*.py")):
        parts = path.relative_to(SOURCE.parents[1]).with_suffix("").parts
        values = vars(importlib.import_module(".".join(parts).removesuffix(".__init__")))
        for node in ast.parse(path.read_text()).body:
            for name in assigned(node):
                if name.isupper() and np.asarray(values[name]).dtype.kind in "if":
                    yield str(path), name


def assigned(node):
    targets = node.targets if isinstance(node, ast.Assign) else []
    return [x.id for target in targets for x in ast.walk(target) if isinstance(x, ast.Name)]


def scaled(value, factor):
    if isinstance(value, tuple):
        return tuple(scaled(part, factor) for part in value)
    return int(value * factor) if isinstance(value, int) else value * factor


def import_with(path, name, factor):
    """Import the package again, with the constant scaled before anything is derived from it."""
    loader = importlib.machinery.SourceFileLoader
    original = loader.get_code

    def get_code(self, module):
        if self.path != path:
            return original(self, module)
        tree = ast.parse(Path(path).read_text())
        place = next(k for k, node in enumerate(tree.body) if name in assigned(node)) + 1
        change = f"{name} = __import__('__main__').scaled({name}, {factor})"
        tree.body[place:place] = ast.parse(change).body
        return compile(tree, path, "exec")

    loader.get_code = get_code
    for module in list(sys.modules):
        if module.startswith(("covrobust", "laws")) and not module.startswith(KEPT_MODULES):
            del sys.modules[module]


def effect(path, name, factor, base):
    """Run in a process of its own: how the cases in `base` change."""
    import_with(path, name, factor)
    try:
        found = {case: score(case) for case in base}
    except Exception as error:  # a share above 1, or a count of 0
        return f"fails ({type(error).__name__})"
    step_size = importlib.import_module("laws").step_size
    losses = np.array([found[case][0] - base[case][0] for case in base])
    moved = max((step_size(found[case][2], base[case][2]) for case in base), default=0.0)
    warned = sum(found[case][1] != base[case][1] for case in base)
    if moved < NOTABLE / 10 and not warned:
        return "nothing" if base else "not reached"
    worse, better = (int(np.sum(sign * losses > NOTABLE)) for sign in (1, -1))
    notes = f", {warned} warn otherwise" if warned else ""
    most = int(np.abs(losses).argmax())
    changes = f"{worse} worse, {better} better ({list(base)[most]}: {losses[most]:+.3f})"
    return f"{changes}, moves {moved:.2f}{notes}"


def rows(wanted):
    base = {name: names_read(name) for name in CASES}
    for path, name in constants():
        label = f"{Path(path).relative_to(SOURCE).with_suffix('')} `{name}`"
        if wanted and not any(part in label for part in wanted):
            continue
        # A name that is public, or used at import, may act anywhere.
        tree = ast.parse(Path(path).read_text())
        at_import = [n for n in tree.body if not isinstance(n, ast.FunctionDef | ast.ClassDef)]
        uses = sum(getattr(x, "id", "") == name for node in at_import for x in ast.walk(node))
        anywhere = uses > 1 or not name.startswith("_") or "hypotheses" in path
        reached = {case: x for case, (x, read) in base.items() if anywhere or (path, name) in read}
        found = []
        for factor in (0.5, 2):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                found.append(pool.apply(effect, (path, name, factor, reached)))
        yield label, *found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--only", nargs="+", help="constants whose file or name has one of these")
    options = parser.parse_args()
    prepare_process()
    for name, *parts in (*real_cases(options.data), *generated_cases()):
        CASES[name] = parts
    title = f"Held-out loss in {len(CASES)} cases, and the largest move of the matrix"
    print_table(title, ["constant", "halved", "doubled"], rows(options.only))


if __name__ == "__main__":
    main()

"""Simulated data, whose true covariance is known: clean, with errors, and under other λs."""

import itertools
from pathlib import Path

import numpy as np
import peers
from common import geometric_mean, print_table

from covrobust import estimate_covariance, simulate

RUNS = 5
FIGURE = Path("build", "accuracy.png")
STRUCTURE_SHAPES = [(1000, 25), (250, 60), (100, 200)]
SCENARIO_SHAPES = [(100, 200), (300, 30)]
SPECTRA = ["spiked", "factors", "decaying"]
KINDS = {
    "Gaussian": {},
    "5% far": {"fraction": 0.05, "distance": 30},
    "20% far": {"fraction": 0.2, "distance": 30},
    "10% near": {"fraction": 0.1, "distance": 2},
    "10% noisy": {"fraction": 0.1, "outliers": "noise", "distance": 5},
    "Student t": {"distribution": "student"},
    "log-normal": {"distribution": "lognormal"},
}
HEAVY = ["Student t", "log-normal"]
WITH_BAD_ROWS = [kind for kind, options in KINDS.items() if "fraction" in options]
WILD_SHAPES = [(400, 20), (250, 40)]
WILD_SHARE, WILD_SIZE = 0.05, 6
# The options of each default, and the kinds of data that it is meant for.
MODELS = {
    "contamination": ({}, list(KINDS)),
    "heavy-tailed": ({"model": "heavy-tailed"}, ["Gaussian", *HEAVY]),
    "contamination, `refit=False`": ({"refit": False}, list(KINDS)),
}
FACTORS = {"default": (1, 1), "λ₁/2": (0.5, 1), "2λ₁": (2, 1), "λ₂/2": (1, 0.5), "2λ₂": (1, 2)}


def sectors(d, rng):
    betas, sector = rng.uniform(0.5, 1.5, d), np.arange(d) % 6
    return (
        np.outer(betas, betas) + 0.5 * (sector[:, None] == sector) + np.diag(rng.uniform(0.5, 4, d))
    )


def stocks_and_bonds(d, rng):
    matrix, bonds = sectors(d, rng), d // 5
    matrix[:bonds] = matrix[:, :bonds] = 0.0
    matrix[:bonds, :bonds] = 0.02 * (0.9 + 0.1 * np.eye(bonds))
    return matrix


def twins(d, rng):
    copied = np.r_[0, : d - 1]
    matrix = sectors(d, rng)[np.ix_(copied, copied)]
    matrix[1, 1] *= 1.002
    return matrix


def curve(d, rng):
    """Nelson and Siegel's level, slope and curvature."""
    decay = np.linspace(0.25, 30, d) / 2
    slope = (1 - np.exp(-decay)) / decay
    loadings = np.column_stack([np.ones(d), slope, slope - np.exp(-decay)])
    return (loadings * [1, 0.6, 1.5]) @ loadings.T + 0.003 * np.eye(d)


def field(d, rng):
    """Matérn 3/2 with a nugget, at random points of the unit square."""
    points = rng.random((d, 2))
    apart = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=2) / 0.25
    deviations = np.exp(1.5 * points[:, 0])
    return ((1 + apart) * np.exp(-apart) + 0.01 * np.eye(d)) * np.outer(deviations, deviations)


def spectrum(name):
    def build(d, rng):
        return simulate.scenario(2, d, spectrum=name, seed=rng.integers(2**31)).covariance.values

    return build


STRUCTURES = {
    "sectors": sectors,
    "stocks and bonds": stocks_and_bonds,
    "twins": twins,
    "curve": curve,
    "field": field,
    "AR(1)": lambda d, rng: 0.9 ** np.abs(np.arange(d)[:, None] - np.arange(d)),
    "identity": lambda d, rng: np.eye(d),
    **{name: spectrum(name) for name in SPECTRA},
}


def structured(shape, name, seed):
    """Gaussian samples, their covariance, and the generator, for corrupting them."""
    rng = np.random.default_rng(seed)
    truth = STRUCTURES[name](shape[1], rng)
    return rng.standard_normal(shape) @ np.linalg.cholesky(truth).T, truth, rng


def kl(estimate, truth):
    """(tr Σ̂⁻¹Σ − log det Σ̂⁻¹Σ)/d − 1, which ignores units."""
    ratio = np.linalg.solve(estimate, truth)
    return (np.trace(ratio) - np.linalg.slogdet(ratio)[1]) / len(truth) - 1


def draw_figure(losses, labels):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.6), sharey=True, layout="constrained")
    panels = losses.reshape(len(STRUCTURE_SHAPES), len(STRUCTURES), -1)
    for ax, (n, d), panel in zip(axes, STRUCTURE_SHAPES, panels, strict=True):
        for column, label, marker, size in zip(panel.T, labels, "osx", (7, 4, 4), strict=True):
            ax.semilogx(column, list(STRUCTURES), marker, markersize=size, label=label)
        ax.set(title=f"{n} samples of {d} features", xlabel="KL (lower is better)")
        ax.grid(axis="y", color="0.9")
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=100)
    print(f"\nThe figure is in {FIGURE}")


def whole_matrix(_):
    labels, found = ["covrobust", "QIS", "Ledoit-Wolf"], {}
    for shape, name in itertools.product(STRUCTURE_SHAPES, STRUCTURES):
        draws = [structured(shape, name, seed) for seed in range(RUNS)]
        found["{} × {}, ".format(*shape) + name] = [
            np.mean([kl(peers.ESTIMATORS[label](x), truth) for x, truth, _ in draws])
            for label in labels
        ]
    losses = np.array(list(found.values()))
    found["geometric mean"] = geometric_mean(losses)
    rows = ([name, *(f"{x:.4f}" for x in row)] for name, row in found.items())
    print_table("KL on clean Gaussian data", ["n × d, Σ", *labels], rows)
    draw_figure(losses, labels)


def wild_rows():
    for shape, name, seed in itertools.product(WILD_SHAPES, ["sectors", "field"], range(3)):
        data, truth, rng = structured(shape, name, seed)
        shifts = WILD_SIZE * np.sqrt(np.diag(truth)) * rng.choice([-1, 1], shape)
        bad = data + shifts * (rng.random(shape) < WILD_SHARE)
        methods = peers.ours, peers.cell_mcd, peers.after_ddc, peers.qis
        matrices = peers.ours(data), *(fit(bad) for fit in methods)
        yield "{} × {}, {}, {}".format(*shape, name, seed), [kl(x, truth) for x in matrices]


def wild_values(_):
    found = dict(wild_rows())
    found["geometric mean"] = geometric_mean(list(found.values()))
    rows = ([name, *(f"{x:.3f}" for x in row)] for name, row in found.items())
    header = ["n × d, Σ, seed", "before spoiling", "covrobust", "cellMCD", "DDC, then QIS", "QIS"]
    print_table("KL with 5% of the values at ±6σ", header, rows)


def scenarios(shape, seeds, **options):
    """The data, its covariance, and the Frobenius error of the good rows' sample covariance."""
    found = []
    for seed in seeds:
        sample = simulate.scenario(*shape, seed=seed, **options)
        data, truth = sample["data"].values, sample.covariance.values
        oracle = np.cov(data[~sample.is_outlier.values].T)
        found.append((data, truth, np.linalg.norm(oracle - truth)))
    return found


def cases(shapes, kinds, seeds):
    for shape, name, kind in itertools.product(shapes, SPECTRA, kinds):
        yield scenarios(shape, seeds, spectrum=name, **KINDS[kind])


def error_ratio(estimator, samples):
    """The mean Frobenius error over the oracle's, of each matrix that `estimator` gives."""
    errors = [np.linalg.norm(estimator(data) - truth, axis=(-2, -1)) for data, truth, _ in samples]
    return np.mean(errors, axis=0) / np.mean([oracle for _, _, oracle in samples])


def mean_and_worst(ratios):
    return f"{geometric_mean(ratios):.3f} ({max(ratios):.2f})"


def scenario_rows():
    groups = {"Gaussian": ["Gaussian"], "heavy tails": HEAVY, "5–20% bad rows": WITH_BAD_ROWS}
    for shape, (label, kinds) in itertools.product(SCENARIO_SHAPES, groups.items()):
        drawn = list(cases([shape], kinds, range(RUNS)))
        cells = [
            mean_and_worst([error_ratio(fit, x) for x in drawn])
            if peers.can_run(name, shape)
            else "–"
            for name, fit in peers.ESTIMATORS.items()
        ]
        yield "{} × {}, ".format(*shape) + label, *cells


def breakdown_rows(distances):
    for shape, fraction in itertools.product(SCENARIO_SHAPES, (0.2, 0.4, 0.45)):
        drawn = (scenarios(shape, range(RUNS), fraction=fraction, distance=x) for x in distances)
        ratios = (f"{error_ratio(peers.ours, samples):.2f}" for samples in drawn)
        yield "{} × {}".format(*shape), f"{fraction:.0%}", *ratios


def bad_samples(_):
    title = "Frobenius error over the oracle's: geometric mean (worst case)"
    print_table(title, ["n × d, data", *peers.ESTIMATORS], scenario_rows())
    distances = (1, 2, 5, 30)
    header = ["n × d", "bad rows", *(f"at {distance}" for distance in distances)]
    print_table("The same for one cluster, by its distance", header, breakdown_rows(distances))


def under_other_lambdas(data, options):
    """The strict factor model of the samples that the default keeps, for each of `FACTORS`."""
    first = estimate_covariance(data, **options)
    kept = data[~first.is_outlier.values] if first.diagnostics.n_set_aside else data
    return [
        peers.ours(kept, lambda1=a * first.lambda1, lambda2=b * first.lambda2, refit=False)
        for a, b in FACTORS.values()
    ]


def lambda_rows():
    for name, (options, kinds) in MODELS.items():
        ratios = [
            error_ratio(lambda data, options=options: under_other_lambdas(data, options), samples)
            for samples in cases(SCENARIO_SHAPES, kinds, range(1000, 1002))
        ]
        yield name, *map(mean_and_worst, np.transpose(ratios))


def lambdas(_):
    title = "Frobenius error over the oracle's under other λs: geometric mean (worst case)"
    print_table(title, ["model", *FACTORS], lambda_rows())


SECTIONS = [whole_matrix, wild_values, bad_samples, lambdas]

"""
The paper's experiments and its λs
==================================

Minsker and Wang test their estimator on 100 samples of 200 features, three of them corrupted. This
is a short version of :doc:`/paper`, which has the full runs and the errata.
"""

# %%
# Four kinds of outlier
# ---------------------
# With given λs and ``refit=False``, ``low_rank`` is the paper's Ŝ. Its error is a small fraction of
# the sample covariance's. The default call does better still, since it sets the outliers aside
# where Ŝ only caps them.
import textwrap
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from covrobust import estimate_covariance, simulate, theory


def error(estimate, sample):
    return np.linalg.norm(estimate - sample.covariance.values) / np.linalg.norm(sample.covariance)


def errors(sample, lambda1, lambda2):
    data = sample["data"]
    paper = estimate_covariance(data, lambda1=lambda1, lambda2=lambda2, refit=False)
    return {
        "sample covariance": error(np.cov(data.T), sample),
        "Ŝ with the paper's λs": error(paper.low_rank, sample),
        "default call": error(estimate_covariance(data).covariance, sample),
    }


LAMBDAS = {"constant": (3, 1), "spherical": (3, 1), "erasing": (0.4, 0.4), "orthogonal": (3, 1)}
means, warned = {}, {}
for kind, lambdas in LAMBDAS.items():
    with warnings.catch_warnings(record=True) as warned[kind]:  # they are shown below
        runs = [errors(simulate.paper_experiment(kind, seed=seed), *lambdas) for seed in range(25)]
    means[kind] = pd.DataFrame(runs).mean()

figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
pd.DataFrame(means).T.plot.bar(ax=ax, logy=True, rot=0, width=0.8, ylim=(0.01, 300), legend=False)
for bars in ax.containers:
    ax.bar_label(bars, fmt=lambda x: f"{x:.2f}" if x < 1 else f"{x:.0f}")
ax.set(xlabel="kind of outlier", ylabel="relative Frobenius error")
_ = figure.legend(loc="outside upper center", ncols=3, frameon=False)

# %%
# A few runs gave a warning. The orthogonal outliers have random sizes, so now and then one lands
# near enough to the clean samples to be a real event. We know that we planted it, but the fit does
# not, and so it says what leaving it out has cost.
for kind, caught in warned.items():
    for warning in caught:
        print(textwrap.fill(f"{kind}: {warning.message}", 90), end="\n\n")

# %%
# Where the default λs come from
# ------------------------------
# The paper's bounds ask for λ₁ at the size of the sampling error, and for λ₂ at the size of the
# largest clean pair. Both depend on Σ only through its norm and effective rank, which come from
# a rough first estimate, the pilot. The defaults keep those forms, with smaller constants than the
# theorems need.
sample = simulate.paper_experiment("spherical")
result = estimate_covariance(sample["data"])
found = result.diagnostics
pilot = found.pilot_norm, found.pilot_effective_rank
print(f"truth: ‖Σ‖ = 10, rk = {theory.effective_rank(sample.covariance):.2f}")
print("pilot: ‖Σ‖ = {:.1f}, rk = {:.2f}".format(*pilot))
print(
    "rule:  λ₁ = {:.3f}, λ₂ = {:.3f}".format(*theory.contamination_lambdas(*pilot, found.n_samples))
)
print(f"used:  λ₁ = {result.lambda1:.3f}, λ₂ = {result.lambda2:.3f}")

# %%
# Ŝ's error is nearly flat up to the default λ₁. It climbs once λ₁ cuts into the real eigenvalues,
# until nothing is left of Ŝ at ``lambda1_max``.
kept = sample["data"][~result.is_outlier]
largest = theory.lambda1_max(kept, result.lambda2)
path = np.geomspace(0.01, 0.99 * largest, 25)
curve = [error(estimate_covariance(kept, lambda1=x).low_rank, sample) for x in path]
figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
ax.semilogx(path, curve)
ax.axvline(result.lambda1, color="C1", label="default λ₁")
ax.axvline(largest, color="0.4", linestyle="--", label="lambda1_max")
ax.set(xlabel="λ₁", ylabel="relative Frobenius error of Ŝ", ylim=0)
_ = ax.legend()

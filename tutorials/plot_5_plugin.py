"""
Writing a solver plug-in
========================

A solver is a frozen dataclass of its options with one method, ``solve``. It sees arrays and λs
only. Labels, gaps, outliers and the choice of λs are dealt with before it is called.
"""

# %%
# A solver in twenty lines
# ------------------------
# ``problem.target`` gives the exact T(S), so a proximal gradient step is one soft-thresholding.
# This solver takes a step size; the smooth part is 1-Lipschitz, so any below 2 converges.
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np

from covrobust import compare_solvers, estimate_covariance, simulate
from covrobust.solvers import Solution


@dataclass(frozen=True)
class FixedStep:
    step: float = 1.0
    tol: float = 1e-8
    max_iter: int = 1000

    def solve(self, problem, start=None):
        size = problem.shape[1]
        values, vectors, history = np.zeros(size), np.eye(size), []
        for _ in range(self.max_iter):
            old = (vectors * values) @ vectors.T
            gradient = old - problem.target(values, vectors)
            values, vectors = np.linalg.eigh(old - self.step * gradient)
            values = np.sign(values) * np.maximum(abs(values) - self.step * problem.lambda1 / 2, 0)
            move = np.linalg.norm((vectors * values) @ vectors.T - old)
            history.append(move / (np.linalg.norm(values) or 1.0))
            if history[-1] <= self.tol:
                break
        done = history[-1] <= self.tol
        return Solution(values, vectors, converged=done, n_iter=len(history), history=history)


# %%
# Checking it
# -----------
# An instance works wherever a name does. covrobust measures the optimality residual itself, and
# warns if that belies the solver's claim to have converged. One of these 16 samples is a gross
# error, so some pairs are clipped. A milder one could be real, and capping it would give a warning.
data = simulate.scenario(16, 3, fraction=0.06, distance=20)["data"]
compare_solvers(data, solvers=[FixedStep(), "pgd"]).to_pandas()

# %%
# Here the full step is the fastest: a shorter one creeps, and a longer one overshoots.
figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
steps = (0.5, 1.0, 1.7)
for step in steps:
    estimate_covariance(data, refit=False, solver=FixedStep(step)).plot.convergence(ax=ax)
ax.set(title="FixedStep with three step sizes", xlabel="iteration")
_ = ax.legend([f"step={step}" for step in steps])

# %%
# Giving it a name
# ----------------
# Declare an entry point in your own package's ``pyproject.toml``. The class must be constructible
# without arguments.
#
# .. code-block:: toml
#
#    [project.entry-points."covrobust.solvers"]
#    fixed-step = "my_package:FixedStep"
#
# Once that package is installed, ``solver="fixed-step"`` works and
# :func:`~covrobust.solvers.available_solvers` lists it. A plug-in is imported only when it is asked
# for, so a broken one cannot disturb the others.

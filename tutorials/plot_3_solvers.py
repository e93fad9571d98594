"""
Validating the fast solvers
===========================

Every solver minimises the same objective. CVXPY solves it as the paper writes it and shares no
numerics with the others, so on small problems it is an independent check.
"""

# %%
# Against the reference
# ---------------------
# ``distance`` is the relative Frobenius distance from CVXPY's Ŝ. All three agree to the reference's
# own accuracy. The seconds include first imports and compilation.
import matplotlib.pyplot as plt

from covrobust import PGD, compare_solvers, estimate_covariance, simulate

small = simulate.scenario(20, 4, fraction=0.1, distance=6)["data"]
compare_solvers(small, lambda1=0.2, lambda2=1.0).to_pandas()

# %%
# Beyond CVXPY's reach
# --------------------
# The optimality residual is how far one more step would move the estimate. It is zero only at the
# minimiser, so it certifies an answer at any size. The reference is now ``pgd`` with a tight
# tolerance, and ``spgd`` lands within a fraction of a percent of it.
large = simulate.scenario(3000, 30, fraction=0.05)["data"]
table = compare_solvers(large)
print("reference:", table.attrs["reference"])
table.to_pandas()

# %%
# Convergence
# -----------
# At the default λs (left), each ``pgd`` step gains about a digit, while ``spgd`` levels off at the
# noise of one batch. With a very small λ₂ (right) every pair is clipped and plain steps slow
# down, which is where momentum helps.
figure, (usual, hard) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for solver in ("pgd", "spgd"):
    estimate_covariance(large, refit=False, solver=solver).plot.convergence(ax=usual)
usual.set_title("Default λs")
usual.legend()

for solver in (PGD(), PGD(accelerate=False)):
    result = estimate_covariance(small, lambda1=0.0002, lambda2=0.001, refit=False, solver=solver)
    result.plot.convergence(ax=hard)
hard.set_title("Small λ₂")
_ = hard.legend(["with momentum", "the paper's plain PGD"])

import subprocess
import sys
import zipfile
from dataclasses import dataclass, replace

import numpy as np
import oracle
import pytest

from covrobust import ConvergenceWarning, estimate_covariance, rolling_covariance
from covrobust.solvers import PGD, Solution, available_solvers

PLUGIN = """
from dataclasses import dataclass
import numpy as np
from covrobust.solvers import Solution

@dataclass(frozen=True)
class FixedPoint:
    def solve(self, problem, start=None):
        values, vectors = np.zeros(0), np.zeros((problem.shape[1], 0))
        for _ in range(40):
            values, vectors = np.linalg.eigh(problem.target(values, vectors))
            values = np.sign(values) * np.maximum(np.abs(values) - problem.lambda1 / 2, 0)
        return Solution(values, vectors, converged=True, n_iter=40)
"""
INFO = "little_solver-1.0.dist-info"
WHEEL = {
    "little_solver.py": PLUGIN,
    f"{INFO}/METADATA": ("Metadata-Version: 2.1\nName: little_solver\nVersion: 1.0\n"),
    f"{INFO}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    f"{INFO}/RECORD": "",
    f"{INFO}/entry_points.txt": """[covrobust.solvers]
fixed-point = little_solver:FixedPoint
broken = no_such_module:Solver
pgd = no_such_module:Solver
""",
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugin")
    wheel = folder / "little_solver-1.0-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        for name, text in WHEEL.items():
            archive.writestr(name, text)
    install = ["pip", "install", "-q", "--no-index", "--target", folder / "site", wheel]
    subprocess.run([sys.executable, "-m", *install], check=True)
    return folder / "site"


def test_an_installed_solver_is_used_by_name(site, monkeypatch, field):
    monkeypatch.syspath_prepend(site)
    result = estimate_covariance(field, solver="fixed-point")
    built_in = estimate_covariance(field, solver="pgd")
    assert result.diagnostics.solver == "fixed-point"
    assert result.diagnostics.residual < 1e-9
    assert result.rank == built_in.rank
    assert oracle.distance(result.covariance.fillna(0), built_in.covariance.fillna(0)) < 1e-8


def test_broken_and_unknown_names_are_explained(site, monkeypatch, field):
    monkeypatch.syspath_prepend(site)
    assert available_solvers() == ["auto", "broken", "cvxpy", "fixed-point", "pgd", "spgd"]
    with pytest.raises(ImportError, match=r"'broken'.*no_such_module"):
        estimate_covariance(field, solver="broken")
    with pytest.raises(ValueError, match=r"'newton'.*'fixed-point', 'pgd', 'spgd'"):
        estimate_covariance(field, solver="newton")


@dataclass(frozen=True)
class Guess:
    length: float = 1.0

    def solve(self, problem, start=None):
        vectors = self.length * np.eye(problem.shape[1])[:, :1]
        return Solution(np.ones(1), vectors, converged=True, n_iter=1)


def test_a_wrong_answer_is_not_believed(field):
    with pytest.warns(ConvergenceWarning, match="'guess'"):
        estimate_covariance(field, solver=Guess())
    with pytest.raises(ValueError, match="orthonormal"):
        estimate_covariance(field, solver=Guess(length=2.0))


@dataclass(frozen=True)
class InPlainPython:
    target: object = None

    def solve(self, problem, start=None):
        found = PGD().solve(problem, start)
        return replace(
            found,
            eigenvalues=found.eigenvalues.tolist(),
            eigenvectors=found.eigenvectors.tolist(),
            converged=np.True_,
            n_iter=np.array(found.n_iter),
            history=found.history.tolist(),
            subsampled=[],
            target=self.target or found.target.tolist(),
        )


def test_an_answer_in_lists_serves_like_one_in_arrays(field):
    found, expected = (
        rolling_covariance(field, "time", 30, 6, solver=solver, refit=False)
        for solver in (InPlainPython(), PGD())
    )
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-6)
    assert found.diagnostics.history.shape == expected.diagnostics.history.shape
    with pytest.raises(ValueError, match=r"InPlainPython.solve must return a target of shape"):
        estimate_covariance(field, solver=InPlainPython([1.0]))

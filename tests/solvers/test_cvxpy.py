import importlib.metadata
import itertools
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest

from covrobust import estimate_covariance


def test_the_corrections_complete_the_papers_objective(rng):
    samples, n = rng.normal(size=(7, 3)), 7
    samples[2] += 10
    result = estimate_covariance(samples, lambda1=0.3, lambda2=3.0, refit=False, solver="cvxpy")
    corrections, estimate = result.diagnostics.pair_corrections, result.low_rank.values
    assert corrections.dims == ("sample", "sample_2", "feature", "feature_2")
    total = 0.3 * np.linalg.norm(estimate, "nuc")
    for i, j in itertools.permutations(range(n), 2):
        y, u = (samples[i] - samples[j]) / np.sqrt(2), corrections.values[i, j]
        misfit = np.outer(y, y) - estimate - np.sqrt(n * (n - 1)) * u
        total += np.sum(misfit**2) / (n * (n - 1)) + 3.0 * np.linalg.norm(u, "nuc")
        assert (np.abs(u).max() > 1e-4) == (2 in (i, j))
    assert total == pytest.approx(2 * result.diagnostics.objective)


@pytest.mark.parametrize("shape", [(100, 200), (61, 1), (5, 21), (40, 10)])
def test_a_large_problem_is_refused(rng, shape):
    with pytest.raises(ValueError, match=r'too many for solver="cvxpy".*solver="pgd"'):
        estimate_covariance(rng.normal(size=shape), solver="cvxpy")


def test_a_failed_solve_is_not_passed_off_as_an_answer(rng):
    samples = rng.normal(size=(6, 2))
    samples[0] = 1e12, -3e12
    with pytest.raises((RuntimeError, UserWarning), match=r"(?i)pgd"):
        estimate_covariance(samples, lambda1=0.1, lambda2=1.0, refit=False, solver="cvxpy")


def test_no_extra_holds_cvxpy_to_a_release():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    listed = itertools.chain(project["dependencies"], *project["optional-dependencies"].values())
    assert [entry for entry in listed if entry.startswith("cvxpy")] == [
        "cvxpy>=1.6",
        "cvxpy!=1.9.4,!=1.10.0",
    ]


@pytest.mark.parametrize(("base", "is_mixed"), [("1.7.5", False), ("1.9.3", True), (None, False)])
def test_a_cvxpy_base_of_another_series_is_reported_with_its_remedy(monkeypatch, base, is_mixed):
    real = importlib.metadata.version

    def version(name):
        if name == "cvxpy-base" and base is None:
            raise importlib.metadata.PackageNotFoundError(name)
        return {"cvxpy": "1.7.2", "cvxpy-base": base}.get(name) or real(name)

    monkeypatch.setattr(importlib.metadata, "version", version)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate_covariance(np.arange(8.0).reshape(4, 2) ** 2, solver="cvxpy", refit=False)
    assert any('"cvxpy-base==1.7.*"' in str(w.message) for w in caught) == is_mixed

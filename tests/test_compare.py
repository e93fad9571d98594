import oracle
import pytest

from covrobust import PGD, compare_solvers, estimate_covariance, simulate


def test_small_problems_are_measured_against_cvxpy():
    table = compare_solvers(simulate.scenario(12, 3, fraction=0.1)["data"], "time")
    assert table.attrs["reference"] == "cvxpy"
    assert table.solver.values.tolist() == ["cvxpy", "pgd", "spgd"]
    assert table.distance.max() < 1e-3
    assert table.objective.values == pytest.approx(table.objective[0].item())


def test_large_problems_are_measured_against_a_tight_pgd():
    data, loose = simulate.paper_experiment()["data"], PGD(tol=0.1)
    table = compare_solvers(data, solvers=["pgd", loose])
    exact, rough = (estimate_covariance(data, solver=s, refit=False) for s in ("pgd", loose))
    assert table.attrs["reference"] == "pgd"
    expected = oracle.distance(rough.low_rank, exact.low_rank)
    assert table.distance.sel(solver=repr(loose)).item() == pytest.approx(expected, rel=1e-4)

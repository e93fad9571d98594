"""The solvers, and the types that a solver of your own is written against."""

from .cvxpy import CVXPY
from .pgd import PGD
from .protocol import Problem, Solution, Solver
from .registry import available_solvers
from .spgd import SPGD

__all__ = ["CVXPY", "PGD", "SPGD", "Problem", "Solution", "Solver", "available_solvers"]

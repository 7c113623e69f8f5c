"""Solvers by name."""

from collections.abc import Callable
from functools import partial

from ...common.validation import validate_choice
from .classical.dimod_solver import make_annealing_solver
from .classical.exhaustive import ExhaustiveSolver
from .classical.local_search import LocalSearchSolver
from .classical.milp import MilpSolver
from .classical.random_bitstrings import RandomSolver
from .interface import Solver
from .qaoa import QaoaSolver
from .qite.solver import QiteSolver

SOLVERS: dict[str, Callable[[], Solver]] = {
    "qite": QiteSolver,
    # A step costs these two engines seconds, so they make one run instead of many.
    "qite-qiskit": partial(QiteSolver, engine="qiskit", restarts=1),
    "qite-aer": partial(QiteSolver, engine="aer", restarts=1),
    "qaoa": QaoaSolver,
    "exhaustive": ExhaustiveSolver,
    "milp": MilpSolver,
    "local": LocalSearchSolver,
    "annealing": make_annealing_solver,
    "random": RandomSolver,
}


def make_solver(name: str) -> Solver:
    """The solver that ``SOLVERS`` lists under ``name``, with its default settings."""
    return SOLVERS[validate_choice("solver", name, SOLVERS)]()

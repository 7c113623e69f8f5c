"""QUBO solvers: QITE on three engines, QAOA, and the classical methods to compare them with."""

from .classical.dimod_solver import DimodSolver
from .classical.exhaustive import ExhaustiveSolver
from .classical.local_search import LocalSearchSolver
from .classical.milp import MilpSolver
from .classical.random_bitstrings import RandomSolver
from .interface import Solver
from .problem import Ising, Qubo
from .qaoa import QaoaSolver
from .qite.aer_engine import AerEngine
from .qite.mps_engine import MpsEngine
from .qite.plain_evolution import varqite
from .qite.qiskit_engine import QiskitEngine
from .qite.solver import QiteResult, QiteSolver
from .registry import SOLVERS, make_solver

__all__ = [
    "SOLVERS",
    "AerEngine",
    "DimodSolver",
    "ExhaustiveSolver",
    "Ising",
    "LocalSearchSolver",
    "MilpSolver",
    "MpsEngine",
    "QaoaSolver",
    "QiskitEngine",
    "QiteResult",
    "QiteSolver",
    "Qubo",
    "RandomSolver",
    "Solver",
    "make_solver",
    "varqite",
]

"""QITE as a QUBO solver."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ....common.formatting import format_summary
from ....common.validation import Floats, validate_integer, validate_number
from ..interface import MAX_RESTARTS, MAX_STEPS, Bits, validate_candidate_count
from ..problem import Ising
from .adaptive_evolution import compute_population_sizes, evolve_population
from .ansatz import Ansatz
from .engine import Engine
from .mps_engine import MpsEngine
from .plain_evolution import integrate_euler, make_engine
from .product_state import search_product_states

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

PAPER_ANGLE_STD = 0.02
DEFAULT_PRODUCT_STATE_RUNS, MAX_PRODUCT_STATE_RUNS = 256, 65_536
PRODUCT_STATE_QUBIT_THRESHOLD = 20


@dataclass(frozen=True, eq=False)
class QiteResult:
    """The final state of a QITE run.

    Attributes:
        candidates: Its most probable bitstrings, shape (k, n), the most probable first.
        probabilities: Their probabilities; from a sampling engine, their relative frequencies.
        angles: The angles of ``efficient_su2``, in Qiskit's order.
        reps: The number of CNOT ladders.
    """

    candidates: Bits
    probabilities: Floats
    angles: Floats
    reps: int

    def __repr__(self) -> str:
        return format_summary(self, vars(self))

    def circuit(self) -> "QuantumCircuit":
        """Return the bound circuit that prepares the state, without measurements."""
        ansatz = Ansatz(self.candidates.shape[1], self.reps)
        return ansatz.build_circuit().assign_parameters(self.angles)


@dataclass(frozen=True)
class QiteSolver:
    """Variational imaginary-time evolution, without classical post-processing.

    The candidates are the most probable bitstrings of the final state. The Hamiltonian's offset is
    removed, and its largest coefficient is scaled to one. A run ends when every angle has
    converged. The runs with the highest predicted energy are pruned after steps 9, 13 and 17.

    Args:
        reps: The number of CNOT ladders in the ansatz.
        steps: The maximum number of steps in a run.
        restarts: The number of runs. The first starts at the uniform superposition, and the others
            at random rotations of it. The one with the lowest expected energy gives the candidates.
        engine: ``"mps"``, ``"qiskit"``, ``"aer"`` or an engine object.
        tau: If given, one run of plain ``varqite`` over this imaginary time replaces the adaptive
            runs; see ``paper``.
        scouts: With the ``"mps"`` engine, the number of product-state runs in each generation of a
            preliminary search. They evolve only the last layer, which costs far less, and up to
            half of the restarts start from their best results. If None, there are 256 above 20
            qubits and none otherwise, so that all engines agree up to that size.
    """

    reps: int = 1
    steps: int = 40
    restarts: int = 64
    engine: str | Engine = "mps"
    tau: float | None = None
    scouts: int | None = None

    def __post_init__(self) -> None:
        validate_integer("reps", self.reps, minimum=0)
        validate_integer("steps", self.steps, maximum=MAX_STEPS)
        validate_integer("restarts", self.restarts, maximum=MAX_RESTARTS)
        if self.scouts is not None:
            validate_integer("scouts", self.scouts, minimum=0, maximum=MAX_PRODUCT_STATE_RUNS)
        make_engine(self.engine)
        if self.tau is not None:
            validate_number("tau", self.tau, minimum=0)
            if self.restarts != 1:
                raise ValueError(
                    f"tau requires restarts=1, not {self.restarts}; see QiteSolver.paper()"
                )

    @classmethod
    def paper(
        cls, reps: int = 2, tau: float = 3.0, steps: int = 60, engine: str | Engine = "mps"
    ) -> "QiteSolver":
        """Return the paper's solver: ``varqite`` with these arguments, from angles 0.02·N(0, 1).

        Each step is a least-squares solve with ``rcond=1e-2``, on the unscaled Hamiltonian.
        """
        tau = validate_number("tau", tau)
        return cls(reps=reps, steps=steps, restarts=1, engine=engine, tau=tau)

    def candidates(self, ising: Ising, k: int, rng: np.random.Generator) -> Bits:
        """Return the candidates of ``solve(ising, k, rng)``."""
        return self.solve(ising, k, rng).candidates

    def solve(self, ising: Ising, k: int, rng: np.random.Generator) -> QiteResult:
        """Evolve under ``ising`` from angles drawn from ``rng``, and read ``k`` bitstrings."""
        k = validate_candidate_count(ising, k, rng)
        ansatz = Ansatz(ising.n, self.reps, real=self.tau is None)
        engine = make_engine(self.engine)
        if self.tau is None:
            ising = ising.normalised()
            population_sizes = compute_population_sizes(self.restarts, self.steps)
            run = engine.start(ising, ansatz, sum(population_sizes), rng)
            polar_angles = self._find_warm_starts(ising, engine, rng)
            angles = evolve_population(run, ansatz, population_sizes, polar_angles, rng)
        else:
            initial_angles = PAPER_ANGLE_STD * rng.standard_normal(ansatz.size)
            run = engine.start(ising, ansatz, self.steps, rng)
            angles = integrate_euler(run, initial_angles, self.tau, self.steps)
        bitstrings, probabilities = run.find_top_bitstrings(angles, k)
        return QiteResult(bitstrings, probabilities, ansatz.expand_angles(angles), self.reps)

    def _find_warm_starts(self, ising: Ising, engine: Engine, rng: np.random.Generator) -> Floats:
        """Return the polar angles of initial product states, shape (state_count, n)."""
        run_count = self.scouts
        if run_count is None:
            run_count = DEFAULT_PRODUCT_STATE_RUNS * (ising.n > PRODUCT_STATE_QUBIT_THRESHOLD)
        # With another engine, this classical search would do the work that is under study.
        if run_count and self.restarts > 1 and isinstance(engine, MpsEngine):
            return search_product_states(ising, run_count, self.restarts // 2, rng)
        return np.empty((0, ising.n))

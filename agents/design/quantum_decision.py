"""The result of one redesign by the quantum agent."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...common.validation import Floats
from ..search.encoding import Encoding, Integers
from ..solvers import Ising, QiteResult, Qubo
from .decision import Decision

if TYPE_CHECKING:
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import SparsePauliOp


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class QuantumDecision(Decision):
    """A decision, with the intermediate results of the search's last round.

    Attributes:
        ranges: The physical (low, high) of each parameter's grid, shape (parameter_count, 2).
        iterations: The number of Black Hole iterations run.
        encoding: The grid over those ranges, in the unit cube.
        training: The bitstrings to which the surrogate was fitted, shape (sample_count, qubits).
        surrogate: The fitted QUBO.
        strings: The solver's candidate bitstrings, shape (candidate_count, qubits).
        candidates: The evaluated designs: those bitstrings decoded, then any known designs.
        costs: The predicted cost of each row of ``candidates``.
        qite: The final state of QITE, or None with another solver.
        curvature: The fitted Hessian of the log cost in the unit cube, which the next decision
            reuses as a prior. It is None with the paper's surrogate.
    """

    ranges: Floats
    iterations: int
    encoding: Encoding
    training: Integers
    surrogate: Qubo
    strings: Integers
    candidates: Floats
    costs: Floats
    qite: QiteResult | None
    curvature: Floats | None = None

    @property
    def bits(self) -> Integers:
        """The bit count of each parameter."""
        return self.encoding.bits

    @property
    def ising(self) -> Ising:
        """The surrogate in Ising form."""
        return self.surrogate.to_ising()

    def hamiltonian(self) -> "SparsePauliOp":
        """Return the surrogate as a Qiskit operator."""
        return self.ising.to_sparse_pauli_op()

    def circuit(self) -> "QuantumCircuit":
        """Return the bound circuit whose most probable bitstrings were the candidates."""
        if self.qite is None:
            raise ValueError("this decision has no circuit: its solver was not a QiteSolver")
        return self.qite.circuit()

    def summary(self) -> dict[str, Any]:
        names = ("ranges", "iterations", "bits", "candidates", "costs")
        return super().summary() | {name: getattr(self, name) for name in names}

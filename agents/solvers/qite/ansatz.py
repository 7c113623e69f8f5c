"""The circuit family that QITE evolves: Qiskit's ``efficient_su2`` with linear entanglement."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ....common.validation import Floats

if TYPE_CHECKING:
    from qiskit import QuantumCircuit


@dataclass(frozen=True)
class Ansatz:
    """``reps + 1`` layers of RY then RZ on ``n`` qubits, with a CNOT ladder between layers.

    A ``real`` ansatz omits the RZ gates. That is exact if their angles start at zero: the state is
    then real, and under a real Hamiltonian those angles stay zero.
    """

    n: int
    reps: int
    real: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the angles in Qiskit's order: (layer, RY or RZ, qubit)."""
        return self.reps + 1, 1 if self.real else 2, self.n

    @property
    def size(self) -> int:
        """The number of angles."""
        return math.prod(self.shape)

    def expand_angles(self, angles: Floats) -> Floats:
        """Return the same state's angles in the full ansatz, with zeros for omitted RZ gates."""
        full = np.zeros((self.reps + 1, 2, self.n))
        full[:, : self.shape[1]] = angles.reshape(self.shape)
        return full.ravel()

    def build_circuit(self) -> "QuantumCircuit":
        """Return the circuit with unbound parameters."""
        from qiskit.circuit.library import efficient_su2

        gates = ["ry"] if self.real else ["ry", "rz"]
        return efficient_su2(self.n, gates, entanglement="linear", reps=self.reps)

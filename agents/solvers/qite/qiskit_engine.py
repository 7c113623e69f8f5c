"""The exact reference engine: state-vector simulation through qiskit-algorithms."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ....common.validation import Floats
from ..interface import Bits, check_size_limit, find_smallest_indices, indices_to_bits
from ..problem import Ising
from .ansatz import Ansatz
from .engine import EngineRun, Geometry

MAX_QUBITS = 20
MAX_REPS = 8


@dataclass(frozen=True)
class QiskitEngine:
    """McLachlan's principle with ``ReverseQGT``; up to 20 qubits and 8 repetitions."""

    def start(
        self, ising: Ising, ansatz: Ansatz, evaluations: int, rng: np.random.Generator
    ) -> EngineRun:
        """Start a run of ``ansatz`` on ``ising``; ``evaluations`` and ``rng`` are unused."""
        subject = "the 'qiskit' engine"
        check_size_limit(MAX_QUBITS, ansatz.n, "qubits", subject, "use engine='mps'")
        check_size_limit(MAX_REPS, ansatz.reps, "repetitions", subject, "lower reps")
        return _StatevectorRun(ising, ansatz)


class StateGeometry(NamedTuple):
    """The fields of `Geometry` for one state."""

    metric: Floats
    gradient: Floats
    curvature: Floats
    energy: float


class McLachlanRun(ABC):
    """Computes the geometry with qiskit-algorithms' ``qgt`` and ``gradient``, exact or sampled."""

    def __init__(self, ising: Ising, ansatz: Ansatz, qgt: Any, gradient: Any) -> None:
        from qiskit_algorithms.time_evolvers.variational import ImaginaryMcLachlanPrinciple

        self.principle = ImaginaryMcLachlanPrinciple(qgt, gradient)
        self.ising, self.circuit = ising, ansatz.build_circuit()
        # Qiskit drops small coefficients and rejects H = 0, so it receives a Hamiltonian of unit
        # scale (an arbitrary one if the scale is zero), and its results are rescaled.
        normalized = ising.normalised() if ising.scale else Ising(np.ones(ising.n), ising.J)
        self.hamiltonian = normalized.to_sparse_pauli_op()

    def compute_geometry(self, angles: Floats) -> Geometry:
        """Return the terms of McLachlan's equation for each row of ``angles``."""
        states = [self.evaluate_state(row) for row in angles]
        return Geometry(
            metric=np.array([state.metric for state in states]),
            gradient=np.array([state.gradient for state in states]),
            curvature=np.array([state.curvature for state in states]),
            energy=np.array([state.energy for state in states]),
        )

    def evaluate_state(self, angles: Floats) -> StateGeometry:
        """Return the terms of McLachlan's equation for one vector of ``angles``."""
        scale, values = self.ising.scale, angles.tolist()
        metric = np.real(self.principle.metric_tensor(self.circuit, values))
        force = np.real(self.principle.evolution_gradient(self.hamiltonian, self.circuit, values))
        # The energy is a sinusoid in each angle, so a parameter shift of π gives its curvature.
        shifted_angles = angles + np.pi * np.eye(len(angles))
        energies = scale * self.compute_energies(np.vstack([angles, shifted_angles]))
        curvature = (energies[1:] - energies[0]) / 2
        return StateGeometry(metric, -2 * scale * force, curvature, energies[0] + self.ising.offset)

    @abstractmethod
    def compute_energies(self, angles: Floats) -> Floats:
        """Return the expectation value of ``hamiltonian`` for each row of ``angles``."""


class _StatevectorRun(McLachlanRun):
    def __init__(self, ising: Ising, ansatz: Ansatz) -> None:
        from qiskit_algorithms.gradients import ReverseEstimatorGradient, ReverseQGT

        super().__init__(ising, ansatz, ReverseQGT(), ReverseEstimatorGradient())

    def compute_energies(self, angles: Floats) -> Floats:
        states = map(self._simulate_state, angles)
        return np.array([state.expectation_value(self.hamiltonian).real for state in states])

    def find_top_bitstrings(self, angles: Floats, k: int) -> tuple[Bits, Floats]:
        probabilities = self._simulate_state(angles).probabilities()
        indices = find_smallest_indices(-probabilities, k)
        return indices_to_bits(indices, self.ising.n), probabilities[indices]

    def _simulate_state(self, angles: Floats) -> Any:
        from qiskit.quantum_info import Statevector

        return Statevector(self.circuit.assign_parameters(angles))

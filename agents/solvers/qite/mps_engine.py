"""The matrix product state (MPS) engine, which is exact and runs in polynomial time."""

from dataclasses import dataclass

import numpy as np

from ....common.validation import Floats
from ..interface import Bits, check_size_limit
from ..problem import Ising
from .ansatz import Ansatz
from .engine import EngineRun, Geometry
from .mps_kernels import Array, fill_geometry, fill_tensors
from .prefix_search import search_top_bitstrings

# Indexed by the repetition count; each repetition multiplies the cost of a step by about 16.
MAX_QUBITS = (256, 256, 256, 64, 20)


@dataclass(frozen=True)
class MpsEngine:
    """Evaluates the ansatz as an exact matrix product state; up to 4 repetitions.

    It takes 256 qubits with up to 2 repetitions, 64 with 3, and 20 with 4. It compiles once for
    each number of repetitions, which is cached.

    It finds the most probable bitstrings by beam search over prefixes. That is exact up to 12
    qubits, and at any size if the k-th bitstring's probability is above 1/4096. In a more uniform
    state it can miss a bitstring.
    """

    def start(
        self, ising: Ising, ansatz: Ansatz, evaluations: int, rng: np.random.Generator
    ) -> EngineRun:
        """Start a run of ``ansatz`` on ``ising``; ``evaluations`` and ``rng`` are unused."""
        self.check_size(ansatz.n, ansatz.reps)
        return _MpsRun(ising, ansatz)

    @staticmethod
    def check_size(qubits: int, reps: int) -> None:
        """Raise ``ValueError`` if ``qubits`` or ``reps`` exceeds this engine's limits."""
        subject = "the 'mps' engine"
        check_size_limit(len(MAX_QUBITS) - 1, reps, "repetitions", subject, "use engine='qiskit'")
        check_size_limit(MAX_QUBITS[0], qubits, "qubits", subject, "use the solver 'local'")
        check_size_limit(
            MAX_QUBITS[reps], qubits, f"qubits with reps={reps}", subject, "use reps=2"
        )


class _MpsRun:
    def __init__(self, ising: Ising, ansatz: Ansatz) -> None:
        self._ansatz, self._offset = ansatz, ising.offset
        # Writable copies: Numba would compile again for read-only arrays.
        self._h, self._J = ising.h.copy(), ising.J.copy()
        self._bond = (0,) * (1 << ansatz.reps)

    def compute_geometry(self, angles: Floats) -> Geometry:
        state_count, size = angles.shape
        metric, energy = np.empty((state_count, size, size)), np.empty(state_count)
        gradient, curvature = np.empty((2, state_count, size))
        gates = self._build_gates(angles)
        fill_geometry(gates, self._h, self._J, self._bond, metric, gradient, curvature, energy)
        return Geometry(metric, gradient, curvature, energy + self._offset)

    def find_top_bitstrings(self, angles: Floats, k: int) -> tuple[Bits, Floats]:
        gates, n, bond = self._build_gates(angles[None])[0], self._ansatz.n, len(self._bond)
        tensors = np.empty((n, self._ansatz.size // n + 1, 2, bond, bond), gates.dtype)
        fill_tensors(gates, tensors)
        return search_top_bitstrings(tensors[:, 0], k)

    def _build_gates(self, angles: Floats) -> Array:
        """Return 2×2 gates, indexed by (state, layer, qubit, variant).

        Variant 0 is RZ·RY, and the others are its derivatives with respect to each of its angles.
        """
        half_angles = angles.reshape(-1, *self._ansatz.shape) / 2
        cos, sin = np.cos(half_angles[:, :, 0]), np.sin(half_angles[:, :, 0])
        entries = np.stack([cos, sin], axis=-1) @ _RY_AND_DERIVATIVE
        gates = entries.reshape(*cos.shape, 2, 2, 2)
        if self._ansatz.real:
            return gates
        gates = gates * np.exp(half_angles[:, :, 1, :, None, None, None] * _RZ_GENERATOR)
        return np.concatenate([gates, gates[:, :, :, :1] * _RZ_GENERATOR / 2], axis=3)


# The coefficients of cos(θ/2), and then of sin(θ/2), in the entries of RY and of its derivative.
_RY_AND_DERIVATIVE = np.array([[1, 0, 0, 1, 0, -0.5, 0.5, 0], [0, -1, 1, 0, -0.5, 0, 0, -0.5]])
_RZ_GENERATOR = np.array([[-1j], [1j]])

"""The quantum approximate optimisation algorithm (QAOA) of qiskit-algorithms, sampled on Aer."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...common.validation import Floats, validate_integer, validate_number
from .classical.local_search import complete_candidates
from .interface import MAX_STEPS, Bits, check_size_limit, validate_candidate_count
from .problem import Ising
from .qite.aer_engine import MAX_QUBITS, MAX_SHOTS, SEED_LIMIT

MAX_REPS = 100
RAMP_BETA, RAMP_GAMMA = 0.7, 1.1  # the maximum angles (rad) of the initial ramp
INITIAL_STEP_SIZE = 0.15  # COBYLA's initial trust-region radius (rad)


@dataclass(frozen=True)
class QaoaSolver:
    """Samples low-energy bitstrings from a trained QAOA circuit; up to 20 qubits.

    This is the ``QAOA`` of qiskit-algorithms (Farhi, Goldstone and Gutmann, 2014) on Aer, without
    noise. The Hamiltonian's offset is removed, and it is scaled so that the local field on a qubit
    has a root mean square of one, which makes one initial point suitable for any problem. That
    point is a linear ramp, as in annealing. COBYLA then minimises the conditional value at risk
    (CVaR) of the sampled energy.

    Only the final measurement supplies candidates, because the training shots outnumber the
    bitstrings of a small problem. If it contains too few distinct bitstrings, their lowest-energy
    neighbours are appended.

    Args:
        reps: The depth p: the number of cost and mixer layers.
        evaluations: The maximum number of circuits that COBYLA runs, at least ``2 * reps + 2``.
        shots: Shots for each of those circuits, and for the final measurement.
        cvar: The fraction of the shots, lowest energy first, whose mean energy is minimised.
    """

    reps: int = 6
    evaluations: int = 30
    shots: int = 512
    cvar: float = 0.25

    def __post_init__(self) -> None:
        validate_integer("reps", self.reps, maximum=MAX_REPS)
        min_evaluations = 2 * self.reps + 2
        validate_integer(
            "evaluations", self.evaluations, minimum=min_evaluations, maximum=MAX_STEPS
        )
        validate_integer("shots", self.shots, maximum=MAX_SHOTS)
        if validate_number("cvar", self.cvar, greater_than=0) > 1:
            raise ValueError(f"cvar must be a fraction of the shots, at most 1, not {self.cvar}")

    def candidates(self, ising: Ising, k: int, rng: np.random.Generator) -> Bits:
        """Return ``k`` bitstrings for ``ising``, lowest energy first; ``rng`` seeds every job."""
        k = validate_candidate_count(ising, k, rng)
        check_size_limit(MAX_QUBITS, ising.n, "qubits", "the QAOA solver", "use 'qite' or 'local'")
        ising = ising.normalised()
        if not ising.scale:  # Every bitstring is a ground state, and Qiskit needs an operator.
            return complete_candidates(ising, rng.integers(2, size=(1, ising.n)), k)
        _, samples = train_and_measure(self, normalize_field(ising), rng)
        return complete_candidates(ising, samples, k)


def normalize_field(ising: Ising) -> Ising:
    """Scale ``ising`` so that h_i + Σ_j J_ij z_j has a mean square of one, over i and z."""
    rms_field = np.sqrt((np.sum(ising.h**2) + 2 * np.sum(ising.J**2)) / ising.n)
    return Ising(ising.h / rms_field, ising.J / rms_field)


def build_linear_ramp(reps: int) -> Floats:
    """Return the initial angles, shape (2 * reps,): each layer's β, then each layer's γ.

    With β < 0, the initial state |+…+⟩ is the mixer's ground state.
    """
    fractions = (np.arange(reps) + 0.5) / reps
    return np.concatenate([-RAMP_BETA * (1 - fractions), RAMP_GAMMA * fractions])


def train_and_measure(
    solver: QaoaSolver, ising: Ising, rng: np.random.Generator
) -> tuple[Floats, Bits]:
    """Optimise the QAOA angles, and sample the circuit at the optimum.

    Returns:
        The angles, in the order of `build_linear_ramp`, and the samples, shape (shots, n).
    """
    from qiskit.transpiler import generate_preset_pass_manager
    from qiskit_algorithms import QAOA

    qaoa = QAOA(
        _make_reseeding_sampler(solver.shots, rng),
        partial(_run_cobyla, max_evaluations=solver.evaluations),
        reps=solver.reps,
        initial_point=build_linear_ramp(solver.reps),
        aggregation=solver.cvar,
        transpiler=generate_preset_pass_manager(0, basis_gates=["h", "rx", "rz", "rzz"]),
    )
    with warnings.catch_warnings():
        # QAOA builds its circuit from classes that Qiskit has deprecated.
        warnings.filterwarnings("ignore", "The class ``qiskit", DeprecationWarning)
        result = qaoa.compute_minimum_eigenvalue(ising.to_sparse_pauli_op())
    bitstrings = np.array([list(label[::-1]) for label in result.eigenstate], dtype=np.int64)
    counts = [round(frequency * solver.shots) for frequency in result.eigenstate.values()]
    return result.optimal_point, bitstrings.repeat(counts, axis=0)


def _run_cobyla(fun: Any, x0: Floats, jac: Any, bounds: Any, *, max_evaluations: int) -> Any:
    """Minimise ``fun``, ignoring ``bounds``, which would clip a periodic angle at zero."""
    from scipy.optimize import minimize

    options = {"maxiter": max_evaluations, "rhobeg": INITIAL_STEP_SIZE}
    return minimize(fun, x0, method="COBYLA", options=options)


def _make_reseeding_sampler(shots: int, rng: np.random.Generator) -> Any:
    """Return a sampler that draws a new seed from ``rng`` for each job.

    With one seed for all jobs, the angles would overfit the shot noise of the final measurement.
    """
    from qiskit.primitives import BaseSamplerV2
    from qiskit_aer.primitives import SamplerV2

    class ReseedingSampler(BaseSamplerV2):
        def run(self, pubs: Any) -> Any:
            return SamplerV2(seed=int(rng.integers(SEED_LIMIT))).run(pubs, shots=shots)

    return ReseedingSampler()

"""Cheap QITE runs on product states, which supply initial states for the full ansatz.

The CNOT ladders leave the uniform superposition invariant, so the last layer alone prepares product
states. On those, McLachlan's equation is the mean-field flow du/dτ = −2(h + Jz) with
⟨Z⟩ = z = tanh u: one matrix product per step, for all runs at once.
"""

import numpy as np

from ....common.validation import Floats
from ..problem import Ising

MAX_GENERATIONS, QUBITS_PER_GENERATION = 5, 8
TIME_STEPS = np.geomspace(1.0, 100.0, 24, dtype=np.float32)
MAX_U = 2.0  # Bounding |u| prevents saturation, so that a qubit can still flip.
# Each generation starts from random perturbations of the best eighth of the previous one.
MUTATION_STD, PARENT_WEIGHT, CHILDREN_PER_PARENT = 1.0, 0.5, 8


def search_product_states(
    ising: Ising, run_count: int, max_count: int, rng: np.random.Generator
) -> Floats:
    """Return the polar angles of low-energy product states, shape (≤ max_count, n), best first.

    Each generation evolves ``run_count`` states. The returned ones have distinct energies.
    """
    fields = ising.h.astype(np.float32)
    couplings = (ising.J + ising.J.T).astype(np.float32)
    parents = np.zeros((run_count, ising.n), np.float32)
    parent_ranks = np.arange(run_count) // CHILDREN_PER_PARENT
    magnetizations, energies = [], []
    for _ in range(min(MAX_GENERATIONS, 1 + ising.n // QUBITS_PER_GENERATION)):
        u = PARENT_WEIGHT * parents + MUTATION_STD * rng.standard_normal(parents.shape, np.float32)
        for time_step in TIME_STEPS:
            step = time_step * (fields + np.tanh(u) @ couplings)
            u -= step / (1 + np.abs(step))
            np.clip(u, -MAX_U, MAX_U, out=u)
        # A state is ranked by the energy of the nearest basis state.
        spins = np.where(u < 0, -1.0, 1.0)
        magnetizations.append(np.tanh(u))
        energies.append(((ising.h + spins @ ising.J) * spins).sum(axis=1))
        parents = magnetizations[-1][np.argsort(energies[-1], kind="stable")[parent_ranks]]
    _, ranked_indices = np.unique(np.concatenate(energies), return_index=True)
    return np.arccos(np.vstack(magnetizations)[ranked_indices[:max_count]].astype(float))

"""Exhaustive search over all bitstrings."""

from dataclasses import dataclass

import numpy as np

from ....common.validation import Floats
from ..interface import (
    Bits,
    check_size_limit,
    find_smallest_indices,
    indices_to_bits,
    validate_candidate_count,
)
from ..problem import Ising

MAX_QUBITS = 24


@dataclass(frozen=True)
class ExhaustiveSolver:
    """Finds the lowest-energy bitstrings by evaluating all of them; up to 24 bits."""

    def candidates(self, ising: Ising, k: int, rng: np.random.Generator) -> Bits:
        """Return the ``k`` lowest-energy bitstrings of ``ising`` in order; ``rng`` is unused."""
        k = validate_candidate_count(ising, k, rng)
        energies = compute_spectrum(ising.normalised())
        return indices_to_bits(find_smallest_indices(energies, k), ising.n)


def compute_spectrum(ising: Ising) -> Floats:
    """Return the energy of every bitstring, shape (2**n,), in Qiskit's state-vector order."""
    remedy = "use 'milp', 'local' or 'qite'"
    check_size_limit(MAX_QUBITS, ising.n, "bits", "exhaustive search", remedy)
    # The two halves of a bitstring are coupled by one matrix product, which avoids a (2**n, n)
    # table of spins.
    half, h, J = ising.n // 2, ising.h, ising.J
    low_spins = _enumerate_spins(half)
    high_spins = _enumerate_spins(ising.n - half)
    energies = high_spins @ (low_spins @ J[:half, half:]).T
    energies += ((h[:half] + low_spins @ J[:half, :half]) * low_spins).sum(axis=1) + ising.offset
    energies += ((h[half:] + high_spins @ J[half:, half:]) * high_spins).sum(axis=1)[:, None]
    return energies.ravel()


def _enumerate_spins(spin_count: int) -> Floats:
    """Return all configurations of ±1, shape (2**spin_count, spin_count)."""
    return np.asarray(1.0 - 2 * indices_to_bits(np.arange(1 << spin_count), spin_count), np.float64)

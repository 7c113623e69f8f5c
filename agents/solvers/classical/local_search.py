"""Multi-start steepest descent over single bit flips."""

import heapq
from dataclasses import dataclass

import numpy as np

from ....common.validation import validate_integer
from ..interface import MAX_RESTARTS, Bits, validate_candidate_count
from ..problem import Ising

# Per bit of a normalised problem. A smaller improvement is rounding error, and could cause a cycle.
MIN_IMPROVEMENT = 1e-13


@dataclass(frozen=True)
class LocalSearchSolver:
    """Steepest descent from random bitstrings, then best-first search around the local minima.

    Args:
        restarts: The number of random initial bitstrings.
    """

    restarts: int = 64

    def __post_init__(self) -> None:
        validate_integer("restarts", self.restarts, maximum=MAX_RESTARTS)

    def candidates(self, ising: Ising, k: int, rng: np.random.Generator) -> Bits:
        """Return the ``k`` lowest-energy bitstrings visited; ``rng`` draws the initial ones."""
        k = validate_candidate_count(ising, k, rng)
        ising = ising.normalised()
        initial_bits = rng.integers(2, size=(self.restarts, ising.n))
        return search_best_first(ising, _run_steepest_descent(ising, initial_bits), k)


def search_best_first(ising: Ising, initial_bits: Bits, k: int) -> Bits:
    """Return ``k`` low-energy bitstrings, shape (k, n), in ascending order of energy.

    The frontier starts as the rows of ``initial_bits``. Each iteration pops its lowest-energy
    bitstring and pushes that bitstring's single-flip neighbours.
    """
    flips = np.eye(ising.n, dtype=np.int8)
    visited: set[bytes] = set()
    frontier: list[tuple[float, bytes]] = []
    selected = []
    neighbors = initial_bits.astype(np.int8)
    for _ in range(k):
        energies = ising.energy(neighbors).tolist()
        for energy, key in zip(energies, map(bytes, neighbors), strict=True):
            if key not in visited:
                visited.add(key)
                heapq.heappush(frontier, (energy, key))
        energy, key = heapq.heappop(frontier)
        selected.append((energy, key))
        neighbors = np.frombuffer(key, dtype=np.int8) ^ flips
    return np.array([list(key) for _, key in sorted(selected)], dtype=np.int64)


def complete_candidates(ising: Ising, samples: Bits, k: int) -> Bits:
    """Return the ``k`` lowest-energy distinct ``samples``, padded by `search_best_first`."""
    bitstrings = np.unique(samples, axis=0).astype(np.int64)
    bitstrings = bitstrings[np.argsort(ising.energy(bitstrings), kind="stable")[:k]]
    if len(bitstrings) < k:
        extended = np.vstack([bitstrings, search_best_first(ising, bitstrings, k)])
        _, first_indices = np.unique(extended, axis=0, return_index=True)
        bitstrings = extended[np.sort(first_indices)[:k]]
    return bitstrings


def _run_steepest_descent(ising: Ising, initial_bits: Bits) -> Bits:
    """Flip the most favourable bit in each row until all rows are local minima."""
    couplings = ising.J + ising.J.T
    spins = 1.0 - 2 * initial_bits
    while True:
        improvements = 2 * spins * (ising.h + spins @ couplings)
        active_rows = np.flatnonzero(improvements.max(axis=1) > MIN_IMPROVEMENT * ising.n)
        if not len(active_rows):
            return (spins < 0).astype(np.int64)
        spins[active_rows, improvements[active_rows].argmax(axis=1)] *= -1

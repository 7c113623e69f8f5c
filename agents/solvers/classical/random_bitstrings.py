"""Uniformly random bitstrings: the baseline that any solver must outperform."""

from dataclasses import dataclass

import numpy as np

from ..interface import Bits, indices_to_bits, validate_candidate_count
from ..problem import Ising

MAX_PREFIX_BITS = 62  # NumPy samples without replacement from 64-bit ranges only.


@dataclass(frozen=True)
class RandomSolver:
    """Samples distinct bitstrings uniformly, ignoring their energy."""

    def candidates(self, ising: Ising, k: int, rng: np.random.Generator) -> Bits:
        """Return ``k`` distinct bitstrings of length ``ising.n``, drawn from ``rng``."""
        return sample_distinct_bitstrings(ising.n, validate_candidate_count(ising, k, rng), rng)


def sample_distinct_bitstrings(bit_count: int, count: int, rng: np.random.Generator) -> Bits:
    """Return distinct uniformly random bitstrings, shape (count, bit_count)."""
    # Distinct prefixes imply distinct bitstrings, so the remaining bits are drawn independently.
    prefix_length = min(bit_count, MAX_PREFIX_BITS)
    indices = rng.choice(1 << prefix_length, size=count, replace=False)
    suffixes = rng.integers(2, size=(count, bit_count - prefix_length))
    return np.hstack([indices_to_bits(indices, prefix_length), suffixes])

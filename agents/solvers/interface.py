"""The protocol of a QUBO solver, and the helpers that the solvers share."""

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...common.validation import validate_integer
from .problem import Ising

Bits = NDArray[np.int64]
# Far above any practical value, but low enough to reject a typo before it exhausts the memory.
MAX_RESTARTS = MAX_STEPS = 1_000_000
MAX_CANDIDATES = 2**24


@runtime_checkable
class Solver(Protocol):
    """Any object that proposes low-energy bitstrings for an Ising problem."""

    def candidates(self, ising: Ising, k: int, rng: np.random.Generator) -> Bits:
        """Return ``min(k, 2**n)`` distinct rows of 0 and 1, the best or most probable first."""


def validate_ising(ising: Ising) -> Ising:
    """Return ``ising``, or raise ``TypeError`` if it is not an `Ising`."""
    if not isinstance(ising, Ising):
        raise TypeError(f"expected an Ising problem, not {type(ising).__name__}; see Qubo.to_ising")
    return ising


def validate_candidate_count(ising: Ising, k: int, rng: np.random.Generator) -> int:
    """Validate the arguments of `Solver.candidates`, and return its row count ``min(k, 2**n)``."""
    if not isinstance(rng, np.random.Generator):
        raise TypeError(f"rng must be a numpy.random.Generator, not {rng!r}")
    requested_count = validate_integer("k", k)
    bitstring_count = 1 << validate_ising(ising).n
    return validate_integer("k", min(requested_count, bitstring_count), maximum=MAX_CANDIDATES)


def check_size_limit(limit: int, size: int, unit: str, subject: str, remedy: str) -> None:
    """Raise ``ValueError`` if ``size`` exceeds ``limit``; the message ends with ``remedy``."""
    if size > limit:
        raise ValueError(f"{subject} takes at most {limit} {unit}, not {size}; {remedy}")


def indices_to_bits(indices: ArrayLike, bit_count: int) -> Bits:
    """Convert state-vector indices to bitstrings, shape (len(indices), bit_count).

    Bit 0 is the least significant, as in Qiskit.
    """
    return (np.asarray(indices, dtype=np.int64)[:, None] >> np.arange(bit_count)) & 1


def find_smallest_indices(values: NDArray[np.floating], k: int) -> NDArray[np.intp]:
    """Return the indices of the ``k`` smallest ``values``, in ascending order of value."""
    indices = np.sort(np.argpartition(values, k - 1)[:k])
    return indices[np.argsort(values[indices], kind="stable")]

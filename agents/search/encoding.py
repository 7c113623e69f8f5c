"""Fixed-point binary encoding of the points of a box."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...common.validation import Floats

Integers = NDArray[np.int64]


def choose_bit_counts(width: Floats) -> Integers:
    """Apply the paper's rule: 2 bits up to a ``width`` of 5, 3 bits up to 20, and 4 beyond."""
    return 2 + np.searchsorted([5.0, 20.0], width)


def allocate_bits(choice_sizes: Integers, continuous_bits: Integers) -> Integers:
    """Return ⌈log₂ size⌉ bits for each choice, and ``continuous_bits`` where the size is zero."""
    choice_bits = np.ceil(np.log2(np.maximum(choice_sizes, 1))).astype(np.int64)
    return np.where(choice_sizes > 0, choice_bits, continuous_bits)


@dataclass(frozen=True, eq=False)
class Encoding:
    """A uniform grid from ``low`` to ``high``, with ``bits`` bits for each parameter.

    A bitstring lists the parameters in order, each with its most significant bit first.
    """

    low: Floats
    high: Floats
    bits: Integers

    @property
    def qubits(self) -> int:
        """The length of a bitstring."""
        return int(self.bits.sum())

    def _get_bit_layout(self) -> tuple[Integers, Integers]:
        """Return each bit's parameter index, and the exponent of its weight."""
        parameter_indices = np.repeat(np.arange(len(self.bits)), self.bits)
        exponents = np.cumsum(self.bits)[parameter_indices] - 1 - np.arange(self.qubits)
        return parameter_indices, exponents

    def decode(self, strings: NDArray[np.integer]) -> Floats:
        """Convert bitstrings, shape (..., qubits), to points, shape (..., parameter_count)."""
        parameter_indices, exponents = self._get_bit_layout()
        is_own_bit = parameter_indices[:, None] == np.arange(len(self.bits))
        levels = strings @ (2.0 ** exponents[:, None] * is_own_bit)
        return self.low + (self.high - self.low) * levels / np.maximum(2**self.bits - 1, 1)

    def encode(self, points: Floats) -> Integers:
        """Return the bitstrings of the grid points nearest to ``points``."""
        parameter_indices, exponents = self._get_bit_layout()
        width = np.where(self.high > self.low, self.high - self.low, 1.0)
        fractions = ((points - self.low) / width).clip(0.0, 1.0)
        levels = np.rint(fractions * (2**self.bits - 1)).astype(np.int64)
        return levels[..., parameter_indices] >> exponents & 1

"""The protocol between QITE and the engines that evaluate its circuits."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats
from ..interface import Bits
from ..problem import Ising
from .ansatz import Ansatz


class Geometry(NamedTuple):
    """The terms of McLachlan's equation, ``metric @ velocity = -gradient / 2``, for each state.

    Attributes:
        metric: The real part of the quantum geometric tensor, shape (states, angles, angles).
        gradient: The gradient of the energy with respect to the angles, shape (states, angles).
        curvature: The diagonal of the energy's Hessian, shape (states, angles).
        energy: The expected energy, shape (states,).
    """

    metric: Floats
    gradient: Floats
    curvature: Floats
    energy: Floats

    def select_states(self, indices: NDArray[np.intp]) -> "Geometry":
        """Return the terms of the states with these ``indices``."""
        return Geometry(
            self.metric[indices],
            self.gradient[indices],
            self.curvature[indices],
            self.energy[indices],
        )


class EngineRun(Protocol):
    """An engine that is bound to one Hamiltonian and one ansatz."""

    def compute_geometry(self, angles: Floats) -> Geometry:
        """Return the terms of McLachlan's equation for ``angles``, shape (states, angles)."""

    def find_top_bitstrings(self, angles: Floats, k: int) -> tuple[Bits, Floats]:
        """Return the ``k`` most probable bitstrings of one state, and their probabilities."""


@runtime_checkable
class Engine(Protocol):
    """A back end that evaluates the ansatz, exactly or by sampling."""

    def start(
        self, ising: Ising, ansatz: Ansatz, evaluations: int, rng: np.random.Generator
    ) -> EngineRun:
        """Start a run of at most ``evaluations`` states; raise ``ValueError`` if too large."""

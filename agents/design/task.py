"""The part of the design problem that is constant between decisions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...common.validation import Floats
from ...envs import Plant, SafeSet
from ...envs.analysis.stability.definiteness import is_positive_by_form
from ...envs.model.building.equilibrium import generate_golden_fractions
from ...envs.simulation.simulator import Simulator
from ..estimation.model import EstimationModel
from ..search.encoding import allocate_bits
from .coordinates import Coordinates
from .settings import Search, Stability, compute_tunable_mask


@dataclass(frozen=True)
class DesignTask:
    """A model, an agent's settings, and the safe set of the shield if there is one."""

    model: EstimationModel
    search: Search
    stability: Stability
    safe: SafeSet | None = None

    @property
    def simulator(self) -> Simulator:
        return self.model.simulator

    @property
    def plant(self) -> Plant:
        return self.model.plant

    @cached_property
    def coordinates(self) -> Coordinates:
        """The map from the unit cube, in which designs are searched."""
        search = self.search
        return Coordinates(self.plant, search.log_scale, search.positive_definite, self.safe)

    @cached_property
    def needs_definiteness_check(self) -> bool:
        """Whether V must be positive definite, and its symbolic form does not guarantee that."""
        return self.search.positive_definite and not is_positive_by_form(self.plant)

    @cached_property
    def affects_dynamics(self) -> NDArray[np.bool_]:
        """Which entries can vary, and affect the dynamics or the performance cost."""
        return compute_tunable_mask(self.plant)

    @property
    def equation_weights(self) -> NDArray[np.bool_]:
        """Which entries `choose_equation_weights` determines, after the search."""
        return self.plant.equation_weights

    @cached_property
    def affects_only_lyapunov(self) -> NDArray[np.bool_]:
        """Which of the remaining entries can vary. They affect only V."""
        low, high = self.plant.bounds
        return ~self.affects_dynamics & ~self.equation_weights & (high > low)

    @cached_property
    def typical_designs(self) -> Floats:
        """Four designs from a low-discrepancy sequence over the ranges."""
        dimension = len(self.affects_dynamics)
        points = [generate_golden_fractions(dimension, index) for index in range(1, 5)]
        return self.coordinates.to_params(np.array(points))

    @cached_property
    def fits_weights_separately(self) -> bool:
        """Whether the entries that affect only V are fitted after the search."""
        search = self.search
        is_enabled = search.share_trajectories and search.fit_parameters and search.long_horizon
        return bool(is_enabled and self.affects_dynamics.any() and self.affects_only_lyapunov.any())

    @cached_property
    def is_searched(self) -> NDArray[np.bool_]:
        """Which entries an adaptive grid encodes."""
        if self.fits_weights_separately:
            return self.affects_dynamics
        return self.affects_dynamics | self.affects_only_lyapunov

    @cached_property
    def qubit_count(self) -> int:
        """The maximum number of bits in a QUBO."""
        bits = np.full(len(self.affects_dynamics), self.search.bits or 4)
        if self.search.fit_parameters:
            bits = allocate_bits(self.coordinates.choice_sizes, bits) * self.is_searched
        return int(bits.sum())

    def scale_gains(self, design: Floats) -> Floats:
        """Return ``design`` with its gains times 0.25, 0.5 and 2: typical responses to a jump."""
        designs = design * np.where(self.affects_dynamics, [[0.25], [0.5], [2.0]], 1.0)
        return self.coordinates.to_params(self.coordinates.to_points(designs))

    def scale_lyapunov_weights(self, design: Floats) -> Floats:
        """Return ``design``, and six copies with decreasing entries that affect only V.

        Scaling V down lowers the decay penalty, and raises the positivity penalty.
        """
        scaled = design * np.geomspace(0.3, 1e-3, 6)[:, None]
        scaled = scaled.clip(self.coordinates.low, self.coordinates.high)
        return np.vstack([design, np.where(self.affects_only_lyapunov, scaled, design)])

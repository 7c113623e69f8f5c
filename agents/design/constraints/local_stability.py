"""Local stability and Lyapunov conditions at the equilibrium, which a finite horizon can miss."""

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats
from ....envs.analysis.stability.finite_differences import LocalLinearization
from ....envs.analysis.stability.lyapunov import (
    MAX_SDP_STATES,
    compute_decay_violation,
    compute_positivity_violation,
    fit_lyapunov_weights,
)
from ....envs.simulation.simulator import Conditions
from ..task import DesignTask

RANDOM_DIRECTION_COUNT = 16  # along which V's positivity is checked, in addition to the axes


def strip_to_operating_point(conditions: Conditions) -> Conditions:
    """Return ``conditions`` without the disturbance, the delay state and the noise."""
    return Conditions(conditions.time, conditions.state, conditions.params, conditions.physical)


class StabilityCheck:
    """Checks designs on the linearisation of one model at one time.

    Args:
        task: The plant and the agent's settings.
        conditions: Supplies the time and the physical parameters.
        typical_designs: Designs on which the validity of the linearisation is tested.
        rng: Draws the directions for the positivity check.

    Attributes:
        is_linear: Whether the loop has a linearisation that determines its stability.
        requires_decay: Whether V must be a Lyapunov function of the linearisation. `refit_weights`
            sets it once that has proved feasible for the gains that the cost prefers.
    """

    def __init__(
        self,
        task: DesignTask,
        conditions: Conditions,
        typical_designs: Floats,
        rng: np.random.Generator,
    ) -> None:
        plant, search = task.plant, task.search
        self._task, self._conditions = task, strip_to_operating_point(conditions)
        self.linear = LocalLinearization(task.simulator, self._conditions)
        state_count = len(self.linear.equilibrium)
        # A V without weights or a decay penalty must not constrain the gains.
        uses_lyapunov = plant.closed_loop.lyapunov != 0 and bool(plant.weights or plant.cost.decay)
        is_enabled = search.fit_lyapunov and search.positive_definite
        self._fits_lyapunov = is_enabled and state_count <= MAX_SDP_STATES and uses_lyapunov
        needs_linearization = search.screen_stability or self._fits_lyapunov
        self.is_linear = needs_linearization and self.linear.is_valid_for(typical_designs)
        if self.is_linear and search.screen_stability:
            self.linear.require_decay_if_possible(typical_designs)
        self.requires_decay = False
        if task.needs_definiteness_check:
            random_directions = rng.standard_normal((RANDOM_DIRECTION_COUNT, state_count))
            self._directions = np.vstack([np.eye(state_count), random_directions])

    def compute_instability(self, designs: Floats) -> Floats:
        """Return by how much (1/s) each design's spectral abscissa exceeds its limit, or zero."""
        if not (self.is_linear and self._task.search.screen_stability):
            return np.zeros(len(designs))
        growth_rates = self.linear.compute_growth_rates(self.linear.linearize_implemented(designs))
        return np.maximum(growth_rates - self.linear.max_growth_rate, 0.0)

    def compute_violation(self, designs: Floats) -> Floats:
        """Return each design's violation of V's positivity and decay conditions, or zero."""
        linear, violations = self.linear, np.zeros(len(designs))
        with np.errstate(all="ignore"):
            if self._task.needs_definiteness_check:
                violations += compute_positivity_violation(
                    linear, self._conditions, designs, self._directions
                )
            if self.requires_decay:
                loops = linear.linearize_ideal(designs)
                violations += compute_decay_violation(linear, designs, loops)
        return violations

    def refit_weights(self, design: Floats) -> Floats:
        """Return rows with the gains of ``design`` and refitted weights; none if V is adequate."""
        no_designs = np.empty((0, len(design)))
        if not self._fits_lyapunov:
            return no_designs
        task, linear, is_free = self._task, self.linear, self._task.affects_only_lyapunov
        linearize = linear.linearize_ideal if self.is_linear else linear.linearize_by_secants
        loop = linearize(design[None])

        def check_decay(designs: Floats) -> NDArray[np.bool_]:
            loops = loop.select_rows(np.zeros(len(designs), int))
            return compute_decay_violation(linear, designs, loops) == 0

        decays = self.is_linear and bool(check_decay(design[None])[0])
        self.requires_decay |= decays
        is_feasible = not self.compute_violation(design[None])[0]
        if is_feasible and (decays or not self.is_linear):
            return no_designs
        fitted = task.scale_lyapunov_weights(fit_lyapunov_weights(linear, design, is_free, loop))
        if (is_decaying := check_decay(fitted)).any():
            self.requires_decay |= self.is_linear
            return fitted[is_decaying]
        if is_feasible:
            return no_designs
        # No weights make V decay, so only its positivity is restored.
        return task.scale_lyapunov_weights(fit_lyapunov_weights(linear, design, is_free, None))

"""Online gradient descent on the design, similar to GAPS and DiffTune."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common.validation import Floats, validate_number
from ..base import Observation, Seed
from ..design.constraints.margins import build_margin_constraint
from ..estimation.belief import Belief
from ..model_based.agent import ModelledAgent
from .sensitivity import ForwardSensitivities

FINITE_DIFFERENCE_STEP = 1e-4  # in the unit cube
DECAY_FACTOR = 0.8  # per interval, of the moving averages of the cost and the squared gradient
GRADIENT_FLOOR = 0.3  # Below this gradient of the relative cost, steps are proportional to it.


class GradientAgent(ModelledAgent):
    """Takes one projected gradient step on the cost of each measured interval.

    The method is similar to GAPS (Lin, Preiss and others, 2023) and DiffTune (Cheng and others).
    The interval is replayed on the model, with the disturbance that best explains the readings, and
    again with perturbed designs. That gives the gradient, and the state's sensitivity for the next
    interval. The step is RMSProp's, on the cost divided by its moving average, so it is
    scale-invariant.

    Gains and Lyapunov weights are updated; choices keep their initial values. There is no stability
    check on a step.

    Args:
        env: The environment.
        seed: A seed or generator.
        model: Propagate with ``"identified"`` parameters, the ``"nominal"`` ones, or the ``"true"``
            ones.
        start: The initial design; the commissioned one if None.
        step: The learning rate, as a fraction of each range. A range that spans decades is on a
            logarithmic scale. Increase it for a poor initial design.

    Attributes:
        gradient: The gradient of the last interval's cost in the unit cube; None if unavailable.
    """

    def __init__(
        self,
        env: Any,
        *,
        seed: Seed = None,
        model: str = "identified",
        start: ArrayLike | None = None,
        step: float = 0.01,
    ) -> None:
        super().__init__(env, seed=seed, model=model, start=start)
        self.step = validate_number("step", step, greater_than=0)
        self.gradient: Floats | None = None

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"step": self.step}

    def begin(self) -> None:
        super().begin()
        self._sensitivities = ForwardSensitivities(self._task, self.rng.spawn(1)[0])
        # Exponentially weighted sums.
        self._weight_sum = self._cost_sum = 0.0
        self._squared_gradient_sum = np.zeros(len(self.plant.param_names))

    def redesign(self, observation: Observation, before: Belief, held: Floats | None) -> Floats:
        self._memory, self.gradient = before.memory, None
        if held is None:
            return self._trusted_designs[-1]
        # An estimate describes the last interval, but known parameters describe the next one.
        belief = before if before.has_known_parameters else self._belief
        return self.revise(observation, belief.get_physical_parameters(belief.map_estimate), held)

    def revise(self, observation: Observation, physical: Floats, held: Floats) -> Floats:
        """Return the design after ``held``, given the last interval's ``physical`` parameters."""
        coordinates = self._task.coordinates
        point, is_continuous = coordinates.to_points(held), coordinates.choice_sizes == 0
        offsets = FINITE_DIFFERENCE_STEP * np.eye(len(point))[is_continuous]
        points = np.vstack([point, point + offsets, point - offsets]).clip(0.0, 1.0)
        self.evaluations += len(points)
        designs, trajectory = coordinates.to_params(points), self._belief.trajectory
        costs = self._sensitivities.replay_trajectory(trajectory, self._memory, designs, physical)
        if costs is None:
            return held
        if constraint := build_margin_constraint(self._belief, self.rng):
            constraint.compute_excess(designs[:1])  # Selects the active plants.
            # Only the penalty's gradient is added: its value would dominate the cost's average.
            penalties = constraint.compute_log_penalty(designs)
            costs = costs * np.exp(penalties - penalties[0])
        # Central differences, which the clipping makes one-sided at a bound.
        forward_costs, backward_costs = np.split(costs[1:], 2)
        forward_sums, backward_sums = np.split(points.sum(axis=1)[1:], 2)
        distances = forward_sums - backward_sums
        self.gradient = np.zeros(len(point))
        self.gradient[is_continuous] = (forward_costs - backward_costs) / distances
        step = self._compute_rmsprop_step(self.gradient, costs[0])
        return coordinates.to_params((point - step).clip(0.0, 1.0))

    def _compute_rmsprop_step(self, gradient: Floats, cost: float) -> Floats:
        """Update the moving averages, and return RMSProp's step for the relative cost."""
        self._weight_sum = DECAY_FACTOR * self._weight_sum + 1
        self._cost_sum = DECAY_FACTOR * self._cost_sum + cost
        relative_gradient = gradient * self._weight_sum / (self._cost_sum + 1e-300)
        self._squared_gradient_sum = (
            DECAY_FACTOR * self._squared_gradient_sum + relative_gradient**2
        )
        mean_square = self._squared_gradient_sum / self._weight_sum
        return self.step * relative_gradient / np.sqrt(GRADIENT_FLOOR**2 + mean_square)

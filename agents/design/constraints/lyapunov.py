"""The constraints that the `Stability` options impose on a design."""

from dataclasses import dataclass

import numpy as np

from ....common.validation import Floats
from ....envs.analysis.stability.definiteness import evaluate_pairs
from ....envs.simulation.simulator import Conditions
from ..scenarios.sampling import PREDICTION_ACCURACY
from ..task import DesignTask
from .local_stability import strip_to_operating_point


@dataclass(frozen=True)
class LyapunovConstraints:
    """Maps designs to their total constraint violations, which are zero where all hold.

    Attributes:
        conditions: The current time, state and physical parameters.
        samples: States at which V must be positive and must decay, one in each row.
        previous_lyapunov: V just after the last redesign.
    """

    task: DesignTask
    conditions: Conditions
    samples: Floats
    previous_lyapunov: float

    def __call__(self, designs: Floats) -> Floats:
        violations = np.zeros(len(designs))
        with np.errstate(all="ignore"):
            if len(self.samples):
                violations += self._compute_sample_violation(designs)
            if self.task.stability.outweigh_jumps:
                violations += self._compute_jump_violation(designs)
        return np.nan_to_num(violations, nan=1e3, posinf=1e3)

    def _compute_sample_violation(self, designs: Floats) -> Floats:
        plant, stability = self.task.plant, self.task.stability
        conditions = strip_to_operating_point(self.conditions)
        signals = evaluate_pairs(self.task.simulator, conditions, designs, self.samples)
        lyapunov = signals.lyapunov
        margin = stability.margin / plant.interval * np.abs(lyapunov)
        excess = 1 + plant.condition.violation(lyapunov, signals.lyapunov_rate) / margin
        violations = np.log1p(np.maximum(excess, 0)) + 10 * (lyapunov <= 0)
        # A sample outside a design's sublevel set does not constrain that design.
        return np.where(lyapunov > 1.05 * stability.region, 0.0, violations).sum(axis=1)

    def _compute_jump_violation(self, designs: Floats) -> Floats:
        """Return the log increase of V since the last redesign and over the next interval."""
        simulator, start = self.task.simulator, self.conditions._replace(params=designs)
        end_time = np.add(start.time, self.task.plant.interval)
        end_states = simulator.integrate_until(start, end_time, PREDICTION_ACCURACY).state
        end = Conditions(end_time, end_states, designs, start.physical)
        initial = simulator.evaluate_signals(start).lyapunov
        final = simulator.evaluate_signals(end).lyapunov
        # The factor allows for the prediction error of a design on the constraint's boundary.
        ratios = np.array([initial / self.previous_lyapunov, final / initial]) * 1.001
        return np.log(np.where(initial > 0, np.maximum(ratios, 1.0), 1.0)).sum(axis=0)

"""The belief state: a Gaussian posterior over a plant's state, parameters and disturbances."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...common.validation import Floats
from ...envs.simulation.simulator import Conditions
from . import input_filter
from .model import EstimationModel, compute_covariance_factor

# Fractions of the width of a parameter's bounds.
JUMP_STD_FRACTION = 0.3  # the standard deviation of a jump
INITIAL_DRIFT_FRACTION, MAX_DRIFT_FRACTION = 0.05, 0.15  # the drift per interval
# Relative to the nominal value, since the bounds may allow for far larger faults.
NOMINAL_RELATIVE_STD = 0.5
STATE_JUMP_STD_FRACTION = 0.03  # of each state's scale, added to a prediction
PRIOR_JUMP_COUNT, PRIOR_INTERVAL_COUNT = 2.0, 5.0  # pseudo-counts of the jump probability


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian over the model's augmented state, truncated to its bounds, and a drift model.

    The augmented state and its prior:

    - The plant's state starts at its initial value, and any coloured process noise at zero.
    - `Uncertain` parameters start at their nominal values, with a standard deviation of 50%, but
      at most 30% of the width of their bounds. Disturbances start at zero.
    - A sampled loop may have an unmodelled input delay and first-order lag, each with a standard
      deviation of half a sample, and bounded by 12 and 50 samples. Its input gain is 1 ± 10%, and
      it has one resonance if the data require it.

    Updates use every sample in the controller's log and replay the recorded commands, so feedback
    does not bias them. A continuous loop supplies a few measurements per interval, or only those
    at its two ends. Without excitation an estimate is constant and its variance grows. The
    estimate of a lag of many samples converges from below, and slowly in a noisy loop.

    Attributes:
        model: The equations, and the layout of the augmented state.
        time: The time at which the belief holds.
        mean, covariance: The moments of the Gaussian before truncation.
        change_history: Shape (3, augmented state size): each entry's RMS change per interval, its
            latest change, and the change before that.
        memory: The delay state of a digital controller; empty for a continuous one.
        commands: The latest commands, one row per sample, oldest first.
        known_parameters: All physical parameters; used for those outside the augmented state.
        has_known_parameters: Whether the parameters and input dynamics are given, not estimated.
        interval_count, jump_count: The numbers of observed intervals and of parameter jumps.
        nis: The last interval's mean normalised innovation squared, under the declared noise.
        expected_nis: The running estimate of `nis`; at least 1.
        mismatch_count: The number of intervals in which `nis` far exceeded `expected_nis`.
        trajectory: Rows of a time and the estimated state, over the last interval.
        estimates: By name, rows of a time, an estimate and its standard deviation.
        effective_delay_change: The change of `effective_delay` in the last interval, in samples.
    """

    model: EstimationModel
    time: float
    mean: Floats
    covariance: Floats
    change_history: Floats
    memory: Floats
    commands: Floats
    known_parameters: Floats
    has_known_parameters: bool = False
    interval_count: int = 0
    jump_count: float = 0.0
    nis: float = 1.0
    expected_nis: float = 1.0
    mismatch_count: int = 0
    trajectory: Floats = field(default_factory=lambda: np.empty((0, 0)))
    estimates: Mapping[str, Floats] = field(default_factory=dict)
    effective_delay_change: float = 0.0

    @classmethod
    def create_prior(cls, model: EstimationModel, time: float = 0.0) -> Self:
        """Return the belief before any measurement, centred on the nominal model."""
        std = np.zeros(len(model.scale))
        std[model.noise_states] = model.noise_state_std
        nominal_std = NOMINAL_RELATIVE_STD * np.abs(model.nominal[model.parameters])
        max_std = JUMP_STD_FRACTION * model.scale[model.parameters]
        std[model.parameters] = np.where(nominal_std > 0, np.minimum(nominal_std, max_std), max_std)
        std[model.unmodelled] = input_filter.PRIOR_STD * bool(model.acting_inputs)

        change_history = np.zeros((3, len(model.scale)))
        change_history[0, model.drifting] = model.scale[model.drifting]
        change_history[0, model.parameters] *= INITIAL_DRIFT_FRACTION
        return cls(
            model=model,
            time=time,
            mean=model.nominal,
            covariance=np.diag(std**2),
            change_history=change_history,
            memory=model.initial_memory,
            commands=model.get_buffered_commands(model.initial_memory),
            known_parameters=model.plant.nominal,
        )

    def with_known_parameters(self, physical: Floats, delay: float = 0.0, lag: float = 0.0) -> Self:
        """Return the belief with exactly known parameters and input dynamics.

        Args:
            physical: The physical parameters of the plant as declared.
            delay: The unmodelled input delay, in the plant's time unit.
            lag: The time constant of the unmodelled input lag, in the same unit.
        """
        model, mean, covariance = self.model, self.mean.copy(), self.covariance.copy()
        values = model.plant.nominal
        values[model.declared_indices] = physical
        mean[model.parameters] = values[list(model.plant.uncertain)]
        mean[model.unmodelled] = input_filter.IDENTITY
        mean[model.unmodelled][:2] = np.divide([delay, lag], model.plant.sample_time or np.inf)
        for block in (model.parameters, model.unmodelled):
            covariance[block] = covariance[:, block] = 0.0
        # Each change is reported when it occurs, so earlier drift need not be extrapolated.
        change_history = self.change_history.copy()
        change_history[:, model.parameters] = 0.0
        known = replace(
            self,
            mean=mean,
            covariance=covariance,
            change_history=change_history,
            known_parameters=values,
            has_known_parameters=True,
        )
        changes = self.has_known_parameters * (mean - self.mean)[model.parameters]
        return known.record_changes(changes, model.parameters)

    def record_changes(self, changes: Floats, block: slice) -> Self:
        """Update the drift model and the jump count with one interval's `changes` of `block`."""
        model, history, jump_count = self.model, self.change_history.copy(), self.jump_count
        if block == model.parameters:
            relative_change = np.linalg.norm(changes / model.scale[block])
            jump_count += np.clip(relative_change / MAX_DRIFT_FRACTION - 1, 0, 1)
        weight = max(1 / (2 + self.interval_count), 0.05)
        drift = np.minimum(np.abs(changes), self._max_drift[block])
        rms_drift = np.sqrt((1 - weight) * history[0, block] ** 2 + weight * drift**2)
        history[:, block] = np.array([rms_drift, changes, history[1, block]])
        return replace(self, change_history=history, jump_count=jump_count)

    @property
    def drift_std(self) -> Floats:
        """The standard deviation of each entry's change in the next interval."""
        return np.minimum(np.abs(self.change_history[:2]).max(axis=0), self._max_drift)

    @property
    def _max_drift(self) -> Floats:
        """The largest change per interval that counts as drift; infinite for a load."""
        return MAX_DRIFT_FRACTION * (self.model.upper_bounds - self.model.lower_bounds)

    @property
    def trend(self) -> Floats:
        """The expected change in the next interval: the minmod of a parameter's last two."""
        trend, block = np.zeros(len(self.mean)), self.model.parameters
        trend[block] = np.median(self.change_history[:, block] * [[0], [1], [1]], axis=0)
        return trend

    def restore_prior_uncertainty(self) -> Self:
        """Return the belief with the prior covariance if its parameters were given as known."""
        if not self.has_known_parameters:
            return self
        covariance = self.create_prior(self.model).covariance
        return replace(self, covariance=covariance, has_known_parameters=False)

    @property
    def covariance_inflation(self) -> Floats:
        """An additive covariance that data do not reduce, and that grows with `mismatch_count`."""
        std, model = np.zeros(len(self.mean)), self.model
        std[model.parameters] = 0.1 * model.scale[model.parameters]
        std[model.unmodelled] = input_filter.PRIOR_STD * bool(model.acting_inputs)
        return np.diag(std * min(self.mismatch_count, 4) / 2 * (not self.has_known_parameters)) ** 2

    @property
    def physical_estimate(self) -> Floats:
        """The MAP estimate of the physical parameters that the plant declares."""
        return self.get_physical_parameters(self.map_estimate)[self.model.declared_indices]

    @cached_property
    def map_estimate(self) -> Floats:
        """The maximum a posteriori (MAP) estimate of the augmented state."""
        factor = compute_covariance_factor(self.covariance)
        return self.model.compute_truncated_mode(self.mean[None], factor)[0]

    @property
    def effective_delay(self) -> Floats:
        """The sum of the unmodelled delay and lag, and its standard deviation, in samples."""
        delay_index = self.model.unmodelled.start
        block = slice(delay_index, delay_index + 2)
        std = np.sqrt(self.covariance[block, block].sum().clip(0))
        return np.array([self.map_estimate[block].sum(), std])

    @property
    def jump_probability(self) -> float:
        """The probability that the parameters jump in the next interval."""
        return (PRIOR_JUMP_COUNT + self.jump_count) / (PRIOR_INTERVAL_COUNT + self.interval_count)

    def get_physical_parameters(self, points: Floats) -> Floats:
        """Return all physical parameters for `points`, shape (..., augmented state size)."""
        physical = np.tile(self.known_parameters, (*points.shape[:-1], 1))
        physical[..., self.model.drifting_indices] = points[..., self.model.drifting]
        return physical

    def build_conditions(self, design: Floats) -> Conditions:
        """Return simulation conditions at the MAP estimate, without unmodelled input dynamics."""
        state = self.map_estimate[self.model.state]
        physical = self.get_physical_parameters(self.map_estimate)
        memory = self.memory if self.memory.size else None
        return Conditions(self.time, state, design, physical, memory=memory)

    def predict(self, design: Floats, end: float) -> Self:
        """Propagate the mean to time `end` under `design`, and add the variance of a state jump."""
        model = self.model
        rollout = model.simulator.integrate_until(self.build_conditions(design), end)
        if rollout.status[0]:
            return replace(self, time=end)
        mean, memory = self.mean.copy(), rollout.memory[0]
        mean[model.state] += rollout.state[0] - self.map_estimate[model.state]
        state_scales = np.pad(model.simulator.scales, (0, len(mean) - model.state.stop))
        return replace(
            self,
            time=end,
            mean=mean,
            covariance=self.covariance + np.diag(STATE_JUMP_STD_FRACTION * state_scales) ** 2,
            memory=memory,
            commands=model.get_buffered_commands(memory),
        )

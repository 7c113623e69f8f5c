"""Counterfactual replay: the cost of other designs on logged segments of a real loop.

The future set points and loads of a real loop are unknown, so the logged ones represent them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....common.validation import Floats
from ....envs.model.building.equilibrium import generate_golden_fractions
from ....envs.simulation.simulator import Simulator
from ...estimation.belief import STATE_JUMP_STD_FRACTION, Belief
from ...estimation.model import EstimationModel
from .sampling import PREDICTION_ACCURACY, ScenarioCosts, ScenarioSet, add_input_filters, add_noise

MIN_RANGE_TO_NOISE = 10.0  # An output's range below this many standard deviations is only noise.
# The load step from which a larger one's cost is extrapolated, over the commands' deviation.
PROBE_LOAD_FRACTION = 0.1


def has_excitation(outputs: Floats, noise_std: Floats) -> bool:
    """Return True if any column of ``outputs`` spans more than MIN_RANGE_TO_NOISE × ``noise_std``.

    On a replay of noise alone, the optimal gains would be zero.
    """
    ranges = np.fmax.reduce(outputs) - np.fmin.reduce(outputs)
    return bool((ranges > MIN_RANGE_TO_NOISE * noise_std).any())


def compute_state_perturbation(simulator: Simulator) -> Floats:
    """Return a small offset of each state, so that a loop at equilibrium still needs control."""
    scales = simulator.scales
    return STATE_JUMP_STD_FRACTION * scales * generate_golden_fractions(len(scales))


class LogSegment(NamedTuple):
    """The initial state and the exogenous signals of a logged segment, one row per sample.

    Attributes:
        state: The initial state, including the controller's states.
        references: The references, shape (sample_count, reference_count).
        disturbances: What loads and model errors added to dx/dt. It may have fewer rows.
        previous_commands: The commands before the segment, oldest first; the trim if None.
    """

    state: Floats
    references: Floats
    disturbances: Floats | None = None
    previous_commands: Floats | None = None

    def pad_to_length(self, sample_count: int) -> "LogSegment":
        """Extend the segment to at least ``sample_count`` rows by repeating the last references."""
        padding = max(sample_count - len(self.references), 0)
        return self._replace(references=np.pad(self.references, [(0, padding), (0, 0)], "edge"))


@dataclass(frozen=True)
class ReplaySet(ScenarioSet):
    """Scenarios whose costs are summed over segments. The inherited fields describe the first."""

    others: Sequence[ScenarioSet] = ()

    def simulate_costs(self, designs: Floats) -> ScenarioCosts:
        total, performance, seconds = super().simulate_costs(designs)
        for segment in self.others:
            costs = replace(segment, reference_costs=self.reference_costs).simulate_costs(designs)
            total, performance = total + costs.total, performance + costs.performance
            seconds += costs.seconds
        return ScenarioCosts(total, performance, seconds)

    def simulate_logs(self, design: Floats) -> list[Floats]:
        """Return each segment's log on the first plant, shape (samples, outputs + inputs)."""
        logs = []
        for segment in (self, *self.others):
            sample_count = round(segment.end / (segment.simulator.plant.sample_time or np.inf))
            start = segment.start._replace(params=design)
            rollout = segment.simulator.integrate_until(
                start, segment.end, PREDICTION_ACCURACY, logged=sample_count
            )
            logs.append(rollout.log[0])
        return logs

    def add_load_step(
        self, model: EstimationModel, design: Floats, start_index: int, added_cost: float
    ) -> "ReplaySet":
        """Return these replays with an input load step at ``start_index`` of the first segment.

        The step adds about ``added_cost`` to the cost of ``design``, but its size is at most the
        standard deviation of the commands.
        """
        plant, log = model.plant, self.simulate_logs(design)[0]
        command_stds = np.nanstd(log[:, -len(plant.control) :], 0)
        memory = np.tile(model.initial_memory, (2, 1))
        model.get_buffered_commands(memory[1])[:] += PROBE_LOAD_FRACTION * command_stds
        time = (plant.sample_time or 0.0) / 2
        conditions = model.initial_conditions._replace(time=time, memory=memory)
        rates = model.simulator.evaluate_signals(conditions).rate
        load = np.nan_to_num(rates[1] - rates[0]) * np.logical_not(plant.is_controller_state)
        step = np.outer(np.arange(len(log)) >= start_index, load)
        baseline = np.asarray(0.0 if self.start.process_noise is None else self.start.process_noise)

        def apply_step(size: float) -> ReplaySet:
            return replace(self, start=self.start._replace(process_noise=baseline + size * step))

        # The cost is about quadratic in the size; a second difference gives its coefficient.
        costs = [
            ScenarioSet.simulate_costs(apply_step(size), design[None]).total[0, 0]
            for size in (-1, 0, 1)
        ]
        coefficient = np.diff(costs, 2)[0] / 2
        if coefficient > 0:
            return apply_step(min(np.sqrt(added_cost / coefficient), 1 / PROBE_LOAD_FRACTION))
        return self


def build_replay_set(
    belief: Belief,
    segments: Sequence[LogSegment],
    plants: Floats,
    weights: Floats,
    rng: np.random.Generator,
) -> ReplaySet:
    """Return the replay of ``segments`` on ``plants``: rows of the belief's augmented state."""
    first, *others = (
        _build_segment_scenarios(belief, segment, plants, weights, rng) for segment in segments
    )
    return ReplaySet(**vars(first), others=others)


def _build_segment_scenarios(
    belief: Belief, segment: LogSegment, plants: Floats, weights: Floats, rng: np.random.Generator
) -> ScenarioSet:
    model, sample_count = belief.model, len(segment.references)
    period = model.plant.sample_time or 0.0
    # Each reference changes just before its sample, so that rounding cannot delay it by one.
    times = period * (np.arange(sample_count) - 1e-3).clip(0)
    physical = belief.get_physical_parameters(belief.map_estimate)
    start = model.initial_conditions._replace(state=segment.state, physical=physical)
    unfiltered_simulator = model.simulator.with_references(times, segment.references)
    memory = unfiltered_simulator.compute_initial_memory(start)[0]
    commands = model.get_buffered_commands(memory)
    if segment.previous_commands is not None:
        commands = np.vstack([commands, segment.previous_commands])
    start = add_noise(start, model, sample_count * period, rng)._replace(
        state=np.tile(segment.state, (len(plants), 1)),
        physical=belief.get_physical_parameters(plants),
        disturbance=np.zeros((len(plants), len(segment.state))),
    )
    if (disturbances := segment.disturbances) is not None:
        # They are extended with the mean of their last tenth.
        final_mean = disturbances[-max(len(disturbances) // 10, 1) :].mean(axis=0)
        padding = np.tile(final_mean, (max(sample_count - len(disturbances), 0), 1))
        start = start._replace(process_noise=np.vstack([disturbances, padding]))
    belief = replace(belief, memory=memory, commands=commands)
    start = add_input_filters(belief, start, plants[:, model.unmodelled])
    simulator = model.filtered_simulator.with_references(times, segment.references)
    is_rare = np.zeros(len(weights), bool)
    return ScenarioSet(simulator, start, sample_count * period, weights, is_rare)

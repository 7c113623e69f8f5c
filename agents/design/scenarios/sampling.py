"""The scenario approach: plants sampled from a belief, and the costs of designs on them.

There are up to three kinds, of eight scenarios each:

- Likely scenarios are sampled from the belief, with its expected drift. One suffices if the belief
  is concentrated and there is no noise.
- In jump scenarios, the parameters jump to their bounds or to values between them. They are
  included once an interval has been measured, or if the design has latency, and their probability
  is the estimated jump rate.
- In delay scenarios, the inputs are delayed by 1 to 12 samples, until the delay is identified.

A scenario's noise has exactly the expected power at each frequency. A search runs on a reduced set.
Its winner, the known designs and three interpolants are then evaluated on all scenarios.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from ....common.validation import Floats
from ....envs.simulation.simulator import LYAPUNOV_TERM_INDICES, Accuracy, Conditions, Simulator
from ...estimation import input_filter
from ...estimation.belief import Belief
from ...estimation.findings import MIN_Z_SCORE
from ...estimation.model import EstimationModel, compute_covariance_factor

PREDICTION_ACCURACY = Accuracy(rtol=2e-4, max_steps=20_000)
SCENARIOS_PER_KIND = 8
LONG_DELAY_PROBABILITY = 0.1  # until the delay is identified
RESPONSE_INTERVALS = 4  # after which the agent has responded to a rare event, and it has settled
# A belief is treated as a point if no standard deviation exceeds this fraction of its scale.
POINT_BELIEF_THRESHOLD = 0.02
MAX_NOISE_VALUES = 2_000_000  # in one scenario; later samples have no noise
# Multiples of a scenario's reference cost: where regret becomes logarithmic, and a run is aborted.
LOG_REGRET_THRESHOLD, COST_CUTOFF_FACTOR = 30.0, 1e3
# A jump is weighted by this power of its relative cost, up to this multiple of the typical cost.
SIZE_POWER, MAX_JUMP_COST_RATIO = 0.7, 10.0
TINY = 1e-200
# The fields of `Conditions` that have one row for each scenario.
PER_SCENARIO_FIELDS = ("state", "physical", "disturbance", "memory")
NOISE_FIELDS = ("sensor_noise", "process_noise")


class ScenarioCosts(NamedTuple):
    """The result of simulating designs on scenarios.

    Attributes:
        total: The costs, shape (design_count, scenario_count).
        performance: The same without V's penalties.
        seconds: The nominal core-seconds of the simulation.
    """

    total: Floats
    performance: Floats
    seconds: float


@dataclass(frozen=True)
class ScenarioSet:
    """Rows of initial conditions and noise that are common to all designs, until the time ``end``.

    Attributes:
        weights: The probability of each scenario.
        is_rare: Which scenarios contain a jump or a delay. They end after `RESPONSE_INTERVALS`.
        reference_costs: A good design's cost in each scenario, against which regret is measured.
            It is None before `calibrate_regret`.
        typical_cost: The reference cost of a likely scenario.
        is_published: Whether costs are the paper's: its trapezoid rule on its own horizon.
    """

    simulator: Simulator
    start: Conditions
    end: float
    weights: Floats
    is_rare: Any = False
    reference_costs: Floats | None = None
    typical_cost: float = 1.0
    is_published: bool = False

    @property
    def cost_cutoff(self) -> float:
        """The minimum cost that is assigned to a failed or aborted run."""
        return float(np.min(self._compute_cutoffs()))

    def _compute_cutoffs(self) -> Floats | float:
        ceiling = self.simulator.plant.cost.ceiling
        if self.reference_costs is None:
            return ceiling
        return np.minimum(COST_CUTOFF_FACTOR * self.reference_costs, ceiling)

    def simulate_costs(self, designs: Floats) -> ScenarioCosts:
        """Simulate each row of ``designs`` on each scenario."""
        simulator = self.simulator
        if self.is_published:
            costs = simulator.compute_horizon_cost(self.start._replace(params=designs))[:, None]
            return ScenarioCosts(costs, costs, 0.0)
        shape, cutoffs = (len(designs), len(self.weights)), self._compute_cutoffs()
        tiled_fields = {
            name: np.tile(getattr(self.start, name), (len(designs), 1))
            for name in PER_SCENARIO_FIELDS
        }
        start = self.start._replace(params=designs.repeat(shape[1], axis=0), **tiled_fields)
        accuracy = replace(PREDICTION_ACCURACY, ceiling=float(np.max(cutoffs)))
        time = np.asarray(start.time)
        rare_end_time = min(self.end, time + RESPONSE_INTERVALS * simulator.plant.interval)
        end_times = np.tile(np.where(self.is_rare, rare_end_time, self.end), len(designs))
        rollout = simulator.integrate_until(start, end_times, accuracy)
        # An earlier failure costs more, which orders the failed runs.
        remaining_fractions = (end_times - rollout.end_time) / (end_times - time)
        failure_costs = cutoffs * (1 + remaining_fractions.reshape(shape))
        is_success, terms = (rollout.status == 0).reshape(shape), rollout.terms.reshape(*shape, -1)
        performance = np.delete(terms, LYAPUNOV_TERM_INDICES, axis=2).sum(axis=2)
        return ScenarioCosts(
            total=np.where(is_success, terms.sum(axis=2), failure_costs),
            performance=np.where(is_success, performance, failure_costs),
            seconds=rollout.steps.sum() * simulator.estimate_step_seconds(accuracy),
        )

    def calibrate_regret(self, costs: Floats) -> Self:
        """Return this set with the column minima of ``costs`` as its reference costs.

        A costly jump gets more weight, since absolute costs accumulate. One that is catastrophic
        even for the best design gets less.
        """
        reference_costs = costs.min(axis=0) + TINY
        is_likely = ~np.broadcast_to(self.is_rare, len(reference_costs))
        reference_costs[is_likely] = typical_cost = np.median(reference_costs[is_likely])
        ratios = (reference_costs / typical_cost).clip(1.0)
        weights = self.weights * ratios.clip(max=MAX_JUMP_COST_RATIO) ** SIZE_POWER
        weights /= (ratios / (2 * MAX_JUMP_COST_RATIO)).clip(1.0, 1e50) ** 2
        return replace(
            self,
            weights=weights / weights.sum(),
            reference_costs=reference_costs,
            typical_cost=float(typical_cost),
        )

    def aggregate_costs(self, costs: Floats) -> Floats:
        """Reduce (designs, scenarios) ``costs`` to the certainty equivalent of relative regret.

        With regret, a scenario in which every design performs badly cannot dominate. The utility is
        linear for a small regret and then logarithmic, so an improbable failure cannot either.
        """
        if len(self.weights) == 1:
            return costs[:, 0]
        mean_log_regret = self._compute_log_regret(costs) @ self.weights
        return self.typical_cost * LOG_REGRET_THRESHOLD * np.expm1(mean_log_regret)

    def _compute_log_regret(self, costs: Floats) -> Floats:
        regret = np.minimum(costs / np.asarray(self.reference_costs), 2 * COST_CUTOFF_FACTOR)
        return np.log1p(regret / LOG_REGRET_THRESHOLD)

    def reduce_scenarios(self, costs: Floats, count: int) -> Self:
        """Return ``count`` representative scenarios, by Heitsch and Römisch's forward selection.

        Each dropped scenario transfers its weight to the nearest selected one. The distance is the
        difference in the regrets of the designs in ``costs``, weighted towards the good designs.
        """
        if count >= len(self.weights):
            return self
        regrets = self._compute_log_regret(costs)
        regrets /= (regrets @ self.weights)[:, None] ** 2
        distances = np.abs(regrets[:, :, None] - regrets[:, None]).sum(axis=0)
        selected: list[int] = []
        for _ in range(count):
            nearest_distances = distances[selected].min(axis=0, initial=np.inf)
            transport_costs = np.minimum(distances, nearest_distances) @ self.weights
            candidates = set(range(len(transport_costs))) - set(selected)
            selected.append(min(candidates, key=transport_costs.__getitem__))
        fields = {name: getattr(self.start, name) for name in (*PER_SCENARIO_FIELDS, *NOISE_FIELDS)}
        rows = {name: values[selected] for name, values in fields.items() if values is not None}
        return replace(
            self,
            start=self.start._replace(**rows),
            weights=self.weights @ np.eye(count)[distances[selected].argmin(axis=0)],
            is_rare=self.is_rare[selected],
            reference_costs=np.asarray(self.reference_costs)[selected],
        )


def sample_scenarios(
    belief: Belief,
    horizon: float,
    rng: np.random.Generator,
    include_uncertainty: bool = False,
    jump_probability: float = 0.0,
) -> ScenarioSet:
    """Sample scenarios with independent noise: the likely ones, then the jumps, then the delays.

    Args:
        belief: The distribution to sample from.
        horizon: Their duration (s).
        rng: The source of randomness.
        include_uncertainty: Whether to sample the belief, or to use only its most probable point.
        jump_probability: The probability that the parameters jump within their bounds.
    """
    model = belief.model
    variances = (belief.covariance + belief.covariance_inflation).diagonal() + belief.drift_std**2
    is_uncertain = (variances > (POINT_BELIEF_THRESHOLD * model.scale) ** 2).any()
    delay, delay_std = belief.effective_delay
    is_delay_unknown = delay_std > max(input_filter.PRIOR_STD[0], delay / MIN_Z_SCORE)
    needs_samples = include_uncertainty and (is_uncertain or model.is_noisy)
    likely_count = SCENARIOS_PER_KIND if needs_samples else 1
    jump_count = SCENARIOS_PER_KIND * bool(jump_probability and model.plant.uncertain)
    delay_count = SCENARIOS_PER_KIND * bool(include_uncertainty and is_delay_unknown)

    points = np.tile(belief.map_estimate, (likely_count + jump_count + delay_count, 1))
    if likely_count > 1:
        points[:likely_count] = sample_belief(belief, rng)
    if jump_count:
        jumps = sample_parameter_jumps(model, belief.map_estimate[model.parameters], rng)
        points[likely_count : likely_count + jump_count, model.parameters] = jumps
    if delay_count:
        delays = np.geomspace(1, input_filter.MAX_DELAY, delay_count)
        points[-delay_count:, model.unmodelled.start] = delays
    rare_totals = jump_probability * bool(jump_count), LONG_DELAY_PROBABILITY * bool(delay_count)
    likely_weight = (1 - sum(rare_totals)) / likely_count
    weights = np.repeat(
        [likely_weight, *np.divide(rare_totals, SCENARIOS_PER_KIND)],
        [likely_count, jump_count, delay_count],
    )

    start = add_noise(belief.build_conditions(np.empty(0)), model, horizon, rng, len(points))
    # The coloured noise states decay, so only the other noise states are constant disturbances.
    constant_part = points.copy()
    constant_part[:, model.noise_states] *= model.noise_state_indices >= len(model.plant.states)
    start = start._replace(
        state=points[:, model.state],
        physical=belief.get_physical_parameters(points),
        disturbance=model.get_additive_disturbance(constant_part),
        memory=np.tile(belief.memory, (len(points), 1)),
    )
    if start.process_noise is not None:
        process_noise = _condition_process_noise(belief, np.asarray(start.process_noise))
        start = start._replace(process_noise=process_noise)
    simulator, filter_parameters = model.simulator, points[:, model.unmodelled]
    if (filter_parameters[:, :4] != 0).any():  # the delay, lag, log gain and residue
        simulator = model.filtered_simulator
        start = add_input_filters(belief, start, filter_parameters)
    is_rare = np.arange(len(points)) >= likely_count
    return ScenarioSet(simulator, start, belief.time + horizon, weights, is_rare)


def sample_parameter_jumps(
    model: EstimationModel, current_parameters: Floats, rng: np.random.Generator
) -> Floats:
    """Sample post-jump parameters, shape (SCENARIOS_PER_KIND, parameter_count).

    The first rows move one parameter to one of its bounds, and the rest are a Latin hypercube. A
    positive parameter is sampled on a logarithmic scale.
    """
    low, high = model.lower_bounds[model.parameters], model.upper_bounds[model.parameters]
    identity = np.eye(len(low))
    single_jumps = np.vstack(
        [np.where(identity, bound, current_parameters) for bound in (low, high)]
    )
    single_jumps = rng.permutation(single_jumps)[: SCENARIOS_PER_KIND - 2]
    level_count = SCENARIOS_PER_KIND - len(single_jumps) + 2  # including both bounds
    positive_low, positive_high = np.where(low > 0, [low, high], 1.0)
    logarithmic_levels = np.geomspace(positive_low, positive_high, level_count)
    levels = np.where(low > 0, logarithmic_levels, np.linspace(low, high, level_count))
    return np.vstack([single_jumps, rng.permuted(levels[1:-1], axis=0)])


def sample_belief(belief: Belief, rng: np.random.Generator) -> Floats:
    """Sample `SCENARIOS_PER_KIND` augmented states within the bounds. Half of them drift.

    The samples are antithetic pairs, stratified along each axis.
    """
    covariance = belief.covariance + belief.covariance_inflation
    quantiles = ndtri(np.arange(0.5, SCENARIOS_PER_KIND / 2) / SCENARIOS_PER_KIND)
    has_drift = np.arange(len(quantiles)) < len(quantiles) / 2
    z_scores = np.array([quantiles, quantiles * has_drift])
    z_scores /= np.sqrt(np.mean(z_scores**2, axis=1, keepdims=True))
    errors, drifts = np.tile(z_scores[..., None], len(covariance))
    errors = rng.permuted(errors, axis=0) * rng.choice([-1, 1], errors.shape)
    drifts = drifts * rng.choice([-1, 1], drifts.shape) * belief.drift_std
    offsets = errors @ compute_covariance_factor(covariance).T + drifts
    samples = belief.map_estimate + belief.trend + np.vstack([offsets, -offsets])
    factor = compute_covariance_factor(covariance + np.diag(belief.drift_std**2))
    return belief.model.compute_truncated_mode(samples, factor)


def _condition_process_noise(belief: Belief, process_noise: Floats) -> Floats:
    """Condition coloured noise, shape (draws, samples, states), on its estimated initial value."""
    model, estimate = belief.model, belief.map_estimate.copy()
    is_colored = model.noise_state_indices < len(model.plant.states)
    estimate[model.noise_states] *= is_colored
    variance_ratios = belief.covariance.diagonal()[model.noise_states] / model.noise_state_std**2
    explained_fractions = np.zeros_like(estimate)
    explained_fractions[model.noise_states] = (is_colored * (1 - variance_ratios)).clip(0, 1)
    replaced = model.get_additive_disturbance(explained_fractions) * process_noise[:, :1]
    correction = model.get_additive_disturbance(estimate) - replaced
    correlation = model.scenario.kept_over(model.plant.sample_time or 0.0)
    decay = correlation ** np.arange(process_noise.shape[1])
    return process_noise + decay[:, None] * correction


def add_input_filters(belief: Belief, start: Conditions, filter_parameters: Floats) -> Conditions:
    """Extend ``start`` for ``filtered_simulator``, with one row of ``filter_parameters`` each.

    The state of each filter is its response to the belief's past commands.
    """
    model, coefficients, memories = belief.model, [], []
    slot_count = model.simulator.source.command_slot_count
    deviations = belief.commands[:, model.acting_inputs] - model.input_trim
    other_memory = belief.memory[slot_count * belief.commands.shape[1] :]
    for parameters in filter_parameters:
        numerator, denominator = input_filter.build_transfer_function(parameters)
        coefficients.append(np.concatenate([numerator, denominator[1:], model.input_trim]))
        filtered, states = input_filter.filter_commands((numerator, denominator), deviations)
        commands = np.hstack([belief.commands, model.input_trim + filtered])
        newest_first = commands[: -slot_count - 1 : -1]
        memories.append(np.concatenate([newest_first.ravel(), other_memory, states]))
    physical = np.hstack([np.asarray(start.physical), coefficients])
    return start._replace(physical=physical, memory=np.array(memories))


def add_noise(
    start: Conditions,
    model: EstimationModel,
    duration: float,
    rng: np.random.Generator,
    draws: int = 1,
) -> Conditions:
    """Add ``draws`` realisations of a sampled loop's noise over ``duration`` (s) to ``start``.

    Rows use the draws cyclically. Each draw is a random-phase multisine with exactly the expected
    power spectrum. A linear loop's quadratic cost depends only on that spectrum, so one such draw
    replaces many Gaussian ones.
    """
    if (period := model.plant.sample_time) is None:
        return start
    sample_count = min(math.ceil(duration / period), MAX_NOISE_VALUES // len(model.plant.states))
    unit_delay = np.exp(-2j * np.pi * np.fft.rfftfreq(sample_count))[:, None]

    def sample_multisine(stds: Floats, correlation: float) -> Floats | None:
        if not (is_noisy := stds > 0).any():
            return None
        spectrum = np.fft.rfft(rng.standard_normal((draws, sample_count, is_noisy.sum())), axis=1)
        spectrum = spectrum / np.abs(spectrum) / np.abs(1 - correlation * unit_delay)
        signals = np.fft.irfft(spectrum, sample_count, axis=1)
        rms = np.sqrt((signals**2).mean(axis=1, keepdims=True))
        noise = np.zeros((draws, sample_count, len(stds)))
        noise[..., is_noisy] = stds[is_noisy] * signals / rms
        return noise

    return start._replace(
        sensor_noise=sample_multisine(model.noise.sensor_noise, 0.0),
        process_noise=sample_multisine(model.noise.process_noise, model.scenario.kept_over(period)),
    )

"""Gain scheduling: a lookup table of designs, tuned offline and indexed by the estimates."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...common.progress import track_progress
from ...common.validation import Floats, validate_integer, validate_number
from ...envs import Scenario
from ...envs.analysis.margins import LoopMargins, estimate_margin_seconds
from ...envs.env import CoDesignEnv, get_template_env
from ...envs.episode_state import Rows
from ...envs.simulation.simulator import Conditions, Simulator
from ...envs.wrappers.safe_set import SafeSet
from ...envs.wrappers.shield import list_shields
from ..base import Observation, Seed
from ..design.constraints.margins import MarginConstraint
from ..design.settings import Search, Stability
from ..design.task import DesignTask
from ..estimation.belief import MAX_DRIFT_FRACTION, Belief
from ..estimation.model import EstimationModel
from ..model_based.agent import ModelledAgent
from .constant import MAX_ACTIVE_PLANTS, TrainingObjective, tune_constant
from .episode_batch import CandidateBatch
from .global_search import MIN_BATCH_SIZE, BoxMinimizer

MAX_CELLS, MAX_NODES_PER_AXIS, REFERENCE_BIN_COUNT = 32, 7, 6
SURVEY_EPISODE_COUNT = 64  # from which the range of each parameter is estimated
TRAINING_EPISODE_RANGE = (2, 12)  # for each cell
# For each cell. Beyond the target, the budget buys more episodes, and then more evaluations.
TARGET_EVALUATIONS_PER_PARAMETER, MAX_EVALUATIONS_PER_PARAMETER = 40, 120
# A reference is a scheduling variable if it changes the log peak sensitivity by this much.
MIN_SENSITIVITY_CHANGE = 0.15
# Training includes the per-interval margin penalty if that costs at most these nominal seconds.
MAX_MARGIN_SECONDS = 1e-4

_table_cache: WeakKeyDictionary[Simulator, dict[Any, "GainTable"]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class GainTable:
    """Designs on a grid of the scheduling variables, for each bin of one reference.

    Attributes:
        parameter_indices: The scheduled physical parameters, one for each axis. An additional last
            axis is the effective input delay (s).
        axes: The values of each scheduling variable at the nodes.
        reference_index: The binned reference.
        bin_edges: The boundaries between its bins; empty if there is one bin.
        points: The designs in the unit cube, shape (*node_counts, bin_count, dimension).
        constant: The best constant design, which is applied until there is an estimate.
    """

    parameter_indices: list[int]
    axes: list[Floats]
    reference_index: int
    bin_edges: Floats
    points: Floats
    constant: Floats

    def interpolate_point(
        self, physical: Floats, effective_delay: float, references: Floats
    ) -> Floats:
        """Return the point of the unit cube for these estimates, by multilinear interpolation."""
        points = self.points
        values = [*physical[self.parameter_indices], effective_delay]
        for axis, value in zip(self.axes, values, strict=False):
            node_indices = np.arange(len(axis))
            position = np.interp(value, axis, node_indices)
            weights = (1 - np.abs(node_indices - position)).clip(0)
            points = np.tensordot(weights, points, 1)
        if not len(self.bin_edges):
            return points[0]
        return points[self.bin_edges.searchsorted(references[self.reference_index])]


class _ReferenceBins(NamedTuple):
    """The index of a reference, the boundaries between its bins, and each interval's bin."""

    reference_index: int
    edges: Floats
    interval_bins: Rows


class _GainTableTuner:
    """Chooses the grid from sampled episodes, and tunes a design for each of its cells."""

    def __init__(self, env: CoDesignEnv, safe: SafeSet | None, constant: Floats, seed: int) -> None:
        self._env, self._constant = env, constant
        self._rng = np.random.default_rng([seed, 1]).spawn(1)[0]
        model = EstimationModel(env.simulator, Scenario())
        self._task = DesignTask(model, Search(), Stability(), safe)
        self._episodes = self._sample_episodes()
        self._low = self._episodes.physical.min(axis=(0, 1))
        self._high = self._episodes.physical.max(axis=(0, 1))
        self._bins = self._bin_reference()

        max_node_count = max(MAX_CELLS // (len(self._bins.edges) + 1), 8)
        widths, magnitudes = self._high - self._low, np.abs([self._low, self._high]).max(axis=0)
        varying = [index for index in env.plant.uncertain if widths[index]]
        varying.sort(key=lambda index: -widths[index] / magnitudes[index])
        # The hidden delay and lag follow the plant's parameters, and share one axis.
        hidden = [index for index in range(len(env.plant.physical), len(widths)) if widths[index]]
        self._parameter_indices = varying[: int(math.log2(max_node_count)) - bool(hidden)]
        self._axis_parameters = [[index] for index in self._parameter_indices]
        if hidden:
            self._axis_parameters.append(hidden)
        self._node_counts = _allocate_nodes(len(self._axis_parameters), max_node_count)

    def _sample_episodes(self) -> CandidateBatch:
        env = self._env
        count = SURVEY_EPISODE_COUNT if env.scenario.is_random else 1
        realizations = [env.realise(self._rng, None) for _ in range(count)]
        episodes = CandidateBatch(env.simulator, realizations)
        episodes.checks_decay = False  # as in `tune_constant`
        if (
            episodes.required_margins
            and estimate_margin_seconds(episodes.simulator) > MAX_MARGIN_SECONDS
        ):
            episodes.required_margins = {}
        return episodes

    def _bin_reference(self) -> _ReferenceBins:
        """Bin the reference that best explains the sensitivity, if it halves its variance."""
        plant, simulator, times = self._env.plant, self._env.simulator, self._env.plant.times[:-1]
        best_bins = _ReferenceBins(0, np.empty(0), np.zeros(len(times), np.intp))
        if not (plant.references and plant.closed_loop.actuators):
            return best_bins
        conditions = Conditions(times, np.array(plant.initial_state), self._constant, plant.nominal)
        peaks = LoopMargins(simulator, conditions).get_worst_margin("sensitivity")
        log_peaks = np.log(peaks.clip(max=100))
        if np.ptp(log_peaks) < MIN_SENSITIVITY_CHANGE:
            return best_bins
        references = simulator.evaluate_signals(conditions).references
        min_variance = 0.5 * log_peaks.var()
        for index, values in enumerate(references.T[: len(plant.references)]):
            edges = np.linspace(values.min(), values.max(), REFERENCE_BIN_COUNT + 1)[1:-1]
            occupied_bins, bins = np.unique(edges.searchsorted(values), return_inverse=True)
            bin_means = np.bincount(bins, log_peaks) / np.bincount(bins)
            residual_variance = (log_peaks - bin_means[bins]).var()
            if residual_variance < min_variance:
                best_bins = _ReferenceBins(index, edges[occupied_bins[:-1]], bins)
                min_variance = residual_variance
        return best_bins

    def _build_node_episodes(
        self, node: tuple[int, ...], episode_count: int, has_estimation_lag: bool
    ) -> tuple[CandidateBatch, CandidateBatch]:
        """Return episodes with the parameters fixed at ``node``, and the training episodes.

        With ``has_estimation_lag``, the latter add each interval's parameter change, which an
        estimate reflects only one interval later.
        """
        rows = self._episodes.rows[:episode_count]
        fixed, training = self._episodes.fork_rows(rows), self._episodes.fork_rows(rows)
        for axis, indices in enumerate(self._axis_parameters):
            low, high = self._low[indices], self._high[indices]
            node_value = low + (high - low) * node[axis] / (self._node_counts[axis] - 1)
            fixed.physical[..., indices] = node_value
            true_values = training.physical[..., indices]
            changes = has_estimation_lag * np.diff(true_values, axis=1, prepend=true_values[:, :1])
            is_jump = np.abs(changes) > MAX_DRIFT_FRACTION * (high - low)
            drifted_values = (node_value + changes).clip(low, high)
            training.physical[..., indices] = np.where(is_jump, true_values, drifted_values)
        return fixed, training

    def _allocate_budget(self, cell_seconds: float) -> tuple[int, float]:
        """Return the training episodes and the evaluations that ``cell_seconds`` afford."""
        gradient_cost = len(self._constant) + 1  # evaluations
        seconds = self._episodes.estimate_interval_seconds(self._constant, 4 * MIN_BATCH_SIZE)
        episode_budget = cell_seconds / (seconds * len(self._bins.interval_bins))
        affordable_count = episode_budget / (TARGET_EVALUATIONS_PER_PARAMETER * gradient_cost)
        episode_count = int(np.clip(affordable_count, *TRAINING_EPISODE_RANGE))
        episode_count = min(episode_count, len(self._episodes.rows))
        max_evaluations = MAX_EVALUATIONS_PER_PARAMETER * gradient_cost
        return episode_count, min(episode_budget / episode_count, max_evaluations)

    def tune_table(self, budget_seconds: float, has_estimation_lag: bool) -> GainTable:
        """Tune each cell in order, starting from the best of the constant and the earlier cells."""
        env, coordinates, bins = self._env, self._task.coordinates, self._bins
        known_points = [coordinates.to_points(self._constant)]
        points = np.tile(known_points[0], (*self._node_counts, len(bins.edges) + 1, 1))
        cells = list(np.ndindex(points.shape[:-1]))
        episode_count, evaluation_count = self._allocate_budget(budget_seconds / len(cells))
        needs_tuning = len(cells) > 1 and len(self._constant) > 0
        with track_progress("tuning a gain schedule", len(cells)) as progress:
            for cell in cells if needs_tuning else ():
                node, epochs = cell[:-1], np.flatnonzero(bins.interval_bins == cell[-1])
                fixed, training = self._build_node_episodes(node, episode_count, has_estimation_lag)
                constraint = None
                if env.plant.margins:
                    constraint = MarginConstraint(fixed.collect_plants(epochs), MAX_ACTIVE_PLANTS)
                objective = TrainingObjective(
                    self._task, training, env.max_episode_steps, constraint
                )
                template = coordinates.to_params(points[node])[bins.interval_bins]
                template[epochs] = np.nan
                objective.schedule_template = template
                minimizer = BoxMinimizer(
                    objective.compute_scores, coordinates, np.array(known_points)
                )
                minimizer.search_globally(minimizer.best_point, 0.6 * evaluation_count, self._rng)
                minimizer = objective.refine_with_exchange(minimizer, 0.3 * evaluation_count)
                known_points.append(
                    coordinates.to_points(objective.select_feasible_design(minimizer))
                )
                points[cell] = known_points[-1]
                progress.done += 1
        axes = [
            np.linspace(self._low[indices].sum(), self._high[indices].sum(), node_count)
            for indices, node_count in zip(self._axis_parameters, self._node_counts, strict=True)
        ]
        return GainTable(
            self._parameter_indices, axes, bins.reference_index, bins.edges, points, self._constant
        )


def _allocate_nodes(axis_count: int, max_node_count: int) -> list[int]:
    """Return each axis's node count: 2, increased round-robin while the product allows."""
    node_counts = [2] * axis_count
    for _ in range(MAX_NODES_PER_AXIS - 2):
        for axis in range(axis_count):
            if math.prod(node_counts) * (1 + 1 / node_counts[axis]) <= max_node_count:
                node_counts[axis] += 1
    return node_counts


class GainScheduleAgent(ModelledAgent):
    """Interpolates its design in a lookup table, by the same estimates as the quantum agent's.

    Each cell is tuned offline on training episodes of the true plant, subject to the plant's
    margins, and with the parameter changes that an estimate reflects one interval late.

    The scheduling variables are the `Uncertain` parameters that the scenario varies, and the hidden
    lag. A reference that changes the loop's peak sensitivity by 15% or more is added, with six
    bins. There are up to seven nodes per axis, and at most 32 cells, or 48 with bins. Of more than
    five variables, those with the widest relative ranges are scheduled, and each design is tuned
    for all values of the rest. The best constant design is applied until the first estimate.

    Args:
        env: The environment.
        seed: A seed or generator, for the estimator.
        model: Schedule on ``"identified"`` parameters, the ``"nominal"`` ones, or the ``"true"``
            current ones.
        work: The compute budget for the table in nominal core-seconds, excluding the best constant.
            It is divided among all cells, so increase it for a plant with many gains.
        training_seed: The seed of the table. Agents of one environment and process share the table.
    """

    def __init__(
        self,
        env: Any,
        *,
        seed: Seed = None,
        model: str = "identified",
        work: float = 40.0,
        training_seed: int = 0,
    ) -> None:
        super().__init__(env, seed=seed, model=model)
        self.knowledge += "; training episodes of the scenario, before the episode"
        self.work = validate_number("work", work, greater_than=0)
        self.training_seed = validate_integer("training_seed", training_seed, minimum=0)
        self._wrapped_env, self._template = env, get_template_env(env, list_shields(env))

    @cached_property
    def table(self) -> GainTable:
        """The lookup table. It is tuned by `commission`, or on first access."""
        template, has_estimation_lag = self._template, self.model == "identified"
        key = (
            repr(vars(template.scenario)),
            template.max_episode_steps,
            self.safe,
            has_estimation_lag,
            self.work,
            self.training_seed,
        )
        tables = _table_cache.setdefault(template.simulator, {})
        if key not in tables:
            constant = tune_constant(self._wrapped_env, self.training_seed).params
            tuner = _GainTableTuner(template, self.safe, constant, self.training_seed)
            tables[key] = tuner.tune_table(self.work, has_estimation_lag)
        return tables[key]

    @property
    def settings(self) -> dict[str, Any]:
        return {"model": self.model, "work": self.work, "training_seed": self.training_seed}

    def commission(self, on_progress: Any = None) -> None:
        """Tune the table, which replaces commissioning for this agent."""
        _ = self.table

    def redesign(self, observation: Observation, before: Belief, held: Floats | None) -> Floats:
        belief, table = self._belief, self.table
        if held is None and not belief.has_known_parameters:
            return table.constant
        signals = self._task.simulator.evaluate_signals(belief.build_conditions(table.constant))
        predicted = belief.get_physical_parameters(belief.map_estimate + belief.trend)
        physical = predicted[belief.model.declared_indices]
        effective_delay = belief.effective_delay[0] * (self.plant.sample_time or 0.0)
        point = table.interpolate_point(physical, effective_delay, signals.references[0])
        return self._task.coordinates.to_params(point)

"""The clairvoyant baseline: a schedule that is optimised for the episode's known realisation."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common.validation import Floats
from ...envs.env import CoDesignEnv, get_template_env
from ...envs.model.scenario import Realisation
from ...envs.wrappers.safe_set import SafeSet
from ...envs.wrappers.shield import list_shields
from ..base import Agent, Observation, Seed
from ..design.coordinates import Coordinates, validate_design
from ..search.cma_es import compute_log_cost
from ..search.sampling import scatter
from .constant import tune_constant
from .episode_batch import ACCURACY, CandidateBatch
from .global_search import MIN_BATCH_SIZE, BoxMinimizer

EPISODE_BUDGET = 2.5  # nominal core-seconds
# For one block. The lookahead after the block is shortened until the minimum is affordable.
MIN_EVALUATIONS_PER_PARAMETER, MAX_EVALUATIONS_PER_PARAMETER = 30, 40
NEGLIGIBLE_COST_FRACTION = 1e-5  # A sweep ends when the cost-to-go is this fraction of the rest.
COST_CUTOFF_FACTOR = 3.0  # A rollout is aborted at this multiple of the incumbent's cost-to-go.


class SchedulePlanner:
    """Block coordinate descent on the schedule of one known episode. The cost never increases.

    Attributes:
        schedule: A design for each interval, shape (interval_count, dimension).
        evaluations: The number of rollouts simulated.
    """

    def __init__(
        self,
        env: CoDesignEnv,
        safe: SafeSet | None,
        realization: Realisation,
        params: Floats,
        rng: np.random.Generator,
    ) -> None:
        self._initial_episode = CandidateBatch(env.simulator, [realization])
        self._realization, self._rng = realization, rng
        self._coordinates = Coordinates(env.plant, safe=safe)
        self.schedule = np.tile(params, (len(env.plant.times) - 1, 1))
        self._interval_count = len(self.schedule[: env.max_episode_steps])
        self.evaluations = 0

    def optimize_schedule(self) -> None:
        """Sweep with one block between parameter changes, then with blocks of 3 and 1 intervals."""
        end = self._interval_count
        seconds = self._initial_episode.estimate_interval_seconds(self.schedule[0], MIN_BATCH_SIZE)
        interval_budget = EPISODE_BUDGET / seconds
        is_changing = np.diff(self._realization.physical[:end], axis=0) != 0
        # A gradual change splits the episode only at its onset.
        is_onset = np.diff(is_changing.astype(int), axis=0, prepend=0) > 0
        onsets = (1 + np.flatnonzero(is_onset.any(axis=1))).tolist()
        segments = list(pairwise([0, *onsets, end]))
        for block_length, budget_fraction in ((end, 0.35), (3, 0.4), (1, 1.0)):
            starts = [start for segment in segments for start in range(*segment, block_length)]
            blocks = list(pairwise([*starts, end]))
            interval_budget -= self._sweep_blocks(blocks, budget_fraction * interval_budget)

    def compute_costs(
        self, episode: CandidateBatch, schedules: Floats, end: int, cost_cutoff: float = np.inf
    ) -> Floats:
        """Return each schedule's cost from the state of ``episode`` until the interval ``end``."""
        self.evaluations += len(schedules)
        batch = episode.fork_rows(np.zeros(len(schedules), np.intp))
        terms, _ = batch.run_to_end(schedules, ACCURACY, cost_cutoff, end)
        return terms.sum(axis=1)

    def _sweep_blocks(self, blocks: list[tuple[int, int]], interval_budget: float) -> float:
        """Optimise each (start, stop) block in order, and return the simulated intervals used."""
        gradient_cost = self.schedule.shape[1] + 1  # evaluations
        starts, stops = np.transpose(blocks)
        validation_intervals = MIN_BATCH_SIZE * (self._interval_count - starts).sum()
        for lookahead in range(self._interval_count, 0, -1):
            ends = np.minimum(stops + lookahead, self._interval_count)
            search_intervals = (ends - starts).sum()
            affordable_count = (interval_budget - validation_intervals) / search_intervals
            evaluation_count = min(affordable_count, MAX_EVALUATIONS_PER_PARAMETER * gradient_cost)
            if evaluation_count >= MIN_EVALUATIONS_PER_PARAMETER * gradient_cost:
                break
        if evaluation_count < 3 * gradient_cost:
            return 0.0
        episode = self._initial_episode.fork_rows(self._initial_episode.rows)
        accrued_cost = 0.0
        cost_to_go = self.compute_costs(episode, self.schedule[None], self._interval_count)[0]
        for (start, stop), end in zip(blocks, ends.tolist(), strict=True):
            if cost_to_go <= NEGLIGIBLE_COST_FRACTION * accrued_cost:
                break
            block = slice(start, stop)
            cost_to_go = self._optimize_block(episode, block, end, cost_to_go, evaluation_count)
            for epoch in range(start, stop):
                transition = episode.step(episode.rows, self.schedule[[epoch]], ACCURACY)
                accrued_cost += transition.terms.sum()
                cost_to_go -= transition.terms.sum()
                if transition.terminated[0]:
                    cost_to_go = 0.0
                    break
        return float(validation_intervals + evaluation_count * search_intervals)

    def _optimize_block(
        self,
        episode: CandidateBatch,
        block: slice,
        end: int,
        cost_to_go: float,
        max_evaluations: float,
    ) -> float:
        """Optimise the design of ``block``, and return the new cost-to-go.

        The search's rollouts stop at the interval ``end``. Its result is validated on the rest of
        the episode, and accepted only if it is below ``cost_to_go``.
        """
        cost_cutoff = COST_CUTOFF_FACTOR * cost_to_go

        def build_schedules(points: Floats) -> Floats:
            schedules = np.tile(self.schedule, (len(points), 1, 1))
            schedules[:, block] = self._coordinates.to_params(points)[:, None]
            return schedules

        def compute_scores(points: Floats) -> Floats:
            costs = self.compute_costs(episode, build_schedules(points), end, cost_cutoff)
            return compute_log_cost(costs)

        designs = self.schedule[[block.start, max(block.start - 1, 0)]]
        incumbent, preceding_point = self._coordinates.to_points(designs)
        low, high = np.zeros(len(incumbent)), np.ones(len(incumbent))
        random_points = scatter(low, high, MIN_BATCH_SIZE - 1, self._rng, incumbent)
        initial_points = np.vstack([preceding_point, random_points])
        minimizer = BoxMinimizer(compute_scores, self._coordinates, initial_points)
        minimizer.refine_locally(max_evaluations - MIN_BATCH_SIZE)
        remaining_count = max_evaluations - minimizer.evaluation_count
        minimizer.search_globally(minimizer.best_point, remaining_count, self._rng)
        # An improvement until ``end`` may raise the later cost, so shorter steps are validated too.
        fractions = np.linspace(1.0, 0.0, MIN_BATCH_SIZE, endpoint=False)[:, None]
        finalists = build_schedules(incumbent + fractions * (minimizer.best_point - incumbent))
        costs = self.compute_costs(episode, finalists, self._interval_count, cost_cutoff)
        if costs.min() < cost_to_go:
            self.schedule, cost_to_go = finalists[costs.argmin()], costs.min()
        return cost_to_go


class ForesightAgent(Agent):
    """The clairvoyant baseline: plans the whole episode at its first ``act``, knowing its future.

    The schedule is a local optimum, not a proved global one. It optimises one design between each
    two changes of the plant, then one for each three intervals, and then one for each interval. If
    the budget is tight, a rollout stops a few intervals after those that it changes, and only the
    best candidates are simulated to the end.

    It also knows every noise sample, so on a noisy task, part of its advantage is unattainable even
    for an agent that knows the true parameters.

    Args:
        env: The environment that will be stepped; the agent reads its hidden realisation.
        params: The initial constant design; the result of `tune_constant` if None.
        seed: A seed or generator.
    """

    knowledge = "everything, future faults and disturbances included"
    sees = "future"

    def __init__(self, env: Any, params: ArrayLike | None = None, *, seed: Seed = None) -> None:
        super().__init__(env, seed=seed)
        params = tune_constant(env, self.rng).params if params is None else params
        self.params = validate_design(self.plant, "params", params)
        self._template = get_template_env(env, list_shields(env))

    def begin(self) -> None:
        self._schedule: Floats | None = None

    def design(self, observation: Observation) -> Floats:
        if self._schedule is None:
            realization = self._get_realization(observation)
            planner = SchedulePlanner(self._template, self.safe, realization, self.params, self.rng)
            if len(self.params):
                planner.optimize_schedule()
            self._schedule, self.evaluations = planner.schedule, planner.evaluations
        return self._schedule[self.plant.epoch_at(observation.time)]

    def _get_realization(self, observation: Observation) -> Realisation:
        if self.env.is_showing(observation.vector) and self.env.realisation is not None:
            return self.env.realisation
        if self.env.scenario.is_random:
            raise ValueError(
                "ForesightAgent reads the realisation of the env that was passed to its "
                "constructor, but this observation is from another environment"
            )
        return self.env.realise(self.rng, {"state": observation.state})

    @property
    def settings(self) -> dict[str, Any]:
        return {"params": self.params}

"""The best constant design, tuned offline on training episodes."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...common.progress import track_progress
from ...common.validation import Floats, validate_integer
from ...envs import Scenario
from ...envs.env import get_template_env
from ...envs.episode_state import Rows
from ...envs.simulation.simulator import Conditions
from ...envs.wrappers.shield import find_safe_set, list_shields
from ..base import Seed
from ..design.commissioning.linear_design import find_linear_designs
from ..design.commissioning.optimizer import ComputeBudget, sample_designs
from ..design.constraints.local_stability import StabilityCheck
from ..design.constraints.margins import MARGIN_BACKOFF, MarginConstraint, describe_margin_violation
from ..design.settings import Search, Stability
from ..design.task import DesignTask
from ..estimation.model import EstimationModel
from ..search.cma_es import compute_log_cost
from .episode_batch import ACCURACY, CandidateBatch
from .global_search import MIN_BATCH_SIZE, BoxMinimizer
from .simple import FixedAgent, get_baseline_design

BUDGET_PER_EPISODE_GENERATION = 0.02  # nominal core-seconds
LINEAR_BUDGET_PER_PARAMETER = 0.15  # nominal core-seconds
# An episode is aborted at this multiple of the best design's total cost over all episodes.
COST_CUTOFF_FACTOR = 30.0
# The global search uses mini-batches of episodes if it could not otherwise afford this many.
MIN_EVALUATIONS_PER_PARAMETER = 60
RESTART_COUNT = 3
MAX_ACTIVE_PLANTS = 4  # on which the search checks the margins
MAX_EXCHANGE_ROUNDS = 3  # each of which may add an active plant


class TunedConstant(NamedTuple):
    """The best constant design found, its mean training cost, and the episodes simulated."""

    params: Floats
    cost: float
    evaluations: int


@track_progress("tuning a constant design")
def tune_constant(
    env: Any, seed: Seed = 0, *, draws: int = 12, generations: int = 35
) -> TunedConstant:
    """Minimise the mean penalised cost of one design, with common random numbers.

    CMA-ES starts from the best of the published baseline, designs for the linearised loop and
    random ones. L-BFGS refines its result, and each choice is evaluated at its other values. The
    result satisfies the plant's margins throughout the training episodes, or minimises the
    violation.

    Args:
        env: The environment; it is not stepped.
        seed: For the search and its training episodes, which no ``env.reset`` seed reproduces.
        draws: The number of training episodes, if the scenario is random.
        generations: The budget, in generations of eight designs per parameter; it is tripled for a
            deterministic scenario. A plant that is slow to simulate gets smaller generations.
    """
    safe_set, env = find_safe_set(env), get_template_env(env, list_shields(env))
    rng = np.random.default_rng(seed).spawn(1)[0]
    task = DesignTask(EstimationModel(env.simulator, Scenario()), Search(), Stability(), safe_set)
    draws = validate_integer("draws", draws)
    generations = validate_integer("generations", generations)
    budget_seconds = BUDGET_PER_EPISODE_GENERATION * draws * generations
    if not env.scenario.is_random:
        draws, generations = 1, 3 * generations
    episodes = CandidateBatch(env.simulator, [env.realise(rng, None) for _ in range(draws)])
    constraint = None
    if env.plant.margins:
        constraint = MarginConstraint(episodes.collect_plants(), MAX_ACTIVE_PLANTS)
    # A few plants determine the margins, so the per-interval penalty is unnecessary.
    episodes.required_margins = {}
    # The decay check is slow and, as for the predictive agents, does not influence the gains.
    checks_decay, episodes.checks_decay = episodes.checks_decay, False
    objective = TrainingObjective(task, episodes, env.max_episode_steps, constraint)
    coordinates, dimension = task.coordinates, len(env.plant.param_names)
    if dimension == 0:
        return objective.evaluate_design(np.empty(0), checks_decay)

    initial_points = coordinates.to_points(_compute_initial_designs(task, rng))
    if constraint is not None:
        constraint.compute_excess(coordinates.to_params(initial_points))  # Selects active plants.
    minimizer = BoxMinimizer(objective.compute_scores, coordinates, initial_points)
    best_design = coordinates.to_params(minimizer.best_point)
    interval_seconds = episodes.estimate_interval_seconds(best_design, MIN_BATCH_SIZE * draws)
    affordable_count = budget_seconds / interval_seconds / (len(env.plant.times) - 1) / draws
    design_count = min(8 * dimension * generations, affordable_count)

    # Half of the budget goes to the global search, and the remainder to the local refinement.
    episode_budget = draws * design_count / 2
    min_evaluations = MIN_EVALUATIONS_PER_PARAMETER * dimension
    batch_size = int(np.clip(episode_budget / min_evaluations, 1, draws))
    minimizer.evaluate_points(
        objective.search_globally(
            minimizer.best_point, episode_budget / batch_size, batch_size, rng
        )
    )
    remaining_count = design_count - objective.episode_count / draws
    minimizer = objective.refine_with_exchange(minimizer, remaining_count)
    params = objective.select_feasible_design(minimizer)
    if constraint is not None and (violation := constraint.compute_violation(params)):
        description = describe_margin_violation(env.plant, violation)
        warnings.warn(f"For a constant, {description}.", stacklevel=2)
    return objective.evaluate_design(params, checks_decay)


def _compute_initial_designs(task: DesignTask, rng: np.random.Generator) -> Floats:
    """Return the baseline, and designs for the linearised loop to find a narrow stable region."""
    plant, pool = task.simulator.plant, sample_designs(task, 48, rng)
    pool[0] = baseline = get_baseline_design(plant).clip(
        task.coordinates.low, task.coordinates.high
    )
    conditions = Conditions(0.0, plant.initial_state, baseline)
    stability_check = StabilityCheck(task, conditions, pool[:16], rng)
    budget = ComputeBudget(LINEAR_BUDGET_PER_PARAMETER * min(len(baseline), 8))
    iterates, _ = find_linear_designs(task, stability_check, pool, budget, rng)
    subsample = iterates[:: 1 + len(iterates) // 6]
    return np.vstack([baseline, subsample, stability_check.refit_weights(iterates[0])])


class TrainingObjective:
    """The cost of a design on a set of training episodes, and the searches that minimise it.

    Attributes:
        episode_count: The number of episodes simulated so far.
        schedule_template: If not None, a design for each interval, shape (interval_count,
            dimension). The candidate design is applied only where it is NaN.
    """

    def __init__(
        self,
        task: DesignTask,
        episodes: CandidateBatch,
        max_steps: int | None,
        margin_constraint: MarginConstraint | None,
    ) -> None:
        self._task, self._episodes, self._max_steps = task, episodes, max_steps
        self._best_cost, self.episode_count = np.inf, 0
        self.margin_constraint = margin_constraint
        self.schedule_template: Floats | None = None

    def compute_costs(self, points: Floats, episode_rows: Rows) -> Floats:
        """Simulate each point on each episode, and return costs of shape (points, episodes)."""
        designs = self._task.coordinates.to_params(points).repeat(len(episode_rows), axis=0)
        batch = self._episodes.fork_rows(np.tile(episode_rows, len(points)))
        cost_cutoff = COST_CUTOFF_FACTOR * len(self._episodes.rows) * self._best_cost
        self.episode_count += len(designs)
        if (template := self.schedule_template) is not None:
            designs = np.where(np.isnan(template), designs[:, None], template)
        terms, _ = batch.run_to_end(designs, ACCURACY, cost_cutoff, self._max_steps)
        return terms.sum(axis=1).reshape(len(points), -1)

    def compute_scores(self, points: Floats) -> Floats:
        """Return the log of each point's mean cost over all episodes, plus the margin penalty."""
        costs = self.compute_costs(points, self._episodes.rows).mean(axis=1)
        scores = compute_log_cost(costs) + self._compute_log_penalty(points)
        best_cost = costs.min() if self.margin_constraint is None else np.exp(scores.min())
        self._best_cost = min(self._best_cost, best_cost)
        return scores

    def _compute_log_penalty(self, points: Floats) -> Floats | float:
        if self.margin_constraint is None:
            return 0.0
        return self.margin_constraint.compute_log_penalty(self._task.coordinates.to_params(points))

    def search_globally(
        self, start: Floats, max_evaluations: float, batch_size: int, rng: np.random.Generator
    ) -> Floats:
        """Run CMA-ES with restarts on mini-batches of episodes, and return the best points.

        The mini-batch of ``batch_size`` episodes rotates, and is common to all points of one
        generation. Costs are relative to those of ``start`` on the same episodes.
        """
        episode_order, coordinates = self._episodes.rows, self._task.coordinates
        start_costs = self.compute_costs(start[None], episode_order)[0] + 1e-300

        def compute_batch_scores(points: Floats) -> Floats:
            nonlocal episode_order
            episode_order = np.roll(episode_order, batch_size)
            rows = episode_order[:batch_size]
            relative_costs = self.compute_costs(points, rows).sum(axis=1) / start_costs[rows].sum()
            return compute_log_cost(relative_costs) + self._compute_log_penalty(points)

        random_designs = sample_designs(self._task, max(int(max_evaluations / 8), 1), rng)
        initial_points = np.vstack([start, coordinates.to_points(random_designs)])
        minimizer = BoxMinimizer(compute_batch_scores, coordinates, initial_points)
        final_means = []
        for point in minimizer.get_best_points(RESTART_COUNT):
            remaining_count = max_evaluations - minimizer.evaluation_count
            if remaining_count < max_evaluations / 4:
                break
            # The mean of a population is closer to the optimum than its members are.
            final_means.append(minimizer.search_globally(point, remaining_count, rng).mean(axis=0))
        return np.vstack([*final_means, minimizer.get_best_points(3)])

    def refine_with_exchange(self, minimizer: BoxMinimizer, max_evaluations: float) -> BoxMinimizer:
        """Refine locally, and repeat while an inactive plant is the result's worst case.

        Returns:
            The minimizer with the result. It is a new one if the active plants have changed.
        """
        coordinates, constraint = self._task.coordinates, self.margin_constraint
        if constraint is None:
            minimizer.refine_locally(max_evaluations)
            return minimizer
        for round_index in range(MAX_EXCHANGE_ROUNDS):
            best_design = coordinates.to_params(minimizer.best_point[None])
            active_excess = constraint.compute_active_excess(best_design)
            if active_excess < constraint.compute_excess(best_design) - MARGIN_BACKOFF / 2:
                best_points = minimizer.get_best_points(MIN_BATCH_SIZE)
                minimizer = BoxMinimizer(self.compute_scores, coordinates, best_points)
            elif round_index:
                break
            minimizer.refine_locally(max_evaluations / (1 + round_index))
        return minimizer

    def select_feasible_design(self, minimizer: BoxMinimizer) -> Floats:
        """Return the best of the leading designs that satisfies the margins, or else the best."""
        designs = self._task.coordinates.to_params(minimizer.get_best_points(MIN_BATCH_SIZE))
        constraint = self.margin_constraint
        feasible = (
            row for row in designs if not (constraint and constraint.compute_violation(row))
        )
        return next(feasible, designs[0])

    def evaluate_design(self, params: Floats, checks_decay: bool) -> TunedConstant:
        """Return ``params`` with its mean training cost, as the environment computes it.

        The search's score differs from that cost: it has a margin penalty of its own and a cost
        cutoff, and it omits the decay check, which ``checks_decay`` enables here.
        """
        batch = self._episodes.fork_rows(self._episodes.rows)
        batch.required_margins, batch.checks_decay = batch.plant.margins, checks_decay
        designs = np.tile(params, (len(batch.rows), 1))
        terms, _ = batch.run_to_end(designs, ACCURACY, np.inf, self._max_steps)
        self.episode_count += len(designs)
        return TunedConstant(params, float(terms.sum(axis=1).mean()), self.episode_count)


class ConstantAgent(FixedAgent):
    """Applies one design: ``params``, or the result of `tune_constant` with ``seed``."""

    knowledge = "training episodes of the scenario, before the episode; nothing during it"

    def __init__(self, env: Any, params: ArrayLike | None = None, *, seed: Seed = None) -> None:
        super().__init__(env, tune_constant(env, seed).params if params is None else params)

"""Classical optimisers with the quantum agent's model, objective and evaluation budget."""

import time
from abc import abstractmethod

import numpy as np
from scipy.optimize import differential_evolution

from ...common.validation import Floats
from ..design.decision import Decision
from ..design.objective import Objective
from ..model_based.predictive import PredictiveAgent
from ..search.calibration import black_hole, scatter
from ..search.cma_es import compute_log_cost, run_cma_es
from .global_search import list_neighbors

# CMA-ES's initial standard deviation in the unit cube. Larger ones did worse from a warm start.
INITIAL_STEP_SIZE = 0.025


class _BudgetedAgent(PredictiveAgent):
    """Uses the same number of evaluations in a decision as the quantum agent."""

    @abstractmethod
    def spend(self, objective: Objective, rounds: int, rng: np.random.Generator) -> None:
        """Evaluate ``rounds`` populations; ``objective`` records the best design."""

    def first_population(self, objective: Objective, rng: np.random.Generator) -> Floats:
        """Sample the initial population in the unit cube, as the quantum agent does."""
        dimension, count = len(self.plant.param_names), max(self.search.population, 5)
        return scatter(np.zeros(dimension), np.ones(dimension), count, rng, objective.warm_point)

    def minimise(
        self, objective: Objective, previous: Decision | None, rng: np.random.Generator
    ) -> Decision:
        start_time = time.perf_counter()
        budget = self.search.evaluations(len(self.plant.param_names))
        self.spend(objective, max(1, round(budget / self.search.population)), rng)
        seconds = {"search": time.perf_counter() - start_time}
        return Decision(**objective.outcome, seconds=seconds)


class EvolutionAgent(_BudgetedAgent):
    """Differential evolution at each redesign. Its arguments are `PredictiveAgent`'s."""

    def spend(self, objective: Objective, rounds: int, rng: np.random.Generator) -> None:
        population = self.first_population(objective, rng)
        differential_evolution(
            lambda columns: objective(columns.T),
            [(0.0, 1.0)] * population.shape[1],
            init=population,
            maxiter=rounds - 1,
            tol=0,
            rng=rng,
            polish=False,
            vectorized=True,
            updating="deferred",
        )


class BlackHoleAgent(_BudgetedAgent):
    """The Black Hole algorithm alone, without a QUBO. Its arguments are `PredictiveAgent`'s."""

    def spend(self, objective: Objective, rounds: int, rng: np.random.Generator) -> None:
        black_hole(objective, self.first_population(objective, rng), rounds, 0.0, rng)


class CmaAgent(_BudgetedAgent):
    """CMA-ES at each redesign, with a margin for choices. Its arguments are `PredictiveAgent`'s."""

    def spend(self, objective: Objective, rounds: int, rng: np.random.Generator) -> None:
        population = self.first_population(objective, rng)
        run_cma_es(
            lambda points: compute_log_cost(objective(points)),
            population[objective(population).argmin()],
            INITIAL_STEP_SIZE,
            objective.choice_sizes,
            rng,
            max_evaluations=(rounds - 1) * len(population),
        )


class GreedyAgent(_BudgetedAgent):
    """Greedy coordinate search, with swaps of two choices when no single change improves.

    The step of a continuous parameter halves after each round without improvement. Its arguments
    are `PredictiveAgent`'s.
    """

    def spend(self, objective: Objective, rounds: int, rng: np.random.Generator) -> None:
        population = self.first_population(objective, rng)
        objective(population)
        remaining_count = (rounds - 1) * len(population)
        step, tries_swaps = 4 * INITIAL_STEP_SIZE, False
        while remaining_count > 0:
            incumbent, incumbent_cost = objective.best_point, objective.best_cost
            neighbors, changed_axes = list_neighbors(incumbent, objective.choice_sizes, step)
            candidates = rng.permutation(neighbors)
            if tries_swaps:
                moves = (neighbors - incumbent)[objective.choice_sizes[changed_axes] > 0]
                increases, decreases = moves[moves.sum(axis=1) > 0], moves[moves.sum(axis=1) < 0]
                if len(increases) and len(decreases):
                    count = len(neighbors)
                    swaps = rng.choice(increases, count) + rng.choice(decreases, count)
                    candidates = incumbent + swaps
            remaining_count -= len(objective(candidates[:remaining_count].clip(0.0, 1.0)))
            has_improved = objective.best_cost < incumbent_cost
            tries_swaps = not (has_improved or tries_swaps)
            if not has_improved:
                step /= 2

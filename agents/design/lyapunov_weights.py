"""The choice of the weights of a `LyapunovEquation`, given the gains.

They do not affect the dynamics, so they need no scenarios. The best weights make V decrease on the
largest region around the current state, for each plausible plant.
"""

import numpy as np

from ...common.validation import Floats
from ...envs.analysis.decay import SampledDecayCheck, compute_q_diagonal
from ..estimation.belief import Belief
from .constraints.margins import sample_plausible_plants
from .task import DesignTask

# The regions on which V should decrease, relative to the estimated state, in order of preference.
REGION_SCALES = (4.0, 2.0, 1.2)
MAX_PLANTS, MAX_TRIALS = 2, 12
TRIAL_BUDGET = 2000  # the trial count times the square of the state count


def choose_equation_weights(
    task: DesignTask, belief: Belief, design: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Return ``design`` with the best weights of a random search, and its decay violation."""
    (low, high), state_count = task.plant.bounds, len(task.simulator.scales)
    trial_count = min(MAX_TRIALS, TRIAL_BUDGET // state_count**2) * task.search.fit_lyapunov
    physical = sample_plausible_plants(belief, rng if task.search.hedge else None).physical
    offsets = (physical - physical[0]) / (np.ptp(physical, axis=0) + 1e-300)
    distances = np.linalg.norm(offsets, axis=1)
    plant_rows = [0]  # The most probable plant, and the farthest from it if that is affordable.
    if distances.any() and trial_count > 8:
        plant_rows += np.argsort(-distances)[: MAX_PLANTS - 1].tolist()
    conditions = belief.build_conditions(design)._replace(physical=physical[plant_rows])
    decay_check = SampledDecayCheck(task.simulator, conditions)

    def compute_violations(designs: Floats, region_scale: float) -> Floats:
        diagonals = np.tile(compute_q_diagonal(task.plant, designs), (len(plant_rows), 1, 1))
        return decay_check.compute_violation(diagonals, region_scale).max(axis=0)

    default = np.where(task.equation_weights, (low + high) / 2, design)
    directions = rng.uniform(-0.5, 0.5, (trial_count, len(design)))
    fractions = directions * rng.uniform(0.3, 1, (trial_count, 1))
    designs = np.vstack([default, default + fractions * (high - low) * task.equation_weights])
    if not compute_violations(designs[:1], REGION_SCALES[0])[0]:
        return default, 0.0
    for region_scale in REGION_SCALES:
        violations = compute_violations(designs, region_scale)
        if not violations.all():
            break
    return designs[violations.argmin()], float(violations.min())


def select_with_weights(
    task: DesignTask, belief: Belief, designs: Floats, costs: Floats, rng: np.random.Generator
) -> tuple[int, Floats]:
    """Return the index of the best design, V's decay penalty included, and it with its weights."""
    order = np.argsort(costs, kind="stable")
    best_index, best_design, best_cost = int(order[0]), designs[order[0]], np.inf
    for index in order[: 2 if task.equation_weights.any() else 0]:
        if costs[index] < best_cost:
            design, violation = choose_equation_weights(task, belief, designs[index], rng)
            cost = costs[index] * (1 + task.plant.cost.decay * violation)
            if cost < best_cost:
                best_index, best_design, best_cost = int(index), design, cost
    return best_index, best_design

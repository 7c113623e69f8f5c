"""The optimal design for the linearised loop, recomputed as the model and operating point move."""

import numpy as np

from ...common.validation import Floats
from ...envs.simulation.simulator import Conditions
from ..base import Observation
from ..design.commissioning.optimizer import TIER_OFFSET
from ..design.constraints.local_stability import StabilityCheck
from ..design.constraints.margins import (
    MarginConstraint,
    apply_margin_penalty,
    build_margin_constraint,
)
from ..design.scenarios.sampling import PREDICTION_ACCURACY, add_noise
from ..estimation.belief import Belief
from ..model_based.agent import ModelledAgent
from ..search.sampling import scatter
from .global_search import MIN_BATCH_SIZE, BoxMinimizer
from .linear_quadratic import ExpectedCost

REDESIGN_THRESHOLD = 0.01  # as a fraction of a parameter's range, or of a state's scale
EPISODE_BUDGET = 1.0  # nominal core-seconds
MAX_BUDGET_RATE = 0.08  # nominal core-seconds per second of the episode
MIN_EVALUATIONS_PER_PARAMETER, MAX_EVALUATIONS_PER_PARAMETER = 4, 100
FINITE_DIFFERENCE_STEP = 1e-5  # in the unit cube
MAX_COST_RATIO = 1.5  # of an accepted design's simulated cost to the initial design's


class LinearisedAgent(ModelledAgent):
    """Minimises the linearised loop's quadratic cost over the plant's gains: structured LQR, or H2.

    The linear loop includes sampling, delay and noise, but no saturation. Where it is inaccurate,
    as on some periodic orbits, the agent keeps its initial design: if no design stabilises the
    linear loop, or if the optimum costs 1.5 times as much in a nonlinear simulation.

    The loop is linearised about the equilibrium at the middle of the next interval, and again
    when that or a parameter has changed by 1%. Its cost includes the response to the scenario's
    noise and disturbances, the initial error, the references' breakpoints, and the residual of the
    dynamics at the equilibrium. The Lyapunov weights are then fitted to the gains.

    It uses certainty equivalence. A design for the unloaded quadrotor can crash when the payload is
    added, and where the equilibrium rotates, as in the induction machines, V's penalties can be
    large.

    Args:
        env: The environment.
        seed: A seed or generator.
        model: Design for ``"identified"`` parameters, the ``"nominal"`` ones, or the ``"true"``
            current ones.
        start: The initial design of the search; the commissioned one if None.
    """

    def begin(self) -> None:
        super().begin()
        self._last_operating_point: Floats | None = None

    def redesign(self, observation: Observation, before: Belief, held: Floats | None) -> Floats:
        self._initial_design = self._trusted_designs[-1]
        physical = self._belief.get_physical_parameters(self._belief.map_estimate)
        return self.revise(observation, physical, self._initial_design if held is None else held)

    def revise(self, observation: Observation, physical: Floats, held: Floats) -> Floats:
        """Return the design that replaces ``held``, given the model's ``physical`` parameters."""
        conditions = self._belief.build_conditions(self._initial_design)._replace(physical=physical)
        cost = ExpectedCost(self._task.model, conditions)
        operating_point = self._normalize_operating_point(physical, cost)
        last_point = self._last_operating_point
        if (
            last_point is not None
            and np.abs(operating_point - last_point).max() < REDESIGN_THRESHOLD
        ):
            return held
        coordinates, dimension = self._task.coordinates, len(held)
        constraint = build_margin_constraint(self._belief, self.rng)

        def build_designs(points: Floats) -> Floats:
            return np.where(self._task.affects_dynamics, coordinates.to_params(points), held)

        def compute_scores(points: Floats) -> Floats:
            designs = build_designs(points)
            scores = cost.compute_scores(designs)
            return scores + constraint.compute_log_penalty(designs) if constraint else scores

        initial_points = coordinates.to_points(np.array([held, self._initial_design]))
        minimizer = BoxMinimizer(compute_scores, coordinates, initial_points)
        if minimizer.scores.min() > TIER_OFFSET:  # Both are unstable.
            low, high = np.zeros(dimension), np.ones(dimension)
            points = scatter(low, high, 2 * MIN_BATCH_SIZE, self.rng, minimizer.best_point)
            minimizer.evaluate_points(points)
        budget_rate = min(EPISODE_BUDGET / self.plant.duration, MAX_BUDGET_RATE)
        gradient_cost = max(dimension + 1, MIN_BATCH_SIZE)  # evaluations
        max_evaluations = np.clip(
            self.plant.interval * budget_rate / cost.seconds_per_design,
            MIN_EVALUATIONS_PER_PARAMETER * gradient_cost,
            MAX_EVALUATIONS_PER_PARAMETER * gradient_cost,
        )
        has_converged = minimizer.refine_locally(max_evaluations, FINITE_DIFFERENCE_STEP)
        # A search that has not converged resumes at the next interval.
        self._last_operating_point = operating_point if has_converged else None
        self.evaluations += len(minimizer.points)
        if minimizer.scores.min() > TIER_OFFSET:
            return self._initial_design
        conditions = conditions._replace(params=build_designs(minimizer.best_point))
        return self._validate_by_simulation(conditions, constraint)

    def _normalize_operating_point(self, physical: Floats, cost: ExpectedCost) -> Floats:
        """Return the parameters and the equilibrium, scaled so that differences are relative.

        An uncertain parameter is divided by its range, and any other is on a logarithmic scale.
        """
        parameters = np.log(np.abs(physical) + 1e-300)
        for index, parameter in self._task.plant.uncertain.items():
            parameters[index] = physical[index] / np.ptp(parameter.bounds)
        return np.append(parameters, cost.linear.equilibrium / cost.linear.scale)

    def _validate_by_simulation(
        self, conditions: Conditions, constraint: MarginConstraint | None
    ) -> Floats:
        """Return ``conditions.params`` with the best valid weights, or else the initial design.

        The initial design wins if the other exceeds `MAX_COST_RATIO` in a nonlinear simulation.
        """
        task, design, horizon = self._task, np.asarray(conditions.params), self.plant.duration / 4
        time, designs = float(np.asarray(conditions.time)), design[None]
        noisy_conditions = add_noise(conditions, task.model, horizon, self.rng)
        if task.affects_only_lyapunov.any():
            probes = np.vstack([design, task.typical_designs])
            check = StabilityCheck(task, conditions, probes, self.rng)
            variants = np.vstack([check.refit_weights(design), task.scale_lyapunov_weights(design)])
            valid_variants = variants[check.compute_violation(variants) == 0]
            if len(valid_variants):
                designs = valid_variants
        designs = np.vstack([designs, self._initial_design])
        rollout = task.simulator.integrate_until(
            noisy_conditions._replace(params=designs), time + horizon, PREDICTION_ACCURACY
        )
        costs = rollout.compute_costs(self.plant.cost.ceiling, time, time + horizon)
        if constraint is not None:
            costs = apply_margin_penalty(costs, constraint.compute_excess(designs))
        self.evaluations += len(designs)
        return designs[np.argmin([*costs[:-1], MAX_COST_RATIO * costs[-1]])]

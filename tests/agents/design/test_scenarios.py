"""The sampling and reduction of scenarios, and the aggregation of their costs."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import minimize_scalar

from qcodesign.agents import make_agent
from qcodesign.agents.design.scenarios.horizon import SETTLING_THRESHOLD, compute_settling_horizon
from qcodesign.agents.design.scenarios.sampling import (
    SCENARIOS_PER_KIND,
    add_noise,
    sample_scenarios,
)
from qcodesign.agents.estimation.belief import Belief
from qcodesign.agents.estimation.model import EstimationModel
from qcodesign.envs import Cost, Plant, Scenario, Uncertain, make_env
from qcodesign.envs.simulation.simulator import Conditions
from qcodesign.evaluation import run_episode

x, u, k, a = sympy.symbols("x u k a")


def make_first_order_env(scenario=None, **fields):
    defaults = {
        "parameters": {a: Uncertain(0.0, (-4, 4))},
        "gains": {k: (0, 30)},
        "cost": Cost(effort=0, decay=0),
        "initial_state": [1.0],
        "interval": 1.0,
        "duration": 8.0,
    }
    plant = Plant(
        states=[x],
        dynamics=[a * x + u],
        control={u: -k * x},
        lyapunov=x**2,
        error=[x],
        **defaults | fields,
    )
    return make_env(plant, scenario=scenario)


def create_prior(env):
    return Belief.create_prior(EstimationModel(env.simulator, env.scenario))


def test_scenarios_match_belief_moments_and_jumps_reach_bounds():
    belief = create_prior(make_first_order_env(parameters={a: Uncertain(0.5, (-8, 8))}))
    scenarios = sample_scenarios(
        belief, 1.0, np.random.default_rng(0), include_uncertainty=True, jump_probability=0.2
    )
    likely, rare = np.split(scenarios.start.physical[:, 0], 2)
    index = belief.model.parameters.start
    assert likely.mean() == pytest.approx(0.5)
    assert likely.var() == pytest.approx(belief.covariance[index, index] + 0.8**2, rel=0.6)
    assert np.ptp(likely) < 8
    assert sorted(rare) == pytest.approx(np.linspace(-8, 8, SCENARIOS_PER_KIND))
    assert scenarios.weights[SCENARIOS_PER_KIND:].sum() == pytest.approx(0.2)

    gains = np.array([[9.0], [20.0]])
    rates = scenarios.start.physical[:, 0] - gains
    assert scenarios.simulate_costs(gains)[0] == pytest.approx(
        np.expm1(2 * rates) / (2 * rates), rel=0.01
    )


def test_estimated_delay_costs_same_as_declared_delay():
    env = make_first_order_env(sample_time=0.02)
    belief, gains = (
        create_prior(env).with_known_parameters(np.array([1.0]), delay=0.06),
        np.array([[4.0], [15.0]]),
    )
    costs = sample_scenarios(belief, 2.0, np.random.default_rng(0)).simulate_costs(gains)[0][:, 0]
    delayed_simulator = make_env(replace(env.plant, delay=0.06)).simulator
    assert costs == pytest.approx(
        delayed_simulator.integrate_until(Conditions(0.0, [1.0], gains, [1.0]), 2.0).terms[:, 0]
    )


@pytest.mark.parametrize("seed", range(3))
def test_scenario_reduction_keeps_decisive_rare_scenario(seed):
    belief = create_prior(
        make_first_order_env(parameters={a: Uncertain(1.0, (0.5, 12))}, cost=Cost(decay=0))
    )
    scenarios = sample_scenarios(
        belief, 1.0, np.random.default_rng(seed), include_uncertainty=True, jump_probability=0.2
    )
    costs = scenarios.simulate_costs(gains := np.geomspace(2, 30, 12)[:, None])[0]
    scenarios = scenarios.calibrate_regret(costs)
    reduced, full_costs = scenarios.reduce_scenarios(costs, 3), scenarios.aggregate_costs(costs)
    assert len(reduced.weights) == 3 and reduced.weights.sum() == pytest.approx(1)
    assert (
        full_costs[reduced.aggregate_costs(reduced.simulate_costs(gains)[0]).argmin()]
        < 1.15 * full_costs.min()
    )
    assert full_costs[costs[:, :SCENARIOS_PER_KIND].mean(axis=1).argmin()] > 1.5 * full_costs.min()


def test_single_noise_draw_gives_expected_cost_of_linear_loop():
    env = make_first_order_env(Scenario(process_noise=2.0, correlation_time=0.05), sample_time=0.01)
    gain, step, correlation = 20.0, 0.01, np.exp(-0.01 / 0.05)
    loop = np.array([[1 - gain * step, step], [0, correlation]])
    variance = solve_discrete_lyapunov(loop, np.diag([0, 4 * (1 - correlation**2)]))[0, 0]
    start = Conditions(0.0, [0.0], [gain])
    start = add_noise(start, create_prior(env).model, 20.0, np.random.default_rng(0), draws=5)
    assert env.simulator.integrate_until(start, 20.0).terms[:, 0] == pytest.approx(
        20 * variance, rel=0.04
    )


@pytest.mark.parametrize("gain", [0.5, 1.0, 20.0])
def test_noisy_horizon_covers_settling_time(gain):
    simulator = make_first_order_env(sample_time=0.01).simulator
    start = Conditions(0.0, [0.0], [gain], process_noise=np.ones((1, 100, 1)))
    settling_time = -np.log(SETTLING_THRESHOLD) / gain
    horizon = compute_settling_horizon(simulator, start, 30.0)
    assert 1 + settling_time < horizon < 2 * (3 + settling_time)
    assert compute_settling_horizon(simulator, start._replace(params=[0.01]), 30.0) is None


def test_agent_minimizes_expected_cost_under_noise():
    step, process_std, sensor_std, effort = 0.01, 10.0, 0.3, 0.01
    env = make_first_order_env(
        {"process_noise": process_std, "sensor_noise": sensor_std},
        parameters={a: 0.0},
        gains={k: (0.5, 100)},
        sample_time=step,
        initial_state=[0.0],
        cost=Cost(effort=effort, decay=0, positivity=0),
    )

    def compute_expected_cost(gain):
        variance = step * (process_std**2 + (gain * sensor_std) ** 2) / (gain * (2 - gain * step))
        return variance + effort * gain**2 * (variance + sensor_std**2)

    min_cost = minimize_scalar(compute_expected_cost, bounds=(0.5, 100)).fun
    gains = run_episode(env, make_agent("quantum", env, seed=0), seed=100).intervals.params[:, 0]
    assert np.median(compute_expected_cost(gains)) < 1.08 * min_cost

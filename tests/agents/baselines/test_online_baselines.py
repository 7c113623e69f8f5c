"""The gradient agent and the linearised agent, against SciPy and against finite differences."""

import numpy as np
import pytest
import sympy
from scipy.linalg import expm, solve_continuous_are, solve_discrete_are

from qcodesign.agents import FixedAgent, GradientAgent, LinearisedAgent
from qcodesign.agents.baselines.episode_batch import ACCURACY, CandidateBatch
from qcodesign.agents.baselines.linear_quadratic import ExpectedCost
from qcodesign.agents.design.coordinates import Coordinates
from qcodesign.agents.estimation.model import EstimationModel
from qcodesign.envs import Change, Choice, CoDesignEnv, Cost, SafeSet, Shield, Uncertain, make_env
from qcodesign.evaluation import run_episode

x, v, u, kp, kd, b, link = sympy.symbols("x v u kp kd b link")
A, START = np.array([[0.0, 1.0], [1.0, 0.0]]), [8.0, 8.0]
NOISE = {"sensor_noise": (0.02, 0.2), "process_noise": (0, 1.0), "correlation_time": 0.2}
ACTUATOR_FAULT = {"changes": [Change(4.0, {"b": 0.4}, kick=0.2)]}
for_both_agents = pytest.mark.parametrize("agent_class", [GradientAgent, LinearisedAgent])


@pytest.fixture(scope="module")
def make_plant(make_pendulum):
    fields = {
        "dynamics": [v, x + b * u],
        "parameters": {b: Uncertain(1.0, (0.3, 1.5))},
        "lyapunov": x**2 + v**2,
        "weights": {},
        "interval": 2.0,
        "duration": 20.0,
        "cost": Cost(error=1.0, effort=0.1, decay=0, positivity=0),
    }
    return lambda **changes: make_pendulum(**fields | changes)


@pytest.fixture(scope="module")
def continuous(make_plant):
    return make_plant()


@pytest.fixture(scope="module")
def delayed(make_plant):
    return make_plant(sample_time=0.02, delay=0.04, initial_state=[0.0, 0.0])


def test_linearized_design_matches_lqr_for_identified_plant(continuous):
    env = CoDesignEnv(continuous, scenario=ACTUATOR_FAULT)
    designs = run_episode(env, LinearisedAgent(env, start=START), seed=100).intervals.params
    for design, gain in ((designs[0], 1.0), (designs[2], 1.0), (designs[4], 0.4)):
        input_matrix = np.array([[0.0], [gain]])
        riccati = solve_continuous_are(A, input_matrix, np.eye(2), 0.1 * np.eye(1))
        assert design == pytest.approx((10 * input_matrix.T @ riccati)[0], rel=0.03)


def test_linearized_design_of_sampled_loop_matches_discrete_lqr(make_plant):
    env = CoDesignEnv(make_plant(sample_time=0.25))
    step = expm(0.25 * np.array([[0, 1, 0], [1, 0, 1], [0, 0, 0]]))
    transition_matrix, input_matrix = step[:2, :2], step[:2, 2:]
    riccati = solve_discrete_are(transition_matrix, input_matrix, np.eye(2), 0.1 * np.eye(1))
    gains = np.linalg.solve(
        0.1 + input_matrix.T @ riccati @ input_matrix, input_matrix.T @ riccati @ transition_matrix
    )[0]
    action = LinearisedAgent(env, start=[5.0, 2.0]).act(*env.reset(seed=100))
    assert env.to_params(action) == pytest.approx(gains, rel=0.03)


def test_expected_cost_matches_monte_carlo_mean(delayed):
    env, rng = CoDesignEnv(delayed, scenario=NOISE), np.random.default_rng(0)
    model = EstimationModel(env.simulator, env.scenario)
    episodes = CandidateBatch(env.simulator, [env.realise(rng, None) for _ in range(200)])
    for design in np.array([[4.0, 2.0], [15.0, 9.0]]):
        terms, _ = episodes.fork_rows(episodes.rows).run_to_end(np.tile(design, (200, 1)), ACCURACY)
        cost = ExpectedCost(model, model.initial_conditions._replace(params=design))
        expected = np.exp(cost.compute_scores(design[None])[0])
        assert expected == pytest.approx(terms.sum(axis=1).mean(), rel=0.1)


@pytest.mark.parametrize(
    ("plant", "scenario", "tolerance"),
    [("continuous", {}, 1e-3), ("delayed", {"disturbance": (0, 1.0)}, 1e-2)],
)
def test_interval_gradients_sum_to_episode_gradient(request, plant, scenario, tolerance):
    env = CoDesignEnv(request.getfixturevalue(plant), scenario=scenario)
    agent, total = GradientAgent(env, model="true", start=START, step=1e-12), np.zeros(2)
    obs, info = env.reset(seed=100)
    action = agent.act(obs, info)
    for _ in range(10):
        obs, *_, info = env.step(action)
        action = agent.act(obs, info)
        total += agent.gradient
    coordinates = Coordinates(env.plant)
    points = coordinates.to_points(np.array(START)) + 1e-3 * np.vstack([np.eye(2), -np.eye(2)])
    agents = (FixedAgent(env, design) for design in coordinates.to_params(points))
    forward_costs, backward_costs = np.reshape(
        [run_episode(env, a, 100).totals["cost"] for a in agents], (2, 2)
    )
    expected = (forward_costs - backward_costs) / 2e-3
    assert total == pytest.approx(expected, abs=tolerance * np.abs(expected).max())


@for_both_agents
def test_poor_start_improves_reproducibly(delayed, agent_class):
    env, poor = CoDesignEnv(delayed, scenario=NOISE), [2.0, 0.5]
    agent = agent_class(env, start=poor, **{"step": 0.05} if agent_class is GradientAgent else {})
    first, second = (run_episode(env, agent, seed=100) for _ in range(2))
    assert np.array_equal(first.intervals.params, second.intervals.params)
    assert first.totals["cost"] < 0.7 * run_episode(env, FixedAgent(env, poor), 100).totals["cost"]
    assert agent.evaluations > 0 and agent.sees == "measurements"


@pytest.mark.parametrize("task", ["pendulum", "quadrotor", "reactor", "grid", "servo"])
def test_both_agents_retune_baseline_from_output_feedback(task):
    env = make_env(f"{task}-v1")
    start = FixedAgent(env).params
    for agent_class, steps in ((LinearisedAgent, 0), (GradientAgent, 1)):
        agent = agent_class(env, model="nominal", start=start, seed=0)
        action = agent.act(*env.reset(seed=100))
        for _ in range(steps):
            obs, *_, info = env.step(action)
            action = agent.act(obs, info)
        assert not np.allclose(env.to_params(action), start)


def test_only_linearized_agent_changes_choices(make_plant):
    plant = make_plant(
        control={u: -kp * x - (0.2 + link * kd) * v},
        gains={kp: (0, 20), kd: (1, 10), link: Choice([0, 1], prices=[0, 0.01])},
    )
    env = CoDesignEnv(plant)
    for agent_class, expected in ((LinearisedAgent, 1), (GradientAgent, 0)):
        designs = run_episode(env, agent_class(env, start=[4, 3, 0])).intervals.params
        assert set(designs[:, 2]) == {expected}


@for_both_agents
def test_designs_stay_inside_safe_set(continuous, agent_class):
    low, high = np.array([6.0, 6.0]), np.array([7.0, 9.0])
    safe = SafeSet(continuous, low, high, np.zeros(2), np.eye(2), np.inf, False, False, {})
    env = Shield(CoDesignEnv(continuous), safe)
    agent, (obs, info) = agent_class(env, start=START), env.reset(seed=100)
    for _ in range(3):
        expected = env.unwrapped.to_params(action := agent.act(obs, info))
        obs, *_, info = env.step(action)
        assert info["params"] == pytest.approx(expected)
    assert expected[1] < START[1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"step": 0}, "step"), ({"model": "tru"}, "did you mean"), ({"start": [1, 99]}, "kd = 99")],
)
def test_invalid_options_are_rejected(continuous, options, cause):
    with pytest.raises(ValueError, match=cause):
        GradientAgent(CoDesignEnv(continuous), **options)

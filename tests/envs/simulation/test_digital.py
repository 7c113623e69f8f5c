"""Sampled, delayed and noisy loops, against exact discretization."""

import gymnasium as gym
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from qcodesign.common.serialization import to_jsonable
from qcodesign.envs import CoDesignEnv, CoDesignVectorEnv, Cost, Plant, Scenario
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.envs.simulation.trajectory import sample_trajectory

x, v, z, u, k, d = sympy.symbols("x v z u k d")
PERIOD, TRIM = 0.04, 0.5
# The rates of (x, v, u) while u is held.
HOLD_MATRIX = np.array([[0, 1, 0], [-1, -0.5, 1], [0, 0, 0]])


def make_spring(**changes):
    fields = {
        "states": [x, v],
        "dynamics": [v, -x - v / 2 + u - TRIM],
        "control": {u: TRIM - k * x - d * v},
        "trim": {u: TRIM},
        "gains": {k: (0, 10), d: (0, 5)},
        "lyapunov": x**2 + v**2,
        "error": [x],
        "initial_state": [1.0, 0.0],
        "interval": 0.25,  # no multiple of the period
        "duration": 1.0,
        "sample_time": PERIOD,
        "cost": Cost(decay=0),
    }
    return Plant(**fields | changes)


def compute_exact_response(schedule, delay, noise=None):
    """Return the state and the cost after 1 s, by Van Loan's integrals on a grid of 0.01 s."""
    block = expm(
        0.01 * np.block([[-HOLD_MATRIX.T, np.diag([1, 0, 0.1])], [0 * HOLD_MATRIX, HOLD_MATRIX]])
    )
    transition, gram = block[3:, 3:], block[3:, 3:].T @ block[:3, 3:]
    state, cost, arrivals = np.array([1.0, 0, 0]), 0.0, {}
    for tick in range(100):
        if tick % 4 == 0:
            measured = state[:2] + (0 if noise is None else noise[tick // 4])
            arrivals[tick + round(100 * delay)] = -schedule[tick // 25] @ measured
        state[2] = arrivals.get(tick, state[2])
        state, cost = transition @ state, cost + state @ gram @ state
    return state[:2], cost


def run_schedule(env, schedule, seed=0):
    env.reset(seed=seed)
    cost = -sum(env.step(env.to_action(design))[1] for design in schedule)
    return env.state, cost


@pytest.fixture(scope="module", params=[0, 0.01, 0.08, 0.31])
def delayed(request):
    return CoDesignEnv(make_spring(delay=request.param))


@given(seed=st.integers(0, 10**6))
def test_delayed_loop_matches_exact_discretization(delayed, seed):
    schedule = np.random.default_rng(seed).uniform(0, 5, (4, 2))
    (state, cost), expected = (
        run_schedule(delayed, schedule),
        compute_exact_response(schedule, delayed.plant.delay),
    )
    np.testing.assert_allclose(state, expected[0], atol=1e-6)
    assert cost == pytest.approx(expected[1], rel=1e-6)


def test_sensor_noise_affects_law_but_not_prediction():
    env = CoDesignEnv(make_spring(delay=0.01), scenario=Scenario(sensor_noise=[0.3, 0.1]))
    schedule = np.tile([4.0, 2.0], (4, 1))
    state, cost = run_schedule(env, schedule, seed=3)
    drawn = env.realisation.sensor_noise
    noise = np.vstack([drawn[epoch, :count] for epoch, count in enumerate((7, 6, 6, 6))])
    expected, noise_free = (
        compute_exact_response(schedule, 0.01, noise),
        compute_exact_response(schedule, 0.01),
    )
    np.testing.assert_allclose([*state, cost], [*expected[0], expected[1]], atol=1e-6)
    assert abs(cost - noise_free[1]) > 1e-4
    predicted = env.simulator.integrate_until(Conditions(0.0, [1.0, 0.0], schedule[0]), 1.0)
    np.testing.assert_allclose(predicted.state[0], noise_free[0], atol=1e-6)


@pytest.mark.parametrize(("margin_fraction", "is_stable"), [(0.98, True), (1.02, False)])
def test_sample_map_gives_delay_margin_of_integrator(make_decay, margin_fraction, is_stable):
    """dx = −k x(t − τ) is stable up to kτ = π/2, and a hold adds half a sample to τ."""
    plant = make_decay(dynamics=[u], control={u: -k * x}, sample_time=0.01, delay=0.303)
    simulator = Simulator(plant)
    points = np.eye(1 + simulator.memory_size)
    start = Conditions(
        0.0, points[:, :1], [margin_fraction * np.pi / 2 / 0.308], memory=points[:, 1:]
    )
    assert (np.abs(np.linalg.eigvals(simulator.sample_map(start))).max() < 1) == is_stable


def test_controller_state_reads_held_measurement_without_disturbance():
    plant = make_spring(
        states=[x, z], dynamics=[-x + u - TRIM, x + u - TRIM], control={u: TRIM - k * z},
        lyapunov=x**2, controller_states=[z], delay=PERIOD, interval=1.0,
    )  # fmt: skip
    env = CoDesignEnv(plant, scenario=Scenario(start=0.1, sensor_noise=0.2))
    (level, integral), applied = env.reset(seed=0)[1]["state"], TRIM
    assert integral == 0 != level - 1
    for noise in env.realisation.sensor_noise[0]:
        measured, command = level + noise[0], TRIM - 2 * integral
        integral += PERIOD * (measured + command - TRIM)
        level, applied = level + np.expm1(-PERIOD) * (level - applied + TRIM), command
    info = env.step(env.to_action([2, 0]))[4]
    np.testing.assert_allclose(info["state"], [level, integral], atol=1e-7)
    np.testing.assert_allclose(info["memory"][[0, 2]], [command, measured], atol=1e-7)


def test_signals_are_ideal_without_memory_and_trajectory_has_applied_inputs():
    env = CoDesignEnv(make_spring(delay=0.08))
    at = Conditions(0.01, [1.0, 2.0], [3.0, 1.0])
    assert env.simulator.evaluate_signals(at).inputs[0, 0] == TRIM - 5
    held = env.simulator.evaluate_signals(at._replace(memory=[7.0, 8.0, 9.0]))
    assert held.inputs[0, 0] == 9 and held.lyapunov_rate[0] == 4 + 4 * (-2 + 9 - TRIM)
    assert env.reset()[1]["memory"].tolist() == [TRIM] * 3
    env.step(env.to_action([3, 1]))
    inputs = sample_trajectory(env.simulator, env.history, 25).outputs.inputs[:, 0]
    np.testing.assert_allclose(inputs[:12], [TRIM] * 8 + [TRIM - 3] * 4)


def test_vector_env_keeps_memory_and_noise_per_row():
    def make_single_env():
        return CoDesignEnv(make_spring(delay=0.08), scenario=Scenario(sensor_noise=0.1))

    pair = CoDesignVectorEnv(make_single_env(), 2), gym.vector.SyncVectorEnv([make_single_env] * 2)
    for envs in pair:
        envs.reset(seed=5)
    for actions in np.random.default_rng(0).uniform(-1, 1, (7, 2, 2)):
        actual, reference = (envs.step(actions) for envs in pair)
        np.testing.assert_array_equal(actual[0], reference[0])
        np.testing.assert_array_equal(actual[4]["memory"], reference[4]["memory"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sample_time": 0}, "sample_time must be greater"),
        ({"sample_time": 1e-9}, "interval / sample_time"),
        ({"delay": -1}, "delay must be at least"),
        ({"delay": 1e6}, "delay / sample_time"),
        ({"sample_time": None, "delay": 0.1}, "needs a sample_time"),
        ({"controller_states": [z]}, "controller_states names z"),
        ({"control": {}, "trim": {}, "dynamics": [v, -x]}, "has none"),
    ],
)
def test_invalid_sampling_options_raise(changes, message):
    with pytest.raises(ValueError, match=message):
        make_spring(**changes)


def test_sensor_noise_requires_sampling_and_is_serialized_only_if_set():
    with pytest.raises(ValueError, match="needs a sample_time"):
        CoDesignEnv(make_spring(sample_time=None), scenario={"sensor_noise": 0.1})
    assert "sensor_noise" not in to_jsonable(Scenario())
    assert to_jsonable(Scenario(sensor_noise=np.array([0.1, 0])))["sensor_noise"] == [0.1, 0]


def test_failure_message_names_undefined_subexpression():
    env = CoDesignEnv(make_spring(control={u: TRIM - k * sympy.log(1 + x)}))
    env.reset(options={"state": [-2.0, 0.0]})
    assert "log(x + 1) has no finite value for x = -2" in env.step([0, 0])[4]["failure"]

"""The tasks with few sensors, an unknown load and a hidden lag."""

import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_discrete_are

from qcodesign.agents import FixedAgent
from qcodesign.envs import CoDesignVectorEnv, Learnable, make_env
from qcodesign.envs.analysis.stability.finite_differences import LocalLinearization
from qcodesign.envs.simulation.simulator import Conditions
from qcodesign.evaluation import run_episode
from qcodesign.evaluation.benchmark.definition.experiment import EnvEntry

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error:.*out of date")

SENSORS = {
    "pendulum": ["theta"],
    "quadrotor": [f"{name}_{axis}" for name in ("p", "sigma", "omega") for axis in "xyz"],
    "reactor": ["temperature"],
    "grid": [f"f{bus}" for bus in range(30, 40)],
    "servo": ["i_d", "i_q", "omega"],
}
every_task = pytest.mark.parametrize("name", SENSORS)


@functools.cache
def get_env(name):
    return make_env(f"{name}-v1", render_mode="rgb_array")


def make_conditions(env, time, state):
    return Conditions(time, state, env.plant.published.baseline)


@every_task
def test_observation_and_law_depend_only_on_measured_states(name):
    env = get_env(name)
    plant, rng = env.plant, np.random.default_rng(0)
    assert env.spec.id == f"qcodesign/{name.title()}-v1"
    assert plant.output_names == SENSORS[name] and list(map(str, plant.disturbances)) == ["load"]
    is_measured = np.isin(list(map(str, plant.states)), SENSORS[name])

    def run_first_step(mask):
        state = plant.initial_state + mask * rng.uniform(0.01, 0.02, len(mask))
        observation = env.reset(seed=0, options={"state": state})[0]
        env.step(env.to_action(plant.published.baseline))
        return observation.tolist(), env.log["commands"][0].tolist()

    unperturbed, perturbed = run_first_step(0 * is_measured), run_first_step(is_measured)
    assert run_first_step(~is_measured & ~np.array(plant.is_controller_state)) == unperturbed
    assert perturbed[0] != unperturbed[0] and perturbed[1] != unperturbed[1]


@pytest.mark.parametrize(
    ("name", "unloaded_time", "loaded_time", "state", "rate"),
    [
        ("pendulum", 1.0, 6.0, "omega", 1.0),  # 1 N·m on 1 kg·m²
        ("quadrotor", 10 - 2 * np.pi, 10.0, "v_x", 2 / 4.34),
        ("reactor", 19.0, 22.0, "concentration", 0.02),
        ("grid", 1.0, 15.0, "f39", -200 / (2 * 5.0 * 10_000 / 60)),
        ("servo", 0.32, 0.4, "omega", -7 / 0.03),
    ],
)
def test_equilibrium_is_a_solution_without_the_load(name, unloaded_time, loaded_time, state, rate):
    env = get_env(name)

    def compute_equilibrium(time):
        return env.simulator.evaluate_signals(
            make_conditions(env, time, env.plant.initial_state)
        ).equilibrium[0]

    before, after = (
        env.simulator.evaluate_signals(make_conditions(env, t, compute_equilibrium(unloaded_time)))
        for t in (unloaded_time, loaded_time)
    )
    drift = (
        compute_equilibrium(unloaded_time + 1e-5) - compute_equilibrium(unloaded_time - 1e-5)
    ) / 2e-5
    # The quadrotor's orbit leaves out the small moments that turn it.
    assert before.rate[0] == pytest.approx(drift, abs=0.3 if name == "quadrotor" else 1e-4)
    expected_change = rate * np.array([str(item) == state for item in env.plant.states])
    assert after.rate[0] - before.rate[0] == pytest.approx(expected_change, abs=1e-6)


def test_the_reactors_equilibrium_follows_its_feed():
    env = get_env("reactor")
    equilibrium = env.simulator.evaluate_signals(
        make_conditions(env, 22.0, env.plant.initial_state)
    ).equilibrium[0]
    assert env.simulator.evaluate_signals(make_conditions(env, 22.0, equilibrium)).rate[
        0
    ] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("name", "max_cost"), [*zip(SENSORS, [90, 2400, 30, 120, 1], strict=True)])
def test_baseline_is_stable_with_a_short_and_a_long_lag(name, max_cost):
    env = get_env(name)
    lags = [env.reset(seed=seed)[1]["hidden"][1] for seed in range(8)]
    low, high = env.scenario.hidden_lag
    assert low <= min(lags) < (low + high) / 2 < max(lags) <= high
    for seed in (np.argmin(lags), np.argmax(lags)):
        episode = run_episode(env, FixedAgent(env), int(seed), samples=5)
        assert (
            episode.behaviour in ("converged", "bounded")
            and episode.totals["performance"] < max_cost
        )


@every_task
def test_vector_env_wrapper_and_rendering_work_on_each_task(name):
    env = get_env(name)
    action, vector = env.to_action(env.plant.published.baseline), CoDesignVectorEnv(env, 2)
    vector.reset(seed=4)
    env.reset(seed=5)
    blank, (observation, reward, *_) = env.render(), env.step(action)
    assert (env.render() != blank).any()
    observations, rewards, *_ = vector.step([0 * action, action])
    assert (observations[1].tolist(), rewards[1]) == (observation.tolist(), reward)
    learner = Learnable(env, {"cost": 1.0, "standards": ()})
    assert learner.reset(seed=5)[0] in learner.observation_space
    assert learner.step(0 * action)[0] in learner.observation_space


def test_pendulum_matches_a_reference_simulation():
    env = get_env("pendulum")
    env.reset(seed=100, options={"state": [0.3, 0.0, 0.3]})
    realization, pole = env.realisation, np.exp(-0.01 / 0.02)
    mass, lag = 2 ** realization.physical[0, 0], realization.hidden[1]
    y, last, slope = np.array([0.3, 0.0, 0.0]), 0.3, 0.0

    def compute_rates(_, y, u, w):
        return y[1], 9.8 * np.sin(y[0]) + y[2] / mass + w, (u - y[2]) / lag

    for (noise,), (_, w, _) in zip(
        realization.sensor_noise[0], realization.process_noise[0], strict=True
    ):
        slope, last = pole * slope + (1 - pole) * (y[0] + noise - last) / 0.01, y[0] + noise
        y = solve_ivp(compute_rates, (0, 0.01), y, args=(-50 * last - 10 * slope, w), rtol=1e-8).y[
            :, -1
        ]
    assert env.step(env.to_action([50, 10]))[4]["state"][:2] == pytest.approx(y[:2], abs=1e-4)


def test_the_pendulums_baseline_is_the_discrete_lqr_for_the_heaviest_mass():
    step = expm(0.01 * np.array([[0, 1, 0], [9.8, 0, 1 / 2], [0, 0, 0]]))
    a, b = step[:2, :2], step[:2, 2:]
    p = solve_discrete_are(a, b, np.eye(2), 0.1)
    gains = (b.T @ p @ a / (0.1 + b.T @ p @ b))[0]
    assert get_env("pendulum").plant.published.baseline[:2] == pytest.approx(gains, abs=0.005)


@pytest.mark.parametrize(("kp", "kd"), [(40, 12), (150, 1)])
def test_linearization_includes_the_derivative_filter(kp, kd):
    pole, loop = np.exp(-0.01 / 0.02), np.zeros((3, 3))
    step = expm(0.01 * np.array([[0, 1, 0], [9.8, 0, 1], [0, 0, 0]]))
    gain = kd * (1 - pole) / 0.01
    loop[:2, :2], loop[2] = step[:2, :2], [1 - pole, 0, pole]
    loop[:2] += np.outer(step[:2, 2], [-kp - gain, 0, gain])
    linear = LocalLinearization(
        get_env("pendulum").simulator, Conditions(0.0, [0, 0, 0], [kp, kd, 0, 0])
    )
    growth = linear.compute_growth_rates(
        linear.linearize_implemented(np.array([[kp, kd, 0, 0]], float))
    )
    assert growth == pytest.approx(np.log(np.abs(np.linalg.eigvals(loop)).max()) / 0.01, rel=1e-3)


def test_quadrotor_law_matches_version_0_for_an_exact_velocity_estimate():
    old, new = make_env("quadrotor"), get_env("quadrotor")
    start = np.array(old.plant.initial_state)
    state = start + np.random.default_rng(0).normal(0, 0.02, 16)
    position_error, velocity_error = np.split((state - start)[:6], 2)
    filtered = position_error - velocity_error * 0.01 / (1 - np.exp(-0.01 / 0.05))
    rate = new.simulator.evaluate_signals(make_conditions(new, 0.0, [*state, *filtered])).rate[0]
    assert rate[:16] == pytest.approx(
        old.simulator.evaluate_signals(make_conditions(old, 0.0, state)).rate[0]
    )


def test_an_experiment_takes_the_short_name():
    assert EnvEntry("Servo-v1").name == "servo-v1"

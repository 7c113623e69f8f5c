"""The quadrotor task against a model in SciPy's rotations."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from qcodesign.agents import FixedAgent
from qcodesign.envs import make_env
from qcodesign.envs.simulation.simulator import Conditions
from qcodesign.evaluation import run_episode

pytestmark = pytest.mark.filterwarnings("error:quadrotor:UserWarning")

MASS, INERTIA, WEIGHT = 4.34, np.array([0.0820, 0.0845, 0.1377]), np.array([0, 0, -9.81])
ARMS = 0.315 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
MOMENTS = np.cross(ARMS, [0, 0, 1]) + np.outer([1, -1, 1, -1], [0, 0, 0.016])
DESIGN = np.array([20, 25, 60, 9, 11, 25, 8, 9, 3, 1.5, 1.8, 0.7])


@pytest.fixture(scope="module")
def env():
    return make_env("quadrotor")


def compute_path(t, order):
    phase = t + order * np.pi / 2
    return np.array([2 * (order == 0) - 2 * np.cos(phase), 2 * np.sin(phase), 0.1 * np.sin(phase)])


def compute_commands(t, state):
    p, v, sigma, omega, _ = np.split(state, [3, 6, 9, 12])
    (kp, kv, k_attitude, k_rate), attitude = DESIGN.reshape(4, 3), Rotation.from_mrp(sigma)

    def compute_desired_attitude(t, p, v):
        force = (
            MASS * (compute_path(t, 2) - WEIGHT)
            - kp * (p - compute_path(t, 0))
            - kv * (v - compute_path(t, 1))
        )
        tilt = [np.arctan2(-force[1], force[2]), np.arcsin(force[0] / np.linalg.norm(force))]
        return force, Rotation.from_euler("XY", tilt)

    (force, desired), up = compute_desired_attitude(t, p, v), attitude.apply([0, 0, 1])
    acceleration = force @ up / MASS * up + WEIGHT
    before, after = (
        compute_desired_attitude(t + h, p + h * v, v + h * acceleration)[1] for h in (-1e-5, 1e-5)
    )
    desired_rates = attitude.inv().apply((after * before.inv()).as_rotvec() / 2e-5)
    attitude_error = (desired.inv() * attitude).as_rotvec()
    moment = -k_attitude * attitude_error * np.sinc(
        np.linalg.norm(attitude_error) / np.pi
    ) - k_rate * (omega - desired_rates)
    moment += np.cross(omega, INERTIA * omega) - INERTIA * np.cross(omega, desired_rates)
    thrusts = np.linalg.solve(np.vstack([np.ones(4), MOMENTS.T]), [force @ up, *moment])
    return thrusts.clip(0, MASS * 9.81 / 2)


def compute_rates(_, state, commands, payload, process_noise=0.0):
    _, v, sigma, omega, rotors = np.split(state, [3, 6, 9, 12])
    attitude, inertia = Rotation.from_mrp(sigma), INERTIA + payload / 16
    before, after = ((attitude * Rotation.from_rotvec(h * omega)).as_mrp() for h in (-1e-5, 1e-5))
    acceleration = attitude.apply([0, 0, rotors.sum()]) / (MASS + payload) + WEIGHT
    angular_acceleration = (rotors @ MOMENTS - np.cross(omega, inertia * omega)) / inertia
    return (
        process_noise
        + np.r_[
            v,
            acceleration,
            (after - before) / 2e-5,
            angular_acceleration,
            (commands - rotors) / 0.03,
        ]
    )


def test_law_and_rates_match_the_reference_model(env):
    rng, commands = np.random.default_rng(0), []
    for t in range(8):
        state = np.r_[compute_path(t, 0), compute_path(t, 1), np.zeros(6), [10] * 4] + rng.normal(
            0, 0.1, 16
        )
        commands.append(compute_commands(t, state))
        out = env.simulator.evaluate_signals(Conditions(t, state, DESIGN, [1.5]))
        assert out.inputs[0] == pytest.approx(commands[-1], abs=1e-5)
        assert out.rate[0] == pytest.approx(compute_rates(t, state, commands[-1], 1.5), abs=1e-3)
    assert np.unique(commands)[[0, -1]] == pytest.approx([0, MASS * 9.81 / 2])
    assert len(np.unique(commands)) > 10


def test_noisy_flight_matches_a_reference_simulation(env):
    env.reset(seed=100)
    state = env.realisation.start
    noises, process_noises = (
        env.realisation.sensor_noise[0, :20],
        env.realisation.process_noise[0, :20],
    )
    start = Conditions(0.0, state, DESIGN, [2.0], sensor_noise=noises, process_noise=process_noises)
    for sample, (noise, process_noise) in enumerate(zip(noises, process_noises, strict=True)):
        held_arguments = compute_commands(sample / 100, state + noise), 2.0, process_noise
        state = solve_ivp(compute_rates, (0, 0.01), state, args=held_arguments, rtol=1e-7).y[:, -1]
    assert env.simulator.integrate_until(start, 0.2).state[0] == pytest.approx(state, abs=1e-4)


def test_undisturbed_empty_vehicle_tracks_its_circle(env):
    start = Conditions(0.0, env.plant.initial_state, DESIGN)
    state = env.simulator.integrate_until(start, 10.0).state[0]
    assert state[:3] == pytest.approx(compute_path(10, 0), abs=0.005)
    reference_state = env.simulator.evaluate_signals(Conditions(10.0, state, DESIGN)).equilibrium[0]
    assert state[:12] == pytest.approx(reference_state[:12], abs=0.005)
    assert state[12:].sum() == pytest.approx(reference_state[12:].sum(), abs=0.01)


def test_the_baseline_carries_two_payloads(env):
    cost = run_episode(env, FixedAgent(env), seed=100).totals["cost"]
    payload = env.realisation.physical[:-1, 0]
    assert np.sign(np.diff(payload)[np.diff(payload) != 0]).tolist() == [1, -1, 1, -1]
    assert cost < 24 / 0.1**2  # 1 m throughout


def test_steady_state_height_error_is_payload_weight_over_gain(env):
    start = Conditions(0.0, env.plant.initial_state, DESIGN, [1.5])
    height = env.simulator.integrate_until(start, 10.0).state[0, 2]
    assert compute_path(10, 0)[2] - height == pytest.approx(1.5 * 9.81 / 60, rel=0.05)


def test_long_saturated_law_is_preserved_by_pickling(env):
    start = Conditions(1.0, env.plant.initial_state, DESIGN)
    copy = pickle.loads(pickle.dumps(env.simulator))
    assert np.array_equal(
        copy.evaluate_signals(start).rate, env.simulator.evaluate_signals(start).rate
    )

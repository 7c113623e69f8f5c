"""The pendulum task against its source's equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_discrete_are

from qcodesign.envs import make_env
from qcodesign.envs.simulation.simulator import Conditions

pytestmark = pytest.mark.filterwarnings("error:inverted pendulum:UserWarning")


def test_rates_match_the_source_equation():
    env = make_env("pendulum", parameters={"log2_mass": 1.0})
    out = env.simulator.evaluate_signals(Conditions(0.0, [0.7, -0.4], [30, 10]))
    assert out.rate[0] == pytest.approx([-0.4, 9.8 * np.sin(0.7) + (-21 + 4) / 2])


def test_interval_matches_a_reference_simulation():
    env = make_env("pendulum", initial_state=[0.8, 0.0], interval=0.5)
    env.reset(seed=100)
    realization, y = env.realisation, np.array([0.8, 0.0, 0.0])
    mass = 2 ** realization.physical[0, 0]

    def compute_rates(_, y, u, w):
        return y[1], 9.8 * np.sin(y[0]) + u / mass + w, y[0] ** 2 + y[1] ** 2 + 0.1 * u**2

    for noise, (_, w) in zip(
        realization.sensor_noise[0], realization.process_noise[0], strict=True
    ):
        u = -np.dot([30, 10], y[:2] + noise)
        y = solve_ivp(compute_rates, (0, 0.01), y, args=(u, w), rtol=1e-10, atol=1e-12).y[:, -1]
    info = env.step(env.to_action([30, 10]))[4]
    assert [*info["state"], info["performance"]] == pytest.approx(y, rel=1e-4)


def test_the_baseline_is_the_discrete_lqr():
    step = expm(0.01 * np.array([[0, 1, 0], [9.8, 0, 1], [0, 0, 0]]))
    a, b = step[:2, :2], step[:2, 2:]
    p = solve_discrete_are(a, b, np.eye(2), 0.1)
    gains = (b.T @ p @ a / (0.1 + b.T @ p @ b))[0]
    assert make_env("pendulum").plant.published.baseline == pytest.approx(gains, abs=0.005)


def test_the_scenario_has_five_masses_and_the_sources_disturbance():
    env = make_env("pendulum")
    env.reset(seed=100)
    assert len(np.unique(env.realisation.physical)) == 5
    increments = 0.01 * env.realisation.process_noise[:-1, :, 1].ravel()
    assert np.std(increments[1:] - 0.95 * increments[:-1]) == pytest.approx(0.5 * 0.01, rel=0.04)

"""The compiled integrator and the cost, against closed forms and SciPy."""

import re

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

from qcodesign.envs import (
    CoDesignEnv,
    Cost,
    Exponential,
    FiniteTime,
    FixedTime,
    Ramps,
    Steps,
    make_env,
)

x, k, r, t = sympy.symbols("x k r t")


def run_first_step(plant, params, **options):
    env = CoDesignEnv(plant, **options)
    env.reset()
    return env.step(env.to_action(params))


@given(st.floats(-1, 6))
def test_cost_is_accurate_for_fast_transients(make_decay, exponent):
    rate = 10**exponent
    _, reward, *_ = run_first_step(make_decay(gains={k: (0, 1e6)}), [rate])
    assert -reward == pytest.approx(-np.expm1(-rate) / (2 * rate), rel=1e-4)


@given(st.floats(0, 20), st.floats(0, 10), st.floats(-3, 3), st.floats(-3, 3))
def test_pendulum_matches_scipy(make_pendulum, kp, kd, angle, speed):
    def compute_rates(_, y):
        u = -kp * y[0] - kd * y[1]
        acceleration = np.sin(y[0]) + u
        lyapunov_rate = (4 * y[0] + 0.3 * y[1]) * y[1] + (0.3 * y[0] + 2 * y[1]) * acceleration
        return [y[1], acceleration, y[0] ** 2 + y[1] ** 2 + 0.1 * u**2 + max(lyapunov_rate, 0) ** 2]

    exact = solve_ivp(
        compute_rates, (0, 0.25), [angle, speed, 0], "DOP853", rtol=1e-11, atol=1e-13
    ).y
    env = CoDesignEnv(make_pendulum())
    env.reset(options={"state": [angle, speed]})
    observation, reward, *_ = env.step(env.to_action([kp, kd, 2, 0.3]))
    np.testing.assert_allclose(observation[:2], exact[:2, -1], atol=1e-6)
    assert -reward == pytest.approx(exact[2, -1], rel=1e-4, abs=1e-10)


@pytest.mark.parametrize(
    ("condition", "extra"),
    [
        ("asymptotic", lambda v: 0),
        (Exponential(rate=3), lambda v: 3 * v),
        ("finite_time", lambda v: v**0.5),
        (FiniteTime(c=2, gamma=0.3), lambda v: 2 * v**0.3),
        (FixedTime(a=1, b=2, p=0.4, q=3), lambda v: v**0.4 + 2 * v**3),
    ],
)
@pytest.mark.parametrize("rate", [-1.0, 0.6])
def test_decay_penalty_matches_quadrature(make_decay, condition, extra, rate):
    def compute_integrand(time):
        value = np.exp(-2 * rate * time)
        return max(0, -2 * rate * value + extra(value)) ** 2

    info = run_first_step(make_decay(), [rate], condition=condition)[4]
    assert info["decay_penalty"] == pytest.approx(quad(compute_integrand, 0, 0.5)[0], rel=1e-4)


def test_positivity_constraint_and_origin_terms(make_decay):
    cost = Cost(positivity=2, margin=0.5, constraint=3, origin=7)
    plant = make_decay(lyapunov=x**2 - 3, constraints=[x <= 0.25], cost=cost)
    _, reward, _, _, info = run_first_step(plant, [0.0])
    assert info["positivity_penalty"] == pytest.approx(0.5 * 2 * 2.5**2)
    assert info["constraint_penalty"] == pytest.approx(0.5 * 3 * 0.75**2)
    assert info["origin_penalty"] == pytest.approx(7 * 9)
    assert -reward == pytest.approx(0.5 + 6.25 + 0.84375 + 63)
    assert CoDesignEnv(plant).horizon_cost(0, [1.0], [[0.0]])[0] == pytest.approx(-reward)


def test_reference_pulse_shorter_than_step_is_resolved(make_decay):
    pulse = Steps([(0, 0), (0.3, 1e6), (0.300001, 0)])
    observation = run_first_step(make_decay(dynamics=[r], references={r: pulse}), [0.0])[0]
    assert observation[0] == pytest.approx(2.0)


def test_breakpoint_belongs_to_following_segment(make_decay):
    plant = make_decay(references={r: Steps([(0, 0), (0.9, 5)])}, interval=0.3)
    env = CoDesignEnv(plant)
    env.reset()
    assert [env.step([0.0])[0][2] for _ in range(3)] == [0, 0, 5]
    assert Ramps([(1, 2), (3, 6)]).segment(1) == (2, 2)
    assert Ramps([(1, 2), (3, 6)]).segment(3) == (6, 0)


def test_stopping_tolerance_is_resolved_far_from_origin():
    """With α = β = 1 the loop is dx = −kLx, so the error falls at a known rate."""
    env, start = make_env("consensus1"), np.array([12.0, 7.5, 13.8, 6.8, 10.3])
    laplacian = 2 * np.eye(5) - np.roll(np.eye(5), 1, 0) - np.roll(np.eye(5), -1, 0)
    values, modes = np.linalg.eigh(laplacian)
    env.reset(options={"state": start})
    terminated = False
    while not terminated:
        _, _, terminated, _, info = env.step(env.to_action([1, 1, 4, 1, 1]))
    exact = np.linalg.norm((values * np.exp(-4 * values * env.time) * (modes.T @ start))[1:])
    assert info["error_norm"] == pytest.approx(exact, rel=1e-2)
    assert exact < 1e-8 < exact * np.exp(values[1])


@pytest.mark.parametrize(
    ("rate", "cause", "details"),
    [
        (100 * x**3, "diverged", r"t = 0\.005 s, x = .* unstable"),
        (
            sympy.sqrt(1.2 - x) + 5,
            "NaN",
            r"t = 0\.0377\d* s, sqrt\(1\.2 - x\) .* x = 1\.2\d*\. Keep",
        ),
        (sympy.cos(1e8 * t), "step limit", "after 500,000 steps, x = .* Lower"),
        (50 * x, "ceiling", r"t = 0\.\d+ s, its largest term is decay_penalty, and x = "),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not a steady state")
def test_failure_has_finite_cost_and_diagnosis(make_decay, rate, cause, details):
    plant = make_decay(dynamics=[rate], time=t, cost=Cost(decay=float(cause in ("NaN", "ceiling"))))
    observation, reward, terminated, _, info = run_first_step(plant, [0.0])
    assert terminated and info["failed"] and cause in info["failure"]
    assert re.search(details, info["failure"])
    assert np.isfinite(observation).all()
    assert -reward == 4 * plant.cost.ceiling
    assert plant.cost.ceiling <= CoDesignEnv(plant).horizon_cost(0, [1.0], [[0.0]])[0] < np.inf


def test_results_are_independent_of_thread_count(monkeypatch):
    env = make_env("motor")
    designs = env.to_params(np.random.default_rng(0).uniform(-1, 1, (37, 4)))
    costs = []
    for threads in ("1", "3"):
        monkeypatch.setenv("QCODESIGN_THREADS", threads)
        costs.append(env.horizon_cost(0.48, [1, 2, 0.9, 0.1, 190], designs))
    np.testing.assert_array_equal(*costs)
    assert env.horizon_cost(0, [1, 2, 0.9, 0.1, 190], designs[:0]).shape == (0,)

"""Agents on loops that are sampled and delayed."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.agents import FixedAgent, Parallel, QuantumCoDesignAgent, tune_constant
from qcodesign.agents.design.scenarios.horizon import PREDICTION_ACCURACY
from qcodesign.envs import CoDesignEnv, Uncertain, make_env
from qcodesign.envs.analysis.stability.finite_differences import LocalLinearization
from qcodesign.envs.simulation.simulator import Conditions
from qcodesign.evaluation import run_episode

x, u, k, a = sympy.symbols("x u k a")
PERIOD = 0.05


@pytest.fixture(scope="module")
def env(make_decay):
    """The effort weight is so low that the continuous optimum destabilises the sampled loop."""
    plant = make_decay(
        dynamics=[a * x + u],
        control={u: -k * x},
        gains={k: (-100, 100)},
        parameters={a: Uncertain(2.0, (0.5, 2.5), nominal=1.0)},
        cost={"effort": 1e-4, "decay": 0},
        sample_time=PERIOD,
        delay=2 * PERIOD,
    )
    return CoDesignEnv(plant)


@given(st.floats(-20, 60))
def test_growth_rate_matches_exact_discretization(env, gain):
    linear = LocalLinearization(env.simulator, Conditions(0.5, [1.0], [0.0]))
    pole = np.exp(2 * PERIOD)
    radius = np.abs(np.roots([1, -pole, 0, gain * (pole - 1) / 2])).max()
    growth = linear.compute_growth_rates(linear.linearize_implemented(np.array([[gain]])))[0]
    assert growth == pytest.approx(np.log(radius) / PERIOD, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"mode": Parallel(0.5), "search": {"hedge": 0}}])
def test_agent_matches_best_constant(env, options):
    episode = run_episode(env, QuantumCoDesignAgent(env, **options))
    assert episode.totals["cost"] <= 1.01 * tune_constant(env, generations=8).cost
    assert (episode.behaviour, episode.commissioning["method"]) == ("converged", "linearisation")


def test_gain_beyond_delay_margin_is_classified_unstable(env):
    assert run_episode(env, FixedAgent(env, [13.0])).behaviour == "diverging or unstable"


def test_pending_commands_are_known_with_or_without_info(env):
    """Identification is exact only if it replays each interval from the correct delay state."""
    other = CoDesignEnv(env.plant)
    for passes_info in (True, False):
        agent = QuantumCoDesignAgent(env, seed=0, model="identified")
        observation, info = other.reset()
        for _ in range(3):
            observation, *_, info = other.step(
                agent.act(observation, info if passes_info else None)
            )
        assert agent.last_decision.physical[0] == pytest.approx(2.0, rel=5e-3)


def test_decision_is_independent_of_future_noise(env):
    noisy = CoDesignEnv(env.plant, scenario={"sensor_noise": 0.1})
    first, second = (
        QuantumCoDesignAgent(noisy, seed=0).act(*noisy.reset(seed=seed)) for seed in (1, 2)
    )
    np.testing.assert_array_equal(first, second)


def test_fast_sampling_does_not_exhaust_step_limit(env):
    fast = make_env(env.plant, sample_time=2e-5, delay=0, duration=0.5)
    start = Conditions(0.0, [1.0], [10.0])
    assert not fast.simulator.integrate_until(start, 0.5, PREDICTION_ACCURACY).status[0]
    assert fast.simulator.integrate_until(
        start, 0.5, replace(PREDICTION_ACCURACY, counts_samples=True)
    ).status[0]


def test_gains_stay_stabilizing_inside_dead_zone(make_pendulum):
    v, kp, kd = sympy.symbols("v kp kd")
    dead_zone = sympy.Max(0, u - 0.01) + sympy.Min(0, u + 0.01)
    plant = make_pendulum(
        dynamics=[v, 9.81 * sympy.sin(x) + dead_zone],
        gains={kp: (0, 100), kd: (0, 20)},
        initial_state=[0.3, 0],
        error=[x],
        lyapunov=x**2,
        weights={},
        cost={"decay": 0, "effort": 0.01},
        sample_time=0.01,
        delay=0.01,
        interval=0.5,
    )
    env = CoDesignEnv(plant)
    episode = run_episode(env, QuantumCoDesignAgent(env, seed=0))
    assert episode.intervals.params[:, 0].min() > 9.81

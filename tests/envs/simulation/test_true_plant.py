"""The unmodelled input delay and lag of a scenario."""

import numpy as np
import pytest
import sympy
from scipy.linalg import expm

from qcodesign.agents import make_agent
from qcodesign.agents.baselines.episode_batch import CandidateBatch
from qcodesign.common.serialization import to_jsonable
from qcodesign.envs import CoDesignEnv, CoDesignVectorEnv, Plant, Scenario
from qcodesign.envs.simulation.simulator import STEP_ACCURACY
from qcodesign.evaluation import run_episode

x, u, k = sympy.symbols("x u k")


def build_integrator(**changes):
    fields = {"states": [x], "dynamics": [u], "control": {u: -k * x}, "gains": {k: (0, 8)}}
    fields |= {"lyapunov": x**2, "error": [x], "initial_state": [1], "sample_time": 0.1}
    return Plant(**fields | {"interval": 1, "duration": 2} | changes)


def run_two_steps(env, gain=2.0, seed=0):
    env.reset(seed=seed)
    steps = [env.step(env.to_action([gain])) for _ in range(2)]
    return sum(step[1] for step in steps), steps[-1][4]


@pytest.mark.parametrize("hidden", [0.03, 0.1, 0.26, (0.0, 0.5)])
def test_hidden_delay_adds_to_the_modelled_delay(hidden):
    env = CoDesignEnv(build_integrator(delay=0.04), scenario={"hidden_delay": hidden})
    reward, info = run_two_steps(env)
    expected, modelled_info = run_two_steps(
        CoDesignEnv(build_integrator(delay=0.04 + env.hidden[0]))
    )
    assert reward == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(info["state"], modelled_info["state"], rtol=1e-9)
    np.testing.assert_allclose(info["memory"], modelled_info["memory"][:2], rtol=1e-9)
    assert (info["physical"].shape, "hidden" in modelled_info) == ((0,), False)


def test_a_hidden_lag_is_of_first_order():
    env = CoDesignEnv(build_integrator(sample_time=None), scenario={"hidden_lag": (0.2, 0.4)})
    info = run_two_steps(env)[1]
    lag = info["hidden"][1]
    expected = expm(2 * np.array([[0, 1], [-2 / lag, -1 / lag]])) @ [1, 0]
    np.testing.assert_allclose(info["state"], expected[:1], rtol=1e-6)
    assert 0.2 < lag < 0.4
    assert run_two_steps(env, seed=1)[1]["hidden"][1] != lag


def test_vector_env_batches_records_and_rendering_use_the_true_plant():
    scenario = {"hidden_delay": (0.2, 0.3), "hidden_lag": (0.1, 0.2), "process_noise": 0.1}
    env = CoDesignEnv(build_integrator(), scenario=scenario, render_mode="rgb_array")
    reward, info = run_two_steps(env, gain=8, seed=1)
    vector = CoDesignVectorEnv(env, 2)
    vector.reset(seed=0)
    assert sum(vector.step([[1.0], [1.0]])[1][1] for _ in range(2)) == reward
    batch = CandidateBatch(env.simulator, [env.realisation]).fork_rows(np.zeros(2, int))
    assert batch.run_to_end(np.full((2, 1), 8.0), STEP_ACCURACY)[0][1].sum() == pytest.approx(
        -reward
    )
    episode = run_episode(env, make_agent("fixed", env, params=[8]), seed=1)
    np.testing.assert_allclose(episode.samples.state[-1], info["state"])
    assert episode.behaviour == "diverging or unstable"
    assert env.render().shape == (480, 640, 3)


def test_invalid_hidden_dynamics_are_rejected_and_defaults_are_not_serialized():
    with pytest.raises(ValueError, match="hidden_lag must be at least 0"):
        Scenario(hidden_lag=(-1, 1))
    with pytest.raises(ValueError, match="hidden_delay needs a sample_time"):
        CoDesignEnv(build_integrator(sample_time=None), scenario={"hidden_delay": 0.1})
    assert not {"hidden_delay", "hidden_lag"} & to_jsonable(Scenario()).keys()

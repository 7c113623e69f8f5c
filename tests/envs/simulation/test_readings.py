import gymnasium as gym
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from qcodesign.agents import make_agent
from qcodesign.envs import Change, CoDesignEnv, CoDesignVectorEnv, Plant, Scenario, make_env
from qcodesign.envs.model.scenario import draw_ar1_noise
from qcodesign.envs.simulation.simulator import Conditions

x, u, k = sympy.symbols("x u k")
NOISY_SCENARIO = Scenario(
    sensor_noise=0.05, process_noise=2.0, correlation_time=0.1, disturbance=0.5
)


def make_integrator(**fields):
    timing = {"sample_time": 0.01, "interval": 0.5, "duration": 1.5} | fields
    return Plant(
        states=[x],
        dynamics=[u],
        control={u: -k * x},
        gains={k: (0, 20)},
        lyapunov=x**2,
        error=[2 * x],
        initial_state=[1.0],
        **timing,
    )


def test_readings_match_controller_measurements_under_process_noise():
    env = CoDesignEnv(make_integrator(), scenario=NOISY_SCENARIO, summary=True)
    first, info = env.reset(seed=3)
    assert env.readings is None and np.isnan(info["readings"]).all() and not first[2:].any()
    drawn, state = env.realisation, 1.0
    for epoch, gain in enumerate([4.0, 9.0]):
        measured = []
        for error, process_noise in zip(
            drawn.sensor_noise[epoch], drawn.process_noise[epoch], strict=True
        ):
            measured.append(state + error[0])
            state += 0.01 * (-gain * measured[-1] + process_noise[0] + drawn.disturbance[epoch, 0])
        observation, *_, info = env.step(env.to_action([gain]))
        readings = np.array(measured[::2])
        last = state + drawn.sensor_noise[epoch + 1, 0, 0]
        assert info["readings"][:, 0] == pytest.approx([*readings, last])
        factors = np.array([1, 2, -gain])
        summary = [gain, *factors * readings.mean(), *np.abs(factors) * readings.std()]
        assert observation[2:] == pytest.approx(summary) and observation in env.observation_space


@pytest.mark.parametrize("timing", [{"interval": 0.013}, {"interval": 0.37}, {"interval": 0.004}])
def test_readings_between_samples_hold_last_sample_noise(timing):
    plant = make_integrator(**timing)
    env = CoDesignEnv(plant, scenario=Scenario(sensor_noise=0.05))
    env.reset(seed=0)
    env.step(env.to_action([0.0]))
    env.step(env.to_action([0.0]))
    counts = np.diff(np.ceil(plant.times / 0.01 - 1e-7)).astype(int)
    noise = np.concatenate(
        [row[:count, 0] for row, count in zip(env.realisation.sensor_noise, counts, strict=False)]
    )
    latest = np.floor(np.linspace(*plant.times[1:3], 26) / 0.01 + 1e-7).astype(int)
    assert env.readings[:, 0] == pytest.approx(1 + noise[latest])


def test_continuous_readings_have_observation_noise_and_precede_state_jump():
    scenario = Scenario(noise=0.01, changes=[Change(0.5, kick=50.0)])
    env, residuals = CoDesignEnv(make_integrator(sample_time=None), scenario=scenario), []
    for seed in range(20):
        env.reset(seed=seed)
        env.step(env.to_action([3.0]))
        residuals.append(env.readings[:, 0] - np.exp(-3 * np.linspace(0, 0.5, 26)))
    assert np.std(residuals) == pytest.approx(0.01, rel=0.15)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0, 0.9), st.floats(0.1, 10))
def test_ar1_noise_has_requested_std_and_correlation(correlation, std):
    noise = draw_ar1_noise(np.array([std, 0.0]), correlation, 100_000, np.random.default_rng(0))
    assert noise[:, 0].std() == pytest.approx(std, rel=0.04) and not noise[:, 1].any()
    assert np.corrcoef(noise[1:, 0], noise[:-1, 0])[0, 1] == pytest.approx(correlation, abs=0.02)


def test_process_noise_is_correlated_across_intervals_and_ends_with_its_samples():
    slow = Scenario(process_noise=1.0, correlation_time=1e4)
    env = CoDesignEnv(make_integrator(), scenario=slow)
    env.reset(seed=0)
    assert np.ptp(env.realisation.process_noise) < 0.1
    start = Conditions(0.0, [0.0], [0.0], disturbance=1.0, process_noise=np.full((10, 1), 5.0))
    assert env.simulator.integrate_until(start, 0.3).state[0, 0] == pytest.approx(0.3 + 0.1 * 5)


def test_vector_env_summary_matches_single_env():
    def make_single_env():
        return CoDesignEnv(make_integrator(), scenario=NOISY_SCENARIO, summary=True)

    batched, reference = (
        CoDesignVectorEnv(make_single_env(), 3),
        gym.vector.SyncVectorEnv([make_single_env] * 3),
    )
    assert batched.reset(seed=1)[0] == pytest.approx(reference.reset(seed=1)[0])
    for actions in np.random.default_rng(0).uniform(-1, 1, (6, 3, 1)):
        actual, expected = batched.step(actions), reference.step(actions)
        assert actual[0] == pytest.approx(expected[0])
        assert actual[4].keys() == expected[4].keys() - {"log", "_log"}
        assert actual[4]["readings"] == pytest.approx(expected[4]["readings"], nan_ok=True)


def test_agent_validates_readings_beyond_duration():
    agent = make_agent("quantum-identified", CoDesignEnv(make_integrator(sample_time=None)))
    agent.act([1.0, 2.0])
    with pytest.raises(ValueError, match="needs at least the interval's two ends"):
        agent.act([0.5, 2.5], {"readings": [[0.5]]})


def test_invalid_noise_and_summary_options_raise():
    with pytest.raises(ValueError, match=r"process_noise .* needs a sample_time"):
        make_env("consensus1", scenario={"process_noise": 1})
    with pytest.raises(ValueError, match="correlation_time"):
        Scenario(correlation_time=-1)
    with pytest.raises(ValueError, match="summary must be true or false"):
        make_env("consensus1", summary="no")

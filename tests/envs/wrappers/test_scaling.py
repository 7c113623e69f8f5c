import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
import sympy
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.envs import CoDesignEnv, CoDesignVectorEnv, make_env
from qcodesign.envs.simulation.readings import get_summary_size
from qcodesign.envs.wrappers.learnable import Learnable, LearnableVector
from qcodesign.envs.wrappers.scaling import Scaler, Scaling


@pytest.fixture(scope="module")
def motor():
    return Scaler(make_env("motor"), Scaling(cost=1e4))


def test_features_resolve_eight_decades_of_error():
    scaler = Scaler(make_env("consensus1"))
    shape = np.array([2.0, -2.5, 3.8, -3.2, 0.3])
    features = scaler.compute_features([[*(1 + shape * 10.0**-k), 1.0] for k in range(9)])
    assert np.abs(np.diff(features, axis=0)).max(axis=1).min() > 0.2
    assert np.abs(features).max() < 3


@given(st.floats(0, 2 * np.pi))
def test_motor_features_are_invariant_to_flux_angle(motor, angle):
    def build_observation(rotation):
        current, flux = np.array([3 + 2j, 0.8]) * np.exp(1j * rotation)
        return [current.real, current.imag, flux.real, flux.imag, 190, 0.6, 0.9, 200, 2]

    features = motor.compute_features(build_observation(angle))
    np.testing.assert_allclose(features, motor.compute_features(build_observation(0)), atol=1e-6)
    np.testing.assert_allclose(np.sinh(4 * features[-3:]), [3, 2, 190], rtol=1e-5)


@pytest.mark.parametrize("value", [0.0, 1e-300, 1e12])
def test_features_are_finite_for_extreme_states(motor, value):
    assert np.isfinite(motor.compute_features([value] * 5 + [0.0, 0.9, 0, 0])).all()


def test_action_map_is_monotonic_and_covers_range(motor):
    learner_actions = np.linspace(-1, 1, 2001)[:, None] * np.ones(4)
    params = motor.env.to_params(motor.to_env_action(learner_actions))
    np.testing.assert_allclose(params[[0, -1]], motor.plant.bounds, atol=1e-12)
    assert (np.diff(params, axis=0) > 0).all()
    assert np.mean(params[:, 0] < 0) == pytest.approx(100 / 1100, abs=1e-3)
    assert np.mean(params[:, 2] < 0.5) > 0.5


def test_negative_range_has_finest_resolution_near_zero():
    plant = make_env("consensus2").plant
    env = CoDesignEnv(dataclasses.replace(plant, gains=dict.fromkeys(plant.gains, (-50, 0))))
    scaler = Scaler(env, Scaling(gain_decades=2, cost=1))
    gains = env.to_params(scaler.to_env_action(np.outer([-1, 0, 1], np.ones(5))))[:, 0]
    np.testing.assert_allclose(gains, [-50, -50 * 9 / 99, 0], atol=1e-12)


def test_fixed_gain_ignores_action(make_pendulum):
    kp, kd = sympy.symbols("kp kd")
    env = CoDesignEnv(make_pendulum(gains={kp: (0, 20), kd: (3, 3)}))
    actions = np.linspace(-1, 1, 5)[:, None] * np.ones(4)
    with np.errstate(all="raise"):
        params = env.to_params(actions)
        np.testing.assert_allclose(env.to_action(params), actions * [1, 0, 1, 1], atol=1e-12)
    assert params[:, 1].tolist() == [3] * 5
    envs = LearnableVector(CoDesignVectorEnv(env, 5))
    envs.reset()
    features, rewards, _, _, info = envs.step(actions)
    assert info["params"][:, 1].tolist() == [3] * 5
    assert np.isfinite(features).all() and np.isfinite(rewards).all()


@given(st.lists(st.floats(0, 1e16, exclude_max=True), min_size=1, max_size=11), st.booleans())
def test_early_failure_never_increases_return(motor, costs, fails_last):
    ceiling = motor.plant.cost.ceiling
    continued_rewards = motor.scale_reward(-np.array(costs), False)
    if fails_last:
        continued_rewards[-1] = motor.scale_reward(-ceiling, True)
    assert motor.scale_reward(-ceiling * len(costs), True) <= continued_rewards.sum() * (1 - 1e-12)


def test_reward_decreases_with_cost(motor):
    rewards = motor.scale_reward(-np.logspace(-8, 15, 200), False)
    assert (np.diff(rewards) < 0).all() and rewards[0] < 0


def test_learnable_keeps_true_cost_and_terminates_at_duration():
    wrapped = Learnable(gym.make("qcodesign/SecondOrderConsensus-v0", duration=1.0))
    base_env, action = make_env("consensus2", duration=1.0), np.zeros(5)
    wrapped.reset(), base_env.reset()
    for is_last in (False, True):
        _, _, terminated, truncated, info = wrapped.step(action)
        reward = base_env.step(wrapped.scaler.to_env_action(action))[1]
        assert info["performance"] + info["decay_penalty"] == pytest.approx(-reward)
        assert (terminated, truncated) == (is_last, False)


@pytest.mark.filterwarnings("ignore:.*is different from the unwrapped")
def test_learnable_passes_env_checker_and_pickles():
    wrapped = Learnable(gym.make("qcodesign/FirstOrderConsensusRandom-v0"))
    check_env(wrapped, skip_render_check=True)
    copied = pickle.loads(pickle.dumps(wrapped))
    np.testing.assert_array_equal(copied.reset(seed=1)[0], wrapped.reset(seed=1)[0])


def test_invalid_arguments_raise(motor):
    with pytest.raises(ValueError, match="gain_decades"):
        Scaling(gain_decades=0)
    with pytest.raises(ValueError, match="NaN"):
        motor.to_env_action([np.nan] * 4)
    with pytest.raises(ValueError, match="features cannot depend on L_m"):
        dataclasses.replace(motor.plant, features=[sympy.Symbol("L_m")])


def collect_observations(env, scaler, learner_actions):
    """Return an episode's raw observations after the first, for each row of constant actions."""
    envs = CoDesignVectorEnv(env, len(learner_actions))
    envs.reset(seed=100)
    return np.array(
        [envs.step(scaler.to_env_action(learner_actions))[0] for _ in env.plant.times[1:]]
    )


@pytest.fixture(scope="module")
def reactor():
    return Scaler(make_env("reactor"))


def test_standardized_features_have_similar_scales(reactor):
    learner_actions = np.random.default_rng(0).uniform(-0.5, 0.5, (8, 2))
    features = reactor.compute_features(
        np.vstack(collect_observations(reactor.env, reactor, learner_actions))
    )
    assert features.std(axis=0).min() > 0.1 and np.abs(features).max() < 4
    assert features.std(axis=0).max() < 1.2


@pytest.mark.parametrize("name", ["pendulum", "motor"])
def test_last_design_feature_equals_learner_action(name):
    scaled = Learnable(make_env(name, summary=True))
    count, summary_size = (
        len(scaled.scaler.plant.param_names),
        get_summary_size(scaled.scaler.plant),
    )
    assert not scaled.reset(seed=100)[0][-summary_size:].any()
    for action in np.random.default_rng(0).uniform(-0.6, 1, (3, count)):
        np.testing.assert_allclose(scaled.step(action)[0][-count:], action, atol=1e-6)


def test_pendulum_mass_is_predictable_only_with_summary():
    env = make_env("pendulum")
    envs = CoDesignVectorEnv(env, 400)
    masses = envs.reset(seed=100)[1]["physical"][:, 0]
    observations = envs.step(np.full((400, 2), -0.5))[0]

    def compute_r_squared(scaling):
        features = np.column_stack(
            [Scaler(env, scaling).compute_features(observations), np.ones(400)]
        )
        fit = np.linalg.lstsq(features[:200], masses[:200], rcond=1e-6)[0]
        return 1 - np.var(features[200:] @ fit - masses[200:]) / np.var(masses[200:])

    assert compute_r_squared(Scaling(cost=1)) > 0.6
    assert compute_r_squared(Scaling(cost=1, standards=())) < 0.3


def test_explicit_standards_are_used_and_validated(reactor):
    env, measured = reactor.env, reactor.measured
    observation = collect_observations(env, reactor, np.zeros((1, 2)))[3]
    wider = dataclasses.replace(measured, standards=np.array(measured.standards) * [1, 2])
    original, widened = (
        Scaler(env, item).compute_features(observation)[:, :-2] for item in (measured, wider)
    )
    np.testing.assert_allclose(np.sinh(2 * original), 2 * np.sinh(2 * widened), rtol=1e-4)
    with pytest.raises(ValueError, match="summary=True"):
        Scaler(make_env("reactor", summary=False), measured)
    with pytest.raises(ValueError, match="1 standards for"):
        Scaler(env, Scaling(standards=[(0, 1)]))
    with pytest.raises(ValueError, match="spread"):
        Scaling(standards=[(0, 0)])


def test_constant_signal_is_not_amplified(make_pendulum):
    scaled = Learnable(CoDesignEnv(make_pendulum(initial_state=[0, 0]), summary=True))
    assert min(scale for _, scale in scaled.scaler.measured.standards) > 0.1

"""Policies with Allan deviations and running averages as inputs."""

from pathlib import Path

import numpy as np
import pytest

from qcodesign.agents.rl import PolicyAgent
from qcodesign.agents.rl.history import (
    HistoryEncoder,
    HistoryObservation,
    compute_log_allan_deviations,
)
from qcodesign.agents.rl.network import evaluate_network
from qcodesign.agents.rl.rollouts import compute_validation_cost, run_rollouts
from qcodesign.envs import CoDesignVectorEnv, LearnableVector, Scaling, make_env
from qcodesign.envs.wrappers.scaling import Scaler
from qcodesign.evaluation import run_episode

POLICY_PATH = Path(__file__).parents[2] / "formats" / "policy-3.json"


@pytest.fixture(scope="module")
def agent():
    return PolicyAgent.load(POLICY_PATH, make_env("pendulum-v1", duration=12.0))


def test_allan_deviation_of_white_noise_and_ramp():
    noise = np.random.default_rng(0).normal(5, 3, 40_000)
    deviations = np.exp(
        compute_log_allan_deviations(np.stack([noise, np.arange(40_000)], axis=1)[None], 1e-10)
    )
    block_sizes = np.array([1, 4, 16])
    np.testing.assert_allclose(deviations[0, 0:6:2], 3 / np.sqrt(block_sizes), rtol=0.06)
    np.testing.assert_allclose(deviations[0, 1:6:2], block_sizes / np.sqrt(2))


def test_format_3_policy_reproduces_recorded_cost(agent):
    cost, _ = compute_validation_cost(agent.scaler, agent.history, agent.layers)
    assert cost == pytest.approx(agent.training["best"][1], rel=1e-4)
    assert cost < agent.training["curve"][0][1]


def test_policy_acts_identically_in_training_validation_and_deployment(agent):
    def compute_actions(_, inputs):
        return evaluate_network(agent.layers, inputs)

    expected = [
        step.costs[0] for step in run_rollouts(agent.scaler, agent.history, [100], compute_actions)
    ]
    assert run_episode(agent.env, agent, 100).totals["cost"] == pytest.approx(sum(expected), 1e-3)
    batch = CoDesignVectorEnv(agent.env, 1, autoreset_mode="SameStep")
    envs = HistoryObservation(LearnableVector(batch, agent.scaler.measured), agent.history)
    inputs, _ = envs.reset(seed=100)
    for cost in expected:
        inputs, reward, _, _, info = envs.step(compute_actions(0, inputs))
        assert reward == pytest.approx(agent.scaler.scale_reward(-cost, False), rel=1e-3)
    feature_count = agent.history.size // 3
    assert info["final_obs"][0][feature_count:].any() and not inputs[0, feature_count:].any()
    inputs = envs.step(compute_actions(0, inputs))[0].reshape(3, feature_count)
    np.testing.assert_array_equal(inputs[1:], inputs[[0, 0]])  # The averages were reset.


@pytest.mark.slow
def test_allan_deviations_improve_prediction_of_servo_inertia():
    env, seeds = make_env("servo-v1", cost={"decay": 0}, margins=None), range(100, 180)
    scaler = Scaler(env, Scaling(cost=1, centre=[3.5, 800, 34, 1100, 0, 0, 0]))
    steps = list(run_rollouts(scaler, None, seeds, lambda *_: np.zeros((len(seeds), 7))))
    observed = np.stack([step.inputs for step in steps[1:]], axis=1)
    deviations = np.stack(
        [HistoryEncoder(scaler).compute_band_features(step.samples) for step in steps[:-1]], axis=1
    )
    parameters = [env.realise(np.random.default_rng(seed), None).physical for seed in seeds]
    inertia = np.array(parameters)[:, : len(steps) - 1, 0]

    def compute_unexplained_variance(*parts):
        features = np.dstack([*parts, np.ones_like(inertia)])
        fit = np.linalg.lstsq(np.vstack(features[:60]), inertia[:60].ravel(), rcond=1e-6)[0]
        return np.var(features[60:] @ fit - inertia[60:]) / np.var(inertia[60:])

    assert compute_unexplained_variance(observed, deviations) < 0.6 * compute_unexplained_variance(
        observed
    )


def test_policy_reads_only_log_and_warns_if_it_is_missing(agent):
    env = make_env("pendulum-v1", duration=12.0)
    first = env.reset(seed=100)
    observation, *_, info = env.step(agent.act(*first))

    def compute_action(step_info):
        agent.reset()
        agent.act(*first)
        return agent.act(observation, step_info)

    expected = compute_action(info)
    np.testing.assert_array_equal(agent.act(observation, info), expected)
    np.testing.assert_array_equal(compute_action({"log": info["log"]}), expected)
    scaled_log = info["log"] | {"commands": 2 * info["log"]["commands"]}
    assert not np.array_equal(compute_action({"log": scaled_log}), expected)
    with pytest.warns(UserWarning, match="did not receive the samples"):
        assert env.action_space.contains(compute_action({}))

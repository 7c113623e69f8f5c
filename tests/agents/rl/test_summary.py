"""Policies that read the summary of the last interval, and those that do not."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

from qcodesign.agents.rl import PolicyAgent, train
from qcodesign.envs import Learnable, Scaling, make_env
from qcodesign.evaluation import run_episode

FORMATS = Path(__file__).parents[2] / "formats"


def compute_cost(path, env, seed=0):
    return run_episode(env, PolicyAgent.load(path, env), seed, samples=1).totals["cost"]


def test_format_1_policy_ignores_summary():
    path = FORMATS / "policy-1.json"
    expected = compute_cost(path, make_env("consensus1"))
    assert compute_cost(path, make_env("consensus1", summary=True)) == pytest.approx(
        expected, rel=1e-6
    )


def test_format_2_policy_reproduces_recorded_cost_and_requires_summary():
    path, env = FORMATS / "policy-2.json", make_env("consensus2", summary=True)
    assert compute_cost(path, env) == pytest.approx(
        PolicyAgent.load(path, env).training["best"][1], 1e-4
    )
    for transfer in (False, True):
        with pytest.raises(ValueError, match=r"policy-2\.json reads the summary.*summary=True"):
            PolicyAgent.load(path, make_env("consensus2"), transfer=transfer)


def test_transferred_policy_keeps_training_standardization():
    path, env = FORMATS / "policy-2.json", make_env("consensus2", summary=True)
    other = make_env("consensus2-fault", summary=True)
    env.reset()
    observation = env.step(np.zeros(5))[0]
    original, transferred = (PolicyAgent.load(path, item, transfer=True) for item in (env, other))
    np.testing.assert_array_equal(original.act(observation), transferred.act(observation))


@pytest.mark.filterwarnings("ignore:.*untrained")
def test_resuming_rejects_different_summary_settings(tmp_path):
    env, settings = make_env("consensus2", summary=True), {"steps": 1024, "seed": 100}
    train(Learnable(env, Scaling(standards=())), out=tmp_path / "without", **settings)
    with pytest.raises(ValueError, match="option summary False, not True"):
        train(env, out=tmp_path / "without", **settings)
    first = train(env, out=tmp_path / "with", **settings)
    assert train(Learnable(env), out=tmp_path / "with", **settings).training == first.training
    measured = first.scaler.measured
    other = dataclasses.replace(measured, standards=2 * np.array(measured.standards))
    with pytest.raises(ValueError, match="other standards"):
        train(Learnable(env, other), out=tmp_path / "with", **settings)

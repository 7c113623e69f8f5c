"""Stored checkpoints, without the pickles that resuming never reads."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from stable_baselines3.common.save_util import load_from_zip_file

from qcodesign.agents.rl import ALGORITHMS, train
from qcodesign.agents.rl.sb3.learner import Learner
from qcodesign.envs import Scaling, make_env

FORMATS = Path(__file__).parents[2] / "formats"


@pytest.mark.parametrize(
    ("name", "algo", "step_count", "budget", "restored_prefix"),
    [
        ("checkpoint-1.zip", "ppo", 1024, 2048, ""),
        ("checkpoint-1-sac.zip", "sac", 1152, 1280, "actor"),
        ("checkpoint-2.zip", "sac", 1152, 1280, ""),
    ],
)
def test_training_resumes_from_stored_checkpoint(name, algo, step_count, budget, restored_prefix):
    rng = np.random.default_rng(2)
    learner = Learner(make_env("consensus2"), algo, budget, Scaling(cost=5000.0), rng)
    learner.load_checkpoint(FORMATS / name)
    assert learner.model.num_timesteps == step_count
    stored = load_from_zip_file(FORMATS / name, load_data=False)[1]["policy"]
    for key, tensor in learner.model.policy.state_dict().items():
        assert torch.equal(tensor, stored[key]) == key.startswith(restored_prefix)
    if algo == "sac":
        assert np.count_nonzero(learner.model.replay_buffer.actions[..., 0]) == step_count
    learner.learn_until(budget, rng)
    assert learner.model.num_timesteps == budget


@pytest.mark.filterwarnings("ignore:.*untrained")
def test_resumed_run_keeps_its_original_default_budget(tmp_path, monkeypatch):
    env, algorithm = make_env("consensus2"), ALGORITHMS["ppo"]
    monkeypatch.setitem(ALGORITHMS, "ppo", dataclasses.replace(algorithm, steps=1024))
    first = train(env, out=tmp_path)
    monkeypatch.setitem(ALGORITHMS, "ppo", dataclasses.replace(algorithm, earlier_steps=(1024,)))
    assert train(env, out=tmp_path).training == first.training

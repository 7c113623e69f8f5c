"""Stable-Baselines3's own models in a benchmark."""

import pickle
import re
import shutil
from pathlib import Path

import gymnasium as gym
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from qcodesign.evaluation.benchmark import load_experiment, read_csv
from qcodesign.evaluation.benchmark.execution.plan import BenchmarkPlan

ENV_ID = "qcodesign/SecondOrderConsensusRandom-v0"


@pytest.mark.slow
def test_sb3_quick_start_model_appears_in_report(qcodesign_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = PPO("MlpPolicy", gym.make(ENV_ID), seed=0)
    model.learn(total_timesteps=1000)
    model.save("ppo_model")
    line = f"bench --envs {ENV_ID} --agents fixed ppo_model.zip --seeds 2 --workers 2 --out out"
    code, text = qcodesign_command(line)
    assert code == 0 and "Loading ppo_model.zip runs the pickled code" in text
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert any("ppo_model.zip" in row and "2,048 steps" in row for row in re.split("<tr", page))
    rows = [row for row in read_csv("out/results.csv") if row.agent == "ppo_model.zip"]
    for seed, row in enumerate(rows):
        sb3_return = evaluate_policy(model, make_vec_env(ENV_ID, seed=seed), n_eval_episodes=1)[0]
        assert row.cost == pytest.approx(-sb3_return, rel=1e-6)
    assert len(rows) == 2


@pytest.mark.parametrize(
    ("file", "options"), [("vec_normalize.pkl", ""), ("odd.pkl", 'statistics = "odd.pkl"')]
)
def test_statistics_are_included_in_task_and_checked_on_resume(run_in_process, file, options):
    envs = VecNormalize(make_vec_env(ENV_ID, env_kwargs={"duration": 1.0}))
    model = PPO("MlpPolicy", envs, n_steps=8, batch_size=8, seed=0).learn(8)
    model.save("files/model")
    envs.save(f"files/{file}")
    Path("files/plan.toml").write_text(
        f'envs = [{{ name = "{ENV_ID}", options = {{ duration = 1.0 }} }}]\nseeds = 1\n'
        f'agents = [{{ name = "model.zip", options = {{ {options} }} }}]'
    )
    experiment = load_experiment("files/plan.toml", trusted=True)
    results, _ = run_in_process(experiment)
    assert run_in_process(experiment)[1] == 0
    plan = BenchmarkPlan(experiment)
    task = pickle.dumps(plan.create_episode_task(*plan.episodes, {}, None))
    envs.obs_rms.mean += 1
    envs.save(f"files/{file}")
    with pytest.raises(ValueError, match=r"model\.zip"):
        run_in_process(experiment)
    shutil.rmtree("files")
    assert pickle.loads(task)()["metrics"]["cost"] == results.rows[0].cost

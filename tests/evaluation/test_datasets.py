import sys
import warnings

import gymnasium as gym
import minari
import numpy as np
import pytest
import sympy
from stable_baselines3.common.monitor import Monitor

from qcodesign.agents import RandomAgent, make_agent
from qcodesign.envs import CoDesignEnv, make_env
from qcodesign.evaluation import record_dataset, run_episode

pytestmark = pytest.mark.filterwarnings("ignore:.*(is set to None|is out of date)")
u, x, k = sympy.symbols("u x k")


def assert_replays(dataset):
    env = dataset.recover_environment()
    seeds = [item["seed"] for item in dataset.storage.get_episode_metadata(dataset.episode_indices)]
    for episode, seed in zip(dataset, seeds, strict=True):
        np.testing.assert_array_equal(env.reset(seed=seed)[0], episode.observations[0])
        for step, action in enumerate(episode.actions):
            assert action in env.action_space
            observation, reward, terminated, truncated, info = env.step(action)
            np.testing.assert_array_equal(observation, episode.observations[step + 1])
            np.testing.assert_array_equal(info["state"], episode.infos["state"][step + 1])
            assert info["failure"] == episode.infos["failure"][step + 1].decode()
            stored = episode.rewards, episode.terminations, episode.truncations
            assert [reward, terminated, truncated] == [column[step] for column in stored]
    return seeds


def test_record_command_writes_replayable_minari_dataset(qcodesign_command):
    line = "record pendulum-v1 own/random-v0 --agent random --episodes 2 --option duration=2"
    code, text = qcodesign_command(line)
    assert code == 0 and "Wrote 2 episodes" in text
    dataset = minari.load_dataset("own/random-v0")
    assert assert_replays(dataset) == [1000, 1001]
    metadata = dataset.storage.metadata["qcodesign"]
    assert metadata["observation"][:2] == ["theta", "time"] and metadata["sees"] == "measurements"
    code, text = qcodesign_command(line.replace("--episodes 2", "--episodes 1"))
    assert code == 2 and "own/random-v0 exists" in text
    assert minari.load_dataset("own/random-v0").total_episodes == 2


def test_recorded_episode_matches_run_episode_with_same_seed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", "relative")
    env = make_env("consensus2-random", duration=2)
    (episode,) = record_dataset(env, RandomAgent(env), "random-v0", 1, seed=100)
    cost = run_episode(env, RandomAgent(env), 100).totals["cost"]
    assert -episode.rewards.sum() == pytest.approx(cost, rel=1e-5)


def test_interruption_keeps_finished_episodes():
    env, calls = make_env("consensus1"), iter([False, True])

    def interrupt_second_episode():
        if next(calls):
            raise KeyboardInterrupt

    failing = make_agent("fixed", env, params=env.plant.bounds[0])
    with pytest.raises(KeyboardInterrupt):
        record_dataset(env, failing, "cut-v0", 5, on_episode=interrupt_second_episode)
    dataset = minari.load_dataset("cut-v0")
    assert len(assert_replays(dataset)) == 2 and dataset[0].infos["failed"][-1]


def test_plant_object_is_recorded_without_env_spec(make_decay):
    plant = make_decay(dynamics=[u], control={u: -k * x}, gains={k: (0, 5)}, sample_time=0.1)
    for index, env in enumerate([make_env(plant, summary=True), CoDesignEnv(plant)]):
        with pytest.warns(UserWarning, match="cannot recover its environment"):
            record_dataset(env, RandomAgent(env), f"own-v{index}", 1)
        assert minari.load_dataset(f"own-v{index}")[0].observations.shape[0] == 5


@pytest.mark.parametrize("name", ["random", "../random-v0", "a b-v0", "/random-v0"])
def test_invalid_dataset_id_is_rejected(qcodesign_command, name):
    code, text = qcodesign_command(f"record consensus1 '{name}'")
    assert code == 2 and "NAME-vN" in text


def test_missing_minari_error_names_extra(qcodesign_command, monkeypatch):
    monkeypatch.setitem(sys.modules, "minari", None)
    code, text = qcodesign_command("record consensus1 random-v0")
    assert code == 2 and "qcodesign[minari]" in text


@pytest.mark.parametrize(
    ("name", "options"),
    [("FirstOrderConsensus-v0", {"summary": True}), ("Pendulum-v1", {"duration": 2})],
)
def test_minari_data_collector_records_infos(name, options):
    env = minari.DataCollector(gym.make(f"qcodesign/{name}", **options), record_infos=True)
    failing = make_agent("fixed", env, params=env.unwrapped.plant.bounds[0])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".* not in .* space")
        for seed, agent in enumerate([RandomAgent(env), failing], 100):
            run_episode(env, agent, seed)
    dataset = env.create_dataset("collected-v0")
    env.close()
    assert assert_replays(dataset) == [100, 101]


class RewardScaler(gym.Wrapper):
    """Has no ``RecordConstructorArgs``, and is passive if ``factor`` is 1."""

    def __init__(self, env, factor):
        super().__init__(env)
        self.factor = factor

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, self.factor * reward, *rest


@pytest.mark.parametrize(
    "wrap",
    [
        Monitor,
        lambda env: RewardScaler(env, 1),
        lambda env: gym.wrappers.TimeLimit(gym.wrappers.RecordEpisodeStatistics(Monitor(env)), 3),
    ],
    ids=["monitor", "custom", "stack"],
)
def test_environment_is_recovered_without_passive_wrappers(wrap):
    env = wrap(gym.make("qcodesign/SecondOrderConsensusRandom-v0", duration=2))
    record_dataset(env, RandomAgent(env), "wrapped-v0", 2)
    assert len(assert_replays(minari.load_dataset("wrapped-v0"))) == 2


def test_active_wrapper_is_not_dropped():
    env = RewardScaler(gym.make("qcodesign/SecondOrderConsensusRandom-v0", duration=2), 0.5)
    with pytest.warns(UserWarning, match="RewardScaler changes the episodes"):
        dataset = record_dataset(env, RandomAgent(env), "scaled-v0", 1)
    assert dataset.env_spec is None

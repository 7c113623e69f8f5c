"""Episode records and their figures."""

import json
from pathlib import Path

import numpy as np
import pytest
import sympy

from qcodesign.agents import FixedAgent, QuantumCoDesignAgent
from qcodesign.envs import CoDesignEnv, make_env
from qcodesign.evaluation import Episode, plot_episode, run_episode
from qcodesign.evaluation.episodes.figures import save_figures

VERSION_1_FILE = Path(__file__).parents[2] / "formats" / "episode-1.json"


def test_episode_round_trips_through_json(tmp_path):
    env = make_env("motor", duration=0.4)
    episode = run_episode(env, QuantumCoDesignAgent(env, preset="paper"), seed=4)
    episode.save(tmp_path / "episode.json")
    loaded = Episode.load(tmp_path / "episode.json")
    for name, value in vars(episode).items():
        stored = getattr(loaded, name)
        np.testing.assert_equal(
            getattr(stored, "__dict__", stored), getattr(value, "__dict__", value)
        )
    assert loaded.seed == 4 and loaded.agent["settings"]["preset"] == "paper"
    assert loaded.versions["numpy"] == np.__version__


def test_samples_match_closed_form(make_decay):
    env = CoDesignEnv(make_decay())
    samples = run_episode(env, FixedAgent(env, [2.0]), samples=10).samples
    np.testing.assert_allclose(samples.time, np.linspace(0, 2, 41))
    np.testing.assert_allclose(samples.lyapunov_rate, -4 * np.exp(-4 * samples.time), rtol=1e-5)


def test_version_1_episode_loads():
    episode = Episode.load(VERSION_1_FILE)
    assert episode.totals == pytest.approx(json.loads(VERSION_1_FILE.read_text())["totals"])
    assert episode.intervals.params.shape == (2, 4)
    assert len(plot_episode(episode).axes) == 10


@pytest.mark.parametrize(
    ("corrupt", "cause"),
    [
        (lambda text: text[:200], "truncated"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "newer"),
        (
            lambda text: text.replace("qcodesign-episode", "qcodesign-schedule"),
            "not a qcodesign episode",
        ),
        (lambda text: text.replace('"lyapunov_rate"', '"other"'), "lacks 'lyapunov_rate'"),
    ],
)
def test_corrupt_file_error_names_file_and_cause(tmp_path, corrupt, cause):
    (path := tmp_path / "corrupt.json").write_text(corrupt(VERSION_1_FILE.read_text()))
    with pytest.raises(ValueError, match=rf"corrupt\.json.*{cause}"):
        Episode.load(path)


def test_failed_episode_with_special_characters_saves_and_plots(make_decay, tmp_path):
    state = sympy.Symbol(r"$\bad{$")
    plant = make_decay(
        states=[state], dynamics=[50 * state**3], lyapunov=state**2, error=[state], name="$^$"
    )
    env = CoDesignEnv(plant)
    episode = run_episode(env, FixedAgent(env))
    episode.save(tmp_path / "episode.json")
    save_figures(Episode.load(tmp_path / "episode.json"), tmp_path)
    assert episode.outcome == "failed"
    assert {"overview.png", "gains.png"} < {path.name for path in tmp_path.iterdir()}

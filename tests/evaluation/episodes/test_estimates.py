"""An agent's estimates in the episode record, the figure and the command's output."""

import dataclasses
import json

import numpy as np
import pytest
import sympy

from qcodesign.agents import FixedAgent
from qcodesign.envs import Change, CoDesignEnv, Display, Scenario, Uncertain, make_env
from qcodesign.evaluation import Episode, plot_episode, run_episode
from qcodesign.evaluation.episodes.estimates import format_final_estimates

x, k, u, a, b, mass = sympy.symbols("x k u a b mass")


class ReportingAgent(FixedAgent):
    """Reports constant estimates at the midpoint and the end of each completed interval."""

    fixed_estimates = {"a": (1.0, 0.25), "extra lag": (0.012, 0.001), "loop gain": (1.1, 0.1)}  # noqa: RUF012

    def begin(self):
        self.notices = []

    def design(self, observation):
        now = observation.time
        times = [now - self.plant.interval / 2, now] if now else [0.0]
        values = self.fixed_estimates | ({"resonance": (84.0, 2.0)} if now >= 1 else {})
        self.estimates = {key: np.array([(t, *row) for t in times]) for key, row in values.items()}
        self.notices.append(f"Large innovation at {now:g} s.")
        return super().design(observation)


@pytest.fixture(scope="module")
def env(make_decay):
    plant = make_decay(
        dynamics=[u / mass - b * x],
        control={u: -k * x},
        parameters={a: Uncertain(0.0, (0, 3)), b: Uncertain(0.0, (-2, 2)), mass: 2**a},
        sample_time=0.05,
        duration=3.0,
        display=Display(names={mass: "load mass"}, units={mass: "kg"}, panels={"Mass": [mass]}),
    )
    return CoDesignEnv(plant, scenario=Scenario(changes=[Change(1.0, {"a": 2.0})]))


@pytest.fixture(scope="module")
def episode(env, tmp_path_factory):
    file = tmp_path_factory.mktemp("estimates") / "episode.json"
    run_episode(env, ReportingAgent(env, [1.0]), samples=10).save(file)
    return Episode.load(file)


def test_derived_parameter_has_mapped_band_and_left_limit_truth(episode):
    result = episode.estimates["mass"]
    assert result.time.tolist() == np.arange(0, 2.75, 0.25).tolist()
    np.testing.assert_allclose(
        [result.low, result.value, result.high], np.outer(2 ** np.array([0.5, 1, 1.5]), [1] * 11)
    )
    assert result.truth.tolist() == [1] * 5 + [4] * 6
    assert episode.estimates["resonance"].time[0] == 0.75


def test_independent_uncertainties_add_in_quadrature(env):
    plant = dataclasses.replace(env.plant, display=Display(panels={"Sum": [a - b]}))
    agent = ReportingAgent(other_env := CoDesignEnv(plant), [1.0])
    agent.fixed_estimates = {"a": (1.0, 0.3), "b": (0.5, 0.4)}
    result = run_episode(other_env, agent, samples=2).estimates["a - b"]
    assert (result.value[-1], result.deviation[-1]) == pytest.approx((0.5, 0.5))


def test_final_estimates_use_display_names_and_units(episode):
    assert format_final_estimates(episode) == [
        ("load mass (kg)", "2.00 ± 0.83", "4.00"),
        ("extra lag (ms)", "12.0 ± 2.0", "0.0"),
        ("loop gain", "1.10 ± 0.20", "1.00"),
        ("resonance (Hz)", "84.0 ± 4.0", "–"),
    ]
    assert "estimated load mass (kg) 2.00 ± 0.83, true value 4.00\n" in repr(episode)


def test_notices_are_stored_in_full_and_abridged_in_cautions(episode):
    assert len(episode.notices) == 6
    assert episode.cautions[-3:] == [
        "Large innovation at 0.5 s.",
        "… 3 more in the episode's notices",
        "Large innovation at 2.5 s.",
    ]


def test_data_frames_contain_estimates(episode):
    intervals, rows = episode.to_frame("intervals"), episode.to_frame("estimates")
    assert intervals.a_deviation.tolist() == [0.25] * 6
    np.testing.assert_array_equal(intervals.resonance_estimate, [np.nan] * 2 + [84] * 4)
    assert rows[rows.quantity == "a"].iloc[-1].tolist() == [2.5, "a", 1, 0.25, 0.5, 1.5, 2]
    assert dataclasses.replace(episode, estimates={}).to_frame("estimates").empty


@pytest.mark.parametrize("copies", [1, 2])
def test_estimates_are_plotted_with_band_and_true_value(episode, copies):
    figure = plot_episode([episode] * copies, ["Mass", "Extra lag", "Resonance"])
    expected = [(2**0.5, 2**1.5), (10, 14), (80, 88)]
    for axes, edges in zip(figure.axes, expected, strict=True):
        heights = axes.collections[0].get_paths()[0].vertices[:, 1]
        assert (heights.min(), heights.max()) == pytest.approx(edges)
        assert axes.get_ylim()[0] < edges[0] < edges[1] < axes.get_ylim()[1]
    assert figure.axes[0].lines[0].get_ydata().tolist() == [1, 1, 4, 4, 4, 4, 4]


def test_disturbance_and_hidden_lag_provide_true_values():
    env = make_env("pendulum-v1", duration=10, scenario={"hidden_delay": 0.01, "hidden_lag": 0.02})
    agent = ReportingAgent(env)
    agent.fixed_estimates = {"load": (0.5, 0.1), "extra lag": (0.012, 0.001)}
    episode = run_episode(env, agent, samples=10)
    assert format_final_estimates(episode)[:2] == [
        ("load torque (N·m)", "0.50 ± 0.20", "1.00"),
        ("extra lag (ms)", "12.0 ± 2.0", "30.0"),
    ]
    truth, estimate = plot_episode(episode, ["Load torque"]).axes[0].lines[:2]
    assert (set(truth.get_ydata()), set(estimate.get_ydata())) == ({0, 1}, {0.5})


def test_file_without_estimates_and_notices_loads(episode, tmp_path):
    episode.save(file := tmp_path / "episode.json")
    content = json.loads(file.read_text())
    del content["estimates"], content["notices"]
    file.write_text(json.dumps(content))
    assert (Episode.load(file).estimates, Episode.load(file).notices) == ({}, [])


@pytest.mark.parametrize("malformed", [3.0, "text", [[0, 1]], [[0, 1, -1]]])
def test_malformed_estimate_warns_and_valid_ones_are_recorded(env, malformed):
    agent = FixedAgent(env, [1.0])
    agent.estimates = {"a": malformed, "b": [0, 1, 0.5], "not finite": [[0, np.nan, 1]]}
    with pytest.warns(UserWarning, match=r"FixedAgent.estimates\['a'\] is not recorded"):
        result = run_episode(env, agent, samples=2).estimates
    assert list(result) == ["b"] and result["b"].time.tolist() == [0]


def test_run_command_prints_estimates_and_notices(qcodesign_command, tmp_path):
    (tmp_path / "own.py").write_text(
        "from qcodesign.agents import FixedAgent\n"
        "class Own(FixedAgent):\n"
        "    estimates = {'log2_mass': [(0, 0, 0.25)]}\n"
        "    notices = ['It [went] back.']\n"
    )
    arguments = (
        f"run pendulum --option duration=2 --agent {tmp_path}/own.py:Own --out {tmp_path}/out"
    )
    code, text = qcodesign_command(arguments)
    assert code == 0 and "It [went] back." in text
    text = text.partition("\nFor:")[0]  # A proof names the parameters as they are declared.
    assert "mass (kg)" in text and "1.00 ± 0.41" in text and "log2_mass" not in text

"""A plant's `Display` in figures and data frames."""

import dataclasses
import pickle
import sys

import numpy as np
import pytest
import sympy
from matplotlib.backends.backend_agg import FigureCanvasAgg

from qcodesign.agents import FixedAgent, QuantumCoDesignAgent, ScheduleAgent
from qcodesign.agents.rl.identity import describe_training_env
from qcodesign.envs import Change, Choice, CoDesignEnv, Display, Scenario, Uncertain, make_env
from qcodesign.evaluation import Episode, plot_episode, run_episode
from qcodesign.evaluation.episodes.figures import save_figures
from qcodesign.evaluation.episodes.panels import find_events
from qcodesign.evaluation.episodes.runner import describe_env

x, k, u, a, twice = sympy.symbols("x k u a twice")
DISPLAY = Display(
    time_unit="min",
    names={"x": "level", x**2: "square", u: "$flow^$"},
    units={x: "m", x**2: "m²"},
    panels={"Level": [x, x**2], "Power": [u * x], "Leak": [twice]},
)
SCENARIO = Scenario(changes=[Change(1.0, {"a": 0.5}), Change(1.5, kick=0.1)])


@pytest.fixture(scope="module")
def plant(make_decay):
    parameters = {a: Uncertain(0.0, (0, 1)), twice: 2 * a}
    fields = {"dynamics": [u - twice * x], "control": {u: -k * x}, "parameters": parameters}
    return make_decay(**fields, display=DISPLAY)


@pytest.fixture(scope="module")
def fixed_episode(plant):
    env = CoDesignEnv(plant, scenario=SCENARIO)
    return run_episode(env, FixedAgent(env, [1.0]), samples=10)


@pytest.fixture(scope="module")
def searched_episode(plant):
    env = CoDesignEnv(plant, scenario=SCENARIO)
    agent = QuantumCoDesignAgent(env, preset="paper", model="nominal", solver="exhaustive")
    return run_episode(env, agent, samples=10)


def get_axes_by_title(figure):
    titles = [axes.get_title("left") for axes in figure.axes]
    assert len(set(titles)) == len(titles)
    return dict(zip(titles, figure.axes, strict=True))


def get_legend_labels(legend):
    return [text.get_text() for text in legend.get_texts()]


def test_custom_panels_are_plotted_from_saved_episode(fixed_episode, tmp_path):
    fixed_episode.save(tmp_path / "episode.json")
    panels = get_axes_by_title(plot_episode(Episode.load(tmp_path / "episode.json")))
    assert list(panels)[:2] == ["Level", "Power"]
    assert get_legend_labels(panels["Level"].get_legend()) == ["level (m)", "square (m²)"]
    assert {axes.get_xlabel() for axes in panels.values()} == {"time (min)"}
    time, power = panels["Power"].lines[0].get_data()
    np.testing.assert_allclose(power[time < 1], -np.exp(-2 * time[time < 1]), rtol=1e-5)
    assert panels["Leak"].lines[0].get_ydata().tolist() == [0, 0, 1, 1, 1]
    save_figures(fixed_episode, tmp_path)
    assert {"states", "controls", "parameters"} < {path.stem for path in tmp_path.iterdir()}


def test_events_are_detected_and_marked(fixed_episode):
    events = find_events(fixed_episode)
    assert (events.parameter_changes, events.state_jump_times.tolist()) == ({(1.0, 1.0)}, [1.5])
    assert not len(events.redesign_times)
    assert get_legend_labels(plot_episode(fixed_episode, ["Level"]).legends[0]) == [
        "plant changes",
        "kick",
    ]
    params = np.array([[1.0], [1], [2], [2]])
    redesigned = dataclasses.replace(
        fixed_episode, intervals=dataclasses.replace(fixed_episode.intervals, params=params)
    )
    assert find_events(redesigned).redesign_times.tolist() == [1.0]


@pytest.mark.parametrize(
    ("changes", "spans"),
    [
        ([Change(0.5, {"a": 0.9}, over=1.0)], {(0.5, 1.5)}),
        ([Change(0.5, {"a": 0.9}), Change(1.0, {"a": 0.2})], {(0.5, 0.5), (1.0, 1.0)}),
    ],
)
def test_ramp_is_distinguished_from_consecutive_steps(plant, changes, spans):
    env = CoDesignEnv(plant, scenario=Scenario(changes=changes))
    assert find_events(run_episode(env, FixedAgent(env), samples=2)).parameter_changes == spans


def test_overlay_draws_true_parameter_once_with_assumed_value(fixed_episode, searched_episode):
    figure = plot_episode(
        {"_fixed": fixed_episode, "$searched": searched_episode}, ["leak", "Cost so far"]
    )
    leak, cost = figure.axes
    assert get_legend_labels(figure.legends[0])[:2] == ["_fixed", "$searched"]
    assert get_legend_labels(leak.get_legend()) == ["true", "agent's model"]
    assert [line.get_ydata()[-1] for line in leak.lines[:2]] == [1, 0]
    final_costs = [line.get_ydata()[-1] for line in cost.lines[:2]]
    assert final_costs == pytest.approx(
        [fixed_episode.totals["cost"], searched_episode.totals["cost"]]
    )
    labels = get_legend_labels(
        plot_episode([fixed_episode, fixed_episode, searched_episode], "Level").legends[0]
    )
    assert labels[:3] == ["FixedAgent 1", "FixedAgent 2", "QuantumCoDesignAgent"]


def test_invalid_arguments_are_rejected(fixed_episode):
    with pytest.raises(ValueError, match="did you mean 'Level'"):
        plot_episode(fixed_episode, ["Levl"])
    with pytest.raises(ValueError, match="at least one"):
        plot_episode([])
    with pytest.raises(TypeError, match=r"Episode\.load"):
        plot_episode("episode.json")
    with pytest.raises(ValueError, match="same time_unit"):
        plot_episode([fixed_episode, dataclasses.replace(fixed_episode, display={})])


def test_legends_of_large_plant_fit_above_their_axes(make_decay):
    states = sympy.symbols([f"{letter}long_name" for letter in "abcdefghijklmnopqrst"])
    gains = sympy.symbols([f"{stem}{n}" for stem in "ABCDEFG" for n in range(4)])
    plant = make_decay(
        states=states,
        dynamics=[-gain * state for gain, state in zip(gains, states, strict=False)],
        gains=dict.fromkeys(gains, (1, 2)),
        lyapunov=states[0] ** 2,
        error=states[:1],
        initial_state=range(20),
    )
    env = CoDesignEnv(plant)
    figure = plot_episode(run_episode(env, FixedAgent(env), samples=3))
    FigureCanvasAgg(figure).draw()
    assert len(get_axes_by_title(figure)["Controller gains"].collections[0].get_array()) == 28
    for axes in filter(lambda axes: axes.get_legend(), figure.axes):
        box, data = axes.get_legend().get_window_extent(), axes.get_window_extent()
        assert box.y0 >= data.y1 and box.x1 <= data.x1 + 0.15 * figure.dpi
    assert len(repr(plant)) < 300 and "16 more" in plant._repr_markdown_()


def test_motor_signals_are_in_flux_frame():
    env = make_env("motor", duration=0.4)
    frame = run_episode(env, FixedAgent(env), samples=10).to_frame()
    flux, current = (frame[f"{n}_alpha"] + 1j * frame[f"{n}_beta"] for n in ("lambda", "i"))
    np.testing.assert_allclose(frame["flux"], abs(flux))
    np.testing.assert_allclose(frame.i_d + 1j * frame.i_q, current * abs(flux) / flux, atol=1e-9)


def test_data_frames_contain_samples_and_intervals(fixed_episode, searched_episode, monkeypatch):
    samples, intervals = fixed_episode.to_frame(), searched_episode.to_frame("intervals")
    assert list(samples)[:5] == ["time", "x", "u", "k", "a"]
    np.testing.assert_allclose(samples["square"], samples.x**2)
    np.testing.assert_array_equal(samples.a, np.where(samples.time < 1, 0, 0.5))
    assert intervals.cost.sum() == pytest.approx(searched_episode.totals["cost"])
    assert (intervals.a.tolist(), intervals.a_estimate.tolist()) == ([0, 0, 0.5, 0.5], [0] * 4)
    with_name_collision = dataclasses.replace(
        fixed_episode, env=fixed_episode.env | {"states": ["time"]}
    ).to_frame()
    assert (
        with_name_collision["time"].equals(samples.x.rename("time"))
        and with_name_collision.time_.iloc[-1] == 2
    )
    with pytest.raises(ValueError, match="did you mean 'intervals'"):
        fixed_episode.to_frame("interval")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        fixed_episode.to_frame()


def test_late_decisions_use_plant_time_unit(fixed_episode):
    seconds = np.array([1.0, 29, 31, 0])
    slow = dataclasses.replace(fixed_episode.intervals, decision_seconds=seconds)
    assert dataclasses.replace(fixed_episode, intervals=slow).late_decisions == 1


def test_display_does_not_affect_env_description(plant, fixed_episode):
    with_display, without_display = (
        CoDesignEnv(plant),
        CoDesignEnv(dataclasses.replace(plant, display=Display())),
    )
    assert describe_training_env(with_display) == describe_training_env(
        without_display
    ) and describe_env(with_display) == describe_env(without_display)
    assert pickle.loads(pickle.dumps(plant)).curves.record == plant.curves.record


def test_derived_plant_retains_applicable_labels(plant):
    other = dataclasses.replace(plant, control={}, dynamics=[-k * x])
    assert list(other.display.panels) == ["Level", "Leak"] and u not in other.display.names


@pytest.mark.parametrize(
    ("display", "cause"),
    [
        ({"time_unit": "mins"}, "did you mean 'min'"),
        ({"unit": {}}, "did you mean 'units'"),
        ({"units": ["m"]}, "units must be a dict"),
        ({"units": {"xx": "m"}}, "did you mean 'x'"),
        ({"units": {x: "m", "x": "km"}}, "more than once"),
        ({"names": {x: 3}}, "must be a non-empty string"),
        ({"names": {x**3: "cube"}}, "not a symbol of the plant"),
        ({"panels": {"A": []}}, "'A' is empty"),
        ({"panels": {"A": [x + a]}}, "uses a, which the plant does not declare"),
        ({"panels": {"A": [sympy.gamma(x)]}}, "panel 'A', the function gamma"),
        ({"panels": {"A": [x > 0]}}, "scalar SymPy expression"),
    ],
)
def test_invalid_display_is_rejected(make_decay, display, cause):
    with pytest.raises(ValueError, match=cause):
        make_decay(display=display)


def count_data_pixels(figure):
    """Return, for each panel, the number of pixels that change when its data is hidden."""

    def render_pixels():
        canvas.draw()
        return np.array(canvas.buffer_rgba(), int)

    canvas, counts = FigureCanvasAgg(figure), {}
    figure.set_dpi(50)
    with_data = render_pixels()
    for axes in figure.axes:
        axes.set_autoscale_on(False)
        for item in (*axes.lines, *axes.collections):
            is_event_marker = item in axes.lines and item.get_transform() != axes.transData
            item.set_visible(is_event_marker)
    differs = (np.abs(render_pixels() - with_data).max(axis=2) > 40)[::-1]
    for axes in figure.axes:
        left, bottom, right, top = np.round(axes.bbox.extents).astype(int)
        counts[axes.get_title("left")] = differs[bottom:top, left:right].sum()
    return counts


def test_failure_at_time_zero_leaves_no_blank_panel():
    env = make_env("motor-fault")
    episode = run_episode(env, FixedAgent(env, env.plant.bounds[0]), 100, samples=20)
    figure = plot_episode(episode)
    assert len(episode.samples.time) == 1 and "failed" in figure.get_suptitle()
    assert min(count_data_pixels(figure).values()) > 0
    assert len(figure.axes) % 3 and figure.axes[-1].bbox.x1 == pytest.approx(figure.axes[2].bbox.x1)


def test_all_zero_choices_are_visible(make_decay):
    on = sympy.Symbol("on")
    env = make_env(make_decay(dynamics=[-(k + on) * x], gains={k: (0, 5), on: Choice([0, 1])}))
    assert (
        count_data_pixels(plot_episode(run_episode(env, FixedAgent(env, [1, 0])), ["Choices"]))[
            "Choices"
        ]
        > 1000
    )


def test_unstable_intervals_are_marked_in_margin_panel(make_pendulum):
    env = make_env(make_pendulum(duration=1.0))
    designs = [[5, 2, 1, 0], [0.5, 2, 1, 0], [0.5, 2, 1, 0], [5, 2, 1, 0]]
    (axes,) = plot_episode(run_episode(env, ScheduleAgent(env, designs)), ["Peak sensitivity"]).axes
    (bar,) = (line for line in axes.lines if line.get_linewidth() == 4)
    marked = bar.get_xdata()[np.isfinite(bar.get_ydata())]
    assert (marked.min(), marked.max()) == (0.25, 0.75)
    assert "unstable" in [text.get_text() for text in axes.get_legend().get_texts()]

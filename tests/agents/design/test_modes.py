"""Conditional, supervisory, parallel and offline operation."""

import threading
from pathlib import Path

import numpy as np
import pytest

from qcodesign.agents import (
    Conditional,
    LocalSearchSolver,
    Parallel,
    QuantumCoDesignAgent,
    ScheduleAgent,
    Supervisory,
)
from qcodesign.envs import Change, CoDesignEnv, make_env
from qcodesign.evaluation import run_episode


@pytest.fixture
def env(make_pendulum):
    return CoDesignEnv(make_pendulum(duration=2.0))


def run_in_mode(env, mode):
    return run_episode(env, QuantumCoDesignAgent(env, mode=mode, solver="local"))


def list_decision_indices(episode):
    return [index for index, decision in enumerate(episode.decisions) if decision]


def test_state_jump_triggers_redesign():
    scenario = {"changes": [Change(1.0, kick=1.0)]}
    env = make_env("consensus1", duration=2.0, scenario=scenario)
    assert list_decision_indices(run_in_mode(env, "conditional")) == [0, 4]


def test_violated_decay_margin_triggers_redesign():
    env = make_env("consensus1", duration=1.0)
    assert list_decision_indices(
        run_in_mode(env, Conditional(error_growth=None, decay_margin=0))
    ) == [0]
    assert list_decision_indices(
        run_in_mode(env, Conditional(error_growth=None, decay_margin=1e3))
    ) == [0, 1, 2, 3]


def test_custom_trigger_selects_redesign_times(env):
    assert list_decision_indices(
        run_in_mode(env, Conditional(trigger=lambda now: now.time == 1.25))
    ) == [0, 5]


@pytest.mark.parametrize("improvement", [1e-9, 0.5])
def test_supervisor_switches_only_above_improvement_threshold(env, improvement):
    episode = run_in_mode(env, Supervisory(improvement))
    switched = np.diff(episode.intervals.params, axis=0).any(axis=1).tolist()
    improvements = [1 - item["cost"] / item["held_cost"] for item in episode.decisions[1:]]
    assert switched == [value > improvement for value in improvements]
    assert any(switched) == (improvement < 0.5)


def test_simulated_latency_delays_designs_reproducibly(env):
    episode = run_in_mode(env, Parallel(delay=0.4))
    assert list_decision_indices(episode) == [0, 3, 5, 7]
    assert [episode.decisions[index]["time"] for index in (3, 5)] == [0.75, 1.25]
    np.testing.assert_array_equal(*episode.intervals.params[[0, 2]])
    np.testing.assert_array_equal(
        episode.intervals.params, run_in_mode(env, Parallel(0.4)).intervals.params
    )


class GatedSolver:
    """A solver that blocks until its ``gate`` event is set."""

    def __init__(self):
        self.gate, self.error = threading.Event(), None

    def candidates(self, ising, k, rng):
        assert self.gate.wait(60)
        if self.error:
            raise self.error
        return LocalSearchSolver().candidates(ising, k, rng)


@pytest.mark.parametrize("error", [None, RuntimeError("the device is down")])
def test_current_design_is_held_during_background_search(env, error):
    solver = GatedSolver()
    agent = QuantumCoDesignAgent(env, seed=0, mode=Parallel(), solver=solver)
    solver.gate.set()
    first = agent.act(env.reset()[0])
    solver.gate.clear()
    solver.error = error
    for _ in range(3):
        observation = env.step(first)[0]
        np.testing.assert_array_equal(agent.act(observation), first)
    solver.gate.set()
    for thread in threading.enumerate():
        if thread.name.startswith("qcodesign-design"):
            thread.join(60)
    if error:
        with pytest.raises(RuntimeError, match="the device is down"):
            agent.act(observation)
    else:
        action = agent.act(observation)
        assert agent.last_decision.time == 0.5
        np.testing.assert_allclose(env.to_params(action), agent.last_decision.params, rtol=1e-5)


def test_saved_schedule_replays_episode(env, tmp_path):
    episode = run_in_mode(env, "periodic")
    ScheduleAgent(env, episode.intervals.params).save(tmp_path / "schedule.json")
    replay = run_episode(env, ScheduleAgent.load(tmp_path / "schedule.json", env))
    assert replay.totals == pytest.approx(episode.totals)
    with pytest.raises(ValueError, match=r"schedule for 'plant' .* not for 'induction motor'"):
        ScheduleAgent.load(tmp_path / "schedule.json", make_env("motor"))


def test_version_1_schedule_loads():
    path = Path(__file__).parents[2] / "formats" / "schedule-1.json"
    agent = ScheduleAgent.load(path, make_env("motor"))
    np.testing.assert_allclose(agent.schedule, [[100, 100, 1, 1]] * 2)


def test_episode_waits_one_interval_for_background_search(make_pendulum):
    env = CoDesignEnv(make_pendulum(interval=60.0, duration=300.0))  # No search takes a minute.
    assert list_decision_indices(run_in_mode(env, "parallel")) == [0, 2, 3, 4]


def test_latency_is_hedged():
    env = make_env("consensus1-fault")
    hedged, unhedged, identified = (
        run_episode(env, QuantumCoDesignAgent(env, solver="local", **options), 5).totals["cost"]
        for options in (
            {"mode": Parallel(0.25)},
            {"mode": Parallel(0.25), "search": {"hedge": 0}},
            {"model": "identified"},
        )
    )
    assert hedged < 1.25 * identified and unhedged > hedged


def test_background_timeout_is_in_seconds_for_any_time_unit():
    env, timeouts = make_env("reactor", duration=4), []
    agent = QuantumCoDesignAgent(env, solver="local", mode=Parallel(), search={"commission": False})
    agent.think = timeouts.append
    run_episode(env, agent, 100)
    assert set(timeouts) == {120.0}

"""The gain schedule finds each plant's optimal design, and selects it by the estimate."""

from dataclasses import replace

import numpy as np
import pytest
import sympy

from qcodesign.agents import GainScheduleAgent
from qcodesign.envs import Change, Cost, Plant, Steps, Uncertain, make_env
from qcodesign.evaluation import run_episode

x, u, k, a, r = sympy.symbols("x u k a r")
PLANT = Plant(
    states=[x],
    dynamics=[a * x + u],
    parameters={a: Uncertain(1.0, (0, 6))},
    control={u: -k * x},
    gains={k: (1, 25)},
    lyapunov=x**2,
    error=[x],
    initial_state=[1.0],
    cost=Cost(decay=0, positivity=0),
    interval=0.5,
    duration=2.0,
)


@pytest.mark.parametrize("model", ["true", "identified"])
def test_schedule_tracks_lqr_gain(model):
    env = make_env(PLANT, scenario={"spread": 1.0}, summary=True)
    agent = GainScheduleAgent(env, model=model, work=1)
    for seed in range(3):
        intervals = run_episode(env, agent, seed).intervals
        (pole,) = intervals.physical[0]
        assert intervals.params[1, 0] == pytest.approx(pole + np.sqrt(pole**2 + 10), rel=0.03)
        assert (intervals.params[0] == agent.table.constant) == (model == "identified")
    assert GainScheduleAgent(env, model=model, work=1).table is agent.table


def test_schedule_satisfies_margins_at_each_set_point():
    # The input's effect is three times as large at the second set-point.
    plant = replace(
        PLANT,
        dynamics=[(1 + r) * u],
        parameters={},
        references={r: Steps([(0, 0), (1, 2)])},
        sample_time=0.05,
        cost=Cost(effort=1e-6, decay=0, positivity=0),
        margins={"sensitivity": 1.5},
    )
    env = make_env(plant, scenario={"changes": [Change(1.0, kick=1.0)]})
    intervals = run_episode(env, GainScheduleAgent(env, work=1)).intervals
    assert intervals.margins[:, 0].max() <= 1.5 and intervals.margins[1:3, 0].min() > 1.45
    assert intervals.params[1, 0] / intervals.params[2, 0] == pytest.approx(3, rel=0.05)


def test_schedule_tracks_unmodelled_lag():
    plant = replace(PLANT, parameters={a: 0.0}, sample_time=0.05, margins={"sensitivity": 1.3})
    env = make_env(replace(plant, cost={"effort": 1e-6}), scenario={"hidden_lag": (0.0, 0.1)})
    agent = GainScheduleAgent(env, model="true", work=1)
    for seed in range(3):
        assert 1.26 < run_episode(env, agent, seed).intervals.margins[0, 0] < 1.32

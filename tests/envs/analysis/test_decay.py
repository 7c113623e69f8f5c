"""The decay condition at the samples, and the agent's choice of a Lyapunov equation's weights."""

import pytest
import sympy

from qcodesign.agents import make_agent
from qcodesign.envs import CoDesignEnv, CoDesignVectorEnv, LyapunovEquation, Plant
from qcodesign.evaluation import certify, run_episode
from qcodesign.evaluation.certificates.episodes.verdict import certify_run

x, y, u, k, w = sympy.symbols("x y u k w")


def make_plant(start, **fields):
    """The input can stabilize |x| < 1. y is stable by itself, and only its weight shapes V."""
    defaults = {"dynamics": [x + u, -y], "control": {u: -k * x}, "input_limits": {u: (-1, 1)}}
    defaults |= {
        "lyapunov": LyapunovEquation([1, 10**w]),
        "weights": {w: (-3, 3)},
        "gains": {k: (0, 30)},
    }
    defaults |= {
        "sample_time": 0.1,
        "delay": 0.1,
        "interval": 1,
        "duration": 2,
        "cost": {"decay": 0.5},
    }
    return Plant(states=[x, y], error=[x], initial_state=start, **defaults | fields)


def compute_penalty_ratio(env, design):
    env.reset(seed=0)
    info = env.step(env.to_action(design))[-1]
    return info["decay_penalty"] / info["performance"]


def test_penalty_applies_where_v_increases_on_level_set():
    near, far = (CoDesignEnv(make_plant([0.1, height])) for height in (0.0, 5.0))
    assert [compute_penalty_ratio(near, [gain, 0]) for gain in (3, 0.9, 12)] == pytest.approx(
        [0, 0.5, 0.5]
    )
    # A circular level set through y = 5 extends far beyond x = 1, and an elongated one does not.
    assert [compute_penalty_ratio(far, [3, weight]) for weight in (0, 3)] == pytest.approx([0.5, 0])
    assert compute_penalty_ratio(far, [3]) == compute_penalty_ratio(far, [3, 0])
    assert compute_penalty_ratio(CoDesignEnv(far.plant, cost={"decay": 0}), [3, 0]) == 0
    assert compute_penalty_ratio(
        CoDesignEnv(near.plant, scenario={"hidden_lag": 1.5}), [3, 0]
    ) == pytest.approx(0.5)
    assert (
        compute_penalty_ratio(
            CoDesignEnv(near.plant, condition={"type": "exponential", "rate": 3}), [3, 0]
        )
        > 0
    )


def test_vector_env_penalizes_each_row_separately():
    envs = CoDesignVectorEnv(env := CoDesignEnv(make_plant([0.1, 5.0])), 3)
    envs.reset(seed=0)
    info = envs.step(env.to_action([[3, 0], [3, 3], [12, 3]]))[-1]
    assert info["decay_penalty"] / info["performance"] == pytest.approx([0.5, 0, 0.5])


def test_agent_finds_weights_that_certify():
    env = CoDesignEnv(make_plant([0.1, 5.0], gains={k: (2, 4)}))
    searched, frozen = (
        run_episode(env, make_agent("quantum", env, search={"fit_lyapunov": searches}))
        for searches in (True, False)
    )
    assert searched.totals["decay_penalty"] == 0 < frozen.totals["decay_penalty"]
    assert not frozen.intervals.params[:, 1].any()
    assert [certify_run(env.plant, run).verdicts[0].uses_weights for run in (searched, frozen)] == [
        True,
        False,
    ]
    assert certify(env.plant, searched.intervals.params[0], 0.01).status == "proved"

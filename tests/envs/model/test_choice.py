"""Discrete gains with many values."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.agents import make_agent
from qcodesign.envs import Choice, CoDesignEnv
from qcodesign.envs.model.choice import Choices
from qcodesign.evaluation import run_episode


@given(st.lists(st.integers(-9, 9), min_size=2, unique=True))
def test_nearest_value_matches_brute_force(values):
    choices = Choices({0: Choice([0, 1]), 1: Choice(values)})
    requested = np.arange(-10, 10.5, 0.5)
    nearest = [min(values, key=lambda value: abs(value - point)) for point in requested]
    assert choices.snap_to_values(np.column_stack([requested, requested]))[:, 1].tolist() == nearest
    assert choices.snap_to_values(np.array([0.7, requested[3]])).tolist() == [1, nearest[3]]


def test_agent_finds_the_lqr_gain_among_1000_values(make_decay):
    x, u, k = sympy.symbols("x u k")
    gains = np.linspace(0, 30, 1000)
    env = CoDesignEnv(make_decay(dynamics=[x + u], control={u: -k * x}, gains={k: Choice(gains)}))
    assert [env.to_params(np.float32(env.to_action([gain])))[0] for gain in gains] == list(gains)
    first = run_episode(env, make_agent("quantum", env, seed=0)).intervals.params[0, 0]
    assert first in gains and first == pytest.approx(1 + np.sqrt(11), rel=0.05)

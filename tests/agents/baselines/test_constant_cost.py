"""`TunedConstant.cost` is the environment's cost, whatever the search minimised."""

import pytest
import sympy

from qcodesign.agents import FixedAgent, tune_constant
from qcodesign.envs import CoDesignEnv, Plant
from qcodesign.evaluation import run_episode

x, u, k = sympy.symbols("x u k")


@pytest.mark.filterwarnings("ignore:For a constant")
@pytest.mark.parametrize("margins", [{}, {"sensitivity": 1.5}], ids=["free", "violated"])
@pytest.mark.parametrize("gains", [{}, {k: (14, 16)}], ids=["no gains", "one gain"])
def test_tuned_cost_equals_episode_cost(gains, margins):
    plant = Plant(
        states=[x],
        dynamics=[u],
        control={u: -(k if gains else 15) * x},
        gains=gains,
        error=[x],
        initial_state=[1],
        sample_time=0.1,
        margins=margins,
        interval=0.5,
        duration=2,
    )
    tuned = tune_constant(env := CoDesignEnv(plant), generations=2)
    expected = run_episode(env, FixedAgent(env, tuned.params)).totals["cost"]
    assert tuned.cost == pytest.approx(expected, rel=1e-3)

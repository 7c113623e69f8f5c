"""The reactor task against its source's equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime, fsolve

from qcodesign.agents import FixedAgent
from qcodesign.envs import make_env
from qcodesign.envs.simulation.simulator import Conditions
from qcodesign.evaluation import run_episode

pytestmark = pytest.mark.filterwarnings("error:stirred tank:UserWarning")


def compute_tank_rates(x, jacket, ua=5e4, feed=350):
    flow, volume, density, capacity, enthalpy = 100, 100, 1000, 0.239, -5e4
    reacted = volume * 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    heat = flow * density * capacity * (feed - x[1]) - enthalpy * reacted + ua * (jacket - x[1])
    return np.array([flow * (1 - x[0]) - reacted, heat / (density * capacity)]) / volume


def solve_steady_state(temperature, *parameters):
    return fsolve(lambda y: compute_tank_rates([y[0], temperature], y[1], *parameters), [0.5, 300])


def test_rates_match_the_source_equations():
    env = make_env("reactor", set_point=350, parameters={"UA": 4e4, "feed_temperature": 347})
    assert env.plant.initial_state[0] == pytest.approx(0.5, abs=1e-3)
    out = env.simulator.evaluate_signals(Conditions(0.0, [0.4, 353, 2], [6, 12]))
    jacket = out.inputs[0, 1]
    assert jacket == pytest.approx(300 - 18 + 2, abs=0.01)
    assert out.rate[0, :2] == pytest.approx(compute_tank_rates([0.4, 353], jacket, 4e4, 347))


def test_equilibrium_is_the_steady_state_of_the_fouled_tank():
    plant = make_env("reactor").plant
    values = {"set_point": 370, "UA": 4e4, "feed_temperature": 347}
    point = [x.subs({s: values[s.name] for s in x.free_symbols}) for x in plant.equilibrium]
    concentration, jacket = solve_steady_state(370, 4e4, 347)
    assert np.array(point, float) == pytest.approx(
        [concentration, 370, jacket - solve_steady_state(370)[1]]
    )


@pytest.mark.parametrize(("level", "unstable"), [(330, 0), (345, 1), (370, 1), (385, 0)])
def test_the_set_points_cross_the_unstable_region(level, unstable):
    concentration, jacket = solve_steady_state(level)
    jacobian = approx_fprime([concentration, level], compute_tank_rates, 1e-6, jacket)
    assert (np.linalg.eigvals(jacobian).real.max() > 0) == unstable


def test_interval_matches_a_reference_simulation():
    env = make_env("reactor", set_point=330, initial_state=[0.8, 318, 0], interval=1.0)
    env.reset(seed=100)
    realization, x, integral, trim = (
        env.realisation,
        np.array([0.8, 318]),
        0.0,
        solve_steady_state(330)[1],
    )
    commands = [trim] * 3

    def compute_rates(_, x, jacket, w):
        return compute_tank_rates(x, jacket) + w[:2]

    for noise, w in zip(realization.sensor_noise[0], realization.process_noise[0], strict=True):
        error = 330 - x[1] - noise[1]
        demand = trim + 6 * error + integral
        commands.append(np.clip(demand, 250, 350))
        integral += (12 * error + (commands[-1] - demand) / 0.1) / 60
        x = solve_ivp(compute_rates, (0, 1 / 60), x, args=(commands[-4], w), rtol=1e-10).y[:, -1]
    assert max(commands) == 350
    state = env.step(env.to_action([6, 12]))[4]["state"]
    assert state == pytest.approx([*x, integral], abs=1e-3)


def test_baseline_stabilizes_the_fouling_tank():
    env = make_env("reactor")
    assert run_episode(env, FixedAgent(env), seed=100).totals["cost"] < 60  # 1 K throughout
    assert 3.5e4 <= env.realisation.physical[-1, env.plant.physical_index("UA")] <= 4e4


def test_set_point_below_absolute_zero_is_rejected():
    with pytest.raises(ValueError, match="set_point"):
        make_env("reactor", set_point=-5)
